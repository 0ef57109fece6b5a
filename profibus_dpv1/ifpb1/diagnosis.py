"""The IF-PB1's status block, whose last byte is an EA communication error or an alarm code."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.ea import codes
from profibus_dpv1.dp.diagnosis import STATUS_MESSAGE, DeviceBlock, Diagnosis, Event

_COMING, _LEAVING = 0x00, 0x02


@dataclass(frozen=True, slots=True)
class CardStatus:
    """A code that comes or leaves. Code 0 is no error."""

    code: int
    leaving: bool = False

    @classmethod
    def from_event(cls, event: Event | None) -> CardStatus | None:
        """The status in a block, if the block has the card's form."""
        if event is None or event.type != STATUS_MESSAGE or len(event.data) != 1:
            return None
        return cls(event.data[0], bool(event.specifier & _LEAVING))

    @classmethod
    def from_diagnosis(cls, diagnosis: Diagnosis) -> CardStatus | None:
        """The status in a diagnosis, if it has one."""
        found = (cls.from_event(block.event) for block in diagnosis.blocks if isinstance(block, DeviceBlock))
        return next((status for status in found if status is not None), None)

    def to_bytes(self) -> bytes:
        """The block with its header."""
        return Event(STATUS_MESSAGE, 0, _LEAVING if self.leaving else _COMING, bytes([self.code])).to_bytes()

    @property
    def state(self) -> str:
        """``coming``, ``leaving`` or ``no error``."""
        return "no error" if not self.code else "leaving" if self.leaving else "coming"

    def readings(self, alarm_active: bool | None = None) -> dict[str, str]:
        """What the code can mean, under ``error`` and ``alarm``.

        The card does not say which it is. Object 70's alarm bit, where known, settles it for a coming code.
        """
        found = {}
        if self.code in codes.error_codes():
            found["error"] = codes.error_meaning(self.code)
        if self.code and self.code in codes.alarm_names():
            alarm = codes.alarm(self.code)
            found["alarm"] = f"{alarm.name}, {alarm.meaning}"
        if len(found) == 2 and alarm_active is not None and not self.leaving:
            del found["error" if alarm_active else "alarm"]
        return found

    def describe(self, alarm_active: bool | None = None) -> str:
        """The status in words."""
        if not self.code:
            return "no error"
        names = {"error": f"communication error 0x{self.code:02X}", "alarm": f"alarm {self.code}"}
        readings = [f"{names[kind]} ({text})" for kind, text in self.readings(alarm_active).items()]
        return f"{self.state}: " + (" or ".join(readings) or f"the unknown code 0x{self.code:02X}")

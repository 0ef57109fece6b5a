"""What one telegram means, on any protocol."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject, ObjectList

SWITCH_NAMES = ("output", "remote")
STATE_NAMES = ("regulation", "nmt_state")
ALARM_NAMES = ("alarm_active", "alarms")
#: The values whose changes stand in the timeline of a trace.
TIMELINE_NAMES = {*SWITCH_NAMES, *STATE_NAMES, *ALARM_NAMES}


@dataclass(frozen=True, slots=True)
class Event:
    """What one telegram means to one device.

    Attributes:
        device: Its name in the plant.
        kind: What happened, such as ``write``, ``query``, ``reply`` or ``error``.
        text: The same in words.
        values: The values that the telegram carries, by name and in SI units.
        object: The object that it concerns, if it is only one.
        raw: Its bytes on a line, which ``monitor`` writes to its log.
    """

    device: str
    kind: str
    text: str = ""
    values: Mapping[str, Value] = field(default_factory=dict)
    object: DeviceObject | None = None
    raw: bytes = b""

    def shown(self, objects: ObjectList | None = None) -> dict[str, str]:
        """Each value with its unit. ``objects`` gives units where no single object does."""
        holders = [self.object] if self.object else objects or ()
        fields = {
            name: item for holder in holders for item in holder.fields for name in (item.also, item.key)
        }
        return {
            name: fields[name].show(value) if name in fields else str(value)
            for name, value in self.values.items()
        }

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value}" for name, value in self.shown().items())
        return ": ".join(part for part in (f"{self.kind} {self.text}".strip(), values) if part)

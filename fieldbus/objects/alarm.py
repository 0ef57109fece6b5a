"""An alarm of any device."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.objects.model import DeviceObject, ObjectList


@dataclass(frozen=True, slots=True)
class Alarm:
    """One alarm.

    Attributes:
        code: The device's number for it.
        name: Its short name.
        meaning: The same in words.
        kind: ``alarm``, ``warning`` or ``notification``.
        active: Whether it is still active.
    """

    code: int
    name: str
    meaning: str
    kind: str = "alarm"
    active: bool = True

    def __str__(self) -> str:
        return f"{self.name}: {self.meaning} ({self.kind} {self.code}, {'active' if self.active else 'gone'})"


def alarm_object(objects: ObjectList) -> DeviceObject | None:
    """The object that holds the alarms: a buffer of codes, or a word with one bit for each."""
    return next((item for item in objects if item.name == "alarms"), None)

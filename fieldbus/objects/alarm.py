"""An alarm of any device."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Alarm:
    """One alarm. ``kind`` is alarm, warning or notification, and ``active`` says whether it is still active."""

    code: int
    name: str
    meaning: str
    kind: str = "alarm"
    active: bool = True

    def __str__(self) -> str:
        return f"{self.name}: {self.meaning} ({self.kind} {self.code}, {'active' if self.active else 'gone'})"

"""What is known of a device at one moment."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fieldbus.objects.field import Value

SET_VALUES = ("voltage_set", "current_set", "power_set")


@dataclass(frozen=True, slots=True)
class State:
    """A device's last good values.

    Attributes:
        name: The device's name in the plant.
        values: Its values in SI units, by name.
        times: For each value, the Unix time at which it was read.
        time: The Unix time of the newest reading, or None before the first.
        fresh: The names that the newest reading brought.
        error: Why the values are stale, or None while they are not.
    """

    name: str
    values: Mapping[str, Value] = field(default_factory=dict)
    times: Mapping[str, float] = field(default_factory=dict)
    time: float | None = None
    fresh: tuple[str, ...] = ()
    error: str | None = "not connected yet"

    @property
    def stale(self) -> bool:
        """Whether the device has stopped answering, or has not answered yet."""
        return self.error is not None

    def ages(self) -> dict[str, float]:
        """For each value, the seconds since it was read. The values take turns, so their ages differ."""
        now = time.time()
        return {name: round(max(0.0, now - read), 3) for name, read in self.times.items()}


Subscriber = Callable[[State], None]

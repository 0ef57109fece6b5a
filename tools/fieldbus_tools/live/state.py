"""What is known of a device at one moment."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from fieldbus.clock import unix_time
from fieldbus.objects.field import Value


def ages_of(times: Iterable[float]) -> list[float]:
    """The seconds since each of these Unix times, to the millisecond."""
    now = unix_time()
    return [((now - read) * 1000 + 0.5) // 1 / 1000 if read < now else 0.0 for read in times]


@dataclass(frozen=True, slots=True)
class State:
    """A device's last good values.

    Attributes:
        name: The device's name in the plant.
        values: Its values by name, in SI units or in those of its description file.
        times: For each value, the Unix time at which it was read.
        time: The Unix time of the newest reading, or None before the first.
        fresh: The names that the newest reading brought.
        error: Why the values are stale, or None while they are not.
        errors: Why each single value is stale or missing while the device itself answers.
        uncommon: The names in ``values`` that are those of common values only by chance.
    """

    name: str
    values: Mapping[str, Value] = field(default_factory=dict)
    times: Mapping[str, float] = field(default_factory=dict)
    time: float | None = None
    fresh: tuple[str, ...] = ()
    error: str | None = "not connected yet"
    errors: Mapping[str, str] = field(default_factory=dict)
    uncommon: frozenset[str] = frozenset()

    @property
    def stale(self) -> bool:
        """Whether the device has stopped answering, or has not answered yet."""
        return self.error is not None

    def is_stale(self, name: str) -> bool:
        """Return whether the value ``name`` is old, be it with the whole device or by itself."""
        return self.stale or name in self.errors

    @property
    def common(self) -> Mapping[str, Value]:
        """The values in which ``voltage``, ``output`` and the other common names mean what they do for a supply."""
        if not (self.uncommon or self.errors):
            return self.values
        return {
            k: value for k, value in self.values.items() if k not in self.uncommon and k not in self.errors
        }

    def ages(self) -> dict[str, float]:
        """For each value, the seconds since it was read. The values take turns, so their ages differ."""
        return dict(zip(self.times, ages_of(self.times.values()), strict=True))


Subscriber = Callable[[State], None]

"""The latest frames of one DBC message, and the values in them. No I/O and no clock."""

from __future__ import annotations

import math

from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject

#: A message has stopped when it has missed so many cycles, but not before ``SHORTEST_LIFE`` seconds.
MISSED_CYCLES = 3
SHORTEST_LIFE = 0.5
_MOST_FRAMES = 4096


def multiplexer_values(item: DeviceObject) -> dict[Field, frozenset[int]]:
    """Each multiplexer of a message, with those of its raw values that select a signal."""
    selected: dict[str, set[int]] = {}
    for field in item.fields:
        if field.multiplexer:
            selected.setdefault(field.multiplexer, set()).update(field.multiplexer_values)
    return {field: frozenset(selected[field.name]) for field in item.fields if field.name in selected}


class LatestFrames:
    """Keeps the last frame of each length and of each multiplexer value, so that each signal has its own age.

    Nothing is decoded until it is asked for, which keeps a full bus cheap.
    """

    def __init__(self, item: DeviceObject, cycle_time: float | None, timeout: float):
        self._selectors = multiplexer_values(item)
        self._fields = {field.name: field for field in item.fields}
        self._frames: dict[object, tuple[bytes, float]] = {}
        #: The seconds without a frame after which the message has stopped.
        self.plain_life = max(MISSED_CYCLES * cycle_time, SHORTEST_LIFE) if cycle_time else timeout
        # A multiplexed signal comes only once in a round of all the multiplexers' values.
        turns = sum(map(len, self._selectors.values()))
        self._multiplexed_life = max(MISSED_CYCLES * (cycle_time or 0) * turns, self.plain_life)
        #: When the last frame came, and its length.
        self.heard_at, self.length = -math.inf, 0

    def add(self, data: bytes, now: float) -> None:
        """Take a frame, or a joined multi-packet message."""
        key: object = len(data)
        if self._selectors:
            raws = ((field.raw(data), known) for field, known in self._selectors.items())
            key = (key, *(raw if raw in known else None for raw, known in raws))
        if self._frames.pop(key, None) is None and len(self._frames) >= _MOST_FRAMES:
            del self._frames[next(iter(self._frames))]
        self._frames[key] = data, now
        self.heard_at, self.length = now, len(data)

    def life(self, field: Field) -> float:
        """The seconds after which a value of this signal is stale."""
        return self._multiplexed_life if field.multiplexer else self.plain_life

    def has_stopped(self, now: float) -> bool:
        """Whether no frame of the message is fresh."""
        return now - self.heard_at > self.plain_life

    def value(self, field: Field, now: float) -> tuple[Value, float] | None:
        """A signal's latest value and the time of its frame, or None if that is stale."""
        if self.has_stopped(now):
            return None
        for data, time in reversed(self._frames.values()):
            if now - time > self.life(field):
                break
            if self._holds(field, data):
                return field.decode(data), time
        return None

    def _holds(self, field: Field, data: bytes) -> bool:
        """Whether the frame is long enough for the signal and its multiplexers, and these select it."""
        if field.byte + field.size > len(data):
            return False
        if field.multiplexer is None:
            return True
        selector = self._fields[field.multiplexer]
        return self._holds(selector, data) and selector.raw(data) in field.multiplexer_values

"""The latest frames of one DBC message, and the values in them. No I/O and no clock."""

from __future__ import annotations

import math

from eds_dbc.dbc.importer import MessageInfo
from eds_dbc.dbc.signals import Layout, MessageDecoder
from fieldbus.objects.field import Field, Value

#: A message has stopped when it has missed so many cycles, but not before ``SHORTEST_LIFE`` seconds.
MISSED_CYCLES = 3
SHORTEST_LIFE = 0.5
_MOST_FRAMES = 4096


class LatestFrames:
    """Keeps the last frame of each length and of each multiplexer value, so that each signal has its own age.

    Nothing is decoded until it is asked for, which keeps a full bus cheap.
    """

    def __init__(self, info: MessageInfo, timeout: float):
        self._decoder, cycle_time = MessageDecoder(info.message, f"{info.name}."), info.cycle_time
        #: By layout, oldest first: the data, its time, and the names of the signals in it.
        self._frames: dict[Layout, tuple[bytes, float, frozenset[str]]] = {}
        #: The seconds without a frame after which the message has stopped.
        self.plain_life = max(MISSED_CYCLES * cycle_time, SHORTEST_LIFE) if cycle_time else timeout
        # A multiplexed signal comes only once in a round of all the multiplexers' cases.
        turns = len({signal.when for signal in info.message.signals if signal.when})
        self._multiplexed_life = max(MISSED_CYCLES * (cycle_time or 0) * turns, self.plain_life)
        #: When the last frame came, and its length.
        self.heard_at, self.length = -math.inf, 0

    def add(self, data: bytes, now: float) -> None:
        """Take a frame, or a joined multi-packet message."""
        layout = self._decoder.layout(data)
        last = self._frames.pop(layout, None)
        if len(self._frames) >= _MOST_FRAMES:
            del self._frames[next(iter(self._frames))]
        self._frames[layout] = data, now, last[2] if last else frozenset(bits.name for bits in layout.signals)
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
        for data, time, names in reversed(self._frames.values()):
            if now - time > self.life(field):
                break
            if field.name in names:
                return field.decode(data), time
        return None

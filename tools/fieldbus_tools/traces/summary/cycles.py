"""How regularly each message comes, in fixed memory however long the trace is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fieldbus_tools.traces.frames import Column

MAX_STREAMS = 2**14
TOLERANCE = 0.1  # of the DBC's cycle time
MISSED_CYCLES = 5  # after so many, a message has paused or stopped
SHORTEST_PAUSE = 0.1  # seconds

_FEWEST_INTERVALS = 4
_FEWEST_IF_UNDECLARED = 10  # intervals, to treat a message as cyclic although the DBC gives no cycle time
# An interval's bin is the exponent and the first bit of its float, so there are two bins for each doubling.
_BINS, _FIRST_BIN = 64, 2 * (1023 - 18)


class Cycle(NamedTuple):
    """The timing of one message, in seconds. What is not known is None."""

    first: float | None = None
    last: float | None = None
    measured: float | None = None
    is_off: bool = False
    pause: float | None = None
    stopped: float | None = None


class Cycles:
    """Keeps a histogram of the intervals of each stream, with the sum of each bin."""

    def __init__(self) -> None:
        self._counts, self._sums = np.zeros((0, _BINS)), np.zeros((0, _BINS))
        # Rows: the first time, the last time, the last time in this file, and the longest interval.
        self._times = np.zeros((4, 0))
        self._silence = np.zeros((2, 0))  # the longest silence before the end of a file, and its start

    def add(self, stream: Column, time: Column) -> None:
        """Take the next messages."""
        if not (usable := (stream < MAX_STREAMS) & np.isfinite(time)).all():
            stream, time = stream[usable], time[usable]
        if not len(stream):
            return
        if (missing := int(stream.max()) + 1 - len(self._counts)) > 0:
            self._counts, self._sums = (
                np.vstack((each, np.zeros((missing, _BINS)))) for each in (self._counts, self._sums)
            )
            self._times = np.hstack((self._times, np.full((4, missing), np.nan)))
            self._silence = np.hstack((self._silence, np.zeros((2, missing))))
        first, last, latest, longest = self._times
        order = np.argsort(stream.astype(np.uint16), kind="stable")
        stream, time = stream.take(order), time.take(order)
        starts = np.flatnonzero(np.append(True, stream[1:] != stream[:-1]))
        present, gap = stream.take(starts), np.diff(time, prepend=0)
        gap[starts] = time.take(starts) - latest.take(present)
        first[present] = np.fmin(first[present], time.take(starts))
        last[present] = latest[present] = time.take(np.append(starts[1:], len(time)) - 1)
        longest[present] = np.fmax(longest[present], np.fmax.reduceat(gap, starts))
        stream, gap = stream[forward := gap >= 0], gap[forward]
        cell = np.clip((gap.view(np.int64) >> 51) - _FIRST_BIN, 0, _BINS - 1) + stream * _BINS
        np.add.at(self._counts.reshape(-1), cell, 1.0)
        np.add.at(self._sums.reshape(-1), cell, gap)

    def close(self, end: float) -> None:
        """A file has ended at this time. No interval reaches into the next."""
        latest = self._times[2]
        longer = np.flatnonzero(end - latest > self._silence[0])
        self._silence[:, longer] = end - latest[longer], latest[longer]
        latest[:] = np.nan

    def of(self, stream: int, nominal: float | None) -> Cycle:
        """The timing of a stream whose DBC gives this cycle time. The measured one is the mean without pauses."""
        if stream >= len(self._counts) or math.isnan(self._times[0, stream]):
            return Cycle()
        first, last, _, longest = self._times[:, stream].tolist()
        counts, sums = self._counts[stream].tolist(), self._sums[stream].tolist()
        total, measured, usual = sum(counts), None, nominal
        if total >= _FEWEST_INTERVALS:
            median = int(np.searchsorted(np.cumsum(counts), total / 2, "right"))
            measured = sum(sums[: median + 4]) / sum(counts[: median + 4])
            is_regular = (
                total >= _FEWEST_IF_UNDECLARED and sum(counts[max(median - 1, 0) : median + 2]) >= 0.9 * total
            )
            usual = max(nominal, measured) if nominal else measured if is_regular else None
        too_long = max(MISSED_CYCLES * usual, SHORTEST_PAUSE) if usual else math.inf
        silence, since = self._silence[:, stream].tolist()
        return Cycle(
            first,
            last,
            None if measured is None else round(measured, 6),
            bool(nominal and measured is not None and abs(measured - nominal) > TOLERANCE * nominal),
            round(longest, 6) if longest > too_long else None,
            since if silence > too_long else None,
        )

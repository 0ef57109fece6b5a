"""The last hour of a device's actual values."""

from __future__ import annotations

import bisect
import math
import threading
import time
from array import array
from collections.abc import Callable

from fieldbus_tools.live import State
from fieldbus_tools.report.thinning import thinned

QUANTITIES = ("voltage", "current", "power")
KEPT = 3600.0
STEP = 0.25
BUCKETS = 200


class Trend:
    """Samples at least ``STEP`` seconds apart. NaN marks where the values went stale."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter):
        self._clock = clock
        self._times = array("d")
        self._columns = [array("f") for _ in QUANTITIES]
        self._lock = threading.Lock()

    def add(self, state: State) -> None:
        now = self._clock()
        is_due = not self._times or now - self._times[-1] >= STEP
        if not (state.stale or (is_due and not {*state.fresh}.isdisjoint(QUANTITIES))):
            return
        with self._lock:
            self._times.append(now)
            for name, column in zip(QUANTITIES, self._columns, strict=True):
                column.append(math.nan if state.stale else float(state.common.get(name, math.nan)))
            if now - self._times[0] > KEPT * 1.1:
                old = bisect.bisect(self._times, now - KEPT)
                for kept in (self._times, *self._columns):
                    del kept[:old]

    def points(self, seconds: float) -> list[list[float | None]]:
        """Seconds from now (negative) and the three values. Thinning keeps every peak and every gap."""
        now = self._clock()
        with self._lock:
            first = bisect.bisect(self._times, now - seconds)
            rows = list(zip(self._times[first:], *(column[first:] for column in self._columns), strict=True))
        return [
            [round(at - now, 2), *(None if math.isnan(value) else round(value, 4) for value in values)]
            for at, *values in thinned(rows, lambda row: (row[0] * BUCKETS // seconds, math.isnan(row[1])))
        ]

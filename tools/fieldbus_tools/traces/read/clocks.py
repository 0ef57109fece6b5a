"""Clocks that need the lines before to give a line its time. Each is called with one block after the other."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fieldbus_tools.traces.frames import Column

Clock = Callable[[Column, Column], Column]  # gets the times of all lines, and which of them are frames

DAY = 86400


class Deltas:
    """Each time counts from the event before, and the first from ``zero``."""

    def __init__(self, zero: float = 0.0):
        self._nanoseconds = round(zero * 1e9)

    def __call__(self, time: Column, is_frame: Column) -> Column:
        steps = np.rint(np.nan_to_num(time) * 1e9)  # whole numbers, so that no rounding adds up
        nanoseconds: Column = self._nanoseconds + np.cumsum(steps)
        self._nanoseconds = int(nanoseconds[-1])
        return np.where(np.isnan(time), time, nanoseconds / 1e9)


class TimeOfDay:
    """Times start again at midnight. ``midnight`` is the first day's start, and ``now`` its time of day."""

    def __init__(self, midnight: float = 0.0, now: float = 0.0):
        self._midnight, self._now = midnight, now

    def __call__(self, time: Column, is_frame: Column) -> Column:
        if len(own := time[is_frame]):
            step = np.diff(own, prepend=self._now)
            falls, leaps = step < -DAY / 2, step > DAY / 2
            # One line that is far from both its neighbours starts no new day.
            falls[:-1] &= ~leaps[1:]
            falls[2:] &= ~leaps[1:-1]
            midnight = self._midnight + DAY * np.cumsum(falls)
            self._midnight, self._now = float(midnight[-1]), float(own[-1])
            time[is_frame] = np.round(own + midnight, 7)
        return time

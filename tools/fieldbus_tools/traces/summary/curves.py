"""Actual and set values over time, in a fixed number of bins however long the trace is."""

from __future__ import annotations

import numpy as np

from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.remarks import MEASURED
from fieldbus_tools.traces.templates import Index, Signals

_BINS = 2048
_PLOTTED = {name + end for name in MEASURED for end in ("", "_set", "_percent", "_set_percent")}
_TIME, _LOW, _HIGH, _LAST = range(4)


class Curves:
    """Keeps for each bin its first time and its lowest, highest and last value, so that no peak is lost.

    Attributes:
        chosen: The unit of each DBC signal that has a curve, by device and name.
    """

    def __init__(self, signals: Signals):
        self.chosen: dict[tuple[str, str], str] = {}
        self._signals = signals
        self._curves: Index[tuple[str, str]] = Index()
        self._bins = np.full((4, 0, _BINS), np.nan)
        self._start: float | None = None
        self._width = 1e-4

    def add(self, signal: Column, entry: Column, time: Column, value: Column) -> None:
        """Take the next rows. ``signal`` is by entry of a decoder, and the other columns are by row."""
        curves = [
            self._curves[key] if key[1] in _PLOTTED or key in self.chosen else -1 for key in self._signals
        ]
        curve_of = np.array(curves, np.intp).take(signal)
        if not len(places := np.flatnonzero((curve_of >= 0).take(entry) & np.isfinite(time))):
            return
        time, value = time.take(places), value.take(places)
        missing = np.full((4, len(self._curves) - self._bins.shape[1], _BINS), np.nan)
        self._bins = np.concatenate((self._bins, missing), axis=1)
        cells = curve_of.take(entry.take(places)) * _BINS + self._bin(time)
        flat = self._bins.reshape(4, -1)
        np.fmin.at(flat[_TIME], cells, time)
        np.fmin.at(flat[_LOW], cells, value)
        np.fmax.at(flat[_HIGH], cells, value)
        flat[_LAST, cells] = value

    def _bin(self, time: Column) -> Column:
        """Each time's bin, after making the bins wide enough for all."""
        start = self._start = float(time.min()) if self._start is None else self._start
        while start > time.min() or time.max() - start >= _BINS * self._width:
            early, late = self._bins[..., 0::2], self._bins[..., 1::2]
            joined = np.fmin(early, late)
            joined[_HIGH] = np.fmax(early[_HIGH], late[_HIGH])
            joined[_LAST] = np.where(np.isnan(late[_LAST]), early[_LAST], late[_LAST])
            halves = [joined, np.full_like(joined, np.nan)]
            if start > time.min():
                halves.reverse()
                start = self._start = start - _BINS * self._width
            self._bins, self._width = np.concatenate(halves, axis=2), 2 * self._width
        bins: Column = np.minimum((time - start) / self._width, _BINS - 1).astype(np.intp)
        return bins

    def points(self, device: str, name: str) -> tuple[list[float], list[float]]:
        """The times and values that draw one curve."""
        if self._curves.get((device, name), self._bins.shape[1]) >= self._bins.shape[1]:
            return [], []
        bins = self._bins[:, self._curves[device, name]]
        bins = bins[:, ~np.isnan(bins[_TIME])]
        return np.repeat(bins[_TIME], 3).tolist(), bins[_LOW:].T.ravel().tolist()

"""The wide table: a row for each step of time, and a column for each signal."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from fieldbus.errors import InputError
from fieldbus_tools.traces.arrow import (
    WORDS,
    Array,
    Batch,
    Schema,
    codes_of,
    floats_of,
    numbers,
    strings,
    words,
)
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.remarks import MEASURED
from fieldbus_tools.traces.table import number_signals
from fieldbus_tools.traces.templates import Index

MAX_ROWS = 200_000_000

_CELLS_AT_ONCE = 2**21
_SAMPLE = np.dtype([("step", "i8"), ("time", "f8"), ("value", "f8"), ("signal", "i4"), ("text", "i4")])
_GOES_STALE = {name + end for name in MEASURED for end in ("", "_percent")}


class WideTable:
    """Each cell is the last value at or before its row's time.

    Measured values, and the signals that ``cyclic`` has by device and name, last only for ``hold``.
    The columns are known only at the end of the trace, so the samples wait in the file ``spill``.
    """

    def __init__(
        self,
        batches: Iterable[Batch],
        spill: BinaryIO,
        every: float,
        hold: float,
        cyclic: Container[tuple[str, str]],
    ):
        self._cyclic = cyclic
        self._spill, self._every, self._hold = spill, every, max(hold, every)
        self._signals: Index[tuple[str, str]] = Index()
        self._texts: Index[str] = Index({"": 0})
        self._numeric: set[int] = set()
        self._first: int | None = None
        self._last = -(2**62)
        self._blocks = 0
        for batch in batches:
            self._add(batch)

    def __len__(self) -> int:
        return 0 if self._first is None else self._last + 1 - self._first

    def _number(self, device: str, name: str, is_text: bool) -> int:
        signal = self._signals[device, name]
        if not is_text:
            self._numeric.add(signal)
        return signal

    def _add(self, batch: Batch) -> None:
        time, value = (floats_of(batch[name]) for name in ("time", "value"))
        if np.isnan(time).any():
            raise InputError("a wide table needs a time for every frame, and this trace has none for some.")
        signal, (texts, text) = number_signals(batch, self._number), codes_of(batch["text"])
        if not len(kept := np.flatnonzero(signal >= 0)):
            return
        samples = np.zeros(len(kept), _SAMPLE)
        samples["time"], samples["value"], samples["signal"] = time[kept], value[kept], signal[kept]
        text = np.where(np.isnan(samples["value"]), text.take(kept), 0)  # a number's text is in no cell
        codes = np.zeros(len(texts), np.int32)
        for each in np.flatnonzero(np.bincount(text)).tolist():
            codes[each] = self._texts[texts[each]]
        samples["text"] = codes.take(text)
        samples["step"] = self._steps(samples["time"])
        np.save(self._spill, samples)
        self._blocks += 1

    def _steps(self, time: Column) -> Column:
        # A float holds a Unix time to a quarter of a microsecond, so "on the step" has to allow for that.
        own = np.ceil(np.clip((time - 4e-7) / self._every, -(2.0**61), 2.0**61)).astype(np.int64)
        steps: Column = np.maximum(np.maximum.accumulate(own), self._last)
        if (late := float((steps - own).max()) * self._every) > max(1.0, self._every):
            raise InputError(
                f"the time goes back by {late:g} s, which a wide table cannot show. "
                "Give the traces in their order, with --time unix if each counts from its own start."
            )
        self._first, self._last = int(steps[0]) if self._first is None else self._first, int(steps[-1])
        if self._last - self._first > MAX_ROWS:
            raise InputError(
                f"the wide table would pass the limit of {MAX_ROWS:,} rows. Use a longer step, or --from and --to."
            )
        return steps

    def schema(self) -> Schema:
        columns = [
            pa.field(f"{device}.{name}", pa.float64() if signal in self._numeric else WORDS)
            for (device, name), signal in sorted(self._signals.items())
        ]
        return pa.schema([pa.field("time", pa.float64()), *columns])

    def batches(self) -> Iterator[Batch]:
        if self._first is None:
            return
        self._spill.seek(0)
        schema, texts = self.schema(), strings(list(self._texts))
        held = np.zeros(len(self._signals), _SAMPLE)
        held["value"], held["signal"] = math.nan, np.arange(len(held))
        waiting, start, height = held[:0], self._first, max(_CELLS_AT_ONCE // len(held), 1)
        for block in range(self._blocks):
            waiting = np.concatenate((waiting, np.load(self._spill)))
            # More samples of the last step may be in the next block.
            settled = self._last + 1 if block == self._blocks - 1 else int(waiting["step"][-1])
            while (end := min(start + height, settled)) > start:
                cut = int(np.searchsorted(waiting["step"], end))
                samples, waiting = np.concatenate((held, waiting[:cut])), waiting[cut:]
                latest = self._latest(samples, start, end)
                held = samples[latest[:, -1]]
                yield pa.RecordBatch.from_arrays(self._columns(samples, latest, start, texts), schema=schema)
                start = end
            if len(waiting):
                samples, waiting = np.concatenate((held, waiting)), waiting[:0]
                held = samples[self._latest(samples, start, start + 1)[:, -1]]

    def _latest(self, samples: Column, start: int, end: int) -> Column:
        """For each signal and step, its last sample so far. The first samples are one of each signal."""
        count = len(self._signals)
        latest = np.zeros((count, end - start), np.intp)
        latest[:, 0] = np.arange(count)
        cells = (samples["signal"][count:], samples["step"][count:] - start)
        np.maximum.at(latest, cells, np.arange(count, len(samples)))
        return np.maximum.accumulate(latest, axis=1)

    def _columns(self, samples: Column, latest: Column, start: int, texts: Array) -> list[Array]:
        time = np.round(np.arange(start, start + latest.shape[1]) * self._every, 6)
        columns = [numbers(time)]
        for key, signal in sorted(self._signals.items()):
            own, is_number = latest[signal], signal in self._numeric
            cells = samples["value" if is_number else "text"][own]
            if (is_number and key[1] in _GOES_STALE) or key in self._cyclic:
                cells[time - samples["time"][own] > self._hold + 1e-6] = math.nan if is_number else 0
            columns.append(numbers(cells) if is_number else words(cells, texts, nullable=True))
        return columns

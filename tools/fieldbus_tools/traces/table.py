"""The table's rows as Arrow batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from fieldbus_tools.traces.arrow import WORDS, Array, Batch, codes_of, floats_of, numbers, strings, words
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.templates import Index, Rows

SCHEMA = pa.schema(
    [
        pa.field("time", pa.float64()),
        *(pa.field(name, WORDS, nullable=False) for name in ("device", "event", "name")),
        pa.field("value", pa.float64()),
        pa.field("text", WORDS),
    ]
)


def wanted_rows(rows: Rows, patterns: Sequence[str], *, with_refused: bool) -> Rows:
    """The rows whose name fits one of the patterns. Without patterns, every name fits."""
    templates = rows.templates
    fits = [not patterns or any(fnmatchcase(name, each) for each in patterns) for name in templates.names]
    wanted = np.array(fits, bool).take(templates.rows["name"]) & (with_refused | ~templates.rows["refused"])
    return rows if wanted.all() else rows.pick(rows.where(wanted))


def number_signals(batch: Batch, number_of: Callable[[str, str, bool], int]) -> Column:
    """For each row the number of its signal, or -1 for a row without a name.

    ``number_of`` gets the device and the name of each signal, and whether the batch has only texts for it.
    """
    (devices, device), (names, name) = codes_of(batch["device"]), codes_of(batch["name"])
    pair = device.astype(np.intp) * len(names) + name
    uses = np.bincount(pair)
    is_text = np.bincount(pair[np.isnan(floats_of(batch["value"]))], minlength=len(uses)) == uses
    signal = np.full(len(uses), -1, np.int32)
    for each in np.flatnonzero(uses).tolist():
        if names[each % len(names)]:
            signal[each] = number_of(devices[each // len(names)], names[each % len(names)], is_text[each])
    return signal.take(pair)


class Dictionaries:
    """The numbers of the words in the table's text columns. They last for a whole decoding.

    ``texts`` holds only the value tables of DBC files. Other texts have no limit, so they are numbered after
    these, in an index ``more`` that lasts for one batch.
    """

    def __init__(self) -> None:
        self.devices, self.events, self.names = Index[str](), Index[str](), Index[str]()
        self.texts = Index[str | None]({None: 0})
        self._arrays: dict[int, Array] = {}  # a DBC may have thousands of names, so these are made only once

    def text_code(self, text: str | None, more: Index[str]) -> int:
        """The number of a text."""
        return self.texts[text] if text is None or text in self.texts else len(self.texts) + more[text]

    def columns(self, rows: Rows, more: Index[str]) -> list[Column]:
        """The columns of ``SCHEMA`` for the rows of the plant's devices."""
        templates = rows.templates

        def recoded(column: str, codes: Iterable[int]) -> Column:
            return np.fromiter(codes, np.int32).take(templates.rows[column]).take(rows.entry)

        return [
            rows.time,
            recoded("device", (self.devices[name] for name in templates.devices)),
            recoded("event", (self.events[name] for name in templates.events)),
            recoded("name", (self.names[name] for name in templates.names)),
            rows.value,
            recoded("text", (self.text_code(text, more) for text in templates.texts)),
        ]

    def batch(self, columns: Sequence[Column], more: Index[str]) -> Batch:
        """A batch of the columns of ``SCHEMA``."""
        time, device, event, name, value, text = columns
        texts = pa.concat_arrays([self._array(self.texts), strings(list(more))])
        arrays = [
            numbers(time),
            words(device, self._array(self.devices)),
            words(event, self._array(self.events)),
            words(name, self._array(self.names)),
            numbers(value),
            words(text, texts, nullable=True),
        ]
        return pa.RecordBatch.from_arrays(arrays, schema=SCHEMA)

    def _array(self, index: Index[str] | Index[str | None]) -> Array:
        if id(index) not in self._arrays or len(self._arrays[id(index)]) < len(index):
            self._arrays[id(index)] = strings([text or "" for text in index])
        return self._arrays[id(index)]

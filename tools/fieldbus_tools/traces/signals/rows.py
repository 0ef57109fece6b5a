"""The rows of DBC signals as Arrow batches, alone or between the rows of the plant's devices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from eds_dbc.dbc.decoder import MESSAGE
from fieldbus_tools.traces.arrow import Array, Batch, numbers, strings, words
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.signals.compiled import Names, Values
from fieldbus_tools.traces.signals.matching import Messages
from fieldbus_tools.traces.table import SCHEMA, wanted_entries
from fieldbus_tools.traces.templates import Index, Rows


class Batches:
    """Keeps the dictionaries of the text columns, which have thousands of names, from one batch to the next."""

    def __init__(self, names: Names, patterns: Sequence[str], *, with_refused: bool):
        self._names, self._patterns, self._with_refused = names, patterns, with_refused
        self._events: Index[str] = Index({MESSAGE: 0})
        self._dictionaries: dict[int, Array] = {}

    def alone(self, messages: Messages, values: Values) -> Batch:
        """The rows of these messages."""
        return self._batch(self._columns(messages, values), values)

    def merged(self, messages: Messages, values: Values, rows: Rows, is_signal: Column) -> Batch:
        """Both kinds of rows. ``is_signal`` says of each row of the result which kind it is."""
        names, templates = self._names, rows.templates

        def recoded(column: str, codes: list[int]) -> Column:
            return np.array(codes, np.int32).take(templates.rows[column]).take(rows.entry)

        others = [
            rows.time,
            recoded("device", [names.devices[name] for name in templates.devices]),
            recoded("event", [self._events[name] for name in templates.events]),
            recoded("name", [names.names[name] for name in templates.names]),
            rows.value,
            recoded("text", [names.text_code(text or "", values.more_texts) for text in templates.texts]),
        ]
        places = np.flatnonzero(is_signal), np.flatnonzero(~is_signal)
        columns = []
        for ours, other in zip(self._columns(messages, values), others, strict=True):
            columns.append(column := np.empty(len(is_signal), ours.dtype))
            column[places[0]], column[places[1]] = ours, other
        if not (wanted := wanted_entries(templates, self._patterns, with_refused=self._with_refused)).all():
            kept = is_signal.copy()
            kept[places[1]] = wanted.take(rows.entry)
            columns = [column[kept] for column in columns]
        return self._batch(columns, values)

    def _columns(self, messages: Messages, values: Values) -> list[Column]:
        table, zeros = messages.table, np.zeros(len(values.entry), np.int32)
        device = table.kinds["device"].take(messages.kind)
        return [
            messages.time.repeat(values.counts),
            device.repeat(values.counts) if device.any() else zeros,
            zeros,
            table.entries["name"].take(values.entry),
            values.value,
            values.text,
        ]

    def _batch(self, columns: list[Column], values: Values) -> Batch:
        time, device, event, name, value, text = columns
        texts = self._dictionary(self._names.texts)
        if values.more_texts:
            texts = pa.concat_arrays([texts, strings(list(values.more_texts))])
        arrays = [
            numbers(time),
            words(device, self._dictionary(self._names.devices)),
            words(event, self._dictionary(self._events)),
            words(name, self._dictionary(self._names.names)),
            numbers(value),
            words(text, texts, nullable=True),
        ]
        return pa.RecordBatch.from_arrays(arrays, schema=SCHEMA)

    def _dictionary(self, index: Index[str]) -> Array:
        if id(index) not in self._dictionaries or len(self._dictionaries[id(index)]) < len(index):
            self._dictionaries[id(index)] = strings(list(index))
        return self._dictionaries[id(index)]

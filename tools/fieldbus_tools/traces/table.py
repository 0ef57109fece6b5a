"""The table's rows as Arrow batches."""

from __future__ import annotations

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np
import pyarrow as pa

from fieldbus_tools.traces.arrow import WORDS, Batch, numbers, strings, words
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.templates import Rows, RowTemplates

SCHEMA = pa.schema(
    [
        pa.field("time", pa.float64()),
        *(pa.field(name, WORDS, nullable=False) for name in ("device", "event", "name")),
        pa.field("value", pa.float64()),
        pa.field("text", WORDS),
    ]
)


def wanted_entries(templates: RowTemplates, patterns: Sequence[str], *, with_refused: bool) -> Column:
    """For each row of the templates, whether its name fits one of the patterns; or true if there is none."""
    fits = [not patterns or any(fnmatchcase(name, each) for each in patterns) for name in templates.names]
    wanted: Column = np.take(fits, templates.rows["name"]) & (with_refused | ~templates.rows["refused"])
    return wanted


def to_batch(rows: Rows, patterns: Sequence[str], *, with_refused: bool) -> Batch:
    """The rows whose name fits one of the patterns; all rows if there is none."""
    templates = rows.templates
    wanted = wanted_entries(templates, patterns, with_refused=with_refused)
    if not wanted.all():
        kept = rows.where(wanted)
        rows = Rows(templates, rows.time.take(kept), rows.entry.take(kept), rows.value.take(kept), kept[:0])
    columns = [
        numbers(rows.time),
        words(rows.column("device"), strings(list(templates.devices))),
        words(rows.column("event"), strings(list(templates.events))),
        words(rows.column("name"), strings(list(templates.names))),
        numbers(rows.value),
        words(rows.column("text"), strings([text or "" for text in templates.texts]), nullable=True),
    ]
    return pa.RecordBatch.from_arrays(columns, schema=SCHEMA)

"""Arrow batches as CSV, for programs or for German Excel."""

from __future__ import annotations

import codecs
import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fieldbus_tools.report.cells import as_text
from fieldbus_tools.traces.arrow import Array, Batch, Schema, strings

EXCEL_ROWS = 2**20


def write_csv(path: Path, schema: Schema, batches: Iterable[Batch], *, german: bool = False) -> None:
    """UTF-8 with commas and decimal points; or with a byte-order mark, semicolons and decimal commas."""
    separator, line_end = (";", "\r\n") if german else (",", "\n")
    between, end, nothing = strings([separator, line_end, ""])
    options = pc.JoinOptions("replace", "")
    rows = 1
    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8 * german + (separator.join(map(_cell, schema.names)) + line_end).encode())
        for batch in batches:
            *cells, last = (_cells(column, german) for column in batch.columns)
            last = pc.binary_join_element_wise(last, nothing, end, options=options)
            _, offsets, text = pc.binary_join_element_wise(*cells, last, between, options=options).buffers()
            file.write(text[: int(np.frombuffer(offsets, np.int32)[len(batch)])])
            rows += len(batch)
    if german and rows > EXCEL_ROWS:
        logging.getLogger("fieldbus").warning(
            f"the table has {rows:,} rows and Excel opens only {EXCEL_ROWS:,}. Use --wide or a filter."
        )


def _cell(text: str) -> str:
    text = as_text(text)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in '",;') else text


def _cells(column: Array, german: bool) -> Array:
    if pa.types.is_dictionary(column.type):
        return strings([_cell(text) for text in column.dictionary.to_pylist()]).take(column.indices)
    text = column.cast(pa.string())
    return pc.replace_substring(text, ".", ",") if german else text

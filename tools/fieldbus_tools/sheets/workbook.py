"""The cells of an .xlsx workbook, as the texts that a CSV file would hold."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from fieldbus.errors import InputError
from fieldbus.files import StrPath

MAX_UNPACKED_BYTES = 128 * 2**20
#: Stands in a cell whose formula has no saved result, so that the cell is refused and not taken for empty.
UNCALCULATED = "#NOT CALCULATED"

#: Stands in a cell that is merged with the one above it. No cell of a workbook can hold this text.
AS_ABOVE = "\0"

_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})([0-9]{1,7}):[A-Z]{1,3}([0-9]{1,7})"')
_COULD_BE_THOUSANDS = re.compile(r"-?\d{1,3}\.\d{3}")
_EPOCH = datetime.datetime(1899, 12, 31)


def worksheets(data: bytes, path: StrPath, max_columns: int) -> Iterator[Iterator[list[str]]]:
    """The rows of each visible worksheet, with the one that was open last first."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(f"the workbook unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB.", path)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that we do not need
            results, formulas = (
                openpyxl.load_workbook(
                    io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False
                )
                for data_only in (True, False)
            )
        sheets = sorted(results.worksheets, key=lambda sheet: sheet is not results.active)
    except InputError:
        raise
    except Exception as error:  # a damaged archive can raise almost anything
        raise _unreadable(error, path) from None
    for sheet in sheets:
        if sheet.sheet_state == "visible":
            yield _rows(sheet, formulas[sheet.title], path, max_columns)


def _unreadable(error: Exception, path: StrPath) -> InputError:
    return InputError(
        f"this file cannot be read as an .xlsx workbook ({error}). Save it as .xlsx or CSV.", path
    )


def _rows(results: Any, formulas: Any, path: StrPath, max_columns: int) -> Iterator[list[str]]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # some programs state a wrong size
    try:
        merged = _merged_ranges(results, max_columns)
        last_rows: dict[int, int] = {}
        for line, (cells, sources) in enumerate(
            zip(results.iter_rows(), formulas.iter_rows(), strict=False), 1
        ):
            texts = [_text(*pair) for pair in zip(cells[: max_columns + 1], sources, strict=False)]
            for column in [each for each, last in last_rows.items() if line <= last] if any(texts) else ():
                texts += [""] * (column + 1 - len(texts))
                texts[column] = texts[column] or AS_ABOVE
            last_rows |= merged.get(line, {})
            yield texts
    except Exception as error:
        raise _unreadable(error, path) from None


def _merged_ranges(sheet: Any, max_columns: int) -> dict[int, dict[int, int]]:
    """For each row in which merged cells start: the last row of each, by the index of its first column."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:  # a sheet that is read as a stream has no merged_cells
        text = source.read()
    ranges: dict[int, dict[int, int]] = {}
    for match in _MERGED.finditer(text):
        if (column := column_index_from_string(match[1].decode()) - 1) < max_columns:
            ranges.setdefault(int(match[2]), {})[column] = int(match[3])
    return ranges


def _text(cell: Any, source: Any) -> str:
    value = cell.value
    if value is None:
        return UNCALCULATED if source.data_type == "f" and cell.data_type != "str" else ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
        digits = f"{value * 100 if is_percent else value:.15g}"
        return digits + "0" * bool(_COULD_BE_THOUSANDS.fullmatch(digits)) + "%" * is_percent
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_EPOCH, value)
    if isinstance(value, datetime.datetime) and value < _EPOCH + datetime.timedelta(days=59):
        value -= _EPOCH  # a time of more than a day, shown without its days
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)

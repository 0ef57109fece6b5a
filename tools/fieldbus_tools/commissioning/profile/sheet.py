"""A profile's file as a table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from fieldbus.files import StrPath
from fieldbus_tools.sheets.table import Header, Sheet, read_table

TIME_NAMES = ("time", "t", "zeit")
UNTIL_NAMES = ("until", "bis")

_HEADER = Header(
    lambda columns: any(column.name in TIME_NAMES and not column.device for column in columns),
    "The header row holds 'time' and the names of values, as in: time,voltage_set,output",
)


def read_sheet(path: StrPath) -> Sheet:
    """Read a profile from a CSV or .xlsx file."""
    return read_table(path, _HEADER)


def with_device_names(sheet: Sheet, names: Iterable[str]) -> Sheet:
    """The sheet with these spellings for the devices that its headings name in another letter case."""
    known = {name.casefold(): name for name in names}
    columns = [replace(each, device=known.get(each.device.casefold(), each.device)) for each in sheet.columns]
    return replace(sheet, columns=columns)

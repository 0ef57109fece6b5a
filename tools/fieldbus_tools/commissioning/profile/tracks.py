"""Reads a profile's file into one track for each device, and checks every cell against the device's ranges."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from fieldbus import Device
from fieldbus.device.playback import Playback
from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.objects.field import Field, Value
from fieldbus_tools.sheets.cells import Notation
from fieldbus_tools.sheets.table import REMARK_NAMES, Column, Header, Sheet, read_table

TIME_NAMES = ("time", "t", "zeit")
UNTIL_NAMES = ("until", "bis")

_HEADER = Header(
    lambda columns: any(column.name in TIME_NAMES and not column.device for column in columns),
    "The header row holds 'time' and the names of values, as in: time,voltage_set,output",
)
_RAMP = Field("ramp", "bool")
_RAMP_WORDS = {"ramp": True, "x": True, "step": False, "": False}


@dataclass(frozen=True, slots=True)
class Point:
    """What one row asks of a device. With ``ramp``, each set value gets there in a line from its last."""

    time: float
    line: int
    values: Mapping[str, Value]
    ramp: bool = False


@dataclass(frozen=True)
class Track:
    """One device's points in the order of time. ``times`` has the time of each row of the file."""

    device: Device
    sheet: Sheet
    columns: Mapping[str, Column]
    points: list[Point]
    times: list[float]
    notation: Notation

    @property
    def duration(self) -> float:
        return self.times[-1]

    @property
    def playback(self) -> Playback:
        return self.device.family.playback(self.device)

    def error(self, point: Point, name: str, message: str) -> InputError:
        return self.sheet.error(point.line, self.columns[name], message)

    def values(self, name: str) -> list[Value]:
        """All that one column holds."""
        return [point.values[name] for point in self.points if name in point.values]


def read_sheet(path: StrPath) -> Sheet:
    """Read a profile from a CSV or .xlsx file."""
    return read_table(path, _HEADER)


def with_names(sheet: Sheet, names: Iterable[str]) -> Sheet:
    """The sheet with these spellings for the devices that its headings name in another letter case."""
    known = {name.casefold(): name for name in names}
    columns = [replace(each, device=known.get(each.device.casefold(), each.device)) for each in sheet.columns]
    return replace(sheet, columns=columns)


def _value_columns(sheet: Sheet) -> list[Column]:
    own = (*TIME_NAMES, "ramp", *REMARK_NAMES)
    return [c for c in sheet.columns if c.name not in UNTIL_NAMES and (c.device or c.name not in own)]


def device_names(sheet: Sheet, target: str | None) -> list[str]:
    """The devices that a profile is for: TARGET, or those that its headings name."""
    columns = _value_columns(sheet)
    if not columns:
        raise InputError(
            "the header names no value to set, such as voltage_set.", sheet.path, sheet.header_line
        )
    for column in columns:
        if target is None and not column.device:
            message = (
                f"the column {column.name} names no device. Give a TARGET, or name the column "
                f"DEVICE.{column.name}."
            )
            raise sheet.error(sheet.header_line, column, message)
        if target is not None and column.device not in ("", target):
            message = f"this column is for {column.device}, not for {target}. Leave out the TARGET."
            raise sheet.error(sheet.header_line, column, message)
    return list(dict.fromkeys(target or column.device for column in columns))


@contextlib.contextmanager
def in_cell(sheet: Sheet, line: int, column: Column) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise sheet.error(line, column, str(error)) from None


def _own_column(sheet: Sheet, names: tuple[str, ...]) -> Column | None:
    found = [column for column in sheet.columns if not column.device and column.name in names]
    if len(found) > 1:
        raise sheet.error(sheet.header_line, found[1], f"there are two {names[0]} columns. Remove one.")
    return next(iter(found), None)


def _row_times(sheet: Sheet, notation: Notation) -> list[float]:
    column, times = _own_column(sheet, TIME_NAMES), [0.0]
    if column is None:
        raise InputError("the header has no time column. Check its quotes.", sheet.path, sheet.header_line)
    for row in sheet.rows:
        with in_cell(sheet, row.line, column):
            if not row.cell(column):
                raise InputError("the time is missing.")
            times.append(notation.seconds(row.cell(column), column.unit))
            if times[-1] < times[-2]:
                raise InputError(
                    f"{times[-1]:g} s is before the row above, at {times[-2]:g} s. Times count from the start."
                )
    return times[1:]


def _ramps(sheet: Sheet, notation: Notation, default: bool) -> list[bool]:
    column, ramps = _own_column(sheet, ("ramp",)), []
    if column is None:
        return [default] * len(sheet.rows)
    words = _RAMP_WORDS | {"": default}
    for row in sheet.rows:
        with in_cell(sheet, row.line, column):
            text = row.cell(column).lower()
            ramps.append(words[text] if text in words else bool(notation.value(_RAMP, text, "")))
    return ramps


def _check_heading(device: Device, column: Column) -> None:
    name = column.name
    if device.can_write(f"{name}_set"):
        raise InputError(f"{name} is the actual value, which cannot be set. Did you mean '{name}_set'?")
    if name == "output" and device.model.objects.needs_consent:
        raise InputError(
            f"{device.name} has no output that a profile can switch. Name that entry by its address."
        )
    if not device.can_set(name):
        device.field(name)
        device.check(**{name: 0})  # one of these says why not
    if not device.family.playback(device).may_be_in_profile(name):
        raise InputError(f"a profile cannot set {name}. Use 'fieldbus set' for it.")


def _column_values(sheet: Sheet, column: Column, device: Device, notation: Notation) -> list[Value | None]:
    with in_cell(sheet, sheet.header_line, column):
        _check_heading(device, column)
    name, field = column.name, device.field(column.name)
    known: dict[str, Value | None] = {"": None}
    for row in sheet.rows:
        if (text := row.cell(column)) not in known:
            with in_cell(sheet, row.line, column):
                if "%" in text + column.unit:
                    device.family.playback(device).check_percent(name)
                known[text] = device.check(**{name: notation.value(field, text, column.unit)})[name]
    return [known[row.cell(column)] for row in sheet.rows]


def _notation_of(sheet: Sheet, decimal: str | None) -> Notation:
    if decimal:
        return Notation.stated(decimal)
    numeric = [column for column in sheet.columns if column.name not in (*REMARK_NAMES, "user_text")]
    cells = {row.cell(column) for row in sheet.rows for column in numeric}
    return Notation.of(cells, sheet.delimiter)


def tracks_of(
    sheet: Sheet, devices: Mapping[str, Device], *, decimal: str | None = None, ramp: bool = False
) -> list[Track]:
    """Read every cell. ``devices`` are those of ``device_names``, and ``ramp`` holds where a row does not say."""
    notation = _notation_of(sheet, decimal)
    times, ramps = _row_times(sheet, notation), _ramps(sheet, notation, ramp)
    tracks = []
    for name, device in devices.items():
        columns: dict[str, Column] = {}
        for column in _value_columns(sheet):
            if column.device in ("", name) and columns.setdefault(column.name, column) is not column:
                raise sheet.error(sheet.header_line, column, f"there are two columns for {column.name}.")
        table = [_column_values(sheet, column, device, notation) for column in columns.values()]
        points = []
        for row, time, is_ramp, *cells in zip(sheet.rows, times, ramps, *table, strict=True):
            if values := {key: value for key, value in zip(columns, cells, strict=True) if value is not None}:
                points.append(Point(time, row.line, values, is_ramp))
        if not points:
            raise InputError(f"no row has a value for {device.name}.", sheet.path, sheet.header_line)
        tracks.append(Track(device, sheet, columns, points, times, notation))
    return tracks

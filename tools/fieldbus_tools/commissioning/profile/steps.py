"""A profile's steps: the spans between the times of its rows, each with what may end it early."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from fieldbus import Device
from fieldbus_tools.commissioning.profile.conditions import Condition, ConditionParser
from fieldbus_tools.commissioning.profile.tracks import UNTIL_NAMES, Track, in_cell
from fieldbus_tools.sheets.table import REMARK_NAMES, Column


@dataclass(frozen=True, slots=True)
class Step:
    """It starts at ``time``. ``line`` is that of the last row with this time, and any of ``until`` ends it."""

    time: float
    line: int
    comment: str = ""
    until: tuple[Condition, ...] = ()


def steps_of(tracks: Sequence[Track], parser: ConditionParser) -> list[Step]:
    """There is at least one step, and the first starts at 0."""
    sheet, times, notation = tracks[0].sheet, tracks[0].times, tracks[0].notation
    until_columns = [column for column in sheet.columns if column.name in UNTIL_NAMES]
    remarks = [column for column in sheet.columns if column.name in REMARK_NAMES and not column.device]
    points = [(track.device, {point.line: point for point in track.points}) for track in tracks]
    steps = [Step(0.0, sheet.header_line, "before the first row")] if times[0] > 0 else []
    on: dict[Device, bool] = {}
    for row, time, following in itertools.zip_longest(sheet.rows, times, times[1:]):
        written = {device: by_line[row.line].values for device, by_line in points if row.line in by_line}
        on |= {device: bool(values["output"]) for device, values in written.items() if "output" in values}
        until: tuple[Condition, ...] = ()
        for column in filter(row.cell, until_columns):
            if following is None or following == time:
                raise sheet.error(
                    row.line,
                    column,
                    "a row with a condition needs a row with a later time below it. That time limits how "
                    "long the step may take.",
                )
            defaults = _default_devices(tracks, column, [each for each in on if on[each]], list(written))
            with in_cell(sheet, row.line, column):
                until += parser.parse(row.cell(column), defaults, notation)
        if following is not None and following > time:
            steps.append(Step(time, row.line, " ".join(filter(None, map(row.cell, remarks))), until))
    return steps or [Step(0.0, sheet.rows[-1].line)]


def _default_devices(
    tracks: Sequence[Track], column: Column, on: list[Device], written: list[Device]
) -> list[Device]:
    """The device of the heading, or the profile's only one, or the only one that is on, or that the row sets."""
    devices = [track.device for track in tracks]
    if column.device:
        named = [device for device in devices if device.name == column.device]
        if not named:
            sheet = tracks[0].sheet
            message = f"the profile sets no value of {column.device}. Name this column 'until'."
            raise sheet.error(sheet.header_line, column, message)
        return named
    candidates = devices if len(devices) == 1 else on or written
    return candidates if len(candidates) == 1 else []

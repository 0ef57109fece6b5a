"""``fieldbus record``."""

from __future__ import annotations

import math
from typing import Any

import click

from fieldbus_tools.cli._commissioning import ProgressDisplay
from fieldbus_tools.cli._options import (
    excel_option,
    json_option,
    names_option,
    path_option,
    plant_option,
    time_option,
    trace_option,
)
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.commissioning.recording.meter import SUMS
from fieldbus_tools.commissioning.recording.recorder import Recorded, record


def _print(result: dict[str, Recorded], as_json: bool) -> None:
    if as_json:
        print_json({name: {"samples": r.samples, "gaps": r.gaps, **r.totals} for name, r in result.items()})
        return
    rows = [
        (name, r.samples, r.gaps, *(f"{r.totals[s]:.6g}" if s in r.totals else "" for s in SUMS))
        for name, r in result.items()
    ]
    print_table(rows, ("device", "samples", "gaps", *SUMS))


@click.command("record")
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@path_option("-o", "--output", required=True, help="The .csv or .parquet file to write.")
@plant_option
@names_option("The values to record, by default voltage, current, power, output and each device's 'values'.")
@time_option("--interval", default="1s", help="The time between two samples.")
@time_option("--duration", help="Stop after this time, such as 30s or 8h.  [default: until Ctrl-C]")
@excel_option
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@json_option
@trace_option
def command(names: list[str], duration: float | None, as_json: bool, **options: Any) -> None:
    """Record the values of each TARGET, or of the whole plant, with time stamps, Ah and Wh.

    This command only reads. If a sample cannot be taken, its row has no values, and the column 'gap' gives
    the reason. The file stays readable even if the command is killed.

    \b
    Example:
      fieldbus record psu1 -o log.csv --interval 100ms --duration 2s
    """
    first_remarks = [f"Recording to {options['output']}. Ctrl-C stops."]
    with ProgressDisplay() as show:

        def progress(text: str, share: float | None) -> None:
            if first_remarks:
                remark(first_remarks.pop())
            show(text, share)

        names = [name.lower() for name in names if name]
        duration = math.inf if duration is None else duration
        result = record(names=names, duration=duration, progress=progress, **options)
    _print(result, as_json)

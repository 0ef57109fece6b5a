"""``fieldbus record``."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Literal

import click

from fieldbus_tools.cli._commissioning import showing_progress
from fieldbus_tools.cli._options import excel_option, json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.cli._targets import tracer
from fieldbus_tools.commissioning.recording.meter import SUMS
from fieldbus_tools.commissioning.recording.recorder import Recorded, record
from fieldbus_tools.values import parse_duration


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
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    metavar="FILE",
    help="The .csv or .parquet file to write.",
)
@plant_option
@click.option(
    "-n",
    "--name",
    "fields",
    multiple=True,
    metavar="NAME[,NAME]",
    help="The values to record.  [default: voltage,current,power,output, and each device's values]",
)
@click.option(
    "--interval", default="1s", show_default=True, metavar="TIME", help="The time between two samples."
)
@click.option(
    "--duration", metavar="TIME", help="Stop after this time, such as 30s or 8h.  [default: until Ctrl-C]"
)
@excel_option
@click.option("--overwrite", is_flag=True, help="Replace FILE if it exists.")
@json_option
@trace_option
def command(
    targets: tuple[str, ...],
    output: Path,
    plant_path: Path,
    fields: tuple[str, ...],
    interval: str,
    duration: str | None,
    excel: Literal["de"] | None,
    overwrite: bool,
    as_json: bool,
    trace: bool,
) -> None:
    """Record the values of each TARGET, or of the whole plant, with time stamps, Ah and Wh.

    This command only reads. If a sample cannot be taken, its row has no values, and the column 'gap' gives
    the reason. The file stays readable even if the command is killed.

    \b
    Example:
      fieldbus record psu1 -o log.csv --interval 100ms --duration 2s
    """
    first_remarks = [f"Recording to {output}. Ctrl-C stops."]
    with showing_progress() as show:

        def progress(text: str, share: float | None) -> None:
            if first_remarks:
                remark(first_remarks.pop())
            show(text, share)

        result = record(
            targets,
            output=output,
            plant=plant_path,
            names=[name.strip().lower() for text in fields for name in text.split(",") if name.strip()],
            interval=parse_duration(interval),
            duration=math.inf if duration is None else parse_duration(duration),
            excel=excel,
            overwrite=overwrite,
            progress=progress,
            trace=tracer(trace),
        )
    _print(result, as_json)

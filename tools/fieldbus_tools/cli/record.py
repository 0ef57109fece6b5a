"""``fieldbus record``."""

from __future__ import annotations

import math
from pathlib import Path

import click

from fieldbus_tools.cli._commissioning import check_output, open_targets, showing_progress
from fieldbus_tools.cli._options import excel_option, json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.commissioning.record import Recording
from fieldbus_tools.commissioning.record.logs import check_log_path
from fieldbus_tools.commissioning.record.meter import SUMS
from fieldbus_tools.values import parse_duration


def _print(recording: Recording, as_json: bool) -> None:
    channels = recording.channels
    if as_json:
        print_json(
            {c.device.name: {"samples": c.samples, "gaps": c.gaps, **c.meter.totals} for c in channels}
        )
        return
    rows = [
        (
            c.device.name,
            c.samples,
            c.gaps,
            *(f"{c.meter.totals[s]:.6g}" if s in c.meter.totals else "" for s in SUMS),
        )
        for c in channels
    ]
    print_table(rows, ("device", "samples", "gaps", *SUMS))


@click.command("record")
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), required=True, metavar="FILE", help=".csv or .parquet."
)
@plant_option
@click.option(
    "-n",
    "--name",
    "fields",
    multiple=True,
    metavar="NAME[,NAME]",
    help="What to record.  [default: voltage,current,power,output]",
)
@click.option("--interval", default="1s", show_default=True, metavar="TIME", help="Between samples.")
@click.option("--duration", metavar="TIME", help="Such as 30s or 8h.  [default: until Ctrl-C]")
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
    excel: str | None,
    overwrite: bool,
    as_json: bool,
    trace: bool,
) -> None:
    """Log values of each TARGET, or of the whole plant, with time stamps, Ah and Wh. This only reads.

    A sample that could not be taken is a row with no values and the reason in 'gap'.
    The file stays readable if the command is killed.

    \b
    Example:
      fieldbus record "sim://PSI 9080-100" -o log.csv --interval 100ms --duration 2s
    """
    names = [name.strip().lower() for text in fields for name in text.split(",") if name.strip()]
    period, length = parse_duration(interval), math.inf if duration is None else parse_duration(duration)
    if excel and output.suffix.lower() != ".csv":
        raise click.UsageError("--excel is for a .csv file.")
    check_output(output, plant_path)
    check_log_path(output, overwrite)
    with open_targets(targets, plant_path, trace) as devices:
        recording = Recording([devices[name] for name in devices.names], names, period)
        remark(f"Recording to {output}. Ctrl-C stops.")
        with showing_progress() as progress:
            recording.run(output, length, overwrite=overwrite, german=bool(excel), progress=progress)
    _print(recording, as_json)

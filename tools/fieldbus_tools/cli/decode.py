"""``fieldbus decode``."""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import re
import sys
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from fieldbus import Plant, load_plant
from fieldbus.errors import InputError
from fieldbus.files import exists, write_text
from fieldbus_tools.cli._commissioning import ProgressDisplay
from fieldbus_tools.cli._options import (
    PATH,
    dbc_option,
    excel_option,
    has_plant,
    is_given,
    json_option,
    names_option,
    path_option,
    plant_option,
    repeated_option,
    time_option,
)
from fieldbus_tools.cli._output import print_json, print_lines, remark
from fieldbus_tools.traces import decode
from fieldbus_tools.traces.summary.text import describe, warnings
from fieldbus_tools.values import parse_duration

_WIDE_STEP = 0.1


@contextlib.contextmanager
def _tuned() -> Iterator[None]:
    """Settings of the whole process that suit a short run on three threads."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start a busy thread for each core
    atexit.register(gc.freeze)  # skips the garbage collection at exit
    thresholds, interval = gc.get_threshold(), sys.getswitchinterval()
    gc.set_threshold(200_000)
    sys.setswitchinterval(0.0005)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(interval)


@click.command("decode")
@click.argument("traces", metavar="TRACE...", nargs=-1, required=True, type=PATH)
@plant_option
@dbc_option
@click.option(
    "-o",
    "--output",
    "out",
    metavar="OUT",
    help="Write the table to a .csv, .parquet or .mf4 file, or as a data set into a folder.",
)
@path_option("--report", metavar="OUT.html", help="Write an HTML report.")
@repeated_option("-d", "--device", "devices", help="Keep only this device.")
@names_option("Keep only this value. * stands for any text.")
@click.option(
    "--from",
    "start",
    metavar="TIME",
    help="Keep rows from this time on, such as 90s, 2h or 2025-03-03T22:10.",
)
@click.option("--to", "end", metavar="TIME", help="Keep rows up to this time.")
@click.option(
    "--time",
    type=click.Choice(["trace", "relative", "unix"]),
    default="trace",
    help="Write times as in the trace, relative to its first frame, or as Unix time.  [default: trace]",
)
@click.option(
    "--channel",
    "channels",
    multiple=True,
    metavar="CHANNEL=BUS",
    help="Assign a channel of the trace to a bus of the plant, such as 1=can0.",
)
@click.option(
    "--model", metavar="MODEL", help="The model in a serial or PROFIBUS trace, if you have no plant file."
)
@click.option("--wide", is_flag=True, help="Write one column for each value, and one row for each time step.")
@time_option("--every", help="The time step of the wide table.  [default: 100ms]")
@time_option("--hold", default="5s", help="How long the wide table repeats the last actual value.")
@excel_option
@click.option(
    "--guess", is_flag=True, help="Propose a plant file from the trace. Save it with -o plant.toml."
)
@json_option
@_tuned()
def command(plant: Path, out: str | None, guess: bool, as_json: bool, **options: Any) -> None:
    """Decode CAN, serial and PROFIBUS traces into a table, and print a summary.

    TRACE may be ASC, BLF, BUSMASTER, candump, TRC, CSV (also from SavvyCAN), MF4, pcap, pcapng, hex text or
    raw bytes. It may be compressed with gzip.

    The table has one row for each value, with the columns time, device, event, name, value and text. Values
    are in SI units. The signals of a DBC are named Message.Signal, and keep the DBC's units. Without -o,
    only the summary is printed.

    \b
    Examples:
      fieldbus decode examples/night.asc -p examples/plant.toml -o night.csv --report night.html
      fieldbus decode examples/bms.log --dbc examples/bms.dbc -o values.csv
    """
    writing = {name: options.pop(name) for name in ("report", "every", "hold", "excel")}
    if options.pop("wide") and writing["every"] is None:
        writing["every"] = _WIDE_STEP
    if guess and is_given("plant"):
        raise click.UsageError("Choose one of --guess and --plant.")
    if is_given("hold") and writing["every"] is None:
        raise click.UsageError("--hold needs --wide.")
    if guess:
        saved, out = (out, None) if out and out.lower().endswith(".toml") else (None, out)
        loaded = _guess(options["traces"], saved, bool(out or writing["report"]), as_json)
        if loaded is None:
            return
    else:
        loaded = load_plant(plant) if has_plant(plant) else None
    options |= {name: _moment(options[name]) for name in ("start", "end")}
    options["devices"] = _device_names(options["devices"], loaded)
    options["channels"] = dict(map(_channel, options["channels"]))
    with ProgressDisplay() as show:
        progress = (lambda share: show(f"Decoding {share:4.0%}", share)) if sys.stderr.isatty() else None
        decoding = decode(plant=loaded, progress=progress, **options)
        decoding.write(out, **writing)
    summary = decoding.summary
    for line in warnings(summary):
        remark(f"warning: {line}")
    if as_json:
        print_json(summary)
    else:
        print_lines(describe(summary))


def _guess(traces: Sequence[Path], saved: str | None, goes_on: bool, as_json: bool) -> Plant | None:
    """Print or save the proposed plant file. If decoding ``goes_on``, return the plant for it."""
    from fieldbus_tools.traces.guess import guess_plant

    if saved and exists(saved):
        raise InputError("the file exists, and --guess never replaces a file. Choose another name.", saved)
    guess = guess_plant(traces)
    if saved:
        write_text(saved, guess.text)
    if as_json and not goes_on:
        print_json({"plant": guess.text, "devices": guess.devices, "unknown": guess.unknown})
    elif saved:
        for line in guess.unknown:
            remark(f"not known: {line}")
    else:
        click.echo(guess.text, nl=False, err=goes_on)
    if goes_on and not guess.devices:
        raise InputError(
            "the trace does not identify any device. Complete the proposed plant file, and name it with -p."
        )
    return guess.plant() if goes_on else None


def _device_names(words: Sequence[str], plant: Plant | None) -> list[str]:
    """``-d a,b`` is ``-d a -d b``, unless a device has a comma in its name."""
    whole = plant.devices if plant else ()
    return [part.strip() for word in words for part in ([word] if word in whole else word.split(","))]


def _moment(text: str | None) -> float | None:
    if text is None:
        return None
    with contextlib.suppress(ValueError, OSError):
        return datetime.fromisoformat(text).timestamp() if re.match(r"\d{4}-", text) else float(text)
    try:
        return parse_duration(text)
    except InputError as error:
        raise InputError(f"{text!r} is not a time. Give one such as 90s, 2h or 2025-03-03T22:10.") from error


def _channel(text: str) -> tuple[str | int, str]:
    channel, _, bus = text.rpartition("=")
    return channel or "1", bus

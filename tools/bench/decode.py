"""Traces to Parquet, whole process, beside python-can with cantools and beside asammdf.

Run as ``python -m bench.decode``. The peers get our DBC cut down to the signals that the trace holds, so
that loading it costs them little. No rate is printed unless both tables hold the same actual values.
"""

from __future__ import annotations

import compileall
import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import can
import cantools.database
import click
import numpy as np
import psutil
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bench.traffic import PLANT, mixed_messages
from eds_dbc.export import plant_files
from fieldbus import load_plant

TARGETS = {"candump": 15, "ASC": 10, "BLF": 10}
GOAL = 30
MOST_MEGABYTES = 500
MOST_GROWTH = 1.25  # of memory, at ten times the frames

FILES = {"candump": "trace.log", "ASC": "trace.asc", "BLF": "trace.blf", "MF4": "trace.mf4"}
_BLF_HEADER = 144


class Run(NamedTuple):
    """What one process took."""

    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(*arguments: object) -> Run:
    """Run Python with these arguments."""
    cpu, start, peak = sum(os.times()[2:4]), time.perf_counter(), 0
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    done = threading.Event()

    def watch() -> None:
        nonlocal peak
        with contextlib.suppress(psutil.Error):
            watched = psutil.Process(process.pid)
            while not done.wait(0.02):
                peak = max(peak, watched.memory_info().rss)

    threading.Thread(target=watch).start()
    said = process.communicate()[1].decode(errors="replace")
    seconds = time.perf_counter() - start
    done.set()
    if process.returncode:
        raise click.ClickException(f"{arguments} ended with status {process.returncode}:\n{said}")
    return Run(seconds, sum(os.times()[2:4]) - cpu, peak / 1e6)


def write_traces(folder: Path, messages: Iterable[can.Message]) -> None:
    """The same frames in each format. python-can writes them, and asammdf the MF4 file."""
    import asammdf
    from can.io.mf4 import STD_DTYPE

    times, heads, payloads = [], [], []
    with contextlib.ExitStack() as stack:
        loggers = [stack.enter_context(can.Logger(folder / FILES[name])) for name in TARGETS]
        for message in messages:
            for logger in loggers:
                logger.on_message_received(message)
            times.append(message.timestamp)
            heads.append(message.arbitration_id << 4 | message.dlc)
            payloads.append(bytes(message.data).ljust(8, b"\0"))
    layout = [(name, "(8,)u1" if "Bytes" in name else STD_DTYPE[name]) for name in STD_DTYPE.names or ()]
    records, head = np.zeros(len(heads), layout), np.array(heads)
    columns = {
        "BusChannel": 1,
        "ID": head >> 4,
        "IDE": head >> 4 > 0x7FF,
        "DLC": head & 15,
        "DataLength": head & 15,
    }
    for name, column in {
        **columns,
        "DataBytes": np.frombuffer(b"".join(payloads), np.uint8).reshape(-1, 8),
    }.items():
        records[f"CAN_DataFrame.{name}"] = column
    source = asammdf.Source("CAN", "CAN", "", asammdf.Source.SOURCE_BUS, asammdf.Source.BUS_TYPE_CAN)
    with asammdf.MDF(version="4.10") as mdf:
        mdf.append(asammdf.Signal(records, np.array(times) - times[0], name="CAN_DataFrame", source=source))
        mdf.save(folder / FILES["MF4"])


def write_dbc(path: Path) -> None:
    """Our DBC, with only the signals that the traffic holds."""
    text = plant_files(load_plant(PLANT))["can0.dbc"].decode("cp1252")
    database: Any = cantools.database.load_string(text)
    used: dict[int, set[str]] = {}
    for frame in mixed_messages(200):
        if not frame.is_extended_id:
            signals = database.decode_message(frame.arbitration_id, frame.data, allow_truncated=True)
            used.setdefault(frame.arbitration_id, set()).update(signals)
    database.messages[:] = [message for message in database.messages if message.frame_id in used]
    for message in database.messages:
        message.signals[:] = [
            s for s in message.signals if s.name in used[message.frame_id] or s.is_multiplexer
        ]
    path.write_text(database.as_dbc_string(), "cp1252", newline="")


def compile_sources() -> None:
    """Cache our bytecode, as pip has done for the peers."""
    for package in ("fieldbus", "eds_dbc", "canopen_node", "tools/fieldbus_tools"):
        compileall.compile_dir(PLANT.parents[1] / package, quiet=1)


def median(rounds: int, *arguments: object) -> Run:
    """The median of some runs."""
    runs = [measure(*arguments) for _ in range(rounds)]
    return Run(*(statistics.median(values) for values in zip(*runs, strict=True)))


def ours(trace: Path, rounds: int, *options: object) -> Run:
    """``fieldbus decode`` to Parquet."""
    out = trace.with_name("ours.parquet")
    return median(rounds, "-m", "fieldbus_tools", "decode", trace, *options, "-o", out)


def tenfold(trace: Path, *options: object) -> Run:
    """One run on the trace ten times over."""
    longer = trace.with_stem("longer")
    with longer.open("wb") as target:
        for turn in range(10):
            with trace.open("rb") as source:
                source.seek(_BLF_HEADER if turn and trace.suffix == ".blf" else 0)
                shutil.copyfileobj(source, target)
    try:
        return ours(longer, 1, *options)
    finally:
        longer.unlink()


def require_same_values(first: Path, second: Path) -> None:
    """Both tables must hold the same voltages, currents and powers, in the same order."""
    for name in ("voltage", "current", "power"):
        one, other = (
            pq.read_table(path, columns=["value"], filters=pc.field("name") == name)["value"].to_numpy()
            for path in (first, second)
        )
        if not len(one) or one.shape != other.shape or not np.allclose(one, other, rtol=1e-6, atol=0):
            raise click.ClickException(f"our table and the peer's differ in {name}")


def print_row(title: str, run: Run, frames: int, note: str = "") -> None:
    """One line of figures."""
    figures = f"{run.seconds:7.2f} s {run.cpu_seconds:7.2f} s CPU {frames / run.seconds:12,.0f} frames/s"
    click.echo(f"{title:<34}{figures} {run.megabytes:6.0f} MB  {note}".rstrip())


@click.command()
@click.option("--frames", default=2_000_000, show_default=True, type=click.IntRange(1000))
@click.option(
    "--rounds",
    default=3,
    show_default=True,
    type=click.IntRange(1),
    help="Of the short runs; the median counts.",
)
@click.option("--tenfold/--no-tenfold", "with_tenfold", default=True, help="Memory at ten times the size.")
def main(frames: int, rounds: int, with_tenfold: bool) -> None:
    """Print rates and memory. The exit status is 1 if a target is missed."""
    met = True
    compile_sources()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_dbc(dbc := folder / "peers.dbc")
        write_traces(folder, mixed_messages(frames))
        seconds = {}
        for kind, target in TARGETS.items():
            trace = folder / FILES[kind]
            theirs = measure("-m", "bench.decode_peers", "usual", trace, dbc, folder / "theirs.parquet")
            run = ours(trace, rounds, "-p", PLANT)
            require_same_values(folder / "ours.parquet", folder / "theirs.parquet")
            seconds[kind], times = run.seconds, theirs.seconds / run.seconds
            print_row(f"{kind}: python-can and cantools", theirs, frames)
            print_row(
                f"{kind}: fieldbus decode", run, frames, f"{times:.1f} times (target {target}, goal {GOAL})"
            )
            met &= times >= target and run.megabytes < MOST_MEGABYTES
            if with_tenfold:
                longer = tenfold(trace, "-p", PLANT)
                growth = longer.megabytes / run.megabytes
                print_row(
                    f"{kind}: ten times the frames", longer, 10 * frames, f"{growth:.2f} times the memory"
                )
                met &= longer.megabytes < MOST_MEGABYTES and growth < MOST_GROWTH
        trace = folder / FILES["MF4"]
        theirs = median(rounds, "-m", "bench.decode_peers", "asammdf", trace, dbc, folder / "theirs.mf4")
        run = ours(trace, rounds, "-p", PLANT)
        print_row("MF4: asammdf", theirs, frames)
        print_row("MF4: fieldbus decode", run, frames, f"{theirs.seconds / run.seconds:.1f} times (goal 1)")
        beside = ", ".join(f"{kind} {theirs.seconds / own:.1f}" for kind, own in seconds.items())
        click.echo(f"Our rate on the other formats, in times that of asammdf on MF4: {beside}")
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()

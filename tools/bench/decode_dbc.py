"""A whole bus with a vehicle's DBC to Parquet, whole process, beside python-can with cantools and beside asammdf.

Run as ``python -m bench.decode_dbc VEHICLE.dbc``. Every message is equally frequent, and its data are random.
No rate is printed unless our table holds every value of the peer's.
"""

from __future__ import annotations

import random
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import can
import click
import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bench.decode import (
    FILES,
    MOST_MEGABYTES,
    compile_sources,
    measure,
    median,
    ours,
    print_row,
    tenfold,
    write_traces,
)
from bench.traffic import FRAME_SECONDS
from eds_dbc import read_dbc

TARGET, GOAL = 12, 30
GOAL_BESIDE_ASAMMDF = 2


def random_messages(dbc: Path, count: int) -> Iterator[can.Message]:
    """A full 1 Mbit/s bus of the file's classic messages."""
    rng, messages = random.Random(1), [each for each in read_dbc(dbc).messages if each.length <= 8]
    for number, message in enumerate(rng.choices(messages, k=count)):
        yield can.Message(
            timestamp=1_700_000_000 + number * FRAME_SECONDS,
            arbitration_id=message.can_id,
            is_extended_id=message.extended,
            data=rng.randbytes(message.length),
            channel=0,
        )


def require_same_values(own: Path, theirs: Path, dbc: Path) -> None:
    """Compare one signal of each message. The peer drops a frame whose multiplexer it does not know."""
    plain = [m for m in read_dbc(dbc).messages if m.signals and not any(each.when for each in m.signals)]
    wanted = pc.field("name").isin([f"{message.name}.{message.signals[-1].name}" for message in plain])
    one, other = (pq.read_table(path, columns=["name", "value"], filters=wanted) for path in (own, theirs))
    one = one.filter(pc.is_in(one["name"], pc.unique(other["name"])))
    values = [table["value"].to_numpy() for table in (one, other)]
    if (
        not len(one)
        or len(one) != len(other)
        or not np.allclose(values[0], values[1], rtol=1e-12, atol=0, equal_nan=True)
    ):
        raise click.ClickException("our table and the peer's differ")


@click.command()
@click.argument("dbc", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--frames", default=2_000_000, show_default=True, type=click.IntRange(1000))
@click.option("--rounds", default=3, show_default=True, type=click.IntRange(1), help="The median counts.")
@click.option("--tenfold/--no-tenfold", "with_tenfold", default=True, help="Memory at ten times the size.")
def main(dbc: Path, frames: int, rounds: int, with_tenfold: bool) -> None:
    """Print rates and memory. The exit status is 1 if a target is missed."""
    met, options = True, ("--dbc", dbc)
    compile_sources()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_traces(folder, random_messages(dbc, frames))
        own, other = folder / "ours.parquet", folder / "theirs.parquet"
        for kind in ("candump", "ASC", "BLF"):
            trace = folder / FILES[kind]
            theirs = measure("-m", "bench.decode_peers", "whole_bus", trace, dbc, other)
            run = ours(trace, rounds, *options)
            require_same_values(own, other, dbc)
            times = theirs.seconds / run.seconds
            print_row(
                f"{kind}: python-can and cantools",
                theirs,
                frames,
                f"{pq.read_metadata(other).num_rows:,} rows",
            )
            note = (
                f"{pq.read_metadata(own).num_rows:,} rows, {times:.1f} times (target {TARGET}, goal {GOAL})"
            )
            print_row(f"{kind}: fieldbus decode", run, frames, note)
            met &= times >= TARGET and run.megabytes < MOST_MEGABYTES
            if with_tenfold:
                print_row(f"{kind}: ten times the frames", longer := tenfold(trace, *options), 10 * frames)
                met &= longer.megabytes < MOST_MEGABYTES
        trace = folder / FILES["MF4"]
        theirs = median(rounds, "-m", "bench.decode_peers", "asammdf", trace, dbc, folder / "theirs.mf4")
        print_row("MF4: asammdf, to MF4", theirs, frames)
        run = ours(trace, rounds, *options)
        times = theirs.seconds / run.seconds
        print_row(
            "MF4: fieldbus decode", run, frames, f"{times:.1f} times (target 1, goal {GOAL_BESIDE_ASAMMDF})"
        )
        met &= times > 1 and run.megabytes < MOST_MEGABYTES
        run = median(rounds, "-m", "fieldbus_tools", "decode", trace, *options, "-o", folder / "ours.mf4")
        print_row("MF4: fieldbus decode, to MF4", run, frames, f"{theirs.seconds / run.seconds:.1f} times")
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()

"""``get`` beside canopen's bare SDO read, and 127 nodes on one SYNC.

Run as ``python -m bench.canopen_sdo``. The nodes are simulated in another process, behind ``socketcand``.
"""

from __future__ import annotations

import contextlib
import logging
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import canopen
import click

import fieldbus
from canopen_node import Node, SyncProducer, Watch
from fieldbus import Plant
from fieldbus.links.canbus import bus_settings
from fieldbus.plant.protocol import protocol_of

NODES = 127
TPDOS = 4
EDS = Path(__file__).resolve().parents[2] / "examples" / "io-node.eds"


@contextlib.contextmanager
def _simulated_plant(kind: str, nodes: int) -> Iterator[Plant]:
    with tempfile.TemporaryDirectory() as folder:
        source, served = Path(folder, "plant.toml"), Path(folder, "served.toml")
        devices = (
            f'[device.n{n}]\n{kind}\nbus = "can0"\nnode_id = {n}\ntimeout = 5\n' for n in range(1, nodes + 1)
        )
        source.write_text('[bus.can0]\ntype = "can"\n' + "".join(devices))
        command = [sys.executable, "-m", "fieldbus_tools", "sim", "-p", source, "--write-plant", served]
        with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
            try:
                while not served.exists():
                    if process.poll() is not None:
                        raise click.ClickException("the simulator did not start.")
                    time.sleep(0.1)
                yield fieldbus.load_plant(served)
            finally:
                process.terminate()


def _median_time(read: Callable[[], object], count: int) -> float:
    times = []
    for _ in range(count):
        start = time.perf_counter()
        read()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _time_ours(plant: Plant, name: str, count: int) -> float:
    with plant.connect("n1") as device:
        return _median_time(lambda: device.get(name), count)


def _time_canopen(plant: Plant, index: int, count: int) -> float:
    with canopen.Network() as network:
        network.connect(**bus_settings(protocol_of("canopen").bus_address(plant.buses["can0"])))
        sdo = network.add_node(1, canopen.ObjectDictionary()).sdo
        sdo.RESPONSE_TIMEOUT = 5
        return _median_time(lambda: sdo.upload(index, 1), count)


def _compare_reads(plant: Plant, name: str, index: int, count: int) -> str:
    rounds = [(_time_ours(plant, name, count), _time_canopen(plant, index, count)) for _ in range(5)]
    ours, theirs = (statistics.median(times) for times in zip(*rounds, strict=True))
    return f"{ours * 1e6:.0f} us; canopen's upload: {theirs * 1e6:.0f} us; ratio {ours / theirs:.2f}"


def _one_sync_for_all(plant: Plant, period: float, seconds: float) -> tuple[int, int]:
    """How many PDOs were due, and how many of those are missing."""
    with plant.open() as rig:
        devices = [rig[name] for name in rig.names]
        with Watch(*devices) as watch:
            for device in devices:
                Node(device).start()
            seen: Counter[tuple[str, str]] = Counter()
            end = time.monotonic() + seconds
            with SyncProducer(devices[0], period) as sync:
                while time.monotonic() < end:
                    if notice := watch.get(0.1):
                        seen[notice.event.device, notice.event.text] += 1
            while notice := watch.get(2):
                seen[notice.event.device, notice.event.text] += 1
    streams = [(device.name, f"TPDO{n}") for device in devices for n in range(1, TPDOS + 1)]
    return sync.count * len(streams), sum(abs(sync.count - seen[stream]) for stream in streams)


@click.command()
@click.option("--reads", default=1000, show_default=True, help="Reads in each of five rounds.")
@click.option("--period", default=0.1, show_default=True, help="Seconds between SYNCs.")
@click.option("--seconds", default=10.0, show_default=True, help="How long to send SYNC.")
def main(reads: int, period: float, seconds: float) -> None:
    """Measure, taking turns with the peer."""
    logging.getLogger("can").setLevel(logging.ERROR)  # it warns of each frame that TCP has split
    with _simulated_plant(f"eds = '{EDS}'", 1) as plant:
        click.echo(f"get by an EDS: {_compare_reads(plant, 'temperature', 0x6401, reads)}")
    with _simulated_plant('model = "VE3PUID 30.125"', NODES) as plant:
        click.echo(f"get: {_compare_reads(plant, 'voltage', 0x2201, reads)}")
        due, lost = _one_sync_for_all(plant, period, seconds)
        click.echo(f"{NODES} nodes, SYNC every {period:g} s: {due} PDOs due, {lost} lost")


if __name__ == "__main__":
    main()

"""The CPU time of many simulated nodes that send PDOs, with a client that counts them.

Run as ``python -m bench.canopen_sim``. The client is in another process, behind ``socketcand``.
"""

from __future__ import annotations

import logging
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import can
import click

import fieldbus
from eds_dbc.dictionary.importer import EdsImporter
from fieldbus.links.address import parse_url
from fieldbus.links.canbus import bus_settings
from fieldbus_tools.examples import examples_folder

PERIOD_MS = 100
TPDOS = (0x1800, 0x1801)


def _count_pdos(settings: dict[str, Any], seconds: float) -> int:
    logging.getLogger("can").setLevel(logging.ERROR)  # it warns of each frame that TCP has split
    with can.Bus(**settings) as bus:
        bus.send(can.Message(arbitration_id=0, data=[1, 0], is_extended_id=False))
        count, end = 0, time.monotonic() + seconds
        while time.monotonic() < end:
            frame = bus.recv(0.01)
            count += frame is not None and 0x180 < frame.arbitration_id < 0x300
        return count


@click.command()
@click.option("--nodes", type=click.IntRange(1, 127), default=100, show_default=True)
@click.option("--seconds", default=10.0, show_default=True)
def main(nodes: int, seconds: float) -> None:
    """Serve the example I/O node many times, each with two TPDOs at 10 Hz and a heartbeat."""
    model = EdsImporter().load(examples_folder() / "io-node.eds")
    with fieldbus.Simulation() as simulation, ProcessPoolExecutor(1, get_context("spawn")) as client:
        for node_id in range(1, nodes + 1):
            node = fieldbus.virtual_device(model)
            node.put(**{f"{index:X}sub5": PERIOD_MS for index in TPDOS})
            url = simulation.serve(node, node_id=node_id, bus="can0")
        settings = bus_settings(parse_url(url), "node_id", "eds")
        client.submit(time.sleep, 0).result()
        cpu, start = time.process_time(), time.monotonic()
        count = client.submit(_count_pdos, settings, seconds).result()
        share = (time.process_time() - cpu) / (time.monotonic() - start)
    due = nodes * len(TPDOS) * seconds * 1000 / PERIOD_MS
    click.echo(f"{nodes} nodes: {share:.0%} of one core; {count} PDOs received, about {due:.0f} due")


if __name__ == "__main__":
    main()

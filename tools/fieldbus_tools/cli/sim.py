"""``fieldbus sim``."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from pathlib import Path
from typing import Any

import click

from fieldbus import load_plant
from fieldbus.errors import FieldbusError
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import VirtualDevice
from fieldbus_tools.cli._options import (
    integer_option,
    path_option,
    plant_option,
    quantity_option,
    repeated_option,
    time_option,
)
from fieldbus_tools.cli._output import remark
from fieldbus_tools.report.words import counted
from fieldbus_tools.sim_console import COMMANDS, FAULTS, parse_number, parse_pairs, run_line
from fieldbus_tools.simulating import serve_model


def _console(simulation: Simulation) -> None:
    with contextlib.suppress(OSError, ValueError):
        # Unbuffered, so that the interpreter can end while this thread waits.
        for line in open(sys.stdin.fileno(), "rb", buffering=0, closefd=False):  # noqa: SIM115
            try:
                run_line(simulation.devices, line.decode(errors="replace"), remark)
            except (FieldbusError, ValueError) as error:
                remark(f"error: {error}")


@click.command("sim")
@click.argument("model", required=False)
@click.option(
    "--link",
    metavar="SCHEME",
    help="The link to simulate, such as ea+tcp or ea+can.  [default: the model's usual link]",
)
@repeated_option(
    "-O",
    "--option",
    "options",
    metavar="KEY=VALUE",
    help="An option of the link, such as node=5 or port=5025.",
)
@path_option(
    "--write-plant", metavar="OUT", help="Simulate the whole plant, and write its plant file to OUT."
)
@plant_option
@quantity_option("--voltage", "V", help="The rated voltage, if the toolkit does not know it.")
@quantity_option("--current", "A", help="The rated current, if the toolkit does not know it.")
@quantity_option("--power", "W", help="The rated power, if the toolkit does not know it.")
@quantity_option("--load", "Ohm", help="The resistor on each supply's output.")
@time_option("--delay", default="0", help="How long each reply takes, such as 20ms.")
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="KIND=CHANCE",
    help=f"Cause faults at random. CHANCE is 0 to 1. KIND is one of {FAULTS}.",
)
@integer_option(
    "--tx-queue",
    1,
    100_000,
    help="Simulate the real speed of the CAN bus, with a send queue of N frames. With MODEL, also give -O "
    "bitrate=RATE.",
)
@click.option(
    "--twin", metavar="MODEL", help="Simulate an address conflict: add this model at the same address."
)
@click.option(
    "--no-power-adjustment", is_flag=True, help="Simulate EA supplies that have no power set value."
)
@integer_option("--string-length", 1, 16, help="Simulate EA loads whose texts have at most N bytes.")
@click.option(
    "--zero-supervision-times",
    is_flag=True,
    help="Simulate PSI supplies that report 0 for their supervision times.",
)
@click.option(
    "--console",
    is_flag=True,
    help=f"Read commands from stdin. A line may start with a device's name. The commands are {COMMANDS}.",
)
def command(
    model: str | None,
    link: str | None,
    options: tuple[str, ...],
    write_plant: Path | None,
    plant: Path,
    load: float | None,
    delay: float,
    faults: tuple[str, ...],
    console: bool,
    tx_queue: int | None,
    twin: str | None,
    **variant: Any,
) -> None:
    """Simulate one device, or a whole plant, until Ctrl-C. Only this computer can reach the simulator.

    MODEL is a model's name, an object list file, or an EDS, DCF, XDD or GSD file. The first line of output
    is the URL of the virtual device. Use that URL as the TARGET of other commands, in a second terminal.

    With --write-plant, all devices of the plant file are simulated. When they are ready, the command writes
    the plant file OUT, which leads to the virtual devices.

    \b
    Examples:
      fieldbus sim "PSI 9080-100" --link ea+tcp --load 4
      fieldbus sim examples/io-node.eds -O node_id=5
      fieldbus sim -p examples/plant.toml --write-plant simulated.toml
    """
    ratings = {name: value for name in ("voltage", "current", "power") if (value := variant.pop(name, None))}
    if (model is None) == (write_plant is None) or (write_plant and (link or options or twin or ratings)):
        raise click.UsageError("Give either a MODEL with its options, or --write-plant OUT.")
    rates = {kind: parse_number(rate) for kind, rate in parse_pairs(faults).items()}

    def prepare(device: VirtualDevice) -> VirtualDevice:
        device.load = load or device.load
        device.faults.reply_delay = delay
        device.faults.at_random(0, **rates)
        device.choose_variant(**variant)
        return device

    with Simulation() as simulation, contextlib.suppress(KeyboardInterrupt):
        if write_plant:
            simulation.tx_queue = tx_queue
            simulation.serve_plant(load_plant(plant), write_plant, prepare)
            remark(
                f"Serving {counted(len(simulation.devices), 'device')}. In a second terminal, use -p "
                f"{write_plant}. Ctrl-C stops."
            )
        elif model:
            keys = parse_pairs(options) | ({"tx_queue": str(tx_queue)} if tx_queue else {})
            url, device = serve_model(simulation, model, plant, keys, ratings, prepare, link=link, twin=twin)
            click.echo(url)
            remark(f"Serving a virtual {device.model.name}. Ctrl-C stops.")
        if console:
            threading.Thread(target=_console, args=(simulation,), daemon=True).start()
        while True:
            time.sleep(1)

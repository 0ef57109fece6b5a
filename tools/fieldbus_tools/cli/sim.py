"""``fieldbus sim``."""

from __future__ import annotations

import contextlib
import dataclasses
import shlex
import sys
import threading
import time
from pathlib import Path

import click

from fieldbus.errors import FieldbusError, InputError
from fieldbus.links.address import Address, typed
from fieldbus.plant.reader import load_plant
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import VirtualDevice
from fieldbus.virtual.create import virtual_device
from fieldbus.virtual.faults import KINDS
from fieldbus_tools.cli._options import plant_option
from fieldbus_tools.cli._output import counted, remark
from fieldbus_tools.cli._targets import named_model
from fieldbus_tools.values import parse_duration

_POSITIVE = click.FloatRange(1e-9, 1e12)
_CONSOLE_HELP = "load OHMS, alarm NAME, clear, power-cycle, offline, online, drop, delay, double or corrupt"


def _pairs(texts: tuple[str, ...]) -> dict[str, str]:
    if bad := [text for text in texts if "=" not in text]:
        raise InputError(f"{bad[0]!r} is no KEY=VALUE.")
    return {key.strip().lower(): value.strip() for key, _, value in (text.partition("=") for text in texts)}


def _number(text: str) -> float:
    number = typed(text)
    if type(number) not in (int, float) or number < 0:
        raise InputError(f"{text!r} is no number from 0 up.")
    return float(number)


def act(device: VirtualDevice, words: list[str]) -> None:
    """Carry out one line of the console."""
    match words:
        case ["load", ohms]:
            device.load = _number(ohms)
        case ["alarm", name]:
            device.raise_alarm(int(name) if name.isdecimal() else name)
        case ["clear"]:
            device.clear_alarm()
        case ["power-cycle"]:
            device.power_cycle()
        case ["offline" | "online" as state]:
            device.faults.offline = state == "offline"
        case [fault] if fault in KINDS:
            device.faults.inject(fault)
        case _:
            raise InputError(f"type {_CONSOLE_HELP}, after a device's name if you mean only that one.")


def _console(simulation: Simulation) -> None:
    with contextlib.suppress(OSError, ValueError):
        # Unbuffered, so that the interpreter can end while this thread waits.
        for line in open(sys.stdin.fileno(), "rb", buffering=0, closefd=False):  # noqa: SIM115
            try:
                words = shlex.split(line.decode(errors="replace"))
                named = simulation.devices.get(words[0]) if words else None
                for device in [named] if named else simulation.devices.values() if words else []:
                    act(device, words[1:] if named else words)
            except (FieldbusError, ValueError) as error:
                remark(f"error: {error}")


@click.command("sim")
@click.argument("model", required=False)
@click.option("--link", metavar="SCHEME", help="Serve MODEL on this link.  [default: its serial port]")
@click.option(
    "-O", "--option", "options", multiple=True, metavar="KEY=VALUE", help="Such as node=5 or port=5025."
)
@click.option("--write-plant", type=click.Path(path_type=Path), metavar="OUT", help="Serve the whole plant.")
@plant_option
@click.option("--voltage", type=_POSITIVE, metavar="V", help="A rating that the catalogue lacks.")
@click.option("--current", type=_POSITIVE, metavar="A", help="A rating that the catalogue lacks.")
@click.option("--power", type=_POSITIVE, metavar="W", help="A rating that the catalogue lacks.")
@click.option("--load", type=_POSITIVE, metavar="OHMS", help="The resistor on each supply's output.")
@click.option("--delay", default="0", metavar="TIME", help="How long each reply takes, such as 20ms.")
@click.option(
    "--fault", "faults", multiple=True, metavar="KIND=CHANCE", help="drop, delay, double or corrupt."
)
@click.option("--console", is_flag=True, help=f"Obey lines on stdin: [DEVICE] {_CONSOLE_HELP}.")
def command(
    model: str | None,
    link: str | None,
    options: tuple[str, ...],
    write_plant: Path | None,
    plant_path: Path,
    load: float | None,
    delay: str,
    faults: tuple[str, ...],
    console: bool,
    **ratings: float | None,
) -> None:
    """Serve one virtual device, or a whole plant, on loopback until Ctrl-C.

    MODEL is a model's name or an object list file. Its URL is the first line of stdout.
    With --write-plant, OUT appears once all devices are ready, and points at them.

    \b
    Example:
      fieldbus sim "PSI 9080-100" --link ea+tcp --load 4
      fieldbus sim -p plant.toml --write-plant simulated.toml
    """
    if (model is None) == (write_plant is None) or (
        write_plant and (link or options or any(ratings.values()))
    ):
        raise click.UsageError("Give either a MODEL with its options, or --write-plant OUT.")
    reply_delay, rates = parse_duration(delay), {kind: _number(rate) for kind, rate in _pairs(faults).items()}

    def prepare(device: VirtualDevice) -> VirtualDevice:
        device.load = load or device.load
        device.faults.reply_delay = reply_delay
        device.faults.at_random(0, **rates)
        return device

    with Simulation() as simulation, contextlib.suppress(KeyboardInterrupt):
        if write_plant:
            simulation.serve_plant(load_plant(plant_path), write_plant, prepare)
            remark(
                f"Serving {counted(len(simulation.devices), 'device')}. Go on with -p {write_plant}. Ctrl-C stops."
            )
        elif model:
            stated = {rating: value for rating, value in ratings.items() if value is not None}
            device = prepare(virtual_device(named_model(model, plant_path).rated(**stated)))
            own_port = "ve3+serial" if device.objects.protocol == "canopen" else "ea+serial"
            address = simulation.serve_at(device, Address((link or own_port).lower(), "", _pairs(options)))
            own_list = {"model": str(Path(model).resolve())} if model.lower().endswith(".toml") else {}
            click.echo(dataclasses.replace(address, options={**address.options, **own_list}).url)
            remark(f"Serving a virtual {device.model.name}. Ctrl-C stops.")
        if console:
            threading.Thread(target=_console, args=(simulation,), daemon=True).start()
        while True:
            time.sleep(1)

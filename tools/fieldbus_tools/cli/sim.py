"""``fieldbus sim``."""

from __future__ import annotations

import contextlib
import dataclasses
import shlex
import sys
import threading
import time
from pathlib import Path
from typing import Any

import click

from fieldbus import load_plant
from fieldbus.errors import FieldbusError, InputError
from fieldbus.links.address import Address, typed
from fieldbus.objects.catalogue import Model
from fieldbus.objects.importer import importer_for
from fieldbus.plant.protocol import protocol_of, protocols
from fieldbus.sim.create import default_link, server_options, virtual_device
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import VirtualDevice
from fieldbus.virtual.faults import ALL_KINDS
from fieldbus_tools.cli._options import plant_option
from fieldbus_tools.cli._output import counted, remark
from fieldbus_tools.cli._targets import named_model
from fieldbus_tools.values import parse_duration, parse_value

_POSITIVE = click.FloatRange(1e-9, 1e12)
_MOST_FAULTS = 1_000_000
_CONSOLE_HELP = (
    "load OHMS, alarm NAME, clear, power-cycle, offline, online, write NAME=VALUE..., poke NAME=VALUE..., "
    "panel [local|free] [NAME=VALUE...], or a fault with [COUNT] [FIELD]"
)
_FAULTS_HELP = ", ".join(ALL_KINDS)


def _pairs(texts: tuple[str, ...]) -> dict[str, str]:
    if bad := [text for text in texts if "=" not in text]:
        raise InputError(f"{bad[0]!r} is not of the form KEY=VALUE.")
    return {key.strip().lower(): value.strip() for key, _, value in (text.partition("=") for text in texts)}


def _number(text: str) -> float:
    number = typed(text)
    if type(number) not in (int, float) or number < 0:
        raise InputError(f"{text!r} is not a number of 0 or more.")
    return float(number)


def _values(device: VirtualDevice, texts: list[str]) -> dict[str, Any]:
    return {
        name: parse_value(device.objects.field(name), text) for name, text in _pairs(tuple(texts)).items()
    }


def _inject(device: VirtualDevice, kind: str, words: list[str]) -> None:
    count = int(words.pop(0)) if words and words[0].isdecimal() else 1
    if len(words) > 1 or count > _MOST_FAULTS:
        raise InputError(f"type {kind} [COUNT] [FIELD], with a count of at most {_MOST_FAULTS}.")
    device.faults.inject(kind, count, writing=device.objects.field(words[0]).name if words else None)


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
        case ["write", *pairs] if pairs:
            device.second_program(**_values(device, pairs))
        case ["poke", *pairs] if pairs:
            device.poke(**_values(device, pairs))
        case ["panel", "local" | "free" as state, *pairs]:
            device.front_panel(local=state == "local", **_values(device, pairs))
        case ["panel", *pairs] if pairs:
            device.front_panel(**_values(device, pairs))
        case ["half_open"]:
            if not device.faults.half_open():
                remark(f"No TCP connection to the {device.model.name} is open, so none became half-open.")
        case [fault, *rest] if fault in ALL_KINDS:
            _inject(device, fault, rest)
        case _:
            raise InputError(
                f"type {_CONSOLE_HELP}, after a device's name if you mean only that one. "
                f"The faults are {_FAULTS_HELP}."
            )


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


def _model(name: str, plant_path: Path, options: dict[str, str]) -> Model:
    if importer := importer_for(name):
        return importer.load(name, **{key: typed(value) for key, value in options.items()})
    return named_model(name, plant_path)


@click.command("sim")
@click.argument("model", required=False)
@click.option(
    "--link",
    metavar="SCHEME",
    help="The link to simulate, such as ea+tcp or ea+can.  [default: the model's usual link]",
)
@click.option(
    "-O",
    "--option",
    "options",
    multiple=True,
    metavar="KEY=VALUE",
    help="An option of the link, such as node=5 or port=5025. Can be repeated.",
)
@click.option(
    "--write-plant",
    type=click.Path(path_type=Path),
    metavar="OUT",
    help="Simulate the whole plant, and write its plant file to OUT.",
)
@plant_option
@click.option(
    "--voltage", type=_POSITIVE, metavar="V", help="The rated voltage, if the toolkit does not know it."
)
@click.option(
    "--current", type=_POSITIVE, metavar="A", help="The rated current, if the toolkit does not know it."
)
@click.option(
    "--power", type=_POSITIVE, metavar="W", help="The rated power, if the toolkit does not know it."
)
@click.option("--load", type=_POSITIVE, metavar="OHMS", help="The resistor on each supply's output.")
@click.option("--delay", default="0", metavar="TIME", help="How long each reply takes, such as 20ms.")
@click.option(
    "--fault",
    "faults",
    multiple=True,
    metavar="KIND=CHANCE",
    help=f"Cause faults at random. CHANCE is 0 to 1. KIND is one of {_FAULTS_HELP}.",
)
@click.option(
    "--tx-queue",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="Simulate the real speed of the CAN bus, with a send queue of N frames. With MODEL, also give -O "
    "bitrate=RATE.",
)
@click.option(
    "--twin", metavar="MODEL", help="Simulate an address conflict: add this model at the same address."
)
@click.option(
    "--no-power-adjustment", is_flag=True, help="Simulate EA supplies that have no power set value."
)
@click.option(
    "--string-length",
    type=click.IntRange(1, 16),
    metavar="N",
    help="Simulate EA loads whose texts have at most N bytes.",
)
@click.option(
    "--zero-supervision-times",
    is_flag=True,
    help="Simulate PSI supplies that report 0 for their supervision times.",
)
@click.option(
    "--console",
    is_flag=True,
    help=f"Read commands from stdin. A line may start with a device's name. The commands are {_CONSOLE_HELP}.",
)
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
    tx_queue: int | None = None,
    twin: str | None = None,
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
    reply_delay, rates = parse_duration(delay), {kind: _number(rate) for kind, rate in _pairs(faults).items()}

    def prepare(device: VirtualDevice) -> VirtualDevice:
        device.load = load or device.load
        device.faults.reply_delay = reply_delay
        device.faults.at_random(0, **rates)
        device.choose_variant(**variant)
        return device

    with Simulation() as simulation, contextlib.suppress(KeyboardInterrupt):
        if write_plant:
            simulation.tx_queue = tx_queue
            simulation.serve_plant(load_plant(plant_path), write_plant, prepare)
            remark(
                f"Serving {counted(len(simulation.devices), 'device')}. In a second terminal, use -p "
                f"{write_plant}. Ctrl-C stops."
            )
        elif model:
            keys = _pairs(options)
            device = prepare(virtual_device(_model(model, plant_path, keys).rated(**ratings)))
            scheme = link.lower() if link else default_link(device.model)
            if twin and not protocol_of(scheme).shares_addresses:
                schemes = ", ".join(each.scheme for each in protocols() if each.shares_addresses)
                raise InputError(f"--twin works on {schemes}, not on {scheme}.")
            keys |= {"tx_queue": str(tx_queue)} if tx_queue else {}
            keys |= {"bus": keys.get("bus", "shared"), "shared_address": "true"} if twin else {}
            address = simulation.serve_at(device, Address(scheme, "", keys | server_options(model)))
            if twin:
                second = virtual_device(_model(twin, plant_path, keys), serial_number=2)
                simulation.serve_at(prepare(second), Address(scheme, "", keys | server_options(twin), "twin"))
            own_list = {"model": str(Path(model).resolve())} if model.lower().endswith(".toml") else {}
            click.echo(dataclasses.replace(address, options={**address.options, **own_list}).url)
            remark(f"Serving a virtual {device.model.name}. Ctrl-C stops.")
        if console:
            threading.Thread(target=_console, args=(simulation,), daemon=True).start()
        while True:
            time.sleep(1)

"""The PLC names, input addresses and block numbers of a plant's PROFIBUS lines.

``fieldbus check`` needs only these, so this module does not import the program.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from fieldbus.errors import InputError
from fieldbus.links.address import parse_url
from fieldbus.objects.catalogue import require_ratings
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from profibus_dpv1.ifpb1.image import IfPb1
from profibus_dpv1.ifpb1.layout import CYCLE
from profibus_dpv1.plc.names import Warn, plc_names
from profibus_dpv1.s7.connection import DEFAULT_DB, Endpoint

#: The guide's example has the first card's inputs here.
FIRST_INPUT = 256
_INPUT_STEP = 16
_INPUT_SPACE = 65536
_LONGEST_CYCLE = 60
_COUNTED_ADDRESSES = (
    "The PLC code assumes the input addresses of %s. They depend on the other devices in the plant file, "
    "and a wrong address commands another supply. Give io_address from the hardware configuration."
)


class Line(NamedTuple):
    """One bus. Each of ``cards`` has its device, its PLC name, and the address at which its inputs start."""

    identifier: str
    cards: list[tuple[PlantDevice, str, IfPb1, int]]
    db: int
    instance_db: int
    cycle: float


def plant_lines(plant: PlantFile, warn: Warn) -> dict[str, Line]:
    """Each PROFIBUS line by its name. Raises ``InputError`` for a name, address or number that a PLC cannot have."""
    buses = [bus for bus in plant.buses.values() if bus.type == "profibus"]
    bus_names = plc_names(buses, warn)
    names = plc_names([device for bus in buses for device in plant.devices_on(bus)], warn)
    cpus = {bus: _endpoint(bus) for bus in buses}
    numbers = _block_numbers(cpus)
    lines = {}
    for bus in buses:
        devices = [device for other in _on_same_cpu(bus, cpus) for device in plant.devices_on(other)]
        cards = {
            each: IfPb1.for_device(plant, each)
            for each in devices
            if each.address is not None and not each.gsd
        }
        places = _input_addresses(cards)
        _check_output_addresses(cards)
        own = [device for device in cards if device.bus == bus.name]
        if len(cards) > 1 and (counted := [device.name for device in own if device.io_address is None]):
            warn(_COUNTED_ADDRESSES, ", ".join(counted))
        for device in own:
            try:
                require_ratings(cards[device].model, "Give nominal.{} in the plant file.")
            except InputError as error:
                raise device.error("model", f"{device.name}: {error}") from error
        if (cycle := bus.options.get("cycle", CYCLE)) > _LONGEST_CYCLE:
            raise bus.error("cycle", f"cycle is {cycle:g}. Give it in seconds, up to {_LONGEST_CYCLE}.")
        placed = [(device, names[device.name], cards[device], places[device]) for device in own]
        lines[bus.name] = Line(bus_names[bus.name], placed, *numbers[bus], cycle)
    return lines


def _check_output_addresses(cards: Mapping[PlantDevice, IfPb1]) -> None:
    owners: dict[int, PlantDevice] = {}
    for device in cards:
        address = device.output_address
        if address is not None and owners.setdefault(address, device) is not device:
            raise device.error(
                "output_address",
                f"{device.name} and {owners[address].name} both have the output address {address}. "
                "Give each the output address of its own slot 3.",
            )


def _endpoint(bus: Bus) -> Endpoint | None:
    try:
        return None if bus.plc is None else Endpoint.of(parse_url(bus.plc))
    except InputError as error:
        raise bus.error("plc", str(error)) from error


def _on_same_cpu(bus: Bus, cpus: Mapping[Bus, Endpoint | None]) -> list[Bus]:
    """A line that names no PLC is taken to have one of its own."""
    own = cpus[bus]
    return [other for other, cpu in cpus.items() if other is bus or (own and cpu and cpu.cpu == own.cpu)]


def _block_numbers(cpus: Mapping[Bus, Endpoint | None]) -> dict[Bus, tuple[int, int]]:
    """For each line, the numbers of its data block and of its instance."""
    for bus, cpu in cpus.items():
        twin = next(other for other in cpus if cpus[other] == cpu)
        if cpu and twin is not bus:
            raise bus.error(
                "plc", f"{bus.name} and {twin.name} both use DB{cpu.db} of {cpu}. Give one another db."
            )
    named = {cpu.db for cpu in cpus.values() if cpu}
    free = (number for number in itertools.count(DEFAULT_DB) if number not in named)
    return {bus: (cpu.db if cpu else next(free), next(free)) for bus, cpu in cpus.items()}


def _input_addresses(cards: Mapping[PlantDevice, IfPb1]) -> dict[PlantDevice, int]:
    """Where each card's inputs start in one CPU: as the plant says, or else at the next free place."""
    owners: dict[int, PlantDevice] = {}
    places = {}
    for device in sorted(cards, key=lambda device: device.io_address is None):
        size = cards[device].layout.inputs
        start = device.io_address
        if start is None:
            starts = itertools.count(FIRST_INPUT, _INPUT_STEP)
            start = next(at for at in starts if owners.keys().isdisjoint(range(at, at + size)))
        span = range(start, start + size)
        what = f"{device.name}'s inputs, {span[0]} to {span[-1]},"
        if span.stop > _INPUT_SPACE:
            raise device.error("io_address", f"{what} end past {_INPUT_SPACE - 1}. Give a lower io_address.")
        if other := next((owners[at] for at in span if at in owners), None):
            raise device.error(
                "io_address", f"{what} overlap {other.name}'s. Give the address of its slot 1."
            )
        owners |= dict.fromkeys(span, device)
        places[device] = start
    return places

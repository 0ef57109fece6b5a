"""The PLC program of each PROFIBUS line of a plant: its names, addresses and block numbers."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

from fieldbus.errors import InputError, NotSupportedError
from fieldbus.links.address import parse_url
from fieldbus.links.reporting import log
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from profibus_dpv1.ifpb1.image import IfPb1
from profibus_dpv1.ifpb1.layout import CYCLE
from profibus_dpv1.plc.names import Warn, plc_names
from profibus_dpv1.plc.program import FIRST_INPUT, Program, Station
from profibus_dpv1.s7.connection import DEFAULT_DB, Endpoint

_INPUT_STEP = 16
_INPUT_SPACE = 65536
_LONGEST_CYCLE = 60


def plant_programs(plant: PlantFile, warn: Warn = log.warning) -> dict[str, Program]:
    """The program of each PROFIBUS line that has a device for the block, by the bus's name.

    Raises ``InputError`` for a name, an address or a block number that a PLC cannot have.
    """
    buses = [bus for bus in plant.buses.values() if bus.type == "profibus"]
    bus_names = plc_names(buses, warn)
    names = plc_names([device for bus in buses for device in plant.devices_on(bus)], warn)
    cpus = {bus: _endpoint(bus) for bus in buses}
    numbers = _block_numbers(cpus)
    programs = {}
    for bus in buses:
        devices = [device for other in _on_same_cpu(bus, cpus) for device in plant.devices_on(other)]
        cards = {
            device: IfPb1.for_device(plant, device)
            for device in devices
            if device.address is not None and not device.gsd
        }
        places = _input_addresses(cards)
        _check_output_addresses(cards)
        _warn_of_counted_addresses(bus, cards, warn)
        stations: list[Station] = []
        notes: list[str] = []
        for device in (device for device in cards if device.bus == bus.name):
            link = device.system_link or (1, 1)
            try:
                station = Station(
                    device.name,
                    names[device.name],
                    cards[device],
                    device.address or 0,
                    places[device],
                    device.limits,
                    link,
                    device.output_address,
                )
            except NotSupportedError as error:
                warn("%s gets no PLC code: %s", device.name, error)
                continue
            except InputError as error:
                raise device.error("model", f"{device.name}: {error}") from error
            stations.append(station)
            notes += _notes(device, station, warn)
        if (cycle := bus.options.get("cycle", CYCLE)) > _LONGEST_CYCLE:
            raise bus.error("cycle", f"cycle is {cycle:g}. Give it in seconds, up to {_LONGEST_CYCLE}.")
        if stations:
            programs[bus.name] = Program(
                bus_names[bus.name], tuple(stations), *numbers[bus], cycle, tuple(notes)
            )
    return programs


def _notes(device: PlantDevice, station: Station, warn: Warn) -> Iterator[str]:
    """What the head of the source asks its user to look into."""
    if device.io_address is None:
        yield f"CHECK: {station.title} has no io_address, so its inputs are taken to be at {station.io_address}."
    if "power_set" in device.limits and not station.settings["has_power_set"]:
        what = "cannot read power_set back, so the block switches on whatever power is set on the device."
        warn("%s has a limit for power_set, but %s", device.name, what)
        yield f"CHECK: {station.title} {what}"


def _warn_of_counted_addresses(bus: Bus, cards: Mapping[PlantDevice, IfPb1], warn: Warn) -> None:
    names = [device.name for device in cards if device.bus == bus.name and device.io_address is None]
    if names and len(cards) > 1:
        warn(
            "The PLC code assumes the input addresses of %s. They depend on the other devices in the plant file, "
            "and a wrong address commands another supply. Give io_address from the hardware configuration.",
            ", ".join(names),
        )


def _check_output_addresses(cards: Mapping[PlantDevice, IfPb1]) -> None:
    owners: dict[int, PlantDevice] = {}
    for device in cards:
        if (
            device.output_address is not None
            and owners.setdefault(device.output_address, device) is not device
        ):
            raise device.error(
                "output_address",
                f"{device.name} and {owners[device.output_address].name} both have the output address "
                f"{device.output_address}. Give each the output address of its own slot 3.",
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

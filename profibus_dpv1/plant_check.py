"""What can be wrong with a plant's PROFIBUS lines, beyond what the plant reader sees in each device."""

from __future__ import annotations

from collections.abc import Iterator

import gsd
from fieldbus.errors import InputError
from fieldbus.findings import Finding
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from profibus_dpv1.dp.services import (
    MAX_CABLE_METRES,
    SLAVE_ADDRESSES,
    STATIONS_PER_SEGMENT,
    require_baud_rate,
)
from profibus_dpv1.ifpb1.layout import DEFAULT_ORDER, PARAMETER_CHANNEL, Layout


def check_plant(plant: PlantFile) -> list[Finding]:
    """Findings on addresses, segments, baud rate, cable length, the GSD file and module orders."""
    findings: list[Finding] = []
    for bus in plant.buses.values():
        if bus.type == "profibus":
            devices = [device for device in plant.devices_on(bus) if device.address is not None]
            findings += [
                *_addresses(bus, devices),
                *_segments(bus, devices),
                *_cable(bus),
                *_cards(bus, devices),
            ]
    return sorted(dict.fromkeys(findings), key=lambda finding: (finding.path, finding.line))


def _addresses(bus: Bus, devices: list[PlantDevice]) -> Iterator[Finding]:
    owners = {bus.options.get("master"): f"the master of {bus.name}"}
    taken = {*owners, *(device.address for device in devices)}
    for device in devices:
        if device.address not in owners:
            owners[device.address] = device.name
            continue
        free = [address for address in SLAVE_ADDRESSES if address not in taken]
        above = [address for address in free if address > (device.address or 0)] or free
        taken.update(above[:1])
        way_out = f"The next free address is {above[0]}." if above else "No address is free: add a bus."
        yield device.finding(
            "address",
            f"{device.name} has address {device.address}, as has {owners[device.address]}. {way_out}",
        )


def _segments(bus: Bus, devices: list[PlantDevice]) -> Iterator[Finding]:
    """Segments form a line in the order of their numbers, and the master is in the first."""
    numbers = sorted({1, *(device.segment for device in devices)})
    for number in numbers:
        members = [device for device in devices if device.segment == number]
        others = ["the master" if number == numbers[0] else "a repeater"] + ["a repeater"] * (
            number != numbers[-1]
        )
        room = STATIONS_PER_SEGMENT - len(others)
        if len(members) > room:
            first = members[room]
            yield first.finding(
                "segment" if "segment" in first.source else "address",
                f"segment {number} of {bus.name} has {len(members) + len(others)} stations with "
                f"{' and '.join(others)}, but a segment takes {STATIONS_PER_SEGMENT}. "
                f"Put devices behind a repeater, and give them 'segment = {numbers[-1] + 1}'.",
            )


def _cable(bus: Bus) -> Iterator[Finding]:
    if bus.bitrate is not None:
        try:
            require_baud_rate(bus.bitrate)
        except InputError as error:
            yield bus.finding("baudrate", error.message)
            return
    limit = MAX_CABLE_METRES[bus.bitrate or min(MAX_CABLE_METRES)]
    if bus.length is not None and bus.length > limit:
        slower = [rate for rate, metres in MAX_CABLE_METRES.items() if metres >= bus.length]
        way_out = f"Use {max(slower)} baud or less, or" if slower else "No baud rate reaches that far:"
        at_rate = f" at {bus.bitrate} baud" if bus.bitrate else ""
        yield bus.finding(
            "length",
            f"{bus.length:g} m of cable is too long: a segment{at_rate} may have {limit} m. "
            f"{way_out} split it with a repeater.",
        )


def _cards(bus: Bus, devices: list[PlantDevice]) -> Iterator[Finding]:
    try:
        file = None if bus.gsd is None else gsd.load(bus.gsd)
        if file is not None:
            Layout.from_gsd(file)
    except InputError as error:
        yield bus.finding("gsd", str(error))
        file = None
    if file is not None and bus.bitrate in MAX_CABLE_METRES and bus.bitrate not in file.baud_rates:
        yield bus.finding("baudrate", f"{file.path} does not list {bus.bitrate} baud as supported.")
    for device in devices:
        order = device.modules or DEFAULT_ORDER
        try:
            Layout.default(order) if file is None else Layout.from_gsd(file, order)
        except InputError as error:
            yield device.finding("modules", f"{device.name}: {error}")
            continue
        if PARAMETER_CHANNEL not in order:
            message = f"{device.name} has no {PARAMETER_CHANNEL}, so it can be watched but not controlled."
            yield device.finding("modules", message, "warning")

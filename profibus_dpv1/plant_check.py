"""What can be wrong with a plant's PROFIBUS lines, beyond what the plant reader sees in each device."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import gsd
from fieldbus.errors import InputError
from fieldbus.findings import Finding, as_finding
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from fieldbus.plant.protocol import protocol_of
from profibus_dpv1.dp.services import MAX_CABLE_METRES, STATIONS_PER_SEGMENT, require_baud_rate
from profibus_dpv1.ifpb1.layout import DEFAULT_ORDER, PARAMETER_CHANNEL, Layout
from profibus_dpv1.plc.lines import plant_lines


def check_plant(plant: PlantFile) -> list[Finding]:
    """Findings on addresses, segments, baud rate, cable length, the GSD file, module orders and the PLC program."""
    findings: list[Finding] = []
    for bus in plant.buses.values():
        if bus.type == "profibus":
            devices = [device for device in plant.devices_on(bus) if device.address is not None]
            master = {(bus.options.get("master"),): f"the master of {bus.name}"}
            findings += [
                *protocol_of("dp").address_collisions(plant, bus, master),
                *_segments(bus, devices),
                *_cable(bus),
                *_omissions(bus, devices),
                *_cards(bus, [device for device in devices if not device.gsd]),
            ]
            for device in (device for device in devices if device.gsd):
                from profibus_dpv1.generic.check import check_slave  # a plant of EA devices need not load it

                findings += check_slave(bus, device)
    if all(finding.severity != "error" for finding in findings):
        try:
            plant_lines(plant, warn=lambda *_: None)  # its warnings are about exported code only
        except InputError as error:
            findings.append(as_finding(error, plant.path))
    return sorted(dict.fromkeys(findings), key=lambda finding: (finding.path, finding.line))


def _omissions(bus: Bus, devices: list[PlantDevice]) -> Iterator[Finding]:
    """The lines that were left out of the GSD files and could change a configuration."""
    for path in dict.fromkeys(entry.gsd for entry in (bus, *devices) if entry.gsd):
        with contextlib.suppress(InputError):  # the check of the card or slave reports it
            findings = gsd.load(path).findings
            yield from (replace(each, severity="warning") for each in findings if each.severity == "error")


def _segments(bus: Bus, devices: list[PlantDevice]) -> Iterator[Finding]:
    """Segments form a line in the order of their numbers, and the master is in the first."""
    numbers = sorted({1, *(device.segment for device in devices)})
    for number in numbers:
        members = [device for device in devices if device.segment == number]
        others = ["the master" if number == numbers[0] else "a repeater"]
        others += ["a repeater"] if number != numbers[-1] else []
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

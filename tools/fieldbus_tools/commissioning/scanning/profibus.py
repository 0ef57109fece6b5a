"""A PROFIBUS line that has no other master."""

from __future__ import annotations

import dataclasses

from fieldbus.links.address import Address, typed
from fieldbus_tools.commissioning.scanning.found import Found, Search, Survey, identify_or_note
from profibus_dpv1 import scan
from profibus_dpv1.dp.master import DEFAULT_BAUDRATE
from profibus_dpv1.ifpb1.link import shared_master

# A slave follows its master's baud rate. The others are for a line whose repeaters are set to one.
BAUDRATES = (DEFAULT_BAUDRATE, 9600, 93750, 187500)


def scan_line(line: Address, search: Search) -> Survey:
    """Ask every address for its status, and each IF-PB1 for its device."""
    stated = (line.integer("baudrate", 1, 12_000_000),) if "baudrate" in line.options else BAUDRATES
    for baudrate in search.baudrates or stated:
        search.say(f"{line.target}: asking every PROFIBUS address at {baudrate} baud")
        line = dataclasses.replace(line, options={**line.options, "baudrate": baudrate})
        with shared_master(line):
            if devices := [_station(line, station, search) for station in scan.live_list(line)]:
                options = {key: typed(value) for key, value in line.options.items()}
                return Survey(line.target, {"type": "profibus", "port": line.target, **options}, devices)
    return Survey(line.target)


def _station(line: Address, station: scan.Found, search: Search) -> Found:
    keys = {"address": station.address}
    if station.is_card:
        address = dataclasses.replace(line, options={**line.options, **keys}, trace=search.trace)
        return identify_or_note(address, keys)
    if station.diagnosis is None:
        return Found(keys, note=f"a {station.kind} that gives no diagnosis.")
    return Found(keys, note=f"another vendor's slave, with ident 0x{station.diagnosis.ident:04X}.")

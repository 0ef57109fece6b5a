"""Who is on a line. Asking changes nothing on any station."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from fieldbus.errors import DeviceError, InputError, LinkError, with_article
from fieldbus.links.address import Address, typed
from fieldbus.plant.scans import FoundDevice, ScannedPlace, Search
from profibus_dpv1.dp.diagnosis import Diagnosis
from profibus_dpv1.dp.fdl import BROADCAST
from profibus_dpv1.dp.master import Master
from profibus_dpv1.dp.requester import OtherMasterError
from profibus_dpv1.dp.services import DEFAULT_BAUDRATE
from profibus_dpv1.dp.shared_master import BUS_OPTIONS, shared_master
from profibus_dpv1.generic.matching import described, files_by_ident
from profibus_dpv1.ifpb1.layout import IDENT

# A slave follows its master's baud rate. The others are for a line whose repeaters are set to one.
BAUDRATES = (DEFAULT_BAUDRATE, 9600, 93750, 187500)
_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class LiveStation:
    """A station that answered. ``diagnosis`` is None unless it is a DP slave."""

    address: int
    kind: str
    diagnosis: Diagnosis | None

    @property
    def is_card(self) -> bool:
        """Whether it is an IF-PB1."""
        return self.diagnosis is not None and self.diagnosis.ident == IDENT


def live_list(line: Address, addresses: Iterable[int] = range(BROADCAST)) -> list[LiveStation]:
    """The stations on the port of a ``dp://`` address, each with its diagnosis."""
    line.only(*BUS_OPTIONS)
    with shared_master(line) as master:
        return [
            LiveStation(address, kind, _if_answered(master.diagnosis, address) if kind == "slave" else None)
            for address, kind in master.live_list(addresses).items()
        ]


def _if_answered(ask: Callable[[int], _T], address: int) -> _T | None:
    """A station that refuses or stays silent gives None. Another master on the line ends the scan."""
    try:
        return ask(address)
    except OtherMasterError:
        raise
    except (DeviceError, LinkError):
        return None


def scan_line(line: Address, search: Search) -> ScannedPlace:
    """Ask every address for its status, and each IF-PB1 for its device."""
    stated = (line.integer("baudrate", 1, 12_000_000),) if "baudrate" in line.options else BAUDRATES
    for baudrate in search.baudrates or stated:
        search.say(f"{line.target}: asking every PROFIBUS address at {baudrate} baud")
        line = dataclasses.replace(line, options={**line.options, "baudrate": baudrate})
        with shared_master(line) as master:
            if stations := live_list(line):
                files = files_by_ident(search.description_files("gsd"))
                devices = [_station(line, master, station, search, files) for station in stations]
                options = {key: typed(value) for key, value in line.options.items()}
                return ScannedPlace(
                    line.target, {"type": "profibus", "port": line.target, **options}, devices
                )
    return ScannedPlace(line.target)


def _station(
    line: Address, master: Master, station: LiveStation, search: Search, files: Mapping[int, list[Path]]
) -> FoundDevice:
    keys = {"address": station.address}
    if station.is_card:
        address = dataclasses.replace(line, options={**line.options, **keys})
        return search.identify(address, keys)
    if station.diagnosis is None:
        return FoundDevice(keys, note=f"{with_article(station.kind)} that gives no diagnosis.")
    ident = station.diagnosis.ident
    note = f"another vendor's slave, with ident 0x{ident:04X}."
    if ident not in files:
        if "gsd" in search.folders:
            return FoundDevice(keys, note=f"{note} No GSD file in the folder has it.")
        return FoundDevice(keys, note=f"{note} Give --gsd FOLDER to find its file.")
    config = _if_answered(master.get_config, station.address) or b""
    try:
        return described(keys, files[ident], config)
    except InputError as error:
        return FoundDevice(keys, note=f"{note} Its file cannot be used: {error}")

"""Reading a plant file that has mistakes, so that its outputs can still be switched off."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import re
import tomllib
from typing import Any

from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.plant.model import Bus, PlantDevice, PlantFile, PlantT, without_address
from fieldbus.plant.protocol import address_keys, protocols
from fieldbus.plant.reader import load_plant_file, read_entries, require_plant_file
from fieldbus.tomlfile import TomlFile

#: Stands between the name and the number of a further device of one name.
COPY = " #"

_UNREADABLE = object()
# The start of a table, even with a typing error in it. A list in a list has a comma or starts with a digit.
_HEADER = re.compile(
    r"(?im)^(?=[ \t]*+(?:\[(?![ \t]*+\d)[^\n,#]*+(?:#|$)|(?:bus|device)\.[^\n=]*+$|[^\n\[#.]*+(?<=[a-z])\.[^\n\[#]*\]))"
)
_LINE_KEYS = ("interface", "channel", "port", "master", "bitrate", "baudrate")


def load_for_switching_off(path: StrPath, kind: type[PlantT]) -> tuple[PlantT, InputError | None]:
    """Read a plant whatever is wrong with it, for switching off only.

    Args:
        path: The plant file.
        kind: The class of the result, such as ``fieldbus.Plant``.

    Returns:
        The plant, and the error that ``load_plant`` raises or else None. Report that error after the off.
        With an error, every device refuses all writes but an off. A device whose own address is incomplete or
        ambiguous then has no ``scheme``, and cannot be reached.

    Raises:
        InputError: The file cannot be read at all.
    """
    require_plant_file(path)
    try:
        return load_plant_file(path, kind), None
    except InputError as error:
        plant = read_entries(_SalvagedFile(path))
        devices = {
            name: dataclasses.replace(_reachable(plant, entry), write_block=str(error))
            for name, entry in plant.devices.items()
        }
        return kind(plant.path, plant.buses, devices), error


def _reachable(plant: PlantFile, entry: PlantDevice) -> PlantDevice:
    """The entry with a scheme if its address is whole, whatever else is wrong with it, and else without."""
    table, bus = entry.source, plant.buses.get(entry.bus or "")
    given = {key: table.any(key) for key in address_keys() if key in table}
    lacks_file = any(each.description_key in table for each in protocols() if each.description_key)
    if lacks_file and not (entry.description_file or entry.model):
        return without_address(entry, url=None)
    if "url" in table:
        return without_address(entry, url=None) if given or "bus" in table else entry
    if bus is None or not _is_whole(bus):
        return without_address(entry)
    for protocol in (each for each in protocols() if each.bus_type == bus.type):
        for addressing in protocol.addressings:
            address = {key: given.get(key) for key in addressing.required}
            is_legal = all(
                type(value) is int and value in addressing.keys[key] for key, value in address.items()
            )
            if is_legal and given.keys() <= addressing.keys.keys():
                return dataclasses.replace(entry.with_keys(**address), scheme=protocol.scheme)
    return without_address(entry)


def _is_whole(bus: Bus) -> bool:
    """Whether all was read that says how to open the bus. A wrong bit rate or a second master would disturb it."""
    read = {**bus.keys, **bus.options, "bitrate": bus.bitrate, "baudrate": bus.bitrate}
    needed = (*_LINE_KEYS, *(key for each in protocols() for key in each.hardware_keys))
    is_complete = all(read.get(key) is not None for key in needed if key in bus.source)
    return is_complete and _UNREADABLE not in bus.options.values()


class _SalvagedFile(TomlFile):
    """A file in which a line that is no TOML costs only its own key. A key that stands twice has no value."""

    max_errors = None

    def _parse(self) -> dict[str, Any]:
        with contextlib.suppress(InputError):
            return super()._parse()
        data: dict[str, Any] = {}
        for section in _HEADER.split(self._text):
            header, _, body = section.partition("\n") if _HEADER.match(section) else ("", "", section)
            if (whole := _parsed(section)) is not None:
                _merge(data, _apart_from(data, whole))
            elif _parsed(header) is not None:
                for line in body.splitlines():
                    _merge(data, _parsed(f"{header}\n{line}") or _unreadable(header, line))
        return data

    def line_of(self, path: object) -> int:
        return 1  # its findings are never shown


def _parsed(text: str) -> dict[str, Any] | None:
    try:
        return tomllib.loads(text + "\n") if text.count(".") < 1000 else None
    except (ValueError, RecursionError):
        return None


def _unreadable(header: str, line: str) -> dict[str, Any]:
    key = re.match(r"\s*([\w-]+)", line)
    data = (key and _parsed(f"{header}\n{key[1]} = 0")) or {}
    table = data
    while key and table and isinstance(inner := next(iter(table.values())), dict):
        table = inner
    table.update(dict.fromkeys(table, _UNREADABLE))
    return data


def _apart_from(data: dict[str, Any], section: dict[str, Any]) -> dict[str, Any]:
    """A device's table that was copied and not renamed is a device of its own, such as ``psu1 #2``."""
    known, added = data.get("device"), section.get("device")
    if not (isinstance(known, dict) and isinstance(added, dict) and len(added) == 1):
        return section
    ((name, table),) = added.items()
    first = known.get(name)
    if not (isinstance(first, dict) and isinstance(table, dict)) or first == table:
        return section
    if not all("url" in each or "bus" in each for each in (first, table)):
        return section
    number = next(number for number in itertools.count(2) if f"{name}{COPY}{number}" not in known)
    return {**section, "device": {f"{name}{COPY}{number}": table}}


def _merge(data: dict[str, Any], more: dict[str, Any]) -> None:
    for key, value in more.items():
        if isinstance(value, dict) and isinstance(data.get(key), dict):
            _merge(data[key], value)
        else:
            data[key] = value if data.get(key, value) == value else _UNREADABLE

"""A plant's buses, by name and by their number in a log."""

from __future__ import annotations

from urllib.parse import parse_qsl

from fieldbus.errors import InputError, did_you_mean
from fieldbus.links.address import Address, typed
from fieldbus.plant.model import Bus, PlantFile
from fieldbus.plant.reader import read_entries
from fieldbus.tomlfile import TomlFile, to_key, to_toml


def find_bus(plant: PlantFile, name: str | None, *types: str) -> Bus:
    """The plant's bus of this name, or without a name its only bus of these types."""
    buses = {bus.name: bus for bus in plant.buses.values() if bus.type in types}
    what = " or ".join(kind.upper() for kind in types)
    if name is None and len(buses) == 1:
        return next(iter(buses.values()))
    if name in buses:
        return buses[name]
    if not buses:
        raise InputError(
            f"the plant has no {what} bus. Add one to the plant file, or name another plant file with -p.",
            plant.path,
        )
    problem = f"there is no {what} bus {name!r}.{did_you_mean(name, buses)}" if name else "name a bus."
    raise InputError(f"{problem} The plant has: {', '.join(buses)}.", plant.path)


def adapter_plant(adapter: str, bitrate: int | None) -> PlantFile:
    """A plant of one CAN bus without devices, from ``INTERFACE/CHANNEL?options``."""
    from fieldbus.links.canbus import bus_settings

    target, _, query = adapter.rpartition("://")[2].partition("?")
    options = {key: typed(value) for key, value in parse_qsl(query)}
    options |= {"bitrate": bitrate} if bitrate else {}
    keys = {"type": "can", **bus_settings(Address("can", target, options))}
    lines = ["[bus.can]", *(f"{to_key(key)} = {to_toml(value)}" for key, value in keys.items())]
    file = TomlFile(adapter, data="\n".join(lines).encode())
    plant = read_entries(file)
    if errors := [each for each in file.findings if each.severity == "error"]:
        raise InputError(f"{adapter}: {errors[0].message}")
    return plant


def log_channel(plant: PlantFile, bus: Bus) -> int:
    """The number of a CAN bus in a log. Logs count channels from 1, and python-can from 0."""
    if bus.trace_channel and bus.trace_channel.isdecimal():
        return int(bus.trace_channel)
    buses = [each for each in plant.buses.values() if each.type == "can"]
    numbers = [each.options.get("channel") for each in buses]
    usable = all(type(number) is int for number in numbers) and len(set(numbers)) == len(numbers)
    return 1 + int(bus.options["channel"] if usable else buses.index(bus))

"""Where to look: what the user names, and which scan each place gets."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable

from fieldbus import Plant, plugins
from fieldbus.errors import FieldbusError, InputError, LinkError
from fieldbus.links.address import COMMON_OPTIONS, Address, parse_url
from fieldbus.plant.addresses import address_of
from fieldbus.plant.protocol import address_keys, protocol_of
from fieldbus_tools.commissioning.scanning.found import Found, Search, Survey, identify

PORT, CAN, PROFIBUS = "ea+serial", "ea+can", "dp"

_KINDS = {
    "ea+serial": PORT,
    "ea+tcp": PORT,
    "ve3+serial": PORT,
    "ea+can": CAN,
    "canopen": CAN,
    "dp": PROFIBUS,
}
_DEVICE_OPTIONS = (*address_keys(), *COMMON_OPTIONS, "model", "system_link", "eds", "modules", "settle")


def place_named(text: str) -> Address:
    """A serial port, a pyserial URL, or the port or bus of a device's URL."""
    scheme, separator, _ = text.partition("://")
    return (
        widened(parse_url(text))
        if separator and scheme.lower() in plugins.names("links")
        else Address(PORT, text)
    )


def widened(address: Address) -> Address:
    """All of the port or the bus that a device is on. Any other address stands for its one device."""
    kind = _KINDS.get(address.scheme)
    if kind is None:
        return address
    if kind == PORT:
        return Address(PORT, f"socket://{address.target}" if address.scheme == "ea+tcp" else address.target)
    options = {
        key: value
        for key, value in address.options.items()
        if key not in _DEVICE_OPTIONS and not key.startswith("nominal_")
    }
    return Address(kind, address.target, options)


def places_of(plant: Plant) -> list[Address]:
    """A plant's buses and ports. Behind a PLC, only the devices that it names can be asked."""
    buses = [bus for bus in plant.buses.values() if not bus.plc]
    places = [
        dataclasses.replace(protocol_of("canopen").bus_address(bus), scheme=CAN)
        if bus.type == "can"
        else protocol_of(PROFIBUS).bus_address(bus)
        for bus in buses
    ]
    for entry in plant.devices.values():
        if entry.url or (entry.bus and plant.buses[entry.bus].plc):
            places.append(widened(address_of(plant, entry)))
    return places


def scan_places(places: Iterable[Address], search: Search) -> list[Survey]:
    """Scan each place once. One that fails stops no other."""
    surveys = []
    for place in {_identity(place): place for place in places}.values():
        try:
            surveys.append(_scan(place, search))
        except LinkError as error:
            surveys.append(Survey(place.target, error=error))
    return surveys


def _identity(place: Address) -> str:
    is_path = place.scheme in (PORT, PROFIBUS) and place.target.startswith("/")
    return dataclasses.replace(place, target=os.path.realpath(place.target)).url if is_path else place.url


def _scan(place: Address, search: Search) -> Survey:
    from fieldbus_tools.commissioning.scanning import canbus, ports, profibus

    if place.scheme == PORT:
        return ports.scan_port(place.target, search)
    if place.scheme == CAN:
        return canbus.scan_bus(place, search)
    if place.scheme == PROFIBUS:
        return profibus.scan_line(place, search)
    search.say(f"{place.target}: asking who it is")
    keys = {"url": place.url}
    try:
        found = identify(dataclasses.replace(place, trace=search.trace), keys)
    except LinkError:
        raise
    except FieldbusError as error:
        if isinstance(error, InputError) and not str(error).startswith(place.label):
            raise
        found = Found(keys, note=str(error).removeprefix(place.label).lstrip(": "))
    return Survey(place.target, devices=[found])

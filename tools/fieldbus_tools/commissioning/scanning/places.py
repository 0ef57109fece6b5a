"""Where to look: what the user names, and which scan each place gets."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable

from fieldbus import plugins
from fieldbus.connecting import Connector
from fieldbus.errors import FieldbusError, InputError, LinkError, NotSupportedError
from fieldbus.links.address import COMMON_OPTIONS, Address, parse_url
from fieldbus.plant.addresses import address_of
from fieldbus.plant.model import PlantFile
from fieldbus.plant.protocol import address_keys, protocol_of, protocols
from fieldbus.plant.scans import ScannedPlace
from fieldbus_tools.commissioning.scanning import canbus, ports
from fieldbus_tools.commissioning.scanning.search import DeviceSearch, identified, unidentified

# In place of a scheme, for what all protocols scan together.
PORT, CAN = "serial", "can"

_DEVICE_OPTIONS = (
    *COMMON_OPTIONS,
    "model",
    "system_link",
    "eds",
    "modules",
    "parameters",
    "fields",
    "settle",
)


def place_named(name: str, prefix: str) -> Address:
    """A serial port, a pyserial URL, or the port or bus of a device's URL.

    ``prefix`` is the scheme that an option such as ``--can`` stands for. The user has not typed it, so no error has it.
    """
    prefix = "" if "+can://" in name else prefix
    scheme, separator, _ = (prefix + name).partition("://")
    if not (separator and scheme.lower() in plugins.names("links")):
        return Address(PORT, name)
    try:
        return widened(parse_url(prefix + name))
    except InputError as error:
        raise InputError(str(error).replace(prefix, "")) from None


def widened(address: Address) -> Address:
    """All of the port or the bus that a device is on. If its protocol has no scan, it stands for its one device."""
    protocol = protocol_of(address.scheme)
    if probe := protocol.serial_probe():
        return Address(PORT, ports.DEVICE_SERVER * (address.scheme == probe.tcp_scheme) + address.target)
    if not (protocol.can_scan() or protocol.line_scan()):
        return address
    own = (*address_keys(), *_DEVICE_OPTIONS, *([protocol.description_key] * protocol.is_described(address)))
    options = {
        key: value
        for key, value in address.options.items()
        if key not in own and not key.startswith("nominal_")
    }
    bus = Address(address.scheme, address.target, options)
    if not protocol.can_scan():
        return bus
    canbus.check_bus(bus)  # while it has the scheme that the user knows
    return dataclasses.replace(bus, scheme=CAN)


def places_of(plant: PlantFile) -> list[Address]:
    """A plant's buses and ports. Where a bus has no scan, as behind a PLC, only its named devices can be asked."""
    buses = {}
    for bus in plant.buses.values():
        protocol = next(each for each in protocols() if each.bus_type == bus.type and each.addressings)
        address = protocol.bus_address(bus)
        if bus.type == "can":
            buses[bus.name] = dataclasses.replace(address, scheme=CAN)
        elif protocol_of(address.scheme).line_scan():
            buses[bus.name] = address
    others = [
        entry for entry in plant.devices.values() if entry.url or (entry.bus and entry.bus not in buses)
    ]
    return [*buses.values(), *(widened(address_of(plant, entry)) for entry in others)]


def distinct(places: Iterable[Address]) -> list[Address]:
    """Each place once, however its port is named."""
    return list({_identity(place): place for place in places}.values())


def _identity(place: Address) -> str:
    is_path = place.target.startswith("/")
    return dataclasses.replace(place, target=os.path.realpath(place.target)).url if is_path else place.url


def scan_place(place: Address, search: DeviceSearch) -> ScannedPlace:
    """What is there. A link that fails is part of the result."""
    try:
        if place.scheme == PORT:
            return ports.scan_port(place.target, search)
        if place.scheme == CAN:
            return canbus.scan_bus(place, search)
        scan_line = protocol_of(place.scheme).line_scan()
        return scan_line(place, search) if scan_line else _scan_device(place, search)
    except LinkError as error:
        return ScannedPlace(place.target, error=error)


def _scan_device(place: Address, search: DeviceSearch) -> ScannedPlace:
    search.say(f"{place.target}: reading its identity")
    keys, link = {"url": place.url}, None
    try:
        connector = Connector.of_url(place.url, search.trace)
        link = connector.open_link()
        found = identified(connector.connect(link), keys)
    except FieldbusError as error:
        is_bad_url = (
            link is None and isinstance(error, InputError) and not isinstance(error, NotSupportedError)
        )
        if is_bad_url or isinstance(error, LinkError):
            raise
        found = unidentified(place, keys, error)
    return ScannedPlace(place.target, devices=[found])

"""What a plug-in needs beyond the names in ``fieldbus``. ``examples/acme-supply`` shows most of it in use.

=================  ====================================================================================
A family           ``Family``, ``Operation``, and ``Access``, through which a rule reads the device
A protocol         ``Protocol``, ``Addressing``, ``Claim``, and its arguments ``PlantDevice``, ``Bus`` and ``Table``
A link             ``SerialPort``, ``Shared`` and ``PriorityLock``, for a line with several devices
A server           ``serial_line``, ``tcp_port_of`` and ``flip_bit``
An importer        ``Importer``, and ``ObjectList``, ``DeviceObject`` and ``Field``, which it builds
=================  ====================================================================================
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from fieldbus.plugins import lazy_exports

if TYPE_CHECKING:
    from fieldbus.device.access import Access
    from fieldbus.device.family import Family
    from fieldbus.device.operation import Operation
    from fieldbus.links.serialport import SerialPort
    from fieldbus.links.shared import Shared
    from fieldbus.links.turns import PriorityLock
    from fieldbus.objects.field import Field
    from fieldbus.objects.importer import Importer
    from fieldbus.objects.model import DeviceObject, ObjectList
    from fieldbus.plant.model import Bus, PlantDevice
    from fieldbus.plant.protocol import Addressing, Claim, Protocol
    from fieldbus.sim.lines import flip_bit, serial_line, tcp_port_of
    from fieldbus.tomlfile import Table

# Loaded on first use, since every protocol is imported whenever a plant file is read.
_HOMES = {
    "Access": "device.access",
    "Addressing": "plant.protocol",
    "Bus": "plant.model",
    "Claim": "plant.protocol",
    "DeviceObject": "objects.model",
    "Family": "device.family",
    "Field": "objects.field",
    "Importer": "objects.importer",
    "ObjectList": "objects.model",
    "Operation": "device.operation",
    "PlantDevice": "plant.model",
    "PriorityLock": "links.turns",
    "Protocol": "plant.protocol",
    "SerialPort": "links.serialport",
    "Shared": "links.shared",
    "Table": "tomlfile",
    "flip_bit": "sim.lines",
    "serial_line": "sim.lines",
    "tcp_port_of": "sim.lines",
}

__all__ = [
    "Access",
    "Addressing",
    "Bus",
    "Claim",
    "DeviceObject",
    "Family",
    "Field",
    "Importer",
    "ObjectList",
    "Operation",
    "PlantDevice",
    "PriorityLock",
    "Protocol",
    "SerialPort",
    "Shared",
    "Table",
    "flip_bit",
    "serial_line",
    "tcp_port_of",
]

__getattr__ = lazy_exports("fieldbus", _HOMES)

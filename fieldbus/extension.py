"""What a plug-in needs beyond the names in ``fieldbus``. ``examples/acme-supply`` shows most of it in use.

- A family: ``Family`` and ``Operation``. A rule reads the device through an ``Access``.
- A protocol: ``Protocol``, ``Addressing`` and ``Claim``. Its methods get a ``PlantDevice``, a ``Bus`` or a ``Table``.
- A link: ``SerialPort`` and ``Connection``, and for a line with several devices ``Shared`` and ``PriorityLock``.
- A server: ``serial_line``, ``tcp_port_of`` and ``flip_bit``.
- An importer: ``Importer``. It builds an ``ObjectList`` of ``DeviceObject`` and ``Field``.
  ``file_key`` reads the plant key that names its file.

Two of these classes are public only in part. Of ``Access``, use ``label``, ``model``, ``limits``, ``read``, ``peek``,
``can_read`` and ``can_write``. Of ``Table``, use ``text``, ``flag``, ``integer``, ``positive``, ``choice``
and ``report``.
"""

from typing import TYPE_CHECKING

from fieldbus.exports import lazy_exports

if TYPE_CHECKING:
    from fieldbus.device.access import Access as Access
    from fieldbus.device.family import Family as Family
    from fieldbus.device.operation import Operation as Operation
    from fieldbus.links.connection import Connection as Connection
    from fieldbus.links.priority import PriorityLock as PriorityLock
    from fieldbus.links.serialport import SerialPort as SerialPort
    from fieldbus.links.shared import Shared as Shared
    from fieldbus.objects.field import Field as Field
    from fieldbus.objects.importer import Importer as Importer
    from fieldbus.objects.model import DeviceObject as DeviceObject
    from fieldbus.objects.model import ObjectList as ObjectList
    from fieldbus.plant.model import Bus as Bus
    from fieldbus.plant.model import PlantDevice as PlantDevice
    from fieldbus.plant.model import file_key as file_key
    from fieldbus.plant.protocol import Addressing as Addressing
    from fieldbus.plant.protocol import Claim as Claim
    from fieldbus.plant.protocol import Protocol as Protocol
    from fieldbus.sim.lines import flip_bit as flip_bit
    from fieldbus.sim.lines import serial_line as serial_line
    from fieldbus.sim.lines import tcp_port_of as tcp_port_of
    from fieldbus.tomlfile import Table as Table

# Loaded on first use, so that a protocol, which is imported with every plant file, loads only what it needs.
_MODULES = {
    "fieldbus.device.access": ["Access"],
    "fieldbus.device.family": ["Family"],
    "fieldbus.device.operation": ["Operation"],
    "fieldbus.links.connection": ["Connection"],
    "fieldbus.links.priority": ["PriorityLock"],
    "fieldbus.links.serialport": ["SerialPort"],
    "fieldbus.links.shared": ["Shared"],
    "fieldbus.objects.field": ["Field"],
    "fieldbus.objects.importer": ["Importer"],
    "fieldbus.objects.model": ["DeviceObject", "ObjectList"],
    "fieldbus.plant.model": ["Bus", "PlantDevice", "file_key"],
    "fieldbus.plant.protocol": ["Addressing", "Claim", "Protocol"],
    "fieldbus.sim.lines": ["flip_bit", "serial_line", "tcp_port_of"],
    "fieldbus.tomlfile": ["Table"],
}

__all__, __getattr__, __dir__ = lazy_exports(__name__, _MODULES)

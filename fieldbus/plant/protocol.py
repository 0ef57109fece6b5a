"""What a protocol adds to a plant file: its keys, the IDs that it claims, its checks and its exported files."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fieldbus import plugins
from fieldbus.errors import InputError
from fieldbus.findings import Finding
from fieldbus.links.address import Address
from fieldbus.links.reporting import log
from fieldbus.links.same_device import Endpoint, can_endpoint, serial_endpoint
from fieldbus.objects.catalogue import Model
from fieldbus.objects.importer import importer_for, importers
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from fieldbus.plant.decoders import FrameDecoder, LineDecoder
    from fieldbus.plant.scans import CanScan, LineScan, SerialProbe
    from fieldbus.virtual.base import Clock, VirtualDevice

#: A line, or a table as its rows.
TextPart = str | Sequence[Sequence[str]]
Listing = tuple[Mapping[str, Any], Iterable[TextPart]]


@dataclass(frozen=True, eq=False)
class Addressing:
    """One way to give a device an address on a bus.

    Attributes:
        name: What a series lacks if it cannot be addressed in this way, such as ``CANopen``.
        keys: Each plant key with its legal values. The link gets these keys as options.
        optional: The keys that may be left out. The first key is never optional.
        hexadecimal: Whether messages give the values in hexadecimal.
        segment_key: A key that moves all CAN IDs of the device, including those that it shares with others.
    """

    name: str
    keys: Mapping[str, range]
    optional: tuple[str, ...] = ()
    hexadecimal: bool = False
    segment_key: str | None = None

    @property
    def required(self) -> list[str]:
        """The keys that an address needs."""
        return [key for key in self.keys if key not in self.optional]


@dataclass(frozen=True, slots=True)
class Claim:
    """One use of an 11-bit CAN ID.

    Attributes:
        can_id: The ID.
        owner: The name of the device or file that uses it.
        role: What it is used for, such as ``query`` or ``TPDO1``.
        shared: Claims that have the same text here may use the same ID, as broadcasts do.
        key: The plant key that moves this ID. By default, the first key of the device's address.
        standard: The standard that fixes this ID, if no key can move it.
    """

    can_id: int
    owner: str
    role: str
    shared: str | None = None
    key: str = field(default="", compare=False)
    standard: str = field(default="", compare=False)


class Protocol:
    """The part of one URL scheme in plant files and in the tools.

    Register a subclass in the entry point group ``fieldbus.protocols``, under the name of its scheme. A scheme
    that has a link but no subclass gets this class, and its devices are then reached by ``url`` only. For
    devices on a bus, it is enough to set ``bus_type`` and ``addressings``.

    Every protocol is loaded whenever a plant file is read. So import anything large inside the methods.

    Args:
        scheme: The name of the entry point.

    Attributes:
        bus_type: The ``type`` of the buses that it runs on: ``can``, ``profibus``, or a new name for a serial
            line with the keys ``port`` and ``baudrate``. None if its devices have a ``url``.
        addressings: The ways to address a device on such a bus.
        description_key: A key that names a description file in place of a ``model``. If there are no
            ``addressings``, this key alone puts a device on a bus.
        file_formats: The names of the file formats that it ``recognizes``, for messages.
        hardware_keys: Keys of a bus that a simulated plant must not keep.
        takes_watchdog: Whether its link has an option ``watchdog``.
        shares_addresses: Whether its server takes ``shared_address``, and so can serve two devices at one address.
    """

    bus_type: str | None = None
    addressings: tuple[Addressing, ...] = ()
    description_key: str | None = None
    file_formats: tuple[str, ...] = ()
    hardware_keys: tuple[str, ...] = ()
    takes_watchdog = False
    shares_addresses = False

    def __init__(self, scheme: str):
        self.scheme = scheme

    # Reading a plant file. A mistake is reported with table.report(key, message), and reading goes on.

    def read_device(self, table: Table) -> dict[str, Any]:
        """Read this protocol's keys from the table of any device, whichever protocol that device uses.

        Args:
            table: The device's table. A key that no protocol asks for is reported as unknown.

        Returns:
            Every key, with a default where it is absent. Each becomes an attribute of the plant's entry.
            A file is given as a ``Path``. The base class reads the keys of ``addressings``.
        """
        ranges = {key: values for addressing in self.addressings for key, values in addressing.keys.items()}
        return {key: table.integer(key, values[0], values[-1]) for key, values in ranges.items()}

    def read_bus(self, name: str, table: Table) -> dict[str, Any]:
        """Read this protocol's keys from the table of a bus of its ``bus_type``.

        Args:
            name: The name of the bus.
            table: The table of the bus.

        Returns:
            As ``read_device``. A dictionary under ``options`` is added to the options of the link.
        """
        return {}

    def adapt_model(self, device: PlantDevice, model: Model) -> Model:
        """Return the ``model`` of any ``device``, as this protocol's keys change it."""
        return model

    def described_model(self, device: PlantDevice) -> Model:
        """Return the model of ``device``, which has this protocol's ``description_key``.

        The base class hands the file and the device's keys to the importer of that key.

        Raises:
            InputError: The file cannot be read.
        """
        key = str(self.description_key)
        return importers()[key].load(device._existing(key, device.description_file), **device.keys)

    def check_device(self, device: PlantDevice) -> None:
        """Report what is wrong with this protocol's keys in the entry of any ``device``."""

    def needs_no_link(self, device: PlantDevice) -> bool:
        """Return whether this protocol's keys give ``device`` a purpose without a bus or a URL."""
        return False

    def addressings_of(self, device: PlantDevice) -> Sequence[Addressing]:
        """Return the addressings that ``device`` can use: by default all, if its object list names this link."""
        return self.addressings if device.model and self.scheme in device.model.series_list.links else ()

    def lacks(self, device: PlantDevice, addressing: Addressing | None) -> str:
        """Return the words which say that ``device`` cannot use ``addressing``, or none of ours if that is None."""
        series = device.model.series if device.model else "node"
        return f"the {series} has no {(addressing or self.addressings[0]).name}"

    def address_problem(self, device: PlantDevice) -> tuple[str, str] | None:
        """Return the key and a message if the address of ``device`` is illegal although each key is in range."""
        return None

    # Where a device is.

    def bus_address(self, bus: Bus) -> Address:
        """Return the address of ``bus`` for this protocol's link, without the options of any device.

        Raises:
            InputError: The bus lacks a key that is needed to go online.
        """
        options = dict(bus.options)
        needed = ("interface", "channel") if bus.type == "can" else ("port",)
        for key in needed:
            if key not in options:
                raise bus.error(
                    "", f"{bus.name} needs '{key}' to go online. Add it to the bus in the plant file."
                )
        target = "/".join(str(options.pop(key)) for key in needed)
        options |= {"bitrate" if bus.type == "can" else "baudrate": bus.bitrate} if bus.bitrate else {}
        return Address(self.scheme, target, options)

    def link_options(self, device: PlantDevice, bus: Bus) -> dict[str, Any]:
        """Return the options that select ``device`` on ``bus``: by default, the keys of its address."""
        keys = (key for addressing in self.addressings for key in addressing.keys)
        return {key: value for key in keys if (value := device.keys[key]) is not None}

    def describe_address(self, device: PlantDevice) -> str:
        """Return the address of ``device`` on its bus in words, such as ``node ID 5``."""
        keys = (key for addressing in self.addressings for key in addressing.required)
        return ", ".join(f"{key} {device.keys[key]}" for key in keys if device.keys[key] is not None)

    def is_described(self, address: Address) -> bool:
        """Return whether a description file gives the device at ``address`` its fields, so that no limits apply."""
        return self.description_key in address.options

    def endpoint(self, address: Address) -> Endpoint:
        """Return what ``address`` leads to, in a form that does not depend on how it is spelled."""
        keys = [key for addressing in self.addressings for key in addressing.required]
        return (can_endpoint if self.bus_type == "can" else serial_endpoint)(address, *keys)

    # CAN buses.

    def claims(self, device: PlantDevice) -> list[Claim]:
        """Return the CAN IDs of ``device``, which uses this protocol. No file is read for this."""
        return []

    def file_claims(self, plant: PlantFile, bus: Bus) -> Iterable[Claim]:
        """Return the further CAN IDs on ``bus`` that stand in files which ``plant`` names.

        Raises:
            InputError: Such a file cannot be read.
        """
        return ()

    def frame_rates(self, devices: Sequence[PlantDevice], bus: Bus) -> Iterable[tuple[float, int]]:
        """Return the regular frames of this protocol's ``devices`` on ``bus``, as (frames a second, data bytes)."""
        return ()

    # The commands check, export, verify and sim.

    def check(self, plant: PlantFile) -> Iterable[Finding]:
        """Return the findings on ``plant`` that concern several entries or need other files.

        The base class finds devices with the same address. On CAN, the check of ``claims`` does that.
        """
        buses = [bus for bus in plant.buses.values() if bus.type == self.bus_type != "can"]
        return [finding for bus in buses for finding in self.address_collisions(plant, bus, {})]

    def address_collisions(self, plant: PlantFile, bus: Bus, taken: Mapping[Any, str]) -> Iterator[Finding]:
        """Yield a finding for each device of ``plant`` on ``bus`` whose address is another's, or is ``taken``.

        ``taken`` gives the owner of each address, as a tuple of the values of its required keys.
        """
        for addressing in self.addressings:
            keys = addressing.required
            own = (each for each in plant.devices_on(bus) if each.scheme == self.scheme)
            addresses = {device: tuple(device.keys[key] for key in keys) for device in own}
            owners, used = dict(taken), {*taken, *addresses.values()}
            for device, address in addresses.items():
                if None in address or (owner := owners.setdefault(address, device.name)) == device.name:
                    continue
                values = sorted(addressing.keys[keys[-1]], key=lambda value: value < address[-1])
                free = next((value for value in values if (*address[:-1], value) not in used), None)
                used.add((*address[:-1], free))
                advice = f"The next free {keys[-1]} is {free}."
                if free is None:
                    advice = "No address is free: add a bus."
                collision = f"{device.name} has {self.describe_address(device)}, and so has {owner}."
                yield device.finding(keys[-1], f"{collision} {advice}")

    def export(self, plant: PlantFile, folder: Path) -> Mapping[str, bytes]:
        """Build this protocol's files for a plant that has passed ``check``.

        Args:
            plant: The plant.
            folder: Where the files will go. It may hold an earlier export. Nothing is written here.

        Returns:
            The content of each file, by its name.

        Raises:
            InputError: The plant cannot be exported.
        """
        return {}

    def device_checks(self) -> Mapping[str, Callable[..., Any]]:
        """Return this protocol's own checks for ``verify``, by their titles.

        Each is called with the connected device, and only reads. It returns a tuple of its status (``pass``,
        ``warn``, ``fail`` or ``skip``), its text, and any further lines.
        """
        return {}

    def recognizes(self, path: Path, data: bytes) -> int:
        """Return how sure it is that the file at ``path``, which holds ``data``, is a description of this protocol.

        The protocol with the highest number gets the file, and 0 means no. An importer needs no such method: its
        files are known by their suffixes.
        """
        return 0

    def check_file(self, path: Path, data: bytes) -> list[Finding]:
        """Return the findings on the file at ``path``, which holds ``data`` and which this protocol ``recognizes``.

        An ``InputError`` counts as a finding. The base class lets the importer of the file read it, if there is one.
        """
        if importer := importer_for(path):
            importer.load(path)
        return []

    def list_file(self, path: Path, data: bytes, node_id: int | None) -> Listing:
        """Return what ``show`` prints of the file at ``path``, which holds ``data``, for the device with ``node_id``.

        The result has two parts: the data for ``--json``, and the text. Each item of the text is a line, or a table
        as a list of rows. The base class lists the fields that the importer of the file gives.

        Raises:
            InputError: The file cannot be read.
        """
        if (importer := importer_for(path)) is None:
            raise InputError("this kind of file cannot be shown. 'fieldbus check' can check it.", path)
        keys, objects = ("name", "type", "unit", "description"), importer.load(path, node_id=node_id).objects
        rows = [[getattr(each, key) for key in keys] for item in objects for each in item.fields]
        fields = [dict(zip(keys, row, strict=True)) for row in rows]
        return {"fields": fields}, [[[key.capitalize() for key in keys], *rows]]

    def export_file(self, path: Path, node_id: int | None) -> Mapping[str, bytes]:
        """Return the files, by name, that the description file at ``path`` gives for the device with ``node_id``.

        Raises:
            InputError: The file cannot be read, or nothing can be exported from it.
        """
        raise InputError(
            "this file cannot be exported by itself. Name it in a plant file, and export the plant.", path
        )

    def convert_file(self, path: Path, to: str, node_id: int | None) -> tuple[Mapping[str, bytes], list[str]]:
        """Convert the description file at ``path`` to the format ``to``, for the device with ``node_id``.

        Returns:
            The files by name, and in words each thing that they do not hold.

        Raises:
            InputError: The file cannot be read, or cannot be converted to that format.
        """
        raise InputError(f"this kind of file cannot be converted to {to.upper()}. Leave --to out.", path)

    def virtual_device(self, model: Model, clock: Clock, serial_number: int) -> VirtualDevice | None:
        """Return a simulated device for a ``model`` whose family has none, or None.

        It takes its time from ``clock``, and reports ``serial_number``.
        """
        return None

    def simulated_address(self, address: Address, bus: Bus | None) -> Address:
        """Return the scheme and the options for the server of a device at ``address``, on ``bus`` or by URL."""
        keys = address_keys()
        return Address(self.scheme, "", {key: value for key, value in address.options.items() if key in keys})

    def simulated_bus(self, address: Address) -> dict[str, Any]:
        """Return the plant keys of a simulated bus, which this protocol's server offers at ``address``."""
        if self.bus_type != "can":
            return {"port": address.target}
        interface, _, channel = address.target.partition("/")
        return {"interface": interface, "channel": channel, **address.options}

    # The commands decode, monitor, explain and scan. With None, a command does without this protocol.

    def frame_decoder(self) -> type[FrameDecoder] | None:
        """Return the decoder for its frames on a CAN bus."""
        return None

    def line_decoder(self) -> type[LineDecoder] | None:
        """Return the decoder for the bytes of its serial line."""
        return None

    def can_scan(self) -> type[CanScan] | None:
        """Return the scan that finds its devices on a CAN bus, or in a trace of one."""
        return None

    def serial_probe(self) -> SerialProbe | None:
        """Return the probe that finds its devices on a serial port."""
        return None

    def line_scan(self) -> LineScan | None:
        """Return the function that scans a whole bus of its own ``bus_type``."""
        return None


def address_keys() -> list[str]:
    """The keys that give a device its address on a bus, in any protocol."""
    return [key for protocol in protocols() for addressing in protocol.addressings for key in addressing.keys]


@functools.cache
def protocol_of(scheme: str) -> Protocol:
    """The protocol of a URL scheme. A scheme that has registered none gets the base class."""
    kind = plugins.load("protocols", scheme) if scheme in plugins.names("protocols") else Protocol
    protocol: Protocol = kind(scheme)
    return protocol


@functools.cache
def protocols() -> tuple[Protocol, ...]:
    """All registered protocols. A broken plug-in is left out, so that other devices can still be switched off."""
    loaded = []
    for scheme in plugins.names("protocols"):
        try:
            loaded.append(protocol_of(scheme))
        except Exception as error:
            log.warning("The protocol %s cannot be loaded: %r. Install its package again.", scheme, error)
    return tuple(loaded)

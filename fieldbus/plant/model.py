"""What a plant file says."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fieldbus.device.device import DEFAULT_POLL as DEFAULT_POLL
from fieldbus.errors import InputError, did_you_mean
from fieldbus.findings import Finding, Severity
from fieldbus.objects.catalogue import Model
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from fieldbus.links.address import Trace
    from fieldbus.public_device import Device
    from fieldbus.rig import Rig

LIMITS = ("voltage_set", "current_set", "power_set", "resistance_set")


@dataclass(frozen=True, eq=False)
class _Entry:
    name: str
    source: Table = field(repr=False)

    def finding(self, key: str, message: str, severity: Severity = "error") -> Finding:
        """A finding on the line of one of this entry's keys."""
        return Finding(self.source.file.path, self.source.line(key), severity, message)

    def error(self, key: str, message: str) -> InputError:
        """An error on the line of one of this entry's keys."""
        return InputError(message, self.source.file.path, self.source.line(key))


@dataclass(frozen=True, eq=False)
class Bus(_Entry):
    """A CAN bus or a PROFIBUS line. ``options`` go to the link that opens it."""

    type: str
    bitrate: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    trace_channel: str | None = None
    sync_period: float = DEFAULT_POLL
    dbc: Path | None = None
    gsd: Path | None = None
    length: float | None = None
    plc: str | None = None
    # One error for each key of a device that stands in this bus's table.
    misplaced: tuple[Finding, ...] = ()
    plc_name: str | None = None


@dataclass(frozen=True, eq=False)
class PlantDevice(_Entry):
    """One device. ``model`` is None for another vendor's node, and for a URL that names no model.

    ``write_block`` is the reason why the device may only be read and switched off, or None.
    """

    model: Model | None = None
    bus: str | None = None
    url: str | None = None
    rid: int | None = None
    node: int | None = None
    base_id: int | None = None
    broadcast_id: int | None = None
    node_id: int | None = None
    eds: Path | None = None
    address: int | None = None
    segment: int = 1
    modules: tuple[str, ...] = ()
    io_address: int | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    system_link: tuple[int, int] | None = None
    # None without an IF-A1; else the voltage windows that differ from 0 to 10 V, by field name.
    analog: Mapping[str, tuple[float, float]] | None = None
    description: str = ""
    serial_number: str | None = None
    writable: bool = False
    watchdog: float | None = None
    poll: float = DEFAULT_POLL
    options: Mapping[str, Any] = field(default_factory=dict)
    write_block: str | None = None
    plc_name: str | None = None
    output_address: int | None = None

    @property
    def scheme(self) -> str | None:
        """The link that its keys imply. A device behind a PLC still counts as ``dp``."""
        if self.url is not None:
            return self.url.partition("://")[0].lower()
        if self.node_id is not None:
            return "canopen"
        if self.address is not None:
            return "dp"
        return None if self.rid is None and self.base_id is None else "ea+can"


@dataclass(frozen=True, eq=False)
class Plant:
    """Buses with their devices, by name and in the file's order."""

    path: Path
    buses: Mapping[str, Bus]
    devices: Mapping[str, PlantDevice]

    def device(self, name: str) -> PlantDevice:
        """The device of this name."""
        if name not in self.devices:
            hint = (
                did_you_mean(name, self.devices)
                or f" It has: {', '.join(list(self.devices)[:20]) or 'none'}."
            )
            raise InputError(f"there is no device {name!r}.{hint}", self.path)
        return self.devices[name]

    def devices_on(self, bus: Bus) -> list[PlantDevice]:
        """The devices of one bus."""
        return list(self._by_bus.get(bus.name, ()))

    @cached_property
    def _by_bus(self) -> dict[str | None, list[PlantDevice]]:
        groups: dict[str | None, list[PlantDevice]] = {}
        for device in self.devices.values():
            groups.setdefault(device.bus, []).append(device)
        return groups

    def connect(self, name: str, *, trace: Trace | None = None) -> Device:
        """Connect to one device. This changes nothing on it."""
        from fieldbus.connecting import connect_entry

        return connect_entry(self, self.device(name), trace)

    def open(self, *names: str, trace: Trace | None = None) -> Rig:
        """All devices that can be reached, or the named ones, to be read at once."""
        from fieldbus.rig import Rig

        return Rig(self, names, trace)

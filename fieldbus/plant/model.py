"""What a plant file says."""

from __future__ import annotations

import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, make_dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

from fieldbus.errors import InputError, did_you_mean
from fieldbus.files import is_file
from fieldbus.findings import Finding, Severity
from fieldbus.objects.catalogue import Model
from fieldbus.tomlfile import Table

#: Seconds, for the keys ``poll`` and ``sync_period``.
DEFAULT_POLL = 0.1
LIMITS = ("voltage_set", "current_set", "power_set", "resistance_set")


def file_key(table: Table, key: str) -> Path | None:
    """Read a key that names a file. The name is relative to the plant file, with either kind of slash.

    Args:
        table: The table of a bus or a device.
        key: The key.

    Returns:
        The file's path, or None if the key is absent. The file is not opened.
    """
    name = table.get(key, str)
    return None if name is None else _beside(table, name)


def files_key(table: Table, key: str) -> tuple[Path, ...]:
    """Read a key that names one file or a list of files, each as for ``file_key``.

    Args:
        table: The table of a bus or a device.
        key: The key.

    Returns:
        The paths, each once. There are none if the key is absent. No file is opened.
    """
    return tuple(dict.fromkeys(_beside(table, name) for name in texts_key(table, key)))


def texts_key(table: Table, key: str) -> tuple[str, ...]:
    """Read a key that holds one text or a list of texts. Each is given once, without spaces around it."""
    value = table.any(key)
    texts = [value] if isinstance(value, str) else table.items(key, str)
    return tuple(dict.fromkeys(text.strip() for text in texts))


def _beside(table: Table, name: str) -> Path:
    return Path(table.file.path).parent / name.replace("\\", "/")


class ProtocolKeys(NamedTuple):
    """What the installed protocols add to one kind of entry.

    Attributes:
        names: All their keys.
        files: The keys that name a description file.
        addresses: The first key of each kind of address, with the scheme that it implies.
    """

    names: tuple[str, ...] = ()
    files: tuple[str, ...] = ()
    addresses: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, eq=False)
class _Entry:
    """A plant's entries belong to subclasses from ``entry_class``, in which the protocols' keys are fields too."""

    name: str
    source: Table = field(repr=False)

    _added: ClassVar[ProtocolKeys] = ProtocolKeys()
    #: The attribute that holds each key of a protocol.
    _attributes: ClassVar[Mapping[str, str]] = {}

    if TYPE_CHECKING:

        def __getattr__(self, key: str) -> Any: ...

    def __post_init__(self) -> None:
        if "dbcs" in self._attributes and self.dbc not in self.dbcs:  # ``replace`` has changed only ``dbc``
            object.__setattr__(self, "dbcs", (self.dbc,) if self.dbc else ())

    @classmethod
    def _create(cls, keys: Mapping[str, Any], *arguments: Any, **own: Any) -> Self:
        return cls(*arguments, **own | {cls._attributes[key]: value for key, value in keys.items()})

    @cached_property
    def keys(self) -> Mapping[str, Any]:
        """The keys that protocols have added, with their values."""
        return {key: getattr(self, attribute) for key, attribute in self._attributes.items()}

    def with_keys(self, **keys: Any) -> Self:
        """A copy in which the given ``keys`` of its protocols have new values."""
        return replace(self, **{self._attributes[key]: value for key, value in keys.items()})

    @property
    def files(self) -> dict[str, Path]:
        """The files that this entry names, by their keys."""
        return {key: value for key, value in self.keys.items() if isinstance(value, Path)}

    def finding(self, key: str, message: str, severity: Severity = "error") -> Finding:
        """A finding with ``message`` and ``severity``, on the line of ``key`` or else of this entry's heading."""
        return Finding(self.source.file.path, self.source.line(key), severity, message)

    def error(self, key: str, message: str) -> InputError:
        """An error with ``message``, on the line of ``key`` or else of this entry's heading."""
        return InputError(message, self.source.file.path, self.source.line(key))

    def _existing(self, key: str, path: Path | None) -> Path:
        """The file that ``key`` names. If it is missing, ``InputError`` says so on that line."""
        if path is None or not is_file(path):
            advice = "Check the name. A relative path starts at the folder of the plant file."
            raise self.error(key, f"{self.name}: there is no file {path}. {advice}")
        return path


@cache
def entry_class(base: Any, added: ProtocolKeys) -> Any:
    """A subclass of ``base`` with one more field for each key, which ``asdict``, ``replace`` and ``repr`` see.

    A key that cannot be the name of an attribute gets underscores, as in ``slave_id`` for ``slave-id``.
    """
    taken, attributes = {*dir(base), *base.__dataclass_fields__, *keyword.kwlist}, {}
    for key in added.names:
        name = re.sub(r"\W|^(?=\d)", "_", key)
        while name in taken or (name != key and name in added.names):
            name += "_"
        attributes[key] = name
        taken.add(name)
    namespace = {
        "__doc__": base.__doc__,
        "_added": added,
        "_attributes": attributes,
        "__reduce__": lambda entry: (_empty_entry, (base, added), vars(entry)),
    }
    fields = [(name, Any, field(default=None)) for name in attributes.values()]
    kind = make_dataclass(base.__name__, fields, bases=(base,), namespace=namespace, frozen=True, eq=False)
    kind.__module__ = __name__
    return kind


def _empty_entry(base: Any, added: ProtocolKeys) -> Any:
    """For ``pickle`` and ``copy``, which cannot find the class by its name."""
    return object.__new__(entry_class(base, added))


@dataclass(frozen=True, eq=False)
class Bus(_Entry):
    """A ``[bus.NAME]`` table. The keys that protocols add, such as ``dbc`` or ``gsd``, are attributes too.

    Attributes:
        name: Its name in the plant.
        source: Its table in the plant file.
        type: ``can``, ``profibus``, or the type of a plug-in.
        bitrate: In bit/s, if the file gives it.
        options: What the link gets when it opens the bus.
        trace_channel: The channel that stands for this bus in a trace.
        misplaced: One error for each key of a device that stands in this table.
    """

    type: str
    bitrate: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    trace_channel: str | None = None
    misplaced: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False)
class PlantDevice(_Entry):
    """A ``[device.NAME]`` table. The keys that protocols add, such as ``node_id``, are attributes too.

    Attributes:
        name: Its name in the plant.
        source: Its table in the plant file.
        model: None for a device that has a description file, and for a URL that names no model.
        scheme: The protocol that reaches it, or None if it has no complete address. A device behind a PLC
            still counts as ``dp``.
        limits: The highest set values that may be written, by field name.
        options: ``timeout``, ``retries`` and ``gap``, where the table gives them.
        write_block: The reason why the device may only be read and switched off, or None.
        writable: Whether the bridge may write to it at all.
        writable_names: The names that ``writable`` lists, as they are written. Empty for ``writable = true``.
        values: The names that ``values`` lists, as they are written.
        bus, url, system_link, description, serial_number: The plant keys of these names.
        watchdog, poll, modbus_address: The plant keys of these names.
    """

    model: Model | None = None
    scheme: str | None = None
    bus: str | None = None
    url: str | None = None
    limits: Mapping[str, float] = field(default_factory=dict)
    system_link: tuple[int, int] | None = None
    description: str = ""
    serial_number: str | None = None
    writable: bool = False
    watchdog: float | None = None
    poll: float = DEFAULT_POLL
    options: Mapping[str, Any] = field(default_factory=dict)
    write_block: str | None = None
    writable_names: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    modbus_address: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        implied = [scheme for key, scheme in self._added.addresses if self.keys[key] is not None]
        if self.url is not None:
            object.__setattr__(self, "scheme", self.url.partition("://")[0].lower())
        elif implied and self.scheme not in implied:
            object.__setattr__(self, "scheme", implied[0])

    @cached_property
    def description_file(self) -> Path | None:
        """The file that describes it in place of a model, such as an EDS."""
        return next(filter(None, map(self.keys.get, self._added.files)), None)


def without_address(device: PlantDevice, **changes: Any) -> PlantDevice:
    """A copy of an entry that has no address on its bus, and has no scheme unless ``changes`` or a URL give one."""
    cleared: dict[str, Any] = {device._attributes[key]: None for key, _ in device._added.addresses}
    cleared["scheme"] = None
    return replace(device, **cleared | changes)


@dataclass(frozen=True, eq=False)
class PlantFile:
    """Buses with their devices, by name and in the file's order."""

    path: Path
    buses: Mapping[str, Bus]
    devices: Mapping[str, PlantDevice]

    def device(self, name: str) -> PlantDevice:
        """Look up a device.

        Args:
            name: Its name in the plant.

        Returns:
            What the plant file says about it.

        Raises:
            InputError: There is no such device.
        """
        if name not in self.devices:
            hint = (
                did_you_mean(name, self.devices)
                or f" It has: {', '.join(list(self.devices)[:20]) or 'none'}."
            )
            raise InputError(f"there is no device {name!r}.{hint}", self.path)
        return self.devices[name]

    def devices_on(self, bus: Bus) -> list[PlantDevice]:
        """List the devices of one bus.

        Args:
            bus: One of ``buses``.

        Returns:
            Its devices, in the file's order.
        """
        return list(self._by_bus.get(bus.name, ()))

    @cached_property
    def _by_bus(self) -> dict[str | None, list[PlantDevice]]:
        groups: dict[str | None, list[PlantDevice]] = {}
        for device in self.devices.values():
            groups.setdefault(device.bus, []).append(device)
        return groups


PlantT = TypeVar("PlantT", bound=PlantFile)

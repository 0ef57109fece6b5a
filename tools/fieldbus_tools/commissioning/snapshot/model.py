"""What a snapshot holds, and which fields of a device belong to which of its sections."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from fieldbus import Device
from fieldbus.errors import InputError
from fieldbus.objects.field import NODE_DEFAULT, Field, Value
from fieldbus.objects.model import DeviceObject
from fieldbus.tomlfile import Table

#: Sections that stand once.
SINGLE = ("settings", "communication", "function")
#: Sections such as ``bank.3``, of which a device shows only the one that is selected.
PAGED = ("bank", "step", "profile")
#: A COB-ID that follows from the node ID, and so suits a replacement with any node ID.
DEFAULT_ID = "default"

_FIRST_APPLICATION_INDEX = 0x2000

Section = dict[str, Value]


@dataclass
class DeviceSnapshot:
    """One device's settings by section. ``remarks`` say what could not be read."""

    name: str
    model: str
    series: str
    nominal: dict[str, float]
    serial_number: str = ""
    firmware: str = ""
    node_id: int | None = None
    sections: dict[str, Section] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    remarks: list[str] = dataclasses.field(default_factory=list)
    source: Table | None = None
    #: The values that the device reported outside the range in which they can be written.
    out_of_range: list[str] = dataclasses.field(default_factory=list)

    def error(self, section: str, name: str, message: str) -> InputError:
        """An error on the line of one of its values."""
        if self.source is None:
            return InputError(message)
        table = self.source
        for part in filter(None, section.split(".")):
            table = table.table(part)
        return InputError(message, table.file.path, table.line(name))


def place_of(section: str, name: str) -> str:
    """Such as ``voltage_set`` or ``bank.3.voltage_set``."""
    return name if section in ("", "settings") else f"{section}.{name}"


def listed(names: Collection[str]) -> str:
    """A few names, and how many more there are."""
    shown = list(names)[:6]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if len(names) > len(shown) else "")


def kind_of(section: str) -> str:
    return section.partition(".")[0]


def number_of(section: str) -> int:
    return int(section.partition(".")[2])


def in_order(sections: Iterable[str]) -> list[str]:
    kinds = (*SINGLE, *PAGED)
    return sorted(sections, key=lambda key: (kinds.index(kind_of(key)), int(key.partition(".")[2] or 0)))


def follows_node_id(field: Field) -> bool:
    return NODE_DEFAULT.fullmatch(str(field.default)) is not None


def node_id_of(device: Device) -> int | None:
    node_id: int | None = getattr(device.link, "node_id", None)
    return node_id


def _kinds(item: DeviceObject) -> tuple[str, ...]:
    if item.subindex is not None and item.number < _FIRST_APPLICATION_INDEX:
        return ("communication",)
    # A profile's objects show the present settings, which need not be those of any stored profile.
    return ("settings", "profile") if item.scope == "profile" else (item.scope or "settings",)


def setting_names(device: Device, kind: str) -> list[str]:
    """The series' settings of one kind of section. States, such as the output, are never among them."""
    return [
        field.also if field.also and device.can_read(field.also) else field.name
        for item in device.model.objects
        if kind in _kinds(item)
        for field in item.fields
        if field.readable and field.writable and not field.volatile
    ]

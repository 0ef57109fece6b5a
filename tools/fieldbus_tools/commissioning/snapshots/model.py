"""What a snapshot holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fieldbus import Device
from fieldbus.device.settings import Section, kind_of, number_of
from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.objects.field import NODE_DEFAULT, Field
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from eds_dbc.dictionary.model import Dictionary

#: A COB-ID that follows from the node ID, and so suits a replacement with any node ID.
DEFAULT_ID = "default"
#: The sections of a CANopen node that is saved entry by entry: its settings, and all else that it has shown.
ENTRIES, OBSERVED = "entries", "observed"


@dataclass
class DeviceSnapshot:
    """One device's settings.

    Attributes:
        name: Its name in the plant, or its URL.
        model: Its model's name.
        series: Its series.
        nominal: Its ratings, such as ``{"voltage": 80.0}``.
        serial_number: Empty where the link cannot read it.
        firmware: Empty where the link cannot read it.
        node_id: Its CANopen node ID, or None on other links.
        sections: The values in SI units, by section and name. ``settings`` is the section of the plain settings.
            Another vendor's CANopen node, and any node in a DCF, has its settings in ``entries`` and all its other
            values in ``observed``.
        units: The unit of each name. Empty in a snapshot that was read from a file.
        remarks: What could not be read.
        out_of_range: The values that the device reported outside the range in which they can be written.
    """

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
    out_of_range: list[str] = dataclasses.field(default_factory=list)
    _source: Table | None = dataclasses.field(default=None, repr=False, compare=False)
    _dcf: Dictionary | None = dataclasses.field(default=None, repr=False, compare=False)
    _data: dict[tuple[int, int], bytes] = dataclasses.field(default_factory=dict, repr=False, compare=False)


def is_dcf(path: StrPath | None) -> bool:
    return path is not None and Path(path).suffix.lower() == ".dcf"


def holds_entries(snapshot: DeviceSnapshot) -> bool:
    """Whether it holds a CANopen node entry by entry."""
    return not snapshot.sections.keys().isdisjoint((ENTRIES, OBSERVED))


def error_at(snapshot: DeviceSnapshot, section: str, name: str, message: str) -> InputError:
    """An error on the line of one of a snapshot's values."""
    if (table := snapshot._source) is None:
        return InputError(message)
    for part in filter(None, section.split(".")):
        table = table.table(part)
    return InputError(message, table.file.path, table.line(name))


def place_of(section: str, name: str) -> str:
    """Such as ``voltage_set`` or ``bank.3.voltage_set``."""
    return name if section in ("", "settings", ENTRIES) else f"{section}.{name}"


def listed(names: Collection[str]) -> str:
    """A few names, and how many more there are."""
    shown = list(names)[:6]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if len(names) > len(shown) else "")


def in_order(sections: Iterable[str]) -> list[str]:
    """The plain settings, the other sections that stand once, and then the numbered ones."""
    return sorted(sections, key=lambda key: ("." in key, key != "settings", kind_of(key), number_of(key)))


def follows_node_id(field: Field) -> bool:
    return NODE_DEFAULT.fullmatch(str(field.default)) is not None


def node_id_of(device: Device) -> int | None:
    return getattr(device.link, "node_id", None)

"""Another vendor's dictionary as a model, so that ``Device`` reads its entries by name."""

from __future__ import annotations

import re
from functools import cached_property

from canopen_node.description import FileDescription
from eds_dbc.dictionary.entry_names import snake_case
from eds_dbc.dictionary.model import Entry, address
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Nominal
from fieldbus.objects.model import DeviceObject, ObjectList

# A foreign entry of such a name can be asked for, but does not stand in for the common value.
_NOT_COMMON = ("output", "remote", "regulation", "alarm_active", "level_mode")
_ADDRESS = re.compile(r"(?:0x)?([0-9a-f]{4})h?(?:\s*(?:sub|[:.])\s*(?:0x)?([0-9a-f]{1,2}))?")


class _ForeignList(ObjectList):
    """Also finds an entry by its name as the file spells it, and by its address, such as ``1018sub1``."""

    def __contains__(self, name: str) -> bool:
        return name not in _NOT_COMMON and super().__contains__(name)

    @cached_property
    def _known(self) -> set[str]:
        return set(self.names)

    def places(self, name: str) -> list[tuple[DeviceObject, Field]]:
        match = _ADDRESS.fullmatch(name.lower())
        if match and (item := self.at(int(match[1], 16), int(match[2] or "0", 16))):
            return [(item, item.fields[0])]
        return super().places(snake_case(name) if snake_case(name) in self._known else name)


def _item(entry: Entry, name: str) -> DeviceObject:
    kind = "string" if entry.type.size is None else "uint" if entry.type.is_integer else "float"
    length = entry.type.size or 2**16
    field = Field(
        name,
        kind,
        entry.name,
        size=length,
        byte_order="little",
        unit=entry.unit,
        minimum=-float("inf"),
        readable=entry.readable,
        writable=entry.writable,
    )
    access = "rw" if entry.readable and entry.writable else "ro" if entry.readable else "wo"
    place = address(entry.index, entry.subindex)
    return DeviceObject(entry.index, entry.subindex, place, access, length, (field,), pdo=entry.mappable)


def foreign_model(description: FileDescription) -> Model:
    """The model of the node that a file describes. It has no ratings."""
    dictionary = description.dictionary
    name = dictionary.device.product_name or "CANopen node"
    items = tuple(
        _item(entry, description.names[entry.index, entry.subindex]) for entry in dictionary.entries()
    )
    objects = _ForeignList(name, "canopen", "node", dictionary.device.vendor_name, items, links=("canopen",))
    return Model(name, Nominal(), objects)

"""What a node's entries mean: from one of our object lists, or from anyone's EDS."""

from __future__ import annotations

import abc
from collections.abc import Collection, Mapping
from functools import cached_property

from canopen_node.codec import Emergency
from eds_dbc.dictionary.codes import emergency_meaning
from eds_dbc.dictionary.entry_names import Place, entry_names
from eds_dbc.dictionary.model import Dictionary, address
from eds_dbc.dictionary.pdo import Pdo, read_pdos
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject, ObjectList

GENERIC_ERROR = 0x1000
ERROR_WORD = "alarms"


class Description(abc.ABC):
    """The names, sizes and scales of one kind of node."""

    @property
    @abc.abstractmethod
    def indices(self) -> Collection[int]:
        """Every index that it has."""

    @abc.abstractmethod
    def default(self, place: Place, node_id: int) -> int | None:
        """The raw number that an entry starts with."""

    @abc.abstractmethod
    def name(self, place: Place) -> str | None:
        """An entry's name, or None if there is no such entry."""

    @abc.abstractmethod
    def size(self, place: Place) -> int | None:
        """An entry's length in bytes, where that is fixed."""

    @abc.abstractmethod
    def values(self, place: Place, data: bytes) -> dict[str, Value]:
        """What the data of an entry that exists says. It has the entry's size."""

    def item(self, place: Place) -> DeviceObject | None:
        """The entry in an object list, if the description is one."""
        return None

    def error_word(self, emergency: Emergency) -> tuple[list[str], dict[str, Value]]:
        """The manufacturer's part of an emergency, in words and as values."""
        return [f"data {emergency.data.hex(' ').upper()}"] if any(emergency.data) else [], {}

    def label(self, place: Place) -> str:
        """Such as ``2202h sub 1 (voltage_set)``."""
        name = self.name(place)
        return f"{address(*place)} ({name})" if name else address(*place)

    def emergency(self, emergency: Emergency) -> tuple[str, dict[str, Value]]:
        """An emergency in words, and its values."""
        words, values = self.error_word(emergency)
        text = f"{emergency.code:04X}h {emergency_meaning(emergency.code)}"
        codes = {"error_code": emergency.code, "error_register": emergency.register}
        return f"{text}: {'; '.join(words)}" if words else text, {**codes, **values}

    def pdos(self, node_id: int, changed: Mapping[Place, int] | None = None) -> list[Pdo]:
        """The PDOs of the node with this ID, after some of their parameters have changed."""

        def number_at(index: int, subindex: int) -> int | None:
            place = (index, subindex)
            return changed[place] if changed and place in changed else self.default(place, node_id)

        return read_pdos([*self.indices, *(index for index, _ in changed or ())], node_id, number_at)

    def pdo_values(self, pdo: Pdo, data: bytes) -> dict[str, Value]:
        """The values in a PDO that is long enough for its mapping."""
        word, values = int.from_bytes(data, "little"), dict[str, Value]()
        for slot in pdo.slots:
            place, raw = (slot.index, slot.subindex), word >> slot.start & (1 << slot.bits) - 1
            if slot.is_gap or not slot.bits:
                continue
            size = self.size(place) or (slot.bits + 7) // 8
            if self.name(place) is None or raw >> 8 * size:
                values[f"entry_{slot.index:04x}_{slot.subindex}"] = raw
            else:
                values.update(self.values(place, raw.to_bytes(size, "little")))
        return values


class ListDescription(Description):
    """A node that one of our object lists describes. Values are in SI units."""

    def __init__(self, objects: ObjectList):
        self.objects = objects

    @cached_property
    def indices(self) -> Collection[int]:
        return {item.number for item in self.objects}

    def item(self, place: Place) -> DeviceObject | None:
        return self.objects.at(*place)

    def default(self, place: Place, node_id: int) -> int | None:
        item = self.item(place)
        if item is None or item.is_string or (value := item.fields[0].factory_value(node_id)) is None:
            return None
        return item.fields[0].to_raw(value)

    def name(self, place: Place) -> str | None:
        item = self.item(place)
        return item.name if item else None

    def size(self, place: Place) -> int | None:
        item = self.item(place)
        return None if item is None or item.is_string else item.length

    def values(self, place: Place, data: bytes) -> dict[str, Value]:
        item = self.item(place)
        return item.decode(data[: item.length]) if item else {}

    def error_word(self, emergency: Emergency) -> tuple[list[str], dict[str, Value]]:
        word = next((item for item in self.objects if item.name == ERROR_WORD), None)
        if word is None or emergency.code != GENERIC_ERROR:
            return super().error_word(emergency)
        values = word.decode(emergency.data[: word.length])
        # The first bit only says that another is set.
        return [field.description for field in word.fields[1:] if values[field.name]], values


class FileDescription(Description):
    """A node that an EDS, a DCF or an XDD describes. Values are raw, unless the file gives a factor."""

    def __init__(self, dictionary: Dictionary):
        self.dictionary = dictionary
        self.names = entry_names(dictionary)

    @property
    def indices(self) -> Collection[int]:
        return self.dictionary.objects

    def default(self, place: Place, node_id: int) -> int | None:
        return self.dictionary.number(*place, node_id)

    def name(self, place: Place) -> str | None:
        return self.names.get(place)

    def size(self, place: Place) -> int | None:
        entry = self.dictionary.entry(*place)
        return entry.type.size if entry else None

    def values(self, place: Place, data: bytes) -> dict[str, Value]:
        if (entry := self.dictionary.entry(*place)) is None:
            return {}
        value = entry.type.unpack(data)
        if isinstance(value, bytes):
            value = value.hex(" ").upper()
        elif entry.type.name == "BOOLEAN":
            value = bool(value)
        elif not isinstance(value, str) and (entry.is_scaled or entry.type.name == "REAL32"):
            value = float(f"{entry.scaled(value):.{8 if entry.type.name == 'REAL32' else 15}g}")
        return {self.names[place]: value}


def describe(source: Model | Dictionary | Description | None) -> Description:
    """The description of a model or a file. With None, only what CiA 301 fixes is known."""
    if isinstance(source, Description):
        return source
    if isinstance(source, Model):
        return ListDescription(source.objects)
    return FileDescription(source or Dictionary())

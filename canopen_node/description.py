"""What a node's object list says about its frames: entries, PDOs and emergencies."""

from __future__ import annotations

from collections.abc import Mapping

from canopen_node.codec import Emergency
from eds_dbc.dictionary.codes import emergency_meaning
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.model import address
from eds_dbc.dictionary.pdo import Pdo, read_pdos
from fieldbus.objects.alarm import alarm_object
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject, ObjectList

GENERIC_ERROR = 0x1000


def place_of(item: DeviceObject) -> Place:
    """The index and the sub-index of an entry."""
    return item.number, item.subindex or 0


class Description:
    """An object list, by index and sub-index. With no list, only what CiA 301 fixes is known."""

    def __init__(self, objects: ObjectList | None = None):
        self.objects = objects or ObjectList("CANopen node", "canopen", "node", "", ())
        #: Every index that it has.
        self.indices = {*self.objects.records, *(item.number for item in self.objects)}

    def item(self, place: Place) -> DeviceObject | None:
        """The entry at this place, if there is one."""
        return self.objects.at(*place)

    def default(self, place: Place, node_id: int) -> int | None:
        """The raw number that an entry starts with."""
        item = self.item(place)
        if item is None or item.is_string or (value := item.fields[0].factory_value(node_id)) is None:
            return None
        return item.fields[0].to_raw(value)

    def name(self, place: Place) -> str | None:
        """An entry's name, or None if there is no such entry. An imported object has that of its field."""
        if (item := self.item(place)) is None:
            return None
        return item.fields[0].name if item.name == item.label else item.name

    def size(self, place: Place) -> int | None:
        """An entry's length in bytes, where that is fixed."""
        item = self.item(place)
        return None if item is None or item.is_string else item.length

    def values(self, place: Place, data: bytes) -> dict[str, Value]:
        """The values in an entry's data, which has at least the entry's size."""
        item = self.item(place)
        return item.decode(data[: item.length]) if item else {}

    def label(self, place: Place) -> str:
        """Such as ``2202h sub 1 (voltage_set)``."""
        name = self.name(place)
        return f"{address(*place)} ({name})" if name else address(*place)

    def emergency(self, emergency: Emergency) -> tuple[str, dict[str, Value]]:
        """An emergency in words, and its values."""
        if emergency.code == GENERIC_ERROR and (item := alarm_object(self.objects)):
            values = item.decode(emergency.data[: item.length])
            # The first bit only says that another is set.
            words = [field.description for field in item.fields[1:] if values[field.name]]
        else:
            values, words = {}, [f"data {emergency.data.hex(' ').upper()}"] if any(emergency.data) else []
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
            if self.item(place) is None or raw >> 8 * size:
                values[f"entry_{slot.index:04x}_{slot.subindex}"] = raw
            else:
                values.update(self.values(place, raw.to_bytes(size, "little")))
        return values

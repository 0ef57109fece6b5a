"""Where the fields of a frame lie, by the object lists."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from canopen_node.description import Description
from eds_dbc.dictionary.pdo import Pdo
from fieldbus.events import Event
from fieldbus.objects.model import DeviceObject
from fieldbus_tools.traces.remarks import WATCHED
from fieldbus_tools.traces.templates import Scale

ALL_BITS = 2**64 - 1


@dataclass
class Layout:
    """The plain numbers of a frame, by device and name, and the bits that all else depends on.

    ``constant`` counts in the frame's little-endian word.
    """

    constant: int = ALL_BITS
    scales: dict[tuple[str, str], Scale] = field(default_factory=dict)

    def add_object(self, device: str, item: DeviceObject, start: int) -> None:
        """Add an object whose data begins at bit ``start``."""
        for each in item.fields:
            place, names = start + 8 * each.byte, {each.key, each.also or each.key}
            is_plain = (
                each.type in ("percent", "uint", "int", "bool") and each.when is None and not names & WATCHED
            )
            is_plain = is_plain and not (each.digits or each.offset)
            if is_plain and not item.masked and each.bits <= 32 and place + 8 * each.size <= 64:
                is_big = each.byte_order == "big"
                shift = each.bit + (64 - place - 8 * each.size if is_big else place)
                span, counts = (each.span, each.counts) if each.type == "percent" or each.unit else (1, 1)
                scale = Scale(shift, (1 << each.bits) - 1, span, counts, each.signed << each.bits - 1, is_big)
                self.scales |= {(device, name): scale for name in names}
            elif item.is_string:
                self.constant = ALL_BITS
            else:
                bits = int.from_bytes(each.mask.to_bytes(each.size, each.byte_order), "little")
                self.constant |= (bits << place | (bits << start if item.masked else 0)) & ALL_BITS

    def add_pdo(self, device: str, pdo: Pdo, description: Description) -> None:
        """Add a PDO."""
        for slot in pdo.slots:
            place, mask = (slot.index, slot.subindex), (1 << slot.bits) - 1
            is_whole = slot.bits == 8 * (description.size(place) or -1) and slot.start + slot.bits <= 64
            if is_whole and (item := description.item(place)):
                self.add_object(device, item, slot.start)
            elif not slot.is_gap:
                self.constant |= mask << slot.start & ALL_BITS

    def agrees(self, head: bytes, decode: Callable[[bytes], Sequence[Event]]) -> bool:
        """Whether the decoder gives what the scales give, and all else depends on ``constant`` alone."""
        word, rests = int.from_bytes(head, "little") & self.constant, []
        for pattern in (0, ALL_BITS, 0x8FC5_1DB7_932A_E46B):
            probe = (word | pattern & ~self.constant).to_bytes(8, "little")
            rest: list[object] = []
            for event in decode(probe[: len(head)]):
                rest += [event.kind, event.text, *event.values]
                for name, value in event.values.items():
                    if (scale := self.scales.get((event.device, name))) is None:
                        rest.append(value)
                    elif scale.value(probe) != value:
                        return False
            rests.append(rest)
        return rests[0] == rests[1] == rests[2]

"""Where the plain numbers of a frame lie, by the object lists."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from canopen_node.description import Description, FileDescription
from eds_dbc.pdo import Pdo
from fieldbus.events import Event
from fieldbus.objects.model import DeviceObject
from fieldbus_tools.traces.lexicon import Scale

Scales = Mapping[tuple[str, str], Scale]  # by device and name

_ALL = 2**64 - 1


def object_scales(device: str, item: DeviceObject, start: int) -> Iterator[tuple[tuple[str, str], Scale]]:
    """The numbers of an object whose data begins at bit ``start`` of the frame."""
    for field in item.fields:
        if field.type in ("percent", "uint") and not item.masked and field.when is None:
            place = start + 8 * field.byte
            shift = field.bit + (64 - place - 8 * field.size if field.byte_order == "big" else place)
            scaled = field.type == "percent" or field.unit
            scale = Scale(shift, (1 << field.bits) - 1, *((field.span, field.counts) if scaled else (1, 1)))
            if 0 <= shift <= 64 - field.bits and field.bits <= 32:
                yield from (((device, name), scale) for name in (field.key, field.also) if name)


def pdo_scales(device: str, pdo: Pdo, description: Description) -> Iterator[tuple[tuple[str, str], Scale]]:
    """The numbers of a PDO. For another vendor's node, these are its integers that have no factor."""
    for slot in pdo.slots:
        place = (slot.index, slot.subindex)
        if slot.bits != 8 * (description.size(place) or -1) or slot.start + slot.bits > 64:
            continue
        if item := description.item(place):
            yield from object_scales(device, item, slot.start)
        elif isinstance(description, FileDescription) and (entry := description.dictionary.entry(*place)):
            is_signed = entry.type.kind == "signed"
            if (
                entry.type.is_integer
                and entry.type.name != "BOOLEAN"
                and entry.factor == 1
                and slot.bits <= 32
            ):
                scale = Scale(slot.start, (1 << slot.bits) - 1, 1, 1, is_signed << slot.bits - 1)
                yield (device, description.names[place]), scale


def constant_bits(scales: Scales, big_endian: bool) -> int:
    """The bits of a frame's little-endian word that none of the scales reads."""
    used = 0
    for scale in scales.values():
        used |= scale.mask << scale.shift
    return _ALL ^ (int.from_bytes(used.to_bytes(8), "little") if big_endian else used)


def agrees(scales: Scales, big_endian: bool, data: bytes, decode: Callable[[bytes], Sequence[Event]]) -> bool:
    """Whether the decoder gives what the scales give, and nothing else depends on the bits that they read."""
    constant, word = constant_bits(scales, big_endian), int.from_bytes(data, "little")
    rests = []
    for pattern in (0, _ALL, 0x8FC5_1DB7_932A_E46B):
        probe = ((word & constant | pattern & ~constant) & _ALL).to_bytes(8, "little")
        number = int.from_bytes(probe, "big" if big_endian else "little")
        rest: list[object] = []
        for event in decode(probe[: len(data)]):
            rest += [event.kind, event.text, *event.values]
            for name, value in event.values.items():
                if (scale := scales.get((event.device, name))) is None:
                    rest.append(value)
                elif scale.value(number) != value:
                    return False
        rests.append(rest)
    return rests[0] == rests[1] == rests[2]

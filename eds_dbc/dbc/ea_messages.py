"""The DBC messages of EA devices, multiplexed on the object number."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence

from eds_dbc.dbc.field_signals import bit_signal, field_signals
from eds_dbc.dbc.model import Message, Signal
from fieldbus.ea.can.groups import broadcast_groups, common_objects, ea_ids
from fieldbus.ea.codes import error_codes
from fieldbus.ea.messages import ERROR_OBJECT, PART_LENGTH, STRING_MARKERS
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field
from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import Bus, PlantDevice, PlantFile

MULTIPLEXER = "object_number"
LENGTH_ATTRIBUTE = "ObjectLength"
FRAME_ATTRIBUTE = "ObjectDLC"
SIGNAL_ATTRIBUTES = {LENGTH_ATTRIBUTE: 16, FRAME_ATTRIBUTE: 8}

_LENGTH_NOTE = (
    f"Send it with the DLC in the signal's {FRAME_ATTRIBUTE} attribute: any other length is refused."
)
_WRITE = f"Writes an object. {_LENGTH_NOTE}"
_QUERY_OR_REPLY = "With DLC 1, the host's query of an object. Longer, the device's reply or error."
_BROADCAST_WRITE = (
    "Writes an object of every receiver. A value is in percent of each one's own rating where those "
    f"differ. {_LENGTH_NOTE}"
)
_BROADCAST_QUERY = "Asks every receiver for an object. Each answers on its own ID."

_Signals = tuple[Signal, ...]


def models_of(devices: Sequence[PlantDevice]) -> tuple[Model, ...]:
    """The distinct models among some devices."""
    return tuple(dict.fromkeys(device.model for device in devices if device.model))


def ea_messages(plant: PlantFile, bus: Bus, host: str, stems: Mapping[str, str]) -> Iterator[Message]:
    """The messages of a bus's EA devices, and their broadcasts. ``stems`` begin the names of each device's own."""
    # Devices of one model share their signals, so that the writer makes their text only once.
    writes, replies, queries = map(functools.cache, (_write_signals, _reply_signals, _query_signals))
    master = (host,)
    asked: dict[int, list[PlantDevice]] = {}
    for device in plant.devices_on(bus):
        if not device.model or not (ids := ea_ids(device)):
            continue
        stem, node, objects = stems[device.name], (device.name,), device.model.objects
        yield Message(f"{stem}_set", ids.write, 8, writes(objects), master, node, _WRITE)
        if ids.query == ids.reply:
            name = f"{stem}_query_reply"
            yield Message(name, ids.reply, 8, replies(objects), node + master, master + node, _QUERY_OR_REPLY)
        else:
            yield Message(
                f"{stem}_query", ids.query, 1, queries(objects), master, node, "Asks for an object."
            )
            yield Message(
                f"{stem}_reply", ids.reply, 8, replies(objects), node, master, "A reply or an error."
            )
        if ids.broadcast_query is not None:
            asked.setdefault(ids.broadcast_query, []).append(device)
    for kind, groups, length, signals_of, comment in (
        ("set", broadcast_groups(plant, bus), 8, writes, _BROADCAST_WRITE),
        ("query", asked, 1, queries, _BROADCAST_QUERY),
    ):
        for can_id, devices in groups.items():
            signals, names = signals_of(common_objects(models_of(devices))), tuple(d.name for d in devices)
            yield Message(f"broadcast_{can_id:03X}_{kind}", can_id, length, signals, master, names, comment)


def _multiplexer(objects: ObjectList, **more: int) -> Signal:
    names = {item.number: item.name for item in objects} | {number: name for name, number in more.items()}
    return Signal(MULTIPLEXER, 7, 8, big_endian=True, choices=names, is_multiplexer=True)


def _query_signals(objects: ObjectList) -> _Signals:
    return (_multiplexer(objects)._replace(is_multiplexer=False),)


def _write_signals(objects: ObjectList) -> _Signals:
    return (_multiplexer(objects), *_object_signals(objects, write=True))


def _reply_signals(objects: ObjectList) -> _Signals:
    error_code = Signal(
        "error_code",
        15,
        8,
        big_endian=True,
        comment="Why the device refused a frame",
        choices=error_codes(),
        when=(MULTIPLEXER, (ERROR_OBJECT,)),
        attributes={LENGTH_ATTRIBUTE: 1, FRAME_ATTRIBUTE: 2},
    )
    return (_multiplexer(objects, error=ERROR_OBJECT), *_object_signals(objects, write=False), error_code)


def _object_signals(objects: ObjectList, *, write: bool) -> Iterator[Signal]:
    for item in (item for item in objects if (item.writable if write else item.readable)):
        multiplexers = item.multiplexers
        for field in item.fields:
            is_multiplexer = field.name in multiplexers
            if field.writable or is_multiplexer or not write:
                yield from _multiplexed(
                    field, item.number, item.length, write and item.masked, is_multiplexer
                )


@functools.lru_cache(maxsize=2048)  # models of a series share their fields that have no rating
def _multiplexed(field: Field, number: int, length: int, with_mask: bool, is_multiplexer: bool) -> _Signals:
    is_string = field.type in ("string", "bytes")
    signals = (
        list(_string_signals(field)) if is_string else field_signals(field, 1, is_multiplexer=is_multiplexer)
    )
    if with_mask:
        signals.append(_mask_signal(field))
    lengths = {LENGTH_ATTRIBUTE: length, FRAME_ATTRIBUTE: 8 if is_string else 1 + length}
    return tuple(
        signal._replace(when=signal.when or (MULTIPLEXER, (number,)), attributes=lengths)
        for signal in signals
    )


def _mask_signal(field: Field) -> Signal:
    return bit_signal(field, 1 - field.byte, field.bit, field.bits)._replace(
        name=f"{field.name}_mask",
        comment=f"The frame changes {field.name} only if this is {field.mask >> field.bit}",
        choices={0: "keep", field.mask >> field.bit: "change"},
    )


def _string_signals(field: Field) -> Iterator[Signal]:
    parts = {marker: f"part {number}" for number, marker in enumerate(STRING_MARKERS, 1)}
    comment = f"{field.description}: ASCII, {PART_LENGTH} characters a part, up to a NUL"
    yield Signal(f"{field.name}_part", 15, 8, big_endian=True, comment=comment, choices=parts)
    for number in range(1, PART_LENGTH + 1):
        yield Signal(f"{field.name}_char{number}", 15 + 8 * number, 8, big_endian=True)

"""The DBC messages of EA devices, multiplexed on the object number."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

from eds_dbc.dbc.field_signals import bit_signal, field_signals
from eds_dbc.dbc.model import Message, Signal
from fieldbus.ea.can.codec import CanIds
from fieldbus.ea.can.groups import common_objects
from fieldbus.ea.codes import error_codes
from fieldbus.ea.messages import ERROR_OBJECT, PART_LENGTH, STRING_MARKERS
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject, ObjectList
from fieldbus.plant.model import PlantDevice

MULTIPLEXER = "object_number"
LENGTH_ATTRIBUTE = "ObjectLength"
FRAME_ATTRIBUTE = "ObjectDLC"
SIGNAL_ATTRIBUTES = {LENGTH_ATTRIBUTE: 16, FRAME_ATTRIBUTE: 8}

_LENGTH_NOTE = (
    f"Send it with the DLC in the signal's {FRAME_ATTRIBUTE} attribute: any other length is refused."
)

_Signals = tuple[Signal, ...]


def models_of(devices: Sequence[PlantDevice]) -> tuple[Model, ...]:
    """The distinct models among some devices."""
    return tuple(dict.fromkeys(device.model for device in devices if device.model))


class EaMessages:
    """Makes the messages of one bus. Devices of one model share their signals."""

    def __init__(self, host: str):
        self._host = (host,)
        self._signals: dict[tuple[ObjectList, object], _Signals] = {}

    def of_device(self, name: str, objects: ObjectList, ids: CanIds) -> Iterator[Message]:
        """A device's own messages: two in the old ID system, three in the new."""
        host, device = self._host, (name,)
        writes, replies = self._shared(objects, _write_signals), self._shared(objects, _reply_signals)
        yield Message(f"{name}_set", ids.write, 8, writes, host, device, f"Writes an object. {_LENGTH_NOTE}")
        if ids.query == ids.reply:
            comment = "With DLC 1, the host's query of an object. Longer, the device's reply or error."
            yield Message(f"{name}_query_reply", ids.reply, 8, replies, device + host, host + device, comment)
        else:
            queries = self._shared(objects, _query_signals)
            yield Message(f"{name}_query", ids.query, 1, queries, host, device, "Asks for an object.")
            yield Message(f"{name}_reply", ids.reply, 8, replies, device, host, "A reply or an error.")

    def broadcast(self, can_id: int, devices: Sequence[PlantDevice]) -> Message:
        """The message that writes to all these devices."""
        signals = self._shared(common_objects(models_of(devices)), _write_signals)
        comment = (
            "Writes an object of every receiver. A value is in percent of each one's own rating where those "
            f"differ. {_LENGTH_NOTE}"
        )
        names = tuple(device.name for device in devices)
        return Message(f"broadcast_{can_id:03X}_set", can_id, 8, signals, self._host, names, comment)

    def broadcast_query(self, can_id: int, devices: Sequence[PlantDevice]) -> Message:
        """The old system's message that asks all these devices."""
        signals = self._shared(common_objects(models_of(devices)), _query_signals)
        comment = "Asks every receiver for an object. Each answers on its own ID."
        names = tuple(device.name for device in devices)
        return Message(f"broadcast_{can_id:03X}_query", can_id, 1, signals, self._host, names, comment)

    def _shared(self, objects: ObjectList, make: Callable[[ObjectList], Iterator[Signal]]) -> _Signals:
        if (objects, make) not in self._signals:
            self._signals[objects, make] = tuple(make(objects))
        return self._signals[objects, make]


def _multiplexer(objects: ObjectList, **more: int) -> Signal:
    names = {item.number: item.name for item in objects} | {number: name for name, number in more.items()}
    return Signal(MULTIPLEXER, 7, 8, big_endian=True, choices=names, is_multiplexer=True)


def _query_signals(objects: ObjectList) -> Iterator[Signal]:
    yield _multiplexer(objects)._replace(is_multiplexer=False)


def _write_signals(objects: ObjectList) -> Iterator[Signal]:
    yield _multiplexer(objects)
    for item in objects:
        if item.writable:
            yield from _object_signals(item, write=True)


def _reply_signals(objects: ObjectList) -> Iterator[Signal]:
    yield _multiplexer(objects, error=ERROR_OBJECT)
    for item in objects:
        if item.readable:
            yield from _object_signals(item, write=False)
    yield Signal(
        "error_code",
        15,
        8,
        big_endian=True,
        comment="Why the device refused a frame",
        choices=error_codes(),
        when=(MULTIPLEXER, (ERROR_OBJECT,)),
        attributes={LENGTH_ATTRIBUTE: 1, FRAME_ATTRIBUTE: 2},
    )


def _object_signals(item: DeviceObject, *, write: bool) -> Iterator[Signal]:
    for field in item.fields:
        is_multiplexer = field.name in item.multiplexers
        if field.writable or is_multiplexer or not write:
            yield from _multiplexed(field, item.number, item.length, write and item.masked, is_multiplexer)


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

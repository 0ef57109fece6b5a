"""The frames of all EA devices on one CAN bus."""

from __future__ import annotations

from collections.abc import Sequence

from fieldbus.ea.can.codec import CanDecoder, CanIds, decode_frame
from fieldbus.ea.can.groups import ea_ids
from fieldbus.ea.messages import ACTUAL_VALUES, is_part
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model
from fieldbus.objects.model import ObjectList
from fieldbus.plant.decoders import FrameDecoder, Remark
from fieldbus.plant.frame_shapes import ALL_BITS, Conversation, Frame, Layout, Shape, SplitValue
from fieldbus.plant.model import Bus, PlantFile

_OBJECT_NUMBER = 0xFF


class _Device:
    def __init__(self, name: str, objects: ObjectList, ids: CanIds):
        self.name, self.objects, self.ids = name, objects, ids
        self.decoder, replies = self.new_decoder(), self.new_decoder()
        self.conversation = Conversation(lambda *frame: [replies.decode(*frame)])
        self.strings = {item.number: _ReplyString(self, item.number) for item in objects if item.is_string}

    def new_decoder(self) -> CanDecoder:
        return CanDecoder(self.name, self.objects, self.ids)


class _String(SplitValue):
    def __init__(self, decoders: Sequence[CanDecoder], number: int):
        super().__init__(lambda *frame: [decoder.decode(*frame) for decoder in decoders])
        self._decoders, self._number = decoders, number

    def is_padding(self, data: bytes) -> bool:
        return not any(data[2:])

    def abandon(self) -> None:
        for decoder in self._decoders:
            decoder.forget_write(self._number)


class _ReplyString(_String):
    def __init__(self, device: _Device, number: int):
        super().__init__([device.new_decoder()], number)

    def takes(self, data: bytes) -> bool:
        return is_part(data[1:])

    def abandon(self) -> None:
        self.restart((self._decoders[0].ids.query, bytes([self._number])))


class EaFrameDecoder(FrameDecoder):
    """A broadcast gives one event for each device, in its own units."""

    ids: dict[int, list[_Device]]

    def __init__(self, plant: PlantFile, bus: Bus):
        self.ids = {}
        self._written: dict[tuple[int, int], _String] = {}
        for entry in plant.devices_on(bus):
            if (ids := ea_ids(entry)) and entry.model:
                device = _Device(entry.name, entry.model.objects, ids)
                for can_id in ids.all():
                    self.ids.setdefault(can_id, []).append(device)

    def decode(self, can_id: int, data: bytes) -> list[Event]:
        return [device.decoder.decode(can_id, data) for device in self.ids[can_id]]

    def head_mask(self, can_id: int) -> int:
        return _OBJECT_NUMBER

    def shape(self, can_id: int, head: bytes) -> Shape:
        devices = self.ids[can_id]

        def alone(data: bytes) -> list[Event]:
            return [device.new_decoder().decode(can_id, data) for device in devices]

        ids, conversation = devices[0].ids, devices[0].conversation
        if (message := decode_frame(ids, can_id, head)) is None:
            return Shape(alone)
        number, is_write = message.number, message.kind == "write"
        if message.kind == "query":
            asked = devices if can_id == ids.broadcast_query else devices[:1]
            strings = tuple(device.strings[number] for device in devices if number in device.strings)
            return Shape(alone, opens=tuple(device.conversation for device in asked), restarts=strings)
        if is_write and any(number in device.strings for device in devices):
            string = _String([device.decoder for device in devices], number)
            return Shape(split=self._written.setdefault((can_id, number), string))
        if number in devices[0].strings:
            return Shape(follows=conversation, conversation=conversation, split=devices[0].strings[number])
        if not is_write and len(head) == 6 and number != ACTUAL_VALUES:  # may be actual values with no number
            return Shape(conversation=conversation)
        items = [(device.name, item) for device in devices if (item := device.objects.at(number))]
        layout = Layout(_OBJECT_NUMBER if items else ALL_BITS)
        for name, item in items:
            if item.fits(message.data):
                layout.add_object(name, item, 8)
        return Shape(alone, layout, follows=None if is_write else conversation)

    @classmethod
    def explain(cls, frames: Sequence[Frame], model: Model, remark: Remark) -> list[Event] | None:
        if model.series_list.protocol != "ea":
            return None
        # An even ID takes writes in both ID systems, except for base + 2. The old system is the more likely one.
        remark(
            "Without a plant file, the old CAN ID system is assumed: even IDs are writes, and odd IDs are "
            "queries and replies."
        )
        decoders = {
            pair: CanDecoder(model.name, model.objects, CanIds(pair, pair + 1, pair + 1))
            for pair in {can_id & ~1 for can_id, _ in frames}
        }
        return [decoders[can_id & ~1].decode(can_id, data) for can_id, data in frames]

"""Sorts the frames of a bus by their ID, length and first bytes into those that stand alone and the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from canopen_node import codec
from canopen_node.decoder import CanopenDecoder, Route
from fieldbus import Plant
from fieldbus.ea.can.codec import CanDecoder, CanIds, decode_frame
from fieldbus.ea.can.groups import ea_ids
from fieldbus.ea.messages import ACTUAL_VALUES
from fieldbus.events import Event
from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import Bus
from fieldbus_tools.traces.fast.conversation import UNMARKED, Conversation
from fieldbus_tools.traces.fast.scales import ALL_BITS, Layout
from fieldbus_tools.traces.frames import MAX_STANDARD_ID, Column

NOT_OURS = MAX_STANDARD_ID + 1  # stands for the ID of an extended, remote, error or FD frame

_OBJECT_NUMBER, _SDO_HEAD = 0xFF, 0xFFFFFFFF
_HEAD_BITS = {"SDO request": _SDO_HEAD, "SDO reply": _SDO_HEAD, "heartbeat": 0xFF}


@dataclass(frozen=True, slots=True)
class Shape:
    """Frames with one ID, length and head.

    With ``alone``, that function decodes them in any order, and ``layout`` reads their numbers. Without it
    they go through ``conversation`` in order, or through the bus's decoder if they belong to none.
    """

    can_id: int
    length: int
    alone: Callable[[bytes], Sequence[Event]] | None = None
    layout: Layout = field(default_factory=Layout)
    mark: int = UNMARKED
    conversation: Conversation | None = None
    parts: Conversation | None = None  # takes the frame instead, if it is part of a string
    restarts: tuple[Conversation, ...] = ()
    teaches: bool = False
    starts_blocks: bool = False


class _EaDevice:
    def __init__(self, name: str, objects: ObjectList, ids: CanIds, number: int):
        self.name, self.objects, self.ids = name, objects, ids
        self.writes = CanDecoder(name, objects, ids)
        self.conversation = self._converse(number)
        self.strings = {item.number: self._converse(UNMARKED) for item in objects if item.is_string}

    def _converse(self, number: int) -> Conversation:
        decoder = CanDecoder(self.name, self.objects, self.ids)
        return Conversation(number, lambda can_id, data: [decoder.decode(can_id, data)])

    def alone(self, can_id: int, data: bytes) -> Event:
        return CanDecoder(self.name, self.objects, self.ids).decode(can_id, data)


class Shapes:
    """The shapes of one bus, and the single-frame decoders behind them."""

    def __init__(self, plant: Plant, bus: Bus):
        self._plant, self._bus = plant, bus
        self.canopen = CanopenDecoder.for_bus(plant, bus)
        self._usual_routes = self.canopen.routes
        self._ea: dict[int, list[_EaDevice]] = {}
        self._talks: dict[str, Conversation] = {}
        self.in_blocks: set[Conversation] = set()  # block data can look like any other SDO frame
        devices = plant.devices_on(bus)
        shared_marks: dict[int, int] = {}
        for number, entry in enumerate(devices, 1):
            if (ids := ea_ids(entry)) and entry.model:
                device = _EaDevice(entry.name, entry.model.objects, ids, number)
                for can_id in ids.all():
                    self._ea.setdefault(can_id, []).append(device)
                if ids.broadcast_query is not None:
                    mark = shared_marks.setdefault(ids.broadcast_query, 2 * (len(devices) + number))
                    device.conversation.shared_opening = mark
                self._talks[entry.name] = device.conversation
            elif entry.node_id is not None:
                self._talks[entry.name] = Conversation(number, self.canopen.decode, is_sdo=True)
        self.conversations = list(self._talks.values())
        self.strings = {
            talk for each in self._ea.values() for device in each for talk in device.strings.values()
        }

    @cached_property
    def _bystander(self) -> CanopenDecoder:
        """Decodes SDOs that stand alone, without disturbing a transfer that ``canopen`` follows."""
        return CanopenDecoder.for_bus(self._plant, self._bus)

    def ids(self) -> set[int]:
        """The IDs that are ours at the moment."""
        return {*self._ea, *self.canopen.routes}

    def remapped(self) -> set[str]:
        """The devices whose PDOs are no longer those of the plant file."""
        usual, now = (
            {(route.device, can_id, route.pdo.slots) for can_id, route in routes.items() if route.pdo}
            for routes in (self._usual_routes, self.canopen.routes)
        )
        return {device for device, _, _ in usual ^ now}

    def head_masks(self) -> Column:
        """By ID, the bits of the data that decide the shape."""
        masks = np.zeros(NOT_OURS + 1, np.uint64)
        for can_id, route in self.canopen.routes.items():
            masks[can_id] = _HEAD_BITS.get(route.service, 0)
        masks[list(self._ea)] = _OBJECT_NUMBER
        return masks

    def decode_write(self, can_id: int, data: bytes) -> list[Event]:
        """A frame that is in no conversation and does not stand alone: part of a string that is written."""
        return [device.writes.decode(can_id, data) for device in self._ea[can_id]]

    def forget_parts(self, can_id: int, number: int, reply: Conversation | None) -> None:
        """Drop what has gathered of an object's string: of a reply, or else of a write on this ID."""
        devices = self._ea[can_id]
        if reply:
            reply.restart((devices[0].ids.query, bytes([number])))
        for device in [] if reply else devices:
            device.writes.forget_write(number)

    def shape(self, can_id: int, head: bytes) -> Shape | None:
        """The shape of frames that begin so, or None if they are not ours. ``head`` has their length."""
        if devices := self._ea.get(can_id):
            return self._ea_shape(devices, can_id, head)
        if (route := self.canopen.routes.get(can_id)) is None:
            return None
        if route.service.startswith("SDO") and len(head) == 8:
            return self._sdo_shape(route, can_id, head)
        if route.service == "heartbeat" and head in (b"\0", b"\x80"):  # a boot-up
            return Shape(can_id, 1, conversation=self._talks[route.device], teaches=True)
        layout = Layout(0 if route.pdo else ALL_BITS)
        if route.pdo:
            layout.add_pdo(route.device, route.pdo, self.canopen.descriptions[route.device])
        return _alone(can_id, head, partial(self.canopen.decode, can_id), layout)

    def _ea_shape(self, devices: list[_EaDevice], can_id: int, head: bytes) -> Shape:
        def decode(data: bytes) -> list[Event]:
            return [device.alone(can_id, data) for device in devices]

        ids, talk = devices[0].ids, devices[0].conversation
        if (message := decode_frame(ids, can_id, head)) is None:
            return Shape(can_id, 0, decode)
        items = [(device.name, item) for device in devices if (item := device.objects.at(message.number))]
        if message.kind == "query":
            mark = talk.shared_opening if can_id == ids.broadcast_query else talk.opening
            strings = tuple(
                device.strings[message.number] for device in devices if message.number in device.strings
            )
            return Shape(can_id, len(head), decode, mark=mark or UNMARKED, restarts=strings)
        is_write = message.kind == "write"
        may_be_bare = not is_write and len(head) == 6 and message.number != ACTUAL_VALUES
        is_string = any(item.is_string for _, item in items)
        if is_string and is_write:
            return Shape(can_id, len(head))
        if is_string:
            parts = devices[0].strings[message.number]
            return Shape(can_id, len(head), mark=talk.ordinary, conversation=talk, parts=parts)
        if may_be_bare:
            return Shape(can_id, len(head), conversation=talk)
        layout = Layout(_OBJECT_NUMBER if items else ALL_BITS)
        for name, item in items:
            if item.fits(message.data):
                layout.add_object(name, item, 8)
        return _alone(can_id, head, decode, layout, UNMARKED if is_write else talk.ordinary)

    def _sdo_shape(self, route: Route, can_id: int, head: bytes) -> Shape:
        talk, from_client = self._talks[route.device], route.service == "SDO request"
        message = codec.decode_sdo_request(head) if from_client else codec.decode_sdo_reply(head)
        starts_blocks = from_client and isinstance(message, codec.Other) and message.is_block
        if starts_blocks or talk in self.in_blocks:
            starts_blocks = starts_blocks and talk not in self.in_blocks
            return Shape(can_id, 8, conversation=talk, teaches=True, starts_blocks=starts_blocks)
        decode = partial(self._bystander.decode, can_id)
        if isinstance(message, codec.UploadRequest | codec.Abort):
            return Shape(can_id, 8, decode, mark=talk.opening)
        if isinstance(message, codec.DownloadReply):
            return Shape(can_id, 8, decode, mark=talk.ordinary, conversation=talk)
        if not isinstance(message, codec.UploadReply | codec.DownloadRequest):
            return Shape(can_id, 8, conversation=talk)
        if (teaches := _configures(message.index)) or message.data is None:
            return Shape(can_id, 8, conversation=talk, teaches=teaches)
        item = self.canopen.descriptions[route.device].item((message.index, message.subindex))
        layout = Layout(_SDO_HEAD if item else ALL_BITS)
        if item:
            layout.add_object(route.device, item, _SDO_HEAD.bit_length())
        return _alone(can_id, head, decode, layout, talk.opening)


def _configures(index: int) -> bool:
    """Whether the CANopen decoder may learn from this index where PDOs, SYNC and EMCY are."""
    watched = (codec.STORE, codec.RESTORE, codec.SYNC_COB_ID[0], codec.EMCY_COB_ID[0])
    return index in watched or 0x1400 <= index < 0x1C00


def _alone(
    can_id: int, head: bytes, decode: Callable[[bytes], Sequence[Event]], layout: Layout, mark: int = UNMARKED
) -> Shape:
    """Where the decoder does more than the layout knows of, each distinct frame is decoded."""
    is_checked = layout == Layout() or layout.agrees(head, decode)
    return Shape(can_id, len(head), decode, layout if is_checked else Layout(), mark)

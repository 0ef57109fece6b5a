"""The frames of all CANopen nodes on one bus, and which of them can be decoded in columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

from canopen_node import codec
from canopen_node.decoder import ROUTING_INDICES, CanopenDecoder, Route
from eds_dbc.dictionary.pdo import Pdo
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model
from fieldbus.plant.decoders import FrameDecoder, Remark
from fieldbus.plant.frame_shapes import ALL_BITS, Conversation, Frame, Layout, Shape
from fieldbus.plant.model import Bus, PlantFile

_SDO_HEAD = 0xFFFFFFFF
_HEAD_MASKS = {"SDO request": _SDO_HEAD, "SDO reply": _SDO_HEAD, "heartbeat": 0xFF}
_MAPPING_INDICES = {codec.STORE, codec.RESTORE, *ROUTING_INDICES}


class CanopenFrameDecoder(FrameDecoder):
    """Decodes the nodes of one bus, and follows the changes that SDOs make to PDOs, SYNC and EMCY."""

    def __init__(self, plant: PlantFile, bus: Bus):
        super().__init__(plant, bus)
        self._decoder = CanopenDecoder.for_bus(plant, bus)
        self.ids = self._planned_routes = self._decoder.routes
        self._sdos = {
            name: Conversation(self.decode, is_transfer=True) for name in self._decoder.descriptions
        }
        self._in_blocks: set[str] = set()  # block data can look like any other SDO frame

    def decode(self, can_id: int, data: bytes) -> list[Event]:
        events = self._decoder.decode(can_id, data)
        self.ids = self._decoder.routes
        return events

    @cached_property
    def _expedited(self) -> CanopenDecoder:
        """Decodes SDOs that stand alone, without disturbing a transfer that the main decoder follows."""
        return CanopenDecoder.for_bus(self.plant, self.bus)

    def remapped(self) -> set[str]:
        planned, now = (
            {(route.device, can_id, route.pdo.slots) for can_id, route in routes.items() if route.pdo}
            for routes in (self._planned_routes, self._decoder.routes)
        )
        return {device for device, _, _ in planned ^ now}

    def head_mask(self, can_id: int) -> int:
        return _HEAD_MASKS.get(self._decoder.routes[can_id].service, 0)

    def shape(self, can_id: int, head: bytes) -> Shape:
        route = self._decoder.routes[can_id]
        if route.service.startswith("SDO") and len(head) == 8:
            return self._sdo_shape(route, can_id, head)
        if route.service == "heartbeat" and head in (b"\0", b"\x80"):  # a boot-up
            return Shape(conversation=self._sdos[route.device], updates_mapping=True)
        layout = self._pdo_layout(route.device, route.pdo) if route.pdo else Layout()
        return Shape(partial(self._decoder.decode, can_id), layout)

    def _pdo_layout(self, device: str, pdo: Pdo) -> Layout:
        layout = Layout(0)
        for slot in pdo.slots:
            item = self._decoder.descriptions[device].item((slot.index, slot.subindex))
            if item and not item.is_string and slot.bits == 8 * item.length and slot.start + slot.bits <= 64:
                layout.add_object(device, item, slot.start)
            elif not slot.is_gap:
                layout.constant |= (1 << slot.bits) - 1 << slot.start & ALL_BITS
        return layout

    def _sdo_shape(self, route: Route, can_id: int, head: bytes) -> Shape:
        sdos, from_client = self._sdos[route.device], route.service == "SDO request"
        message = codec.decode_sdo_request(head) if from_client else codec.decode_sdo_reply(head)
        if route.device in self._in_blocks:
            return Shape(conversation=sdos, updates_mapping=True)
        if from_client and isinstance(message, codec.Other) and message.is_block:
            begin_blocks = partial(self._in_blocks.add, route.device)
            return Shape(conversation=sdos, updates_mapping=True, changes_shapes=begin_blocks)
        alone = partial(self._expedited.decode, can_id)
        if isinstance(message, codec.UploadRequest | codec.Abort):
            return Shape(alone, opens=(sdos,))
        if isinstance(message, codec.DownloadReply):
            return Shape(alone, follows=sdos, conversation=sdos)
        if not isinstance(message, codec.UploadReply | codec.DownloadRequest):
            return Shape(conversation=sdos)
        if message.index in _MAPPING_INDICES or message.data is None:
            return Shape(conversation=sdos, updates_mapping=message.index in _MAPPING_INDICES)
        item = self._decoder.descriptions[route.device].item((message.index, message.subindex))
        layout = Layout(_SDO_HEAD if item else ALL_BITS)
        if item:
            layout.add_object(route.device, item, _SDO_HEAD.bit_length())
        return Shape(alone, layout, opens=(sdos,))

    @classmethod
    def explain(cls, frames: Sequence[Frame], model: Model, remark: Remark) -> list[Event] | None:
        if model.series_list.protocol != "canopen":
            return None
        node = CanopenDecoder({model.name: (frames[0][0] & 0x7F or 1, model)})
        return [event for frame in frames for event in node.decode(*frame)]

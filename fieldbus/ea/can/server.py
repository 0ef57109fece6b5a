"""A virtual EA device's CAN card."""

from __future__ import annotations

from fieldbus.ea.can.codec import CanIds, decode_frame, encode_frames
from fieldbus.ea.can.link import ids_of
from fieldbus.ea.catalogue import id_systems
from fieldbus.ea.messages import PART_LENGTH, Message, StringJoiner, error_message, is_part
from fieldbus.ea.virtual.base import VirtualEa
from fieldbus.errors import NotSupportedError
from fieldbus.links.address import Address
from fieldbus.sim.canbus import BUS_OPTIONS, VirtualCanBus, can_bus, cut_short
from fieldbus.sim.simulation import Simulation, shares_address
from fieldbus.virtual.base import VirtualDevice

_SPLIT_BROKEN_OFF, _WRONG_MARKER, _WRONG_LENGTH = 0x0C, 0x0E, 0x13


def as_ea(device: VirtualDevice) -> VirtualEa:
    if not isinstance(device, VirtualEa):
        raise NotSupportedError(f"the {device.model.series} does not speak EA's protocol.")
    return device


class CanCard:
    """Answers a device's messages as they come on CAN, where strings are split."""

    def __init__(self, device: VirtualEa):
        self.device = device
        self._joiner = StringJoiner()
        self._joining: int | None = None

    def answer(self, message: Message) -> list[bytes]:
        """The data of each frame of the answer."""
        reply = self._answer(message)
        item = self.device.objects.at(message.number)
        return encode_frames(reply, is_string=bool(item and item.is_string)) if reply else []

    def _answer(self, message: Message) -> Message | None:
        item, data = self.device.objects.at(message.number), message.data
        if message.kind == "query":
            return error_message(_WRONG_LENGTH) if data else self.device.answer(message)
        joining, self._joining = self._joining, None
        if joining is not None and joining != message.number:
            self._joiner.forget(joining)
            return error_message(_SPLIT_BROKEN_OFF)
        if item and item.is_string and data:
            if not is_part(data) and (data[0] > 0x7F or (len(data) > PART_LENGTH and 0 not in data)):
                return error_message(_WRONG_MARKER)
            if (whole := self._joiner.add(item.number, item.length, data)) is None:
                self._joining = item.number
                return None
            data = whole
        return self.device.answer(Message("write", message.number, data))


class _Server:
    def __init__(self, simulation: Simulation, bus: VirtualCanBus, device: VirtualEa, ids: CanIds):
        self._simulation, self._bus, self._card, self._ids = simulation, bus, CanCard(device), ids
        for can_id in ids.all() - ({ids.reply} - {ids.query}):
            bus.subscribe(can_id, self._hear)

    def _hear(self, can_id: int, data: bytes) -> None:
        message, device = decode_frame(self._ids, can_id, data), self._card.device
        if message is not None and message.kind in ("query", "write"):
            self._simulation.request(device, lambda: self._obey(message), lambda: device.written_by(message))

    def _obey(self, message: Message) -> None:
        if frames := self._card.answer(message):
            self._simulation.reply(self._card.device, frames, self._send, cut_short)

    def _send(self, data: bytes) -> None:
        self._bus.send(self._ids.reply, data, self._hear)


def serve(simulation: Simulation, device: VirtualDevice, address: Address) -> Address:
    keys = ("rid", "node", "base_id", "broadcast_id")
    address.only(*keys, *BUS_OPTIONS)
    own = {key: address.options[key] for key in keys if key in address.options}
    own = own if "base_id" in own else {"rid": 3, "node": 1} | own
    if ("new" if "base_id" in own else "old") not in id_systems(device.objects):
        advice = "Give rid and node." if "base_id" in own else "Give a base_id."
        raise NotSupportedError(f"the {device.model.series} lacks that CAN ID system. {advice}")
    ids, bus = ids_of(Address(address.scheme, "", own)), can_bus(simulation, address)
    bus.take(ids.write, ids.query, ids.reply, shared=shares_address(address))
    _Server(simulation, bus, as_ea(device), ids)
    simulation.attach(device, bus.port)
    return Address(address.scheme, bus.target, bus.options | own)

"""Every frame of a plant's CAN bus in words, EA's and CANopen's alike."""

from __future__ import annotations

from canopen_node.decoder import CanopenDecoder
from fieldbus import Plant
from fieldbus.ea.can.codec import CanDecoder
from fieldbus.ea.can.groups import ea_ids
from fieldbus.events import Event
from fieldbus.plant.model import Bus


class CanTraffic:
    """Takes 11-bit data frames in their order. A broadcast gives one event for each device, in its own units."""

    def __init__(self, plant: Plant, bus: Bus):
        self.canopen = CanopenDecoder.for_bus(plant, bus)
        self.ea: dict[int, list[CanDecoder]] = {}
        for device in plant.devices_on(bus):
            ids = ea_ids(device)
            if ids and device.model:
                decoder = CanDecoder(device.name, device.model.objects, ids)
                for can_id in ids.all():
                    self.ea.setdefault(can_id, []).append(decoder)

    @property
    def ids(self) -> set[int]:
        """The IDs that mean something now. An SDO may move a PDO's."""
        return {*self.ea, *self.canopen.routes}

    def decode(self, can_id: int, data: bytes) -> list[Event]:
        """What a frame means; nothing if its ID is not the plant's."""
        if can_id in self.ea:
            return [decoder.decode(can_id, data) for decoder in self.ea[can_id]]
        return self.canopen.decode(can_id, data)

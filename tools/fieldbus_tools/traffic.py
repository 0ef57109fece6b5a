"""The decoders and scans of all installed protocols, as the tools use them."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from fieldbus.events import Event
from fieldbus.plant.decoders import FrameDecoder, LineDecoder
from fieldbus.plant.model import Bus, PlantFile
from fieldbus.plant.protocol import Addressing, protocol_of, protocols
from fieldbus.tomlfile import to_toml

if TYPE_CHECKING:
    from fieldbus.plant.scans import CanScan


def line_decoders() -> list[type[LineDecoder]]:
    """The decoders for captures that the installed protocols have, by name."""
    return sorted({kind for each in protocols() if (kind := each.line_decoder())}, key=lambda kind: kind.name)


@functools.cache
def can_scans() -> list[type[CanScan]]:
    """The CAN scans that the installed protocols have, in the order in which they probe."""
    kinds = dict.fromkeys(kind for each in protocols() if (kind := each.can_scan()))
    return sorted(kinds, key=lambda kind: kind.order)


def addressings() -> list[Addressing]:
    """Every way to address a device on a bus."""
    return [addressing for each in protocols() for addressing in each.addressings]


def spelled(key: str, value: object) -> str:
    """The value of a plant's key as TOML, in hex if it is a CAN ID."""
    is_hex = any(key in each.keys and each.hexadecimal for each in addressings())
    return f"0x{value:03X}" if is_hex and type(value) is int and value >= 0 else to_toml(value)


class CanTraffic:
    """Takes 11-bit data frames in their order. An ID that two protocols claim goes to the last one by name."""

    def __init__(self, plant: PlantFile, bus: Bus):
        schemes = sorted({entry.scheme for entry in plant.devices_on(bus) if entry.scheme}, reverse=True)
        kinds = dict.fromkeys(protocol_of(scheme).frame_decoder() for scheme in schemes)
        self.decoders = [kind(plant, bus) for kind in kinds if kind]

    @property
    def ids(self) -> set[int]:
        """The IDs that mean something now. A frame may move them."""
        return {can_id for decoder in self.decoders for can_id in decoder.ids}

    def decoder_of(self, can_id: int) -> FrameDecoder | None:
        """The decoder whose ID this is."""
        for decoder in self.decoders:
            if can_id in decoder.ids:
                return decoder
        return None

    def decode(self, can_id: int, data: bytes) -> list[Event]:
        """What a frame means; nothing if its ID is not the plant's."""
        decoder = self.decoder_of(can_id)
        return decoder.decode(can_id, data) if decoder else []

"""Who speaks on a CAN bus of which nothing is known."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from canopen_node import codec
from canopen_node.decoder import CanopenDecoder
from fieldbus.ea.messages import ACTUAL_VALUES, ERROR_OBJECT, Message, MessageDecoder
from fieldbus.errors import InputError
from fieldbus.objects.catalogue import find_model, find_series, series_names
from fieldbus.objects.field import Value
from fieldbus_tools.traces.frames import MAX_STANDARD_ID, Frames

_MOSTLY = 0.8  # of an ID's frames must fit a protocol
_IDENTITY_OBJECTS = 6  # EA's objects below this hold name and ratings
_MOST_KEPT = 500  # identity frames of one ID
_DEVICE_NAME = 0x1008
_NODE_BASES = (codec.EMCY_BASE, *range(0x180, 0x680, 0x80), codec.HEARTBEAT_BASE)
_MOST_CHANNELS = 64


class Sighting(NamedTuple):
    """A device, with the plant's keys for its address and what it said of itself."""

    name: str
    address: Mapping[str, int | str]
    told: Mapping[str, Value]


@dataclass
class _Channel:
    counts: defaultdict[int, dict[tuple[int, int], int]] = field(default_factory=lambda: defaultdict(dict))
    identity: defaultdict[int, list[bytes]] = field(default_factory=lambda: defaultdict(list))


class Survey:
    """Counts frames by ID, length and first byte, and keeps those that may hold a name or a rating."""

    def __init__(self) -> None:
        self._channels: dict[str, _Channel] = {}
        lists = [each for name in series_names() if (each := find_series(name)) and each.protocol == "ea"]
        self._objects = [item for objects in lists for item in objects]
        self._ea_list = max(lists, key=lambda objects: len(objects.objects))

    def channels(self) -> list[str]:
        """The channels that have frames."""
        return list(self._channels)

    def add(self, frames: Frames) -> None:
        """Take the next frames."""
        frames = frames[(frames.flags == 0) & (frames.length > 0) & (frames.can_id <= MAX_STANDARD_ID)]
        for number, name in enumerate(frames.channels):
            if len(own := frames[frames.channel == number]) and len(self._channels) < _MOST_CHANNELS:
                self._add(self._channels.setdefault(name, _Channel()), own)

    def _add(self, channel: _Channel, frames: Frames) -> None:
        first = frames.data.astype(np.uint8)
        keys, counts = np.unique(
            frames.can_id << 16 | frames.length.astype(np.uint32) << 8 | first, return_counts=True
        )
        for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
            seen, shape = channel.counts[key >> 16], (key >> 8 & 0xFF, key & 0xFF)
            seen[shape] = seen.get(shape, 0) + count
        is_sdo_reply = (frames.can_id >> 7 == codec.SDO_REPLY_BASE >> 7) & (frames.length == 8)
        names_it = (frames.data >> 8).astype(np.uint16) == _DEVICE_NAME
        wanted = is_sdo_reply & (names_it | (first < 0x20)) | (first < _IDENTITY_OBJECTS) & (
            frames.length > 2
        )
        frames = frames[wanted]
        for can_id in np.unique(frames.can_id).tolist():
            kept = channel.identity[can_id]
            if len(kept) < _MOST_KEPT:
                kept += [
                    frame.data for frame in frames[frames.can_id == can_id][: _MOST_KEPT - len(kept)].rows()
                ]

    def devices(self, name: str) -> tuple[list[Sighting], list[int]]:
        """The devices on a channel, and the IDs that carry EA's writes to nobody that we saw."""
        channel = self._channels[name]
        found = [_canopen_node(channel, node) for node in range(1, 128) if _is_canopen_node(channel, node)]
        taken = {base + int(each.address["node_id"]) for each in found for base in _NODE_BASES}
        taken |= {codec.NMT_ID, codec.SYNC_ID}
        for can_id in sorted(channel.counts.keys() - taken):
            rid, node = divmod(can_id // 2, 32)
            is_old = can_id % 2 == 1 and 1 <= node <= 30
            queries = (can_id, rid * 64 + 1) if is_old else (can_id - 1,)
            asked = {
                number for each in queries for length, number in channel.counts.get(each, ()) if length == 1
            }
            if not (is_old or can_id % 4 == 2):
                continue
            told = self._ea_identity(channel.identity[can_id])
            if self._carries_replies(channel.counts[can_id], asked) or _names_a_model(told):
                address = {"rid": rid, "node": node} if is_old else {"base_id": can_id - 2}
                label = f"ea_{rid}_{node}" if is_old else f"ea_{can_id - 2:03x}"
                found.append(Sighting(label, address, told))
                taken |= {can_id - 1, rid * 64} if is_old else {can_id - 1, can_id - 2}
                taken.add(can_id)
        rest = sorted(channel.counts.keys() - taken)
        return found, [can_id for can_id in rest if self._share(channel.counts[can_id], "w") == 1]

    def _share(self, seen: Mapping[tuple[int, int], int], access: str) -> float:
        """How many of these frames hold the data of an EA object that allows this access."""
        fitting = sum(count for shape, count in seen.items() if self._fits(*shape, access))
        return fitting / max(sum(seen.values()), 1)

    def _fits(self, length: int, number: int, access: str) -> bool:
        return length > 1 and any(
            item.number == number and access in item.access and (item.is_string or item.length == length - 1)
            for item in self._objects
        )

    def _carries_replies(self, seen: Mapping[tuple[int, int], int], asked: set[int]) -> bool:
        """Only a reply can hold an object that is never written."""
        data = {shape: count for shape, count in seen.items() if shape[0] > 1 and shape != (2, ERROR_OBJECT)}
        read_only = {number for length, number in data if self._fits(length, number, "r")}
        read_only -= {number for length, number in data if self._fits(length, number, "w")}
        # Anybody's frame may start with a small number, so those objects count only with their query.
        telling = any(number >= ACTUAL_VALUES - 1 or number in asked for number in read_only)
        return telling and self._share(data, "r") >= _MOSTLY

    def _ea_identity(self, frames: list[bytes]) -> dict[str, Value]:
        decoder = MessageDecoder("", self._ea_list)
        told: dict[str, Value] = {}
        for data in frames:
            told.update(decoder.decode(Message("reply", data[0], data[1:])).values)
        return told


def _names_a_model(told: Mapping[str, Value]) -> bool:
    try:
        return find_model(str(told.get("device_type", ""))).series_list.protocol == "ea"
    except InputError:
        return False


def _is_canopen_node(channel: _Channel, node: int) -> bool:
    beats = channel.counts.get(codec.HEARTBEAT_BASE + node, {})
    # EA's queries are one byte too, but their replies are longer and close by.
    next_id = channel.counts.get(codec.HEARTBEAT_BASE + node + 1, {})
    if beats and all(length == 1 for length, _ in (*beats, *next_id)):
        return all(first & 0x7F in tuple(codec.NmtState) for _, first in beats)
    replies = channel.counts.get(codec.SDO_REPLY_BASE + node, {})
    starts = any(first & 0xF1 == 0x41 or first == 0x60 for _, first in replies)
    return starts and all(length == 8 for length, _ in replies)


def _canopen_node(channel: _Channel, node: int) -> Sighting:
    can_id, decoder = codec.SDO_REPLY_BASE + node, CanopenDecoder({"": (node, find_model("VE3PUID"))})
    told: dict[str, Value] = {}
    for data in channel.identity[can_id]:
        for event in decoder.decode(can_id, data):
            if event.kind == "reply" and event.object and event.object.number == _DEVICE_NAME:
                told["device_type"] = next(iter(event.values.values()))
    return Sighting(f"node{node}", {"node_id": node}, told)

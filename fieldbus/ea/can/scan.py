"""Finds EA devices on a CAN bus, or in a trace of one.

A query of one byte is harmless to an EA device on any of its IDs, but a CANopen node may take it for a PDO.
So this scan probes after CANopen's, which leaves out the IDs of its nodes.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Any

from fieldbus.device.results import Identity
from fieldbus.ea.can.codec import CanIds
from fieldbus.ea.can.link import EaCanLink
from fieldbus.ea.messages import (
    ACTUAL_VALUES,
    ERROR_OBJECT,
    NOMINAL_VOLTAGE,
    Message,
    MessageDecoder,
    StringJoiner,
)
from fieldbus.ea.serial.codec import MAX_NODE
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.objects.catalogue import find_model, models_of_protocol
from fieldbus.objects.field import Value
from fieldbus.plant.decoders import reported_ratings
from fieldbus.plant.scans import (
    Answer,
    CanScan,
    FoundDevice,
    PassiveScan,
    SendProbes,
    TracedDevice,
    TraceSample,
    is_double,
)

# Object 2 is read-only, and the byte 02 is no NMT state, so nobody can take it for a heartbeat.
_QUERY = bytes([NOMINAL_VOLTAGE])
_SEGMENT = 64
_BASE_IDS = range(0, 0x800, 4)
_IDENTITY_OBJECTS = 6  # the objects below this hold the name and the ratings
# Objects whose answer is one frame in every series: the ratings, the state and the actual values.
_ONE_FRAME = (2, 3, 4, 70, 71)
_MOSTLY = 0.8  # of an ID's frames in a trace must fit an object


class EaCanScan(CanScan):
    order = 20
    probes = (
        f"{_QUERY.hex()} on every fourth ID from 0x001 to 0x7FD: each EA device's rated voltage",
        f"{_QUERY.hex()} on the other odd IDs of a segment whose broadcast ID is taken",
    )

    def __init__(self, bus: PassiveScan):
        super().__init__(bus)
        # Every series with a CAN card has its type, serial number and ratings in the same objects.
        self._objects = {item.number: item for item in find_model("PSI 9000").series_list if item.number <= 4}
        self._identities: dict[CanIds, dict[str, Value]] = {}
        self._joiners: dict[CanIds, StringJoiner] = {}
        self._probed: set[int] = set()
        # By CAN ID and object number.
        self._asked_by_others: set[tuple[int, int]] = set()
        self._requests: Counter[tuple[int, int]] = Counter()
        self._replies: Counter[tuple[int, int]] = Counter()

    def answering(self) -> list[CanIds]:
        """The devices that have answered a query."""
        with self.bus.lock:
            found = sorted(self._identities, key=lambda ids: ids.write)
        old = {ids.query for ids in found if ids.query == ids.reply}
        # A query to one old-system node and a write to the next look like a new-system exchange.
        return [ids for ids in found if ids.query == ids.reply or ids.query not in old]

    def answers_twice(self, ids: CanIds) -> bool:
        """Whether more answers came from an address than it was asked for."""
        _, queries = _replying_on(ids.reply)
        asked = {number: sum(self._requests[query, number] for query in queries) for number in _ONE_FRAME}
        return any(is_double(count, self._replies[ids.reply, number]) for number, count in asked.items())

    def count_request(self, can_id: int, data: bytes) -> None:
        if len(data) == 1:
            self._requests[can_id, data[0]] += 1

    def hear(self, can_id: int, data: bytes) -> Answer:
        if len(data) < 2:
            self._asked_by_others.update((can_id, number) for number in data)
            return None
        ids, queries = _replying_on(can_id)
        is_for_us = any(self.bus.sent.get(query) == data[:1] for query in queries)
        if is_reply := is_for_us or any((query, data[0]) in self._asked_by_others for query in queries):
            self._note_identity(ids, data)
            self._replies[can_id, data[0]] += 1
        if is_for_us or (self.bus.sent and len(data) == 2 and data[0] == ERROR_OBJECT):
            return "to us"
        return "to others" if is_reply else None

    def _note_identity(self, ids: CanIds, data: bytes) -> None:
        identity = self._identities.setdefault(ids, {})
        if item := self._objects.get(data[0]):
            joiner = self._joiners.setdefault(ids, StringJoiner())
            whole = joiner.add(item.number, item.length, data[1:]) if item.is_string else data[1:]
            if whole and item.fits(whole):
                identity.update(item.decode(whole))

    def probe(self, send: SendProbes) -> None:
        segments = range(0, 0x800, _SEGMENT)
        self._probed = send(map(_broadcast_query_id, segments), _QUERY)
        unasked = [first for first in segments if _broadcast_query_id(first) not in self._probed]
        singles = {can_id for first in unasked for can_id in range(first + 3, first + _SEGMENT - 1, 2)}
        rest = {base + 1 for base in _BASE_IDS} | singles
        self._probed |= send(sorted(rest - self._probed - {ids.query for ids in self.answering()}), _QUERY)

    def ids(self) -> set[int]:
        return {can_id for ids in self.answering() for can_id in ids.all()}

    def devices(self) -> list[FoundDevice]:
        return [self._identify(ids).doubled(self.answers_twice(ids)) for ids in self.answering()]

    def _identify(self, ids: CanIds) -> FoundDevice:
        bus, keys = self.bus, _keys(ids)
        if bus.may_use(ids.query) and ids.query not in bus.spared:
            return bus.search.identify(bus.address_of("ea+can", keys), keys)
        if ids.broadcast_query in self._probed:
            return bus.search.identify(bus.address_of("ea+can", keys), keys, _link_by_broadcast)
        return _overheard(keys, self._identities[ids]) or bus.unasked(keys, "an EA device")

    @staticmethod
    def may_identify(can_id: Any, length: Any, word: Any) -> Any:
        return (word & 0xFF < _IDENTITY_OBJECTS) & (length > 2)

    @classmethod
    def guess(cls, sample: TraceSample, taken: set[int]) -> tuple[list[TracedDevice], dict[int, str]]:
        found = []
        for can_id in sorted(sample.counts.keys() - taken):
            ids, queries = _replying_on(can_id)
            if not queries:
                continue
            shapes = (shape for query in queries for shape in sample.counts.get(query, ()))
            asked = {number for length, number in shapes if length == 1}
            identity = _identity_in(sample.identity[can_id])
            if _carries_replies(sample.counts[can_id], asked) or _names_a_model(identity):
                keys = _keys(ids)
                label = ("ea_{rid}_{node}" if "rid" in keys else "ea_{base_id:03x}").format(**keys)
                found.append(TracedDevice(label, keys, identity))
                taken |= ids.all() - {ids.broadcast_query}
        rest = sorted(sample.counts.keys() - taken)
        doubt = (
            "This ID carries writes in EA's format. It may be a broadcast_id, or belong to a device that "
            "was never queried."
        )
        return found, {can_id: doubt for can_id in rest if _share(sample.counts[can_id], "w") == 1}


def _broadcast_query_id(can_id: int) -> int:
    """The ID on which all of this ID's old-system segment is asked."""
    return can_id - can_id % _SEGMENT + 1


def _replying_on(can_id: int) -> tuple[CanIds, list[int]]:
    """The device that would reply on an ID, and the IDs on which it is asked. With none, no device replies there."""
    rid, node = divmod(can_id // 2, _SEGMENT // 2)
    if can_id % 2 and 1 <= node <= MAX_NODE:
        return CanIds.old(rid, node), [can_id, _broadcast_query_id(can_id)]
    return CanIds.new(can_id - 2), [can_id - 1] if can_id - 2 in _BASE_IDS else []


def _keys(ids: CanIds) -> dict[str, int]:
    """A device's address, as a plant file has it."""
    if ids.query != ids.reply:
        return {"base_id": ids.write}
    return {"rid": ids.write // _SEGMENT, "node": ids.write % _SEGMENT // 2}


def _link_by_broadcast(address: Address) -> EaCanLink:
    """For a device whose own query ID is in another host's use."""
    link = EaCanLink(address)
    link.ids = dataclasses.replace(link.ids, query=_broadcast_query_id(link.ids.query))
    return link


def _overheard(keys: Mapping[str, int], identity: Mapping[str, Value]) -> FoundDevice | None:
    """A device that has reported to another host who it is."""
    try:
        model = find_model(str(identity.get("device_type"))).rated(**reported_ratings(identity))
    except InputError:
        return None
    if model.missing_ratings():
        return None
    serial_number = str(identity["serial_number"]) if "serial_number" in identity else None
    return FoundDevice(keys, model, Identity(model.name, model.series, serial_number))


def _share(seen: Mapping[tuple[int, int], int], access: str) -> float:
    """How many of these frames hold the data of an EA object that allows this access."""
    fitting = sum(count for shape, count in seen.items() if _fits(*shape, access))
    return fitting / max(sum(seen.values()), 1)


def _fits(length: int, number: int, access: str) -> bool:
    return length > 1 and any(
        item.number == number and access in item.access and (item.is_string or item.length == length - 1)
        for model in models_of_protocol("ea")
        for item in model.series_list
    )


def _carries_replies(seen: Mapping[tuple[int, int], int], asked: set[int]) -> bool:
    """Only a reply can hold an object that is never written."""
    data = {shape: count for shape, count in seen.items() if shape[0] > 1 and shape != (2, ERROR_OBJECT)}
    read_only = {number for length, number in data if _fits(length, number, "r")}
    read_only -= {number for length, number in data if _fits(length, number, "w")}
    # Anybody's frame may start with a small number, so those objects count only with their query.
    telling = any(number >= ACTUAL_VALUES - 1 or number in asked for number in read_only)
    return telling and _share(data, "r") >= _MOSTLY


def _identity_in(frames: list[bytes]) -> dict[str, Value]:
    lists = (model.series_list for model in models_of_protocol("ea"))
    decoder = MessageDecoder("", max(lists, key=lambda each: len(each.objects)))
    identity: dict[str, Value] = {}
    for data in frames:
        identity.update(decoder.decode(Message("reply", data[0], data[1:])).values)
    return identity


def _names_a_model(identity: Mapping[str, Value]) -> bool:
    try:
        return find_model(str(identity.get("device_type", ""))).series_list.protocol == "ea"
    except InputError:
        return False

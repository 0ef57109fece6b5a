"""What the frames on a CAN bus say about who is there. No I/O."""

from __future__ import annotations

import contextlib
from collections import Counter

from canopen_node import codec
from fieldbus.ea.can.codec import CanIds
from fieldbus.ea.messages import ERROR_OBJECT, StringJoiner
from fieldbus.ea.serial.codec import MAX_NODE
from fieldbus.objects.catalogue import find_model
from fieldbus.objects.field import Value

SEGMENT = 64
NODE_IDS = range(1, 128)
NEW_BASE_IDS = range(0, 0x800, 4)

# Every series with a CAN card has its type, serial number and ratings in the same objects.
_IDENTITY = {item.number: item for item in find_model("PSI 9000").series_list if item.number <= 4}
# Objects whose answer is one frame in every series: the ratings, the state and the actual values.
_ONE_FRAME = (2, 3, 4, 70, 71)
_UPLOAD_REPLY, _DOWNLOAD_REPLY, _ABORT = 2, 3, 4


def broadcast_query_id(can_id: int) -> int:
    """The ID on which all of this ID's old-system segment is asked."""
    return can_id - can_id % SEGMENT + 1


def ea_keys(ids: CanIds) -> dict[str, int]:
    """A device's address, as a plant file has it."""
    if ids.query != ids.reply:
        return {"base_id": ids.write}
    return {"rid": ids.write // SEGMENT, "node": ids.write % SEGMENT // 2}


def _is_double(requests: int, replies: int) -> bool:
    """One reply too many among several may answer a request from before we listened."""
    return requests > 0 and replies > 1.5 * requests


class Hearing:
    """Takes each frame in its order: ours by ``sent`` and all others by ``hear``."""

    def __init__(self) -> None:
        #: The IDs that others use of their own accord.
        self.heard: set[int] = set()
        self._ea: dict[CanIds, dict[str, Value]] = {}
        self._sdo_servers: set[int] = set()
        self._heartbeats: set[int] = set()
        self._sent: dict[int, bytes] = {}
        self._asked: set[tuple[int, int]] = set()
        self._joiners: dict[CanIds, StringJoiner] = {}
        # By CAN ID, and by EA's object number or None for SDO.
        self._requests: Counter[tuple[int, int | None]] = Counter()
        self._replies: Counter[tuple[int, int | None]] = Counter()

    @property
    def ea_devices(self) -> dict[CanIds, dict[str, Value]]:
        """Those that have answered a query, each with what it has said of itself."""
        old = {ids.query for ids in self._ea if ids.query == ids.reply}
        # A query to one old-system node and a write to the next look like a new-system exchange.
        real = [ids for ids in self._ea if ids.query == ids.reply or ids.query not in old]
        return {ids: self._ea[ids] for ids in sorted(real, key=lambda ids: ids.write)}

    @property
    def canopen_nodes(self) -> list[int]:
        """Those that have sent a heartbeat or an SDO reply."""
        taken = {can_id for ids in self.ea_devices for can_id in ids.all()}
        beating = {node for node in self._heartbeats if codec.HEARTBEAT_BASE + node not in taken}
        return sorted(beating | self._sdo_servers)

    def sent(self, can_id: int, data: bytes) -> None:
        self._sent[can_id] = data
        self._count_request(can_id, data)

    def ea_answers_twice(self, ids: CanIds) -> bool:
        """Whether more answers came from an EA address than it was asked for."""
        queries = {ids.query, broadcast_query_id(ids.query)} if ids.query == ids.reply else {ids.query}
        return any(
            _is_double(
                sum(self._requests[query, number] for query in queries), self._replies[ids.reply, number]
            )
            for number in _ONE_FRAME
        )

    def node_answers_twice(self, node: int) -> bool:
        """Whether more SDO replies came from a CANopen node ID than it was asked for."""
        return _is_double(
            self._requests[codec.SDO_REQUEST_BASE + node, None],
            self._replies[codec.SDO_REPLY_BASE + node, None],
        )

    def _count_request(self, can_id: int, data: bytes) -> None:
        if len(data) in (1, 8):
            self._requests[can_id, data[0] if len(data) == 1 else None] += 1

    def hear(self, can_id: int, data: bytes) -> None:
        if self._sent.get(can_id) == data:  # some adapters echo
            return
        self._count_request(can_id, data)
        is_for_us = bool(self._sent) and len(data) == 2 and data[0] == ERROR_OBJECT
        if len(data) == 1:
            self._asked.add((can_id, data[0]))
            self._note_heartbeat(can_id, data)
        elif data:
            is_for_us |= self._note_reply(can_id, data)
        if not is_for_us:
            self.heard.add(can_id)

    def _note_heartbeat(self, can_id: int, data: bytes) -> None:
        if (node := can_id - codec.HEARTBEAT_BASE) in NODE_IDS:
            with contextlib.suppress(codec.FrameError):
                codec.decode_heartbeat(data)
                self._heartbeats.add(node)

    def _note_reply(self, can_id: int, data: bytes) -> bool:
        """Whether it answers a query of ours."""
        if can_id % 2 and 1 <= can_id % SEGMENT // 2 <= MAX_NODE:
            ids = CanIds.old(can_id // SEGMENT, can_id % SEGMENT // 2)
            queries = [can_id, broadcast_query_id(can_id)]
        else:
            ids, queries = CanIds.new(can_id - 2), [can_id - 1] * (can_id - 2 in NEW_BASE_IDS)
        is_for_us = any(self._sent.get(query) == data[:1] for query in queries)
        if is_for_us or any((query, data[0]) in self._asked for query in queries):
            self._note_identity(ids, data)
            self._replies[can_id, data[0]] += 1
        elif (node := can_id - codec.SDO_REPLY_BASE) in NODE_IDS and self._is_sdo_reply(node, data):
            self._sdo_servers.add(node)
            self._replies[can_id, None] += self._is_first_reply(data)
        return is_for_us

    def _is_sdo_reply(self, node: int, data: bytes) -> bool:
        request = codec.SDO_REQUEST_BASE + node
        was_asked = request in self._sent or request in self.heard
        return was_asked and len(data) == 8 and data[0] >> 5 in (_UPLOAD_REPLY, _DOWNLOAD_REPLY, _ABORT)

    @staticmethod
    def _is_first_reply(data: bytes) -> bool:
        """A segment of a block transfer can begin like a reply, but seldom names an index of a profile."""
        return 0x1000 <= int.from_bytes(data[1:3], "little") < 0xA000 and not data[0] & 0x10

    def _note_identity(self, ids: CanIds, data: bytes) -> None:
        said = self._ea.setdefault(ids, {})
        if item := _IDENTITY.get(data[0]):
            joiner = self._joiners.setdefault(ids, StringJoiner())
            whole = joiner.add(item.number, item.length, data[1:]) if item.is_string else data[1:]
            if whole and item.fits(whole):
                said.update(item.decode(whole))

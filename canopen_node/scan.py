"""Finds CANopen nodes on a bus, or in a trace of one."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from canopen_node import codec
from canopen_node.decoder import CanopenDecoder
from canopen_node.host.identity import PLACES, disagreements, in_words, read_number
from canopen_node.host.link import CanopenLink
from canopen_node.matching import best_files, is_configuration, read_files
from eds_dbc.dictionary.importer import EdsImporter, model_of
from eds_dbc.dictionary.model import Dictionary
from eds_dbc.dictionary.pdo import MAX_PDOS, PDO_KINDS
from fieldbus.device.results import Identity
from fieldbus.errors import DeviceError, LinkError, with_article
from fieldbus.objects.catalogue import models_of_protocol
from fieldbus.objects.field import Value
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

_QUERY = bytes(codec.UploadRequest(*codec.DEVICE_TYPE))
_NODE_IDS = range(1, 128)
_UPLOAD_REPLY, _DOWNLOAD_REPLY, _ABORT = 2, 3, 4
_DEVICE_NAME, _SOFTWARE_VERSION = 0x1008, 0x100A
_LSS_IDS = {0x7E4, 0x7E5}
_FIXED_BASES = (codec.EMCY_BASE, *codec.SERVICE_BASES)
_PDO_BASES = range(0x180, 0x580, 0x80)
_LONGEST_GAP = 8


class CanopenScan(CanScan):
    """Probes before the other protocols. Those then leave out its nodes' IDs, where a probe could act as a PDO."""

    order = 10
    probes = (f"{_QUERY.hex(' ').upper()} on 0x601 to 0x67F: each CANopen node's device type",)
    spares = "The IDs of CANopen nodes are left out. "

    def __init__(self, bus: PassiveScan):
        super().__init__(bus)
        self._sdo_servers: set[int] = set()
        self._heartbeats: set[int] = set()
        self._requests: Counter[int] = Counter()
        self._replies: Counter[int] = Counter()
        # For each node, whether it may be asked, and whether it answers twice.
        self._nodes: dict[int, tuple[bool, bool]] = {}
        self._ids: set[int] = set()

    def count_request(self, can_id: int, data: bytes) -> None:
        self._requests[can_id - codec.SDO_REQUEST_BASE] += len(data) == 8

    def hear(self, can_id: int, data: bytes) -> Answer:
        if len(data) == 1 and (node := can_id - codec.HEARTBEAT_BASE) in _NODE_IDS:
            with contextlib.suppress(codec.FrameError):
                codec.decode_heartbeat(data)
                self._heartbeats.add(node)
        elif len(data) == 8 and (node := can_id - codec.SDO_REPLY_BASE) in _NODE_IDS:
            request = codec.SDO_REQUEST_BASE + node
            was_asked = request in self.bus.sent or request in self.bus.heard
            if was_asked and data[0] >> 5 in (_UPLOAD_REPLY, _DOWNLOAD_REPLY, _ABORT):
                self._sdo_servers.add(node)
                # A segment of a block transfer can begin like a reply, but seldom names an index of a profile.
                self._replies[node] += 0x1000 <= codec.entry_in(data)[0] < 0xA000 and not data[0] & 0x10
                return "to others"
        return None

    def probe(self, send: SendProbes) -> None:
        send((codec.SDO_REQUEST_BASE + node for node in _NODE_IDS), _QUERY)
        with self.bus.lock:
            taken = {can_id for scan in self.bus.scans for can_id in scan.ids()}
            beating = {node for node in self._heartbeats if codec.HEARTBEAT_BASE + node not in taken}
            for node in sorted(beating | self._sdo_servers):
                may_ask = self.bus.may_use(codec.SDO_REQUEST_BASE + node)
                self._nodes[node] = may_ask, is_double(self._requests[node], self._replies[node])
        for node, (may_ask, _) in self._nodes.items():
            self._ids |= self._ids_of(node, may_ask) | _LSS_IDS
        self.bus.spared |= self._ids

    def _ids_of(self, node: int, may_ask: bool) -> set[int]:
        """A CANopen node's IDs: its PDOs' as it gives them, or else the standard ones."""
        ids = {base + node for base in _FIXED_BASES}
        if may_ask:
            link = CanopenLink(self.bus.address_of("canopen", {"node_id": node}))
            with contextlib.closing(link), contextlib.suppress(LinkError):
                for kind in PDO_KINDS:
                    ids.update(_cob_ids(link, kind.communication))
                return ids
        return ids | {base + node for base in _PDO_BASES}

    def ids(self) -> set[int]:
        return self._ids | {codec.NMT_ID, codec.SYNC_ID} if self._nodes else set()

    def devices(self) -> list[FoundDevice]:
        return [
            self._identify(node, may_ask).doubled(twice) for node, (may_ask, twice) in self._nodes.items()
        ]

    def _identify(self, node: int, may_ask: bool) -> FoundDevice:
        keys = {"node_id": node}
        if not may_ask:
            return self.bus.unasked(keys, "a CANopen node")
        found = self.bus.search.identify(self.bus.address_of("canopen", keys), keys)
        if found.model or found.answers_twice:
            return found
        try:
            return self._other_vendors(node)
        except LinkError:
            return FoundDevice(keys, note=f"a CANopen node that does not report its identity: {found.note}")

    @functools.cached_property
    def _files(self) -> list[Dictionary]:
        return read_files(self.bus.search.description_files(EdsImporter.key))

    def _other_vendors(self, node: int) -> FoundDevice:
        keys = {"node_id": node}
        with contextlib.closing(CanopenLink(self.bus.address_of("canopen", keys))) as link:
            numbers = {name: link.reported(name) for name in PLACES}
            serial = read_number(link.read_retrying, codec.SERIAL_NUMBER)
            name, firmware = (_text(link, index) for index in (_DEVICE_NAME, _SOFTWARE_VERSION))
            twice = bool(link.double_answers and link.probe_double_answers())
        identity = Identity(
            name, "", serial_number=str(serial) if serial else None, firmware=firmware or None
        )
        found = FoundDevice(keys, identity=identity, numbers=numbers)
        if not (files := best_files(self._files, node, numbers, name)):
            known = " or ".join(model.series for model in models_of_protocol("canopen"))
            advice = "Give --eds FOLDER to find its file."
            if EdsImporter.key in self.bus.search.folders:
                advice = f"No file in {self.bus.search.folders[EdsImporter.key]} has this identity."
            who = ", ".join(filter(None, [name and repr(name), in_words(numbers)])) or "it gives no identity"
            note = f"a CANopen node that is not {with_article(known)}: {who}. {advice}"
            return dataclasses.replace(found, note=note).doubled(twice)
        path = Path(files[0].path)
        notes = [
            f"{each.text(path.name, 'the node')}." for each in disagreements(files[0], node, numbers.get)
        ]
        if is_configuration(files[0]):
            notes.append(
                f"No EDS or XDD fits, so {path.name} was taken. It may hold the settings of another node."
            )
        if others := [Path(file.path).name for file in files[1:]]:
            notes.append(f"These files fit as well as {path.name}: {', '.join(others[:5])}.")
        return dataclasses.replace(
            found, model=model_of(files[0], node), description={EdsImporter.key: path}, note=" ".join(notes)
        ).doubled(twice)

    @staticmethod
    def may_identify(can_id: Any, length: Any, word: Any) -> Any:
        is_sdo_reply = (can_id >> 7 == codec.SDO_REPLY_BASE >> 7) & (length == 8)
        return is_sdo_reply & ((word >> 8 & 0xFFFF == _DEVICE_NAME) | (word & 0xFF < 0x20))

    @classmethod
    def guess(cls, sample: TraceSample, taken: set[int]) -> tuple[list[TracedDevice], dict[int, str]]:
        nodes = [node for node in _NODE_IDS if _is_node(sample, node)]
        taken |= {base + node for node in nodes for base in (*_FIXED_BASES, *_PDO_BASES)}
        taken |= {codec.NMT_ID, codec.SYNC_ID}
        return [_traced_node(sample, node) for node in nodes], {}


def _text(link: CanopenLink, index: int) -> str:
    try:
        return link.read_retrying(index, 0).decode("latin-1").partition("\0")[0].strip()
    except (DeviceError, LinkError):
        return ""


def _cob_ids(link: CanopenLink, first: int) -> Iterable[int]:
    """The IDs of a node's receive or transmit PDOs. A node may leave gaps between them."""
    missing = 0
    for index in range(first, first + MAX_PDOS):
        if missing == _LONGEST_GAP:
            return
        try:
            yield int.from_bytes(link.sdo.upload((index, 1), 4), "little") & 0x7FF
            missing = 0
        except DeviceError:
            missing += 1


def _is_node(sample: TraceSample, node: int) -> bool:
    beats = sample.counts.get(codec.HEARTBEAT_BASE + node, {})
    # Another protocol's queries may be one byte too, but their replies are longer and close by.
    next_id = sample.counts.get(codec.HEARTBEAT_BASE + node + 1, {})
    if beats and all(length == 1 for length, _ in (*beats, *next_id)):
        return all(first & 0x7F in tuple(codec.NmtState) for _, first in beats)
    replies = sample.counts.get(codec.SDO_REPLY_BASE + node, {})
    starts = any(first & 0xF1 == 0x41 or first == 0x60 for _, first in replies)
    return starts and all(length == 8 for length, _ in replies)


def _traced_node(sample: TraceSample, node: int) -> TracedDevice:
    can_id = codec.SDO_REPLY_BASE + node
    decoder = CanopenDecoder({"": (node, models_of_protocol("canopen")[0])})
    identity: dict[str, Value] = {}
    for data in sample.identity[can_id]:
        for event in decoder.decode(can_id, data):
            if event.kind == "reply" and event.object and event.object.number == _DEVICE_NAME:
                identity["device_type"] = next(iter(event.values.values()))
    return TracedDevice(
        f"node{node}", {"node_id": node}, identity, " Another vendor's node needs eds = FILE."
    )

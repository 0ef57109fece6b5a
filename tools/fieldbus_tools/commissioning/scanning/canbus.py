"""A CAN bus: listen first, and with ``active`` ask on the IDs that nobody else uses.

A query of one byte is harmless to an EA device on any of its IDs, but a CANopen node may take it for a PDO.
So the CANopen nodes are found first, with a frame that no EA object fits, and their IDs are left alone.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Iterable, Mapping

from canopen_node import codec
from canopen_node.host.link import CanopenLink
from fieldbus import Device
from fieldbus.device.results import Identity
from fieldbus.ea.can.codec import CanIds
from fieldbus.ea.can.link import EaCanLink
from fieldbus.errors import DeviceError, InputError, LinkError
from fieldbus.links import can_adapter
from fieldbus.links.address import Address
from fieldbus.links.canbus import CanHub, acquire_hub, bus_settings, release_hub
from fieldbus.objects.catalogue import find_model
from fieldbus.objects.field import Value
from fieldbus.plant.addresses import expectation_of
from fieldbus_tools.commissioning.scanning.found import Found, Search, Survey, identify_or_note
from fieldbus_tools.commissioning.scanning.hearing import (
    NEW_BASE_IDS,
    NODE_IDS,
    SEGMENT,
    Hearing,
    broadcast_query_id,
    ea_keys,
)
from fieldbus_tools.commissioning.scanning.ports import NOMINAL_VOLTAGE

# Object 2 is read-only, and the byte 02 is no NMT state, so nobody can take it for a heartbeat.
EA_QUERY = bytes([NOMINAL_VOLTAGE])
SDO_QUERY = bytes(codec.UploadRequest(0x1000, 0))

_FACTORY_BITRATE = 100_000
_BITS_A_PROBE = 400  # a frame and more than twice its length of room for others
_SHORTEST_PAUSE = 0.001
_LSS_IDS = {0x7E4, 0x7E5}
_FIXED_BASES = (codec.EMCY_BASE, codec.SDO_REPLY_BASE, codec.SDO_REQUEST_BASE, codec.HEARTBEAT_BASE)
_PDO_BASES = range(0x180, 0x580, 0x80)
_PDO_RECORDS = (0x1400, 0x1800)
_MAX_PDOS = 512
_LONGEST_GAP = 8


def scan_bus(bus: Address, search: Search) -> Survey:
    """With several bit rates, listen at each before sending at any."""
    candidates = _at_each_rate(bus, search)
    if warning := can_adapter.why_not_silent(bus_settings(bus)):
        search.say(f"warning: {warning}")
    for candidate in candidates if len(candidates) > 1 else []:
        with contextlib.closing(_Scan(candidate, search)) as scan:
            if scan.listen():
                return scan.finish()
    survey = Survey(bus.target)
    for candidate in candidates if search.active or len(candidates) == 1 else []:
        try:
            with contextlib.closing(_Scan(candidate, search)) as scan:
                scan.listen()
                survey = scan.finish()
        except LinkError:  # at a wrong bit rate nobody acknowledges, and sending fails
            if candidate is candidates[-1]:
                raise
        if survey.devices:
            break
    return survey


def _at_each_rate(bus: Address, search: Search) -> list[Address]:
    """The bus at each bit rate that is to be tried. SocketCAN has only the rate that the system gave it."""
    settings, rates = bus_settings(bus), search.bitrates
    present = can_adapter.bitrate_of(settings)
    if settings["interface"] == "socketcan":
        wanted = rates or (settings.get("bitrate"),)
        for warning in (
            can_adapter.setup_warnings({**settings, "bitrate": wanted[0]}) if present not in wanted else ()
        ):
            search.say(f"warning: {warning}")
        if len(rates) > 1:
            search.say(f"{bus.target}: SocketCAN cannot try several bit rates. It keeps the one that it has.")
        known = can_adapter.bitrate_of({**settings, "bitrate": rates[0] if len(rates) == 1 else None})
        rates = (known,) if known else ()
    # Bit timing keys would win over a bit rate that differs from theirs.
    untimed = {key: value for key, value in bus.options.items() if key not in can_adapter.TIMING_KEYS}
    return [
        dataclasses.replace(bus, options={**(bus.options if rate == present else untimed), "bitrate": rate})
        for rate in rates
    ] or [bus]


class _Scan:
    def __init__(self, bus: Address, search: Search):
        self._bus, self._search = dataclasses.replace(bus, trace=search.trace), search
        self._settings = bus_settings(bus)
        self._bitrate = bus.integer("bitrate", 1, 1_000_000, _FACTORY_BITRATE)
        self._hearing, self._lock = Hearing(), threading.Lock()
        self._spared: set[int] = set()
        self._probed: set[int] = set()
        self._receive_errors = 0
        self._is_open = False
        self._open({**self._settings, "listen_only": True} if self._can_be_silent else self._settings)

    @property
    def _can_be_silent(self) -> bool:
        return can_adapter.has_silent_mode(self._settings)

    def _open(self, settings: Mapping[str, object]) -> None:
        self._hub: CanHub = acquire_hub(settings)
        self._is_open = True
        self._hub.subscribe(None, self._hear)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._receive_errors += self._hub.receive_errors.total
            self._hub.unsubscribe(None, self._hear)
            release_hub(self._hub)

    def _hear(self, can_id: int, data: bytes) -> None:
        with self._lock:
            self._hearing.hear(can_id, data)

    def listen(self) -> bool:
        """Whether anybody speaks."""
        rate = f" at {self._bitrate} bit/s" if "bitrate" in self._settings else ""
        self._search.say(f"{self._bus.target}: listening for {self._search.listen:g} s{rate}")
        end = time.monotonic() + self._search.listen
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, 0.1))
            self._hub.ensure_open()
        return bool(self._hearing.heard)

    def finish(self) -> Survey:
        if self._search.active:
            self._search.announce(self._plan())
            if self._can_be_silent:
                self.close()
                self._open(self._settings)
            self._probe((codec.SDO_REQUEST_BASE + node for node in NODE_IDS), SDO_QUERY)
        with self._lock:
            nodes = self._hearing.canopen_nodes
            free = {node: self._may_use(codec.SDO_REQUEST_BASE + node) for node in nodes}
            doubled_nodes = {node for node in nodes if self._hearing.node_answers_twice(node)}
        for node in nodes:
            self._spared |= self._ids_of(node, free[node]) | _LSS_IDS
        if self._search.active:
            self._probe_ea()
        self._hub.unsubscribe(None, self._hear)
        with self._lock:
            ea_devices, heard = self._hearing.ea_devices, set(self._hearing.heard)
            doubled = [
                *map(self._hearing.ea_answers_twice, ea_devices),
                *(node in doubled_nodes for node in nodes),
            ]
        devices = [self._ea_device(ids, said) for ids, said in ea_devices.items()]
        devices += [self._canopen_node(node, free[node]) for node in nodes]
        devices = [found.doubled() if twice else found for found, twice in zip(devices, doubled, strict=True)]
        known = self._spared.union(*(ids.all() for ids in ea_devices))
        known |= {codec.NMT_ID, codec.SYNC_ID} if nodes else set()
        errors = self._receive_errors + self._hub.receive_errors.total
        keys = {"type": "can", **self._settings}
        return Survey(self._bus.target, keys, devices, sorted(heard - known), receive_errors=errors)

    def _plan(self) -> str:
        return (
            f"{self._bus.target}: about to send, on none of the {len(self._hearing.heard)} IDs that were heard:\n"
            f"  {SDO_QUERY.hex(' ').upper()} on 0x601 to 0x67F: each CANopen node's device type\n"
            f"  {EA_QUERY.hex().upper()} on every fourth ID from 0x001 to 0x7FD: each EA device's rated voltage\n"
            f"  {EA_QUERY.hex().upper()} on the other odd IDs of a segment whose broadcast ID is taken\n"
            "  then queries for type, ratings and serial number, to those that answer.\n"
            "The IDs of CANopen nodes are spared. Any other silent node could take such a frame for a command."
        )

    def _may_use(self, can_id: int) -> bool:
        return self._search.active and can_id not in self._hearing.heard

    def _probe(self, can_ids: Iterable[int], data: bytes) -> None:
        for can_id in can_ids:
            with self._lock:
                if not self._may_use(can_id) or can_id in self._spared:
                    continue
                self._hearing.sent(can_id, data)
            if self._search.trace:
                self._search.trace(f"> {can_id:03X}#{data.hex().upper()}  probe")
            self._hub.send(can_id, data)
            self._probed.add(can_id)
            time.sleep(max(_BITS_A_PROBE / self._bitrate, _SHORTEST_PAUSE))
        time.sleep(self._search.timeout)

    def _probe_ea(self) -> None:
        self._probed.clear()
        segments = range(0, 0x800, SEGMENT)
        self._probe((broadcast_query_id(first) for first in segments), EA_QUERY)
        unasked = [first for first in segments if broadcast_query_id(first) not in self._probed]
        singles = {can_id for first in unasked for can_id in range(first + 3, first + SEGMENT - 1, 2)}
        with self._lock:
            answered = {ids.query for ids in self._hearing.ea_devices}
        rest = {base + 1 for base in NEW_BASE_IDS} | singles
        self._probe(sorted(rest - self._probed - answered), EA_QUERY)

    def _address(self, scheme: str, keys: Mapping[str, int]) -> Address:
        return dataclasses.replace(self._bus, scheme=scheme, options={**self._bus.options, **keys})

    def _ids_of(self, node: int, may_ask: bool) -> set[int]:
        """A CANopen node's IDs: its PDOs' as it gives them, or else the standard ones."""
        fixed = {base + node for base in _FIXED_BASES}
        pdos: set[int] = set()
        if may_ask:
            link = CanopenLink(self._address("canopen", {"node_id": node}))
            with contextlib.closing(link), contextlib.suppress(LinkError):
                for first in _PDO_RECORDS:
                    pdos.update(_cob_ids(link, first))
                return fixed | pdos
        return fixed | pdos | {base + node for base in _PDO_BASES}

    def _canopen_node(self, node: int, may_ask: bool) -> Found:
        keys = {"node_id": node}
        if not may_ask:
            return Found(keys, note=f"a CANopen node. {self._why_not_asked()}")
        found = identify_or_note(self._address("canopen", keys), keys)
        if found.model or found.answers_twice:
            return found
        return Found(keys, note=f"a CANopen node that is no VE3PUID, or does not say so: {found.note}")

    def _ea_device(self, ids: CanIds, said: Mapping[str, Value]) -> Found:
        keys = ea_keys(ids)
        address = self._address("ea+can", keys)
        if self._may_use(ids.query) and ids.query not in self._spared:
            return identify_or_note(address, keys)
        if ids.broadcast_query in self._probed:
            return identify_or_note(address, keys, _connect_by_broadcast)
        return _overheard(keys, said) or Found(keys, note=f"an EA device. {self._why_not_asked()}")

    def _why_not_asked(self) -> str:
        if self._search.active:
            return "Another host is talking to it, so it was not asked. Stop that one, and scan again."
        return "Give --active to ask for its model."


def _cob_ids(link: CanopenLink, first: int) -> Iterable[int]:
    """The IDs of a node's receive or transmit PDOs. A node may leave gaps between them."""
    missing = 0
    for index in range(first, first + _MAX_PDOS):
        if missing == _LONGEST_GAP:
            return
        try:
            yield int.from_bytes(link.sdo.upload((index, 1), 4), "little") & 0x7FF
            missing = 0
        except DeviceError:
            missing += 1


def _connect_by_broadcast(address: Address) -> Device:
    """For a device whose own query ID is in another host's use."""
    address, expected = expectation_of(address, None)
    link = EaCanLink(address)
    link.ids = dataclasses.replace(link.ids, query=broadcast_query_id(link.ids.query))
    try:
        return Device(link, expected)
    except BaseException:
        link.close()
        raise


def _overheard(keys: Mapping[str, int], said: Mapping[str, Value]) -> Found | None:
    """A device that has told another host who it is."""
    ratings = {
        name.removeprefix("nominal_"): value
        for name, value in said.items()
        if name.startswith("nominal_") and isinstance(value, float) and 0 < value < math.inf
    }
    try:
        model = find_model(str(said.get("device_type"))).rated(**ratings)
    except InputError:
        return None
    if model.missing_ratings():
        return None
    serial_number = str(said["serial_number"]) if "serial_number" in said else None
    return Found(keys, model, Identity(model.name, model.series, serial_number))

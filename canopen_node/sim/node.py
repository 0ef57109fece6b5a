"""The CANopen stack of a virtual device. No I/O: frames and the time go in, and frames come out."""

from __future__ import annotations

import contextlib
import math
from collections import Counter
from typing import NamedTuple

from canopen_node import codec
from canopen_node.codec import NmtState
from canopen_node.description import GENERIC_ERROR
from canopen_node.sim.entries import SimulatedEntries
from canopen_node.sim.sdo_server import SdoAbortError, SdoServer
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.from_objects import error_word
from eds_dbc.dictionary.pdo import COB_ID_OFF, RPDO, TPDO, Pdo, can_id_of
from fieldbus.device.family import family_of
from fieldbus.virtual.base import VirtualDevice

ID_COLLISION, PDO_LENGTH = 0x8150, 0x8210

# What each state allows, beside NMT and the heartbeat.
SERVICES = {
    NmtState.STOPPED: frozenset[str](),
    NmtState.PRE_OPERATIONAL: frozenset({"SDO", "EMCY"}),
    NmtState.OPERATIONAL: frozenset({"SDO", "EMCY", "PDO"}),
}
# The bit of 1001h for current, voltage, temperature and communication, by the first digit of an emergency code.
_REGISTER_BITS = {2: 0x02, 3: 0x04, 4: 0x08, 8: 0x10}
_ERROR_REGISTER, _ERROR_HISTORY = (0x1001, 0), 0x1003


class Frame(NamedTuple):
    """One frame that the node sends."""

    can_id: int
    data: bytes


class SimulatedNode:
    """Call ``boot`` first, and ``tick`` by ``next_due``. What it sends collects in ``outbox``."""

    def __init__(self, device: VirtualDevice, node_id: int):
        self.device = device
        self.node_id = node_id
        self.outbox: list[Frame] = []
        self.state = NmtState.PRE_OPERATIONAL
        #: The identifiers that matter to it. A new set replaces this one when they change.
        self.accepted_ids: frozenset[int] = frozenset()
        self._entries = SimulatedEntries(device, node_id, self._configure)
        self._sdo = SdoServer(self._entries)
        self._now = 0.0
        self._pdos: list[Pdo] = []
        self._due: dict[int, float] = {}  # by index: 1017h, or a TPDO's
        self._syncs: Counter[int] = Counter()
        self._latched: dict[Pdo, bytes] = {}
        self._errors: set[int] = set()
        self._error_word = 0

    def boot(self, now: float) -> None:
        """The device has started: load what was stored, and say so."""
        self._now = now
        self._entries.boot()
        self._sdo = SdoServer(self._entries)
        self._errors, self._error_word = set(), 0
        self.outbox.append(Frame(codec.HEARTBEAT_BASE + self.node_id, bytes([NmtState.BOOT_UP])))
        self._enter(NmtState.PRE_OPERATIONAL)
        self._configure(codec.HEARTBEAT_TIME)
        self.report_alarms()

    @property
    def next_due(self) -> float:
        """When it next has something to do by itself."""
        return min([self._sdo.deadline, *self._due.values()])

    def tick(self, now: float) -> None:
        """Send what is due."""
        self._now = now
        self._reply(self._sdo.expire(now))
        for index, due in list(self._due.items()):
            if due > now:
                continue
            period = self._period(index)
            self._due[index] = due + period * (1 + math.floor((now - due) / period))
            if index == codec.HEARTBEAT_TIME[0]:
                self.outbox.append(Frame(codec.HEARTBEAT_BASE + self.node_id, bytes([self.state])))
            else:
                self._transmit(next(pdo for pdo in self._pdos if pdo.index == index))

    def receive(self, can_id: int, data: bytes, now: float) -> None:
        """Act on another node's frame. A malformed one is ignored."""
        self._now, allowed = now, SERVICES[self.state]
        with contextlib.suppress(codec.FrameError):
            if can_id == codec.NMT_ID:
                self._nmt(codec.decode_nmt(data))
            elif can_id == codec.SDO_REQUEST_BASE + self.node_id:
                if "SDO" in allowed:
                    self._reply(self._sdo.answer(codec.decode_sdo_request(data), now))
            elif "PDO" in allowed:
                self._process_data(can_id, data)

    def _reply(self, reply: codec.SdoReply | None) -> None:
        if reply is not None and "SDO" in SERVICES[self.state]:
            self.outbox.append(Frame(codec.SDO_REPLY_BASE + self.node_id, bytes(reply)))

    def _nmt(self, nmt: codec.Nmt) -> None:
        if nmt.node_id not in (0, self.node_id):
            return
        if nmt.command.is_reset:
            self.device.reset()  # the device then reports its boot
        elif codec.STATE_AFTER[nmt.command] != self.state:
            self._enter(codec.STATE_AFTER[nmt.command])

    def _enter(self, state: NmtState) -> None:
        self.state = state
        self._read_pdos()
        for index in {*self._due, *self._syncs, *(pdo.index for pdo in [*self._pdos, *self._latched])}:
            if index != codec.HEARTBEAT_TIME[0]:
                self._restart(index)

    def _read_pdos(self) -> None:
        numbers = self._entries.numbers
        self._pdos = [pdo for pdo in self._entries.description.pdos(self.node_id, numbers) if pdo.enabled]
        fixed = (codec.NMT_ID, codec.SDO_REQUEST_BASE + self.node_id, self._sync_id)
        self.accepted_ids = frozenset([*fixed, *(pdo.can_id for pdo in self._pdos)])

    @property
    def _sync_id(self) -> int:
        return can_id_of(self._entries.numbers.get(codec.SYNC_COB_ID, codec.SYNC_ID))

    def _configure(self, place: Place) -> None:
        self._read_pdos()
        self._restart(place[0])
        self._clear_error(ID_COLLISION)

    def _period(self, index: int) -> float:
        """The seconds between heartbeats, or between timed TPDOs. 0 is never."""
        if index == codec.HEARTBEAT_TIME[0]:
            return self._entries.numbers.get(codec.HEARTBEAT_TIME, 0) / 1000
        pdo = next((pdo for pdo in self._pdos if pdo.index == index and pdo.kind == TPDO), None)
        return pdo.event_ms / 1000 if pdo and not pdo.is_synchronous and "PDO" in SERVICES[self.state] else 0

    def _restart(self, index: int) -> None:
        self._due.pop(index, None)
        self._syncs.pop(index, None)
        self._latched = {pdo: data for pdo, data in self._latched.items() if pdo.index != index}
        if period := self._period(index):
            self._due[index] = self._now + period

    def _process_data(self, can_id: int, data: bytes) -> None:
        if can_id == self._sync_id:
            self._sync()
        for pdo in self._pdos:
            if pdo.can_id != can_id:
                continue
            if pdo.kind == TPDO:
                self._set_error(ID_COLLISION)
            elif len(data) < pdo.length:
                self._set_error(PDO_LENGTH)
            else:
                self._clear_error(PDO_LENGTH)
                self._latched[pdo] = data
                if not pdo.is_synchronous:
                    self._apply(pdo)

    def _sync(self) -> None:
        # RPDO1 may switch the output, so it waits for the set values that came in the same cycle.
        for pdo in sorted(self._latched, key=lambda pdo: -pdo.number):
            self._apply(pdo)
        for pdo in self._pdos:
            if pdo.kind != RPDO and pdo.is_synchronous:
                self._syncs[pdo.index] += 1
                if self._syncs[pdo.index] >= (pdo.transmission or 1):
                    self._syncs[pdo.index] = 0
                    self._transmit(pdo)

    def _apply(self, pdo: Pdo) -> None:
        """Write what differs. The output goes off first and comes on last, and a refusal ends it silently."""
        data, output = self._latched.pop(pdo), self.device.objects.object_of("output").number
        parts = {(s.index, s.subindex): data[s.start // 8 : (s.start + s.bits) // 8] for s in pdo.slots}
        with contextlib.suppress(SdoAbortError):
            for place in sorted(
                parts, key=lambda place: (place[0] == output) * (1 if any(parts[place]) else -1)
            ):
                if self._entries.read(place) != parts[place]:
                    self._entries.write(place, parts[place])

    def _transmit(self, pdo: Pdo) -> None:
        data = b"".join(self._entries.read((slot.index, slot.subindex)) for slot in pdo.slots)
        self.outbox.append(Frame(pdo.can_id, data))

    def report_alarms(self) -> None:
        """Send an emergency for each change of the device's error word."""
        if (item := error_word(self.device.objects)) is None:
            return
        data = self.device.read(item.number, item.subindex)
        before, self._error_word = self._error_word, int.from_bytes(data, "little")
        own_codes = family_of(self.device.objects).emergency_codes
        masks = dict.fromkeys([*own_codes.values(), GENERIC_ERROR], 0)
        for field in item.fields[1:]:  # the first bit only says that another is set
            masks[own_codes.get(field.name, GENERIC_ERROR)] |= field.mask
        for code, mask in masks.items():
            if self._error_word & mask & ~before:
                self._errors.discard(code)
                self._set_error(code, data if code == GENERIC_ERROR else b"")
            elif not self._error_word & mask:
                self._clear_error(code)

    def _set_error(self, code: int, detail: bytes = b"") -> None:
        if code in self._errors:
            return
        self._errors.add(code)
        numbers = self._entries.numbers
        count = numbers.get((_ERROR_HISTORY, 0), 0)
        history = [code | int.from_bytes(detail, "little") << 16]
        history += [numbers[_ERROR_HISTORY, sub] for sub in range(1, count + 1)]
        for sub, error in enumerate(history, 1):
            if self._entries.description.item((_ERROR_HISTORY, sub)):
                numbers[_ERROR_HISTORY, sub], numbers[_ERROR_HISTORY, 0] = error, sub
        self._emergency(code, detail)

    def _clear_error(self, code: int) -> None:
        if code in self._errors:
            self._errors.remove(code)
            self._emergency(None if self._errors else 0)

    def _emergency(self, code: int | None, detail: bytes = b"") -> None:
        """Bring the error register up to date, and send ``code`` if there is one."""
        register, numbers = 0, self._entries.numbers
        for error in self._errors:
            register |= 0x01 | _REGISTER_BITS.get(error >> 12, 0)
        numbers[_ERROR_REGISTER] = register
        cob_id = numbers.get(codec.EMCY_COB_ID, codec.EMCY_BASE + self.node_id)
        if code is not None and "EMCY" in SERVICES[self.state] and not cob_id & COB_ID_OFF:
            self.outbox.append(Frame(can_id_of(cob_id), bytes(codec.Emergency(code, register, detail))))

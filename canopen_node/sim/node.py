"""The CANopen stack of a virtual device. No I/O: frames and the time go in, and frames come out."""

from __future__ import annotations

import contextlib
import math

from canopen_node import codec
from canopen_node.codec import NmtState
from canopen_node.sim import parameters
from canopen_node.sim.emergencies import ID_COLLISION, Emergencies
from canopen_node.sim.entries import DescribedEntries, ListedEntries
from canopen_node.sim.pdos import Pdos, next_period
from canopen_node.sim.sdo_server import Replies, SdoServer
from canopen_node.sim.supervision import Supervision
from canopen_node.sim.virtual import VirtualNode
from eds_dbc.dictionary.pdo import can_id_of, emergency_id
from fieldbus.sim.can_wire import REMOTE
from fieldbus.virtual.base import VirtualDevice

_HEARTBEAT, _SYNC = codec.HEARTBEAT_TIME[0], parameters.SYNC_PERIOD[0]
_SHORTEST_SYNC_PERIOD = 0.001
_PARAMETERS = range(0x1005, 0x1C00)


class SimulatedNode:
    """One node. Call ``boot`` first, and ``tick`` at ``next_due``. The frames that it sends collect in ``outbox``."""

    def __init__(self, device: VirtualDevice, node_id: int):
        self.device = device
        self.node_id = node_id
        self.outbox: list[tuple[int, bytes]] = []
        self.state = NmtState.PRE_OPERATIONAL
        #: The identifiers that matter to it. A new set replaces this one when they change.
        self.accepted_ids: frozenset[int] = frozenset()
        self._entries = (
            DescribedEntries(device, node_id)
            if isinstance(device, VirtualNode)
            else ListedEntries(device, node_id)
        )
        self._now = 0.0
        self._new_services()

    def _new_services(self) -> None:
        entries = self._entries
        self._sdo = SdoServer(entries)
        self._errors = Emergencies(entries, self._send_emergency)
        self._pdos = Pdos(entries, self.node_id, self._errors, self._send)
        self._supervision = Supervision(entries, self.node_id, self._errors)
        self._due: dict[int, float] = {}  # of the heartbeat and the SYNC, by the index of their periods
        self._guard_toggle = 0
        self._sync_counter = 0
        self._sync_id = codec.SYNC_ID

    def boot(self, now: float) -> None:
        """The device has started. Load the stored parameters, and send the boot-up message."""
        self._now = now
        self._entries.enter(NmtState.BOOT_UP)
        self._entries.take_changes()
        self._new_services()
        self._send(codec.HEARTBEAT_BASE + self.node_id, bytes([NmtState.BOOT_UP]))
        self._enter(NmtState.PRE_OPERATIONAL)
        self._configure({_HEARTBEAT, _SYNC})
        self.report_alarms()

    @property
    def next_due(self) -> float:
        """When it next has something to do by itself."""
        return min(self._sdo.deadline, self._pdos.next_due, self._supervision.next_due, *self._due.values())

    def tick(self, now: float) -> None:
        """Send what is due."""
        self.report_changes(now)
        self._reply(self._sdo.expire(now))
        if self._supervision.expire(now):
            self._react_to_lost_node()
        for index, due in list(self._due.items()):
            if due > now:
                continue
            period = self._period(index)
            self._due[index] = next_period(due, period, now) if period else math.inf
            if index == _HEARTBEAT:
                self._send(codec.HEARTBEAT_BASE + self.node_id, bytes([self.state]))
            elif self.state != NmtState.STOPPED:
                self._produce_sync()
        self._pdos.tick(now)

    def receive(self, can_id: int, data: bytes, now: float) -> None:
        """Act on another node's frame. A malformed one is ignored. A remote frame has ``REMOTE`` in its ID."""
        self._now = now
        with contextlib.suppress(codec.FrameError):
            if can_id == codec.NMT_ID:
                self._nmt(codec.decode_nmt(data))
            elif can_id == codec.SDO_REQUEST_BASE + self.node_id:
                if self.state != NmtState.STOPPED:
                    self._reply(self._sdo.answer(data, now))
            elif can_id == self._sync_id:
                self._pdos.sync(data[0] if data else None)
            elif not self._answer_remote(can_id, data):
                if data != bytes([NmtState.BOOT_UP]):
                    self._supervision.heard(can_id, now)
                self._pdos.receive(can_id, data)
        self.report_changes(now)

    def report_alarms(self) -> None:
        """Send an emergency for each change of the device's error word."""
        self._errors.report_error_word()

    def report_changes(self, now: float) -> None:
        """Act on the entries that have changed, and on the emergencies that a test has raised."""
        self._now = now
        self._errors.report_raised()
        if places := self._entries.take_changes():
            if indices := {index for index, _ in places if index in _PARAMETERS}:
                self._configure(indices)
            self._pdos.changed(places, now)

    def _send(self, can_id: int, data: bytes) -> None:
        self.outbox.append((can_id, data))

    def _reply(self, replies: Replies) -> None:
        for reply in replies if self.state != NmtState.STOPPED else ():
            self._send(codec.SDO_REPLY_BASE + self.node_id, bytes(reply))

    def _send_emergency(self, emergency: codec.Emergency) -> None:
        can_id = emergency_id(self._entries.number(codec.EMCY_COB_ID), self.node_id)
        if can_id is not None and self.state != NmtState.STOPPED:
            self._send(can_id, bytes(emergency))

    def _answer_remote(self, can_id: int, data: bytes) -> bool:
        """Whether it is a remote frame. socketcand cannot mark one, so it comes as a frame without data."""
        if data or not self._entries.has_optional_services:
            return False
        can_id &= ~REMOTE
        if can_id != codec.HEARTBEAT_BASE + self.node_id:
            return self._pdos.request(can_id)
        if not self._period(_HEARTBEAT):
            self._send(can_id, bytes([self._guard_toggle | self.state]))
            self._guard_toggle ^= 0x80
            self._supervision.heard(can_id, self._now)
        return True

    def _nmt(self, nmt: codec.Nmt) -> None:
        if nmt.node_id not in (0, self.node_id):
            return
        if nmt.command.is_reset:
            self._entries.reset(nmt.command)
        elif codec.STATE_AFTER[nmt.command] != self.state:
            self._enter(codec.STATE_AFTER[nmt.command])

    def _react_to_lost_node(self) -> None:
        behaviour = self._entries.number(parameters.COMMUNICATION_ERROR) or 0
        if behaviour == 0 and self.state == NmtState.OPERATIONAL:
            self._enter(NmtState.PRE_OPERATIONAL)
        elif behaviour == 2:
            self._enter(NmtState.STOPPED)

    def _enter(self, state: NmtState) -> None:
        self.state = state
        self._entries.enter(state)
        self._pdos.stop()
        if state == NmtState.OPERATIONAL:
            self._pdos.start(self._now)
        self._accept()

    def _configure(self, indices: set[int]) -> None:
        if codec.SYNC_COB_ID[0] in indices:
            indices = indices | {_SYNC}
        self._sync_id = can_id_of(self._entries.number(codec.SYNC_COB_ID) or 0) or codec.SYNC_ID
        for index in indices & {_HEARTBEAT, _SYNC}:
            self._due[index] = self._now + (self._period(index) or math.inf)
        self._pdos.configure(indices, self._now)
        self._supervision.configure()
        self._errors.clear(ID_COLLISION)
        self._accept()

    def _accept(self) -> None:
        can_ids = {*self._pdos.can_ids, *self._supervision.timeouts}
        if self._entries.has_optional_services:
            can_ids.add(codec.HEARTBEAT_BASE + self.node_id)
            can_ids |= {can_id | REMOTE for can_id in can_ids}
        self.accepted_ids = frozenset(
            {codec.NMT_ID, codec.SDO_REQUEST_BASE + self.node_id, self._sync_id, *can_ids}
        )

    def _period(self, index: int) -> float:
        """The seconds between its heartbeats, or between its SYNCs. 0 is never."""
        number = self._entries.number
        if index == _HEARTBEAT:
            return (number(codec.HEARTBEAT_TIME) or 0) / 1000
        is_producer = (number(codec.SYNC_COB_ID) or 0) & parameters.SYNC_PRODUCER
        period = (number(parameters.SYNC_PERIOD) or 0) / 1e6
        return max(period, _SHORTEST_SYNC_PERIOD) if is_producer and period else 0

    def _produce_sync(self) -> None:
        overflow = min(self._entries.number(parameters.SYNC_OVERFLOW) or 0, 240)
        self._sync_counter = self._sync_counter % overflow + 1 if overflow > 1 else 0
        self._send(self._sync_id, bytes([self._sync_counter]) if self._sync_counter else b"")
        self._pdos.sync(self._sync_counter or None)

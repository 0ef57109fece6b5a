"""The PDOs of a simulated node. No I/O: the caller gives frames and the time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from canopen_node.sim.emergencies import ID_COLLISION, PDO_LENGTH, Emergencies
from canopen_node.sim.entries import SimulatedEntries
from canopen_node.sim.parameters import (
    INHIBIT_TIME,
    NO_REMOTE_FRAMES,
    REMOTE_ONLY,
    REMOTE_SYNCHRONOUS,
    SYNC_START,
)
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.pdo import MAX_PDO_BITS, RPDO, TPDO, Pdo, Slot, read_pdos
from fieldbus.virtual.base import RefusalError

_INHIBIT_UNIT = 100e-6


def next_period(due: float, period: float, now: float) -> float:
    """The next time of a timer that was ``due``. It keeps its phase, and skips what it has missed."""
    return due + period * (1 + math.floor((now - due) / period))


@dataclass(slots=True)
class _Tpdo:
    pdo: Pdo
    inhibit_time: float
    #: The value of the SYNC counter that it still waits for, or 0.
    sync_start: int
    syncs: int = 0
    sent: bytes | None = None
    sampled: bytes | None = None
    inhibited_until: float = -math.inf
    #: When its event timer runs out, and when an event that the inhibit time has held back is sent.
    timer: float = math.inf
    held_until: float = math.inf

    @property
    def is_on_event(self) -> bool:
        return not self.pdo.is_synchronous and self.pdo.transmission not in (REMOTE_SYNCHRONOUS, REMOTE_ONLY)


class Pdos:
    """The PDOs that are on. They flow between ``start`` and ``stop``."""

    def __init__(
        self, entries: SimulatedEntries, node_id: int, errors: Emergencies, send: Callable[[int, bytes], None]
    ):
        self._entries, self._node_id, self._errors, self._send = entries, node_id, errors, send
        self._is_running = False
        self._rpdos: list[Pdo] = []
        self._tpdos: list[_Tpdo] = []
        self._latched: dict[Pdo, bytes] = {}

    @property
    def can_ids(self) -> set[int]:
        """The identifiers of the PDOs that flow."""
        return {pdo.can_id for pdo in (*self._rpdos, *(tpdo.pdo for tpdo in self._tpdos))}

    @property
    def next_due(self) -> float:
        """When a timer next runs out."""
        return min((min(tpdo.timer, tpdo.held_until) for tpdo in self._tpdos), default=math.inf)

    def start(self, now: float) -> None:
        """The node has become operational."""
        self._is_running = True
        self.configure((), now)

    def stop(self) -> None:
        """The node is not operational."""
        self._is_running = False
        self._rpdos, self._tpdos, self._latched = [], [], {}

    def configure(self, written: Collection[int], now: float) -> None:
        """Read the parameters anew. A PDO starts again if it has changed, or if its index was ``written``."""
        if not self._is_running:
            return
        entries = self._entries
        found = read_pdos(entries.description.indices, self._node_id, lambda *place: entries.number(place))
        pdos = [pdo for pdo in found if pdo.enabled and not pdo.extended and 0 < pdo.bits <= MAX_PDO_BITS]
        self._rpdos = [pdo for pdo in pdos if pdo.kind == RPDO]
        self._latched = {p: data for p, data in self._latched.items() if p in pdos and p.index not in written}
        kept = {tpdo.pdo: tpdo for tpdo in self._tpdos if tpdo.pdo.index not in written}
        self._tpdos = [kept.get(pdo) or self._begin(pdo, now) for pdo in pdos if pdo.kind == TPDO]

    def _begin(self, pdo: Pdo, now: float) -> _Tpdo:
        inhibit, start = (self._entries.number((pdo.index, sub)) or 0 for sub in (INHIBIT_TIME, SYNC_START))
        tpdo = _Tpdo(pdo, inhibit * _INHIBIT_UNIT, start)
        if tpdo.is_on_event and self._entries.has_optional_services:
            self._event(tpdo, now)
        elif tpdo.is_on_event and pdo.event_ms:
            tpdo.timer = now + pdo.event_ms / 1000
        return tpdo

    def tick(self, now: float) -> None:
        """Send what is due."""
        for tpdo in self._tpdos:
            if tpdo.held_until <= now:
                self._event(tpdo, now)
            elif (due := tpdo.timer) <= now:
                self._event(tpdo, now)
                if tpdo.held_until == math.inf:
                    tpdo.timer = next_period(due, tpdo.pdo.event_ms / 1000, now)

    def changed(self, places: Collection[Place], now: float) -> None:
        """Send each event-driven TPDO in which one of these entries has a new value."""
        for tpdo in self._tpdos if self._entries.has_optional_services else ():
            is_mapped = any((slot.index, slot.subindex) in places for slot in tpdo.pdo.slots)
            if is_mapped and tpdo.is_on_event and self._data(tpdo.pdo) != tpdo.sent:
                self._event(tpdo, now)

    def _event(self, tpdo: _Tpdo, now: float) -> None:
        if now < tpdo.inhibited_until:
            tpdo.timer, tpdo.held_until = math.inf, tpdo.inhibited_until
            return
        self._transmit(tpdo)
        tpdo.inhibited_until, tpdo.held_until = now + tpdo.inhibit_time, math.inf
        tpdo.timer = now + tpdo.pdo.event_ms / 1000 if tpdo.pdo.event_ms else math.inf

    def receive(self, can_id: int, data: bytes) -> None:
        """Act on a data frame."""
        if any(tpdo.pdo.can_id == can_id for tpdo in self._tpdos):
            self._errors.set(ID_COLLISION)
        for pdo in self._rpdos:
            if pdo.can_id != can_id:
                continue
            if len(data) < pdo.length:
                self._errors.set(PDO_LENGTH)
                continue
            self._errors.clear(PDO_LENGTH)
            self._latched[pdo] = data
            if not pdo.is_synchronous:
                self._apply(pdo)

    def request(self, can_id: int) -> bool:
        """Answer a remote frame. Returns whether it names a TPDO."""
        named = [tpdo for tpdo in self._tpdos if tpdo.pdo.can_id == can_id]
        for tpdo in named:
            if not tpdo.pdo.cob_id & NO_REMOTE_FRAMES:
                self._send(can_id, tpdo.sampled or self._data(tpdo.pdo))
        return bool(named)

    def sync(self, counter: int | None) -> None:
        """Act on a SYNC, which may carry a counter."""
        # RPDO1 may switch the output, so it waits for the set values that came in the same cycle.
        for pdo in sorted(self._latched, key=lambda pdo: -pdo.number):
            self._apply(pdo)
        for tpdo in self._tpdos:
            if tpdo.pdo.transmission == REMOTE_SYNCHRONOUS:
                tpdo.sampled = self._data(tpdo.pdo)
            elif tpdo.pdo.is_synchronous and self._is_its_sync(tpdo, counter):
                tpdo.syncs = 0
                self._transmit(tpdo)

    def _is_its_sync(self, tpdo: _Tpdo, counter: int | None) -> bool:
        every = tpdo.pdo.transmission
        if not every:
            return not self._entries.has_optional_services or self._data(tpdo.pdo) != tpdo.sent
        if tpdo.sync_start and counter is not None:
            if counter == tpdo.sync_start:
                tpdo.sync_start = 0
            return not tpdo.sync_start
        tpdo.syncs += 1
        return tpdo.syncs >= every

    def _transmit(self, tpdo: _Tpdo) -> None:
        tpdo.sent = self._data(tpdo.pdo)
        self._send(tpdo.pdo.can_id, tpdo.sent)

    def _data(self, pdo: Pdo) -> bytes:
        with self._entries.device.lock:
            return sum(self._bits(slot) << slot.start for slot in pdo.slots).to_bytes(pdo.length, "little")

    def _bits(self, slot: Slot) -> int:
        try:
            data = b"" if slot.is_gap else self._entries.read((slot.index, slot.subindex))
        except RefusalError:  # a file may map an entry that it lacks
            return 0
        return int.from_bytes(data[:8], "little") & (1 << slot.bits) - 1

    def _apply(self, pdo: Pdo) -> None:
        word, parts = int.from_bytes(self._latched.pop(pdo), "little"), {}
        for slot in pdo.slots:
            place = (slot.index, slot.subindex)
            if slot.is_gap or not slot.bits or (item := self._entries.description.item(place)) is None:
                continue
            size = (slot.bits + 7) // 8 if item.is_string else item.length
            raw = word >> slot.start & (1 << slot.bits) - 1
            if item.fields[0].signed and raw >> slot.bits - 1:
                raw -= 1 << slot.bits
            parts[place] = (raw % 256**size).to_bytes(size, "little")
        self._entries.write_rpdo(parts)

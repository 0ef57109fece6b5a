"""How a simulated node watches others: their heartbeats, and the guarding of its master."""

from __future__ import annotations

import math

from canopen_node import codec
from canopen_node.sim.emergencies import LOST_NODE, Emergencies
from canopen_node.sim.entries import SimulatedEntries
from canopen_node.sim.parameters import CONSUMER_HEARTBEAT, GUARD_TIME, LIFE_TIME_FACTOR


class Supervision:
    """Watches other nodes and the master, each by the identifier of its frames and from its first frame on."""

    def __init__(self, entries: SimulatedEntries, node_id: int, errors: Emergencies):
        self._entries, self._node_id, self._errors = entries, node_id, errors
        #: By identifier, the seconds for which its sender may be silent.
        self.timeouts: dict[int, float] = {}
        self._deadlines: dict[int, float] = {}
        self._lost: set[int] = set()

    @property
    def next_due(self) -> float:
        """When the next sender will have been silent for too long."""
        return min(self._deadlines.values(), default=math.inf)

    def configure(self) -> None:
        """Read the parameters anew."""
        number, timeouts = self._entries.number, {}
        for subindex in range(1, 128):
            if (word := number((CONSUMER_HEARTBEAT, subindex))) is None:
                break
            if word & 0xFFFF and (node_id := word >> 16 & 0xFF) in range(1, 128) and node_id != self._node_id:
                timeouts[codec.HEARTBEAT_BASE + node_id] = (word & 0xFFFF) / 1000
        life_time = (number(GUARD_TIME) or 0) * (number(LIFE_TIME_FACTOR) or 0) / 1000
        if life_time and not number(codec.HEARTBEAT_TIME):
            timeouts[codec.HEARTBEAT_BASE + self._node_id] = life_time
        for can_id, timeout in self.timeouts.items():
            if timeouts.get(can_id) != timeout:
                self._forget(can_id)
        self.timeouts = timeouts

    def heard(self, can_id: int, now: float) -> None:
        """Note a heartbeat, or a guarding request."""
        if can_id in self.timeouts:
            self._forget(can_id)
            self._deadlines[can_id] = now + self.timeouts[can_id]

    def expire(self, now: float) -> bool:
        """Report the senders that have been silent for too long. Returns whether one was lost just now."""
        late = [can_id for can_id, deadline in self._deadlines.items() if deadline <= now]
        for can_id in late:
            del self._deadlines[can_id]
            self._lost.add(can_id)
            self._errors.set(LOST_NODE)
        return bool(late)

    def _forget(self, can_id: int) -> None:
        self._deadlines.pop(can_id, None)
        if self._lost == {can_id}:
            self._errors.clear(LOST_NODE)
        self._lost.discard(can_id)

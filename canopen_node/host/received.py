"""The values in the TPDOs that a node sends anyway. Nothing is configured, and no NMT or SYNC is sent."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection

from canopen_node.description import Description
from eds_dbc.dictionary.pdo import TPDO, Pdo
from fieldbus.errors import LinkError
from fieldbus.links.canbus import EXTENDED, CanHub, Subscriptions
from fieldbus.links.link import Received

#: A PDO replaces a read for so many of its periods, limited to this range of seconds. After that, SDO is used.
PERIODS, SHORTEST_LIFE, LONGEST_LIFE = 2.5, 0.25, 2.5
_RETRY = 10.0


class ReceivedPdos:
    """Keeps the last frame of each TPDO, by the mapping that the live node reports.

    Args:
        hub: The node's bus.
        read_pdos: Asks the node for its PDOs.
        version: Changes whenever they may have changed.
    """

    def __init__(self, hub: CanHub, read_pdos: Callable[[], list[Pdo]], version: Callable[[], object]):
        self._hub, self._read_pdos, self._version = hub, read_pdos, version
        self._known_version: object = None
        self._retry_at = 0.0
        self._pdos: dict[int, Pdo] = {}
        #: By CAN ID: the data, when it came, and the seconds since the frame before.
        self._frames: dict[int, tuple[bytes, float, float]] = {}

    def values(self, description: Description, names: Collection[str]) -> dict[str, Received]:
        """Those of the names that a fresh PDO holds."""
        if self._known_version != self._version():
            self._learn_mapping()
        found, now = dict[str, Received](), time.perf_counter()
        for can_id, (data, at, period) in sorted(self._frames.copy().items(), key=lambda each: each[1][1]):
            pdo = self._pdos.get(can_id)
            if pdo and now - at <= _life(pdo, period):
                values = description.pdo_values(pdo, data)
                found |= {name: Received(values[name], at) for name in names if name in values}
        return found if self._known_version == self._version() else {}

    def _learn_mapping(self) -> None:
        self.close()
        if time.perf_counter() < self._retry_at:
            return
        version = self._version()
        try:
            pdos = self._read_pdos()
        except LinkError:  # reading by SDO shows whether the node is there at all
            self._retry_at = time.perf_counter() + _RETRY
            return
        self._known_version = version
        self._pdos = {
            pdo.can_id | EXTENDED * pdo.extended: pdo
            for pdo in pdos
            if pdo.kind == TPDO and pdo.enabled and pdo.slots
        }
        for can_id in self._pdos:
            self._listeners(can_id).subscribe(can_id, self._on_frame)

    def _listeners(self, can_id: int) -> Subscriptions:
        return self._hub.other_frames if can_id & EXTENDED else self._hub

    def _on_frame(self, can_id: int, data: bytes) -> None:
        if (pdo := self._pdos.get(can_id)) and len(data) >= pdo.length:
            now, last = time.perf_counter(), self._frames.get(can_id)
            self._frames[can_id] = data, now, now - last[1] if last else math.inf

    def close(self) -> None:
        """Stop listening, and forget all frames."""
        for can_id in self._pdos:
            self._listeners(can_id).unsubscribe(can_id, self._on_frame)
        self._pdos, self._frames, self._known_version = {}, {}, None


def _life(pdo: Pdo, measured: float) -> float:
    """The seconds for which a frame is fresh. It is short without a period, since the node may have failed."""
    period = measured if pdo.is_synchronous else pdo.event_ms / 1000
    return min(max(PERIODS * period, SHORTEST_LIFE), LONGEST_LIFE) if period < math.inf else SHORTEST_LIFE

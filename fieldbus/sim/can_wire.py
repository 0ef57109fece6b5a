"""The time that CAN frames need on a wire, and the queues in which they wait for it."""

from __future__ import annotations

import asyncio
import threading
from collections import deque
from collections.abc import Callable, Hashable
from typing import NamedTuple

Deliver = Callable[[int, bytes, object], None]

#: Set in the identifier of a remote frame.
REMOTE = 1 << 30

_FRAME_BITS = 47  # of an 11-bit frame without data, with the pause after it
_STUFFED_BITS = 34  # those of them among which stuff bits can occur


def frame_time(length: int, bitrate: int) -> float:
    """The seconds that a frame with ``length`` data bytes needs, with one stuff bit in ten."""
    return (_FRAME_BITS + 8 * length + (_STUFFED_BITS + 8 * length) // 10) / bitrate


class _Frame(NamedTuple):
    can_id: int
    data: bytes
    queued_at: float


class CanWire:
    """Each sender's frames go out in order. Among the senders, the lowest CAN ID wins."""

    def __init__(self, loop: asyncio.AbstractEventLoop, bitrate: int, deliver: Deliver):
        self._loop, self._bitrate, self._deliver = loop, bitrate, deliver
        #: How many frames found their queue full.
        self.overflows = 0
        #: The seconds for which the wire has carried frames.
        self.busy_time = 0.0
        self._queues: dict[Hashable, deque[_Frame]] = {}
        self._lock = threading.Lock()
        self._free_at = 0.0
        self._is_running = False

    def offer(self, can_id: int, data: bytes, sender: Hashable, room: int | None = None) -> bool:
        """Queue a frame, from any thread. Returns False if ``room`` frames of this sender wait already."""
        with self._lock:
            queue = self._queues.setdefault(sender, deque())
            if room is not None and len(queue) >= room:
                self.overflows += 1
                return False
            queue.append(_Frame(can_id, data, self._loop.time()))
            if not self._is_running:
                self._is_running = True
                self._loop.call_soon_threadsafe(self._transmit)
        return True

    def _transmit(self) -> None:
        """Deliver every frame that has ended by now. Timers are coarser than frames, so that may be several."""
        now = self._loop.time()
        while True:
            with self._lock:
                if not self._queues:
                    self._is_running = False
                    return
                heads = {sender: queue[0] for sender, queue in self._queues.items()}
                start = max(self._free_at, min(frame.queued_at for frame in heads.values()))
                ready = (sender for sender, frame in heads.items() if frame.queued_at <= start)
                winner = min(ready, key=lambda sender: heads[sender].can_id)
                frame = heads[winner]
                end = start + frame_time(len(frame.data), self._bitrate)
                if end > now:
                    self._loop.call_at(end, self._transmit)
                    return
                self._free_at = end
                self.busy_time += end - start
                self._queues[winner].popleft()
                if not self._queues[winner]:
                    del self._queues[winner]
            self._deliver(frame.can_id, frame.data, winner)

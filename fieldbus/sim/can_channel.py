"""The simulator's end of a channel of python-can's ``virtual`` interface."""

from __future__ import annotations

import contextlib
import errno
import queue
from collections.abc import Callable
from typing import Any

from fieldbus.clock import unix_time
from fieldbus.errors import IMPORTING
from fieldbus.links.canbus import EXTENDED
from fieldbus.sim.can_wire import REMOTE

with IMPORTING:
    import can
    from can.interfaces import virtual


class _HostsFirst(list[Any]):
    """A channel's receive queues, with the simulator kept last, so that no reply overtakes its request."""

    def append(self, host: Any) -> None:
        self.insert(max(len(self) - 1, 0), host)


class VirtualChannel:
    """Stands among the channel's receive queues, so that it can refuse a frame within the host's own ``send``.

    ``take`` gets each classic frame with an 11-bit ID, on the sender's thread, and says whether it had room.
    If it ``may_refuse``, it is asked first, so that no other host sees a frame that was refused.
    """

    def __init__(self, name: str, take: Callable[[int, bytes], bool], *, may_refuse: bool):
        self.name, self._take = name, take
        with virtual.channels_lock:
            self._queues: list[Any] = [self] if may_refuse else _HostsFirst([self])
            virtual.channels[name] = self._queues

    def put(self, frame: can.Message, block: bool = True, timeout: float | None = None) -> None:
        """As SocketCAN does, fail at once when the queue is full, whatever the timeout."""
        if frame.is_extended_id or frame.is_error_frame or frame.is_fd:
            return
        if not self._take(frame.arbitration_id | REMOTE * frame.is_remote_frame, bytes(frame.data)):
            raise can.CanOperationError("Failed to transmit: No buffer space available", errno.ENOBUFS)

    def send(self, can_id: int, data: bytes) -> None:
        """Hand a frame to every host on the channel."""
        for host in [each for each in self._queues if isinstance(each, queue.Queue)]:
            frame = can.Message(
                unix_time(),
                can_id & 0x1FFFFFFF,
                is_extended_id=bool(can_id & EXTENDED),
                is_fd=len(data) > 8,
                data=data,
                channel=self.name,
            )
            with contextlib.suppress(queue.Full):
                host.put_nowait(frame)

    def close(self) -> None:
        with virtual.channels_lock:
            self._queues.remove(self)
            if not self._queues:
                del virtual.channels[self.name]

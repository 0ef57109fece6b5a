"""When to give up a network connection that carries nothing, and how."""

from __future__ import annotations

import contextlib
import os
import socket
import struct
import sys
import time

#: Seconds between two new connections for a device that stays silent.
REOPEN_INTERVAL = 2.0
# One unanswered request is more often a lost or late telegram than a dead connection.
_MISSES_IN_A_ROW = 2
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class Connection:
    """Stands for one TCP connection. A transport makes a new one whenever it gives up the old one.

    Requests keep their order only within a connection, so a write in an old one can overtake later requests.

    Args:
        peer: The host and the port at the other end.
    """

    def __init__(self, peer: str):
        #: The other end, spelled in the same way by every program.
        self.peer = peer.lower()
        self.id = os.urandom(8).hex()
        #: Set after an unanswered write. The transport then closes with ``discard_unsent``.
        self.may_hold_write = False


class MissCounter:
    """Counts the requests in a row that a device has not answered."""

    def __init__(self) -> None:
        self.count = 0
        self._next_reopening = 0.0

    def reset(self) -> None:
        """The device has answered."""
        self.count, self._next_reopening = 0, 0.0

    def count_miss(self) -> bool:
        """A request went unanswered. Returns whether it is time for a new connection."""
        self.count += 1
        if self.count < _MISSES_IN_A_ROW or time.perf_counter() < self._next_reopening:
            return False
        self._next_reopening = time.perf_counter() + REOPEN_INTERVAL
        return True


def discard_unsent(connection: object) -> None:
    """Make a socket's ``close`` reset the connection.

    After an ordinary close, the system goes on for minutes to deliver what was written. A request that we have
    reported as failed would then take effect when the network returns.
    """
    if isinstance(connection, socket.socket):
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)

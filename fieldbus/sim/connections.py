"""The TCP connections of one simulated port, and a way to make them half-open."""

from __future__ import annotations

import asyncio
import contextlib
import socket
from typing import cast


class Connections:
    """The open and the half-open connections of one port. Use it on the simulation's loop only."""

    def __init__(self, loop: asyncio.AbstractEventLoop):
        self._loop = loop
        self.open_ones: set[asyncio.Transport] = set()
        self._half_open: set[socket.socket] = set()

    def make_half_open(self) -> int:
        """End each connection for the server, and tell the client nothing. Returns their number."""
        transports = [transport for transport in self.open_ones if not transport.is_closing()]
        for transport in transports:
            kept = transport.get_extra_info("socket").dup()  # while a copy is open, no FIN goes out
            kept.setblocking(False)
            transport.abort()
            self._half_open.add(kept)
            self._loop.add_reader(kept, self._discard_input, kept)
        return len(transports)

    def close(self) -> None:
        for transport in list(self.open_ones):
            transport.abort()
        for kept in list(self._half_open):
            self._close(kept)

    def _discard_input(self, kept: socket.socket) -> None:
        with contextlib.suppress(OSError):
            try:
                if kept.recv(65536):
                    return
            except BlockingIOError:
                return
        self._close(kept)

    def _close(self, kept: socket.socket) -> None:
        self._loop.remove_reader(kept)
        self._half_open.discard(kept)
        kept.close()


class Tracked(asyncio.Protocol):
    """Passes everything on to a server's own protocol, and keeps ``connections`` up to date."""

    def __init__(self, inner: asyncio.Protocol, connections: Connections):
        self._inner, self._connections = inner, connections

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._connections.open_ones.add(self._transport)
        self._inner.connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.open_ones.discard(self._transport)
        self._inner.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()

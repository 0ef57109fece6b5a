"""Data blocks behind snap7's server, on loopback only."""

from __future__ import annotations

import contextlib
import logging
import socket
from collections.abc import Iterator, Mapping
from typing import Any, Self

from fieldbus.errors import LinkError
from fieldbus.sim.simulation import LOOPBACK

# It logs each client that hangs up as an error.
logging.getLogger("snap7.server").propagate = False
logging.getLogger("snap7.server").addHandler(logging.NullHandler())


class _Connection(socket.socket):
    """Once it is half-open, nothing passes either way, but the client's end of it is still seen."""

    is_half_open = False

    def recv(self, size: int, flags: int = 0, /) -> bytes:
        while (data := super().recv(size, flags)) and self.is_half_open:
            self.settimeout(None)
        return data

    def sendall(self, data: Any, flags: int = 0, /) -> None:
        if not self.is_half_open:
            super().sendall(data, flags)


class BlockServer:
    """Serves the byte arrays themselves, by their block numbers. Port 0 takes a free one."""

    def __init__(self, blocks: Mapping[int, bytearray], port: int = 0):
        from snap7.error import S7Error
        from snap7.server import Server
        from snap7.type import SrvArea

        connections: set[_Connection] = set()

        class TrackingServer(Server):  # type: ignore[misc]
            """Tracks connections, since snap7 cannot close them: its clients get one more answer after ``stop``."""

            def _handle_client(self, client_socket: socket.socket, address: tuple[str, int]) -> None:
                timeout = client_socket.gettimeout()
                client_socket = _Connection(fileno=client_socket.detach())
                client_socket.settimeout(timeout)
                connections.add(client_socket)
                try:
                    super()._handle_client(client_socket, address)
                finally:
                    connections.discard(client_socket)

        self._connections = connections
        self._area = SrvArea.DB
        self._server = TrackingServer(log=False)
        for number, block in blocks.items():
            self._server.register_area(self._area, number, block)
        try:
            if port:  # snap7 sets SO_REUSEPORT, and would share the port with another simulator
                socket.create_server((LOOPBACK, port)).close()
            self._server.start_to(LOOPBACK, port)
        except (S7Error, OSError) as error:
            raise LinkError(f"cannot listen on port {port}: {error}. Choose another port.") from error
        self.port: int = self._server.server_socket.getsockname()[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextlib.contextmanager
    def locked(self, number: int) -> Iterator[None]:
        """Keep clients out of a block, as a scan does."""
        self._server.lock_area(self._area, number)
        try:
            yield
        finally:
            self._server.unlock_area(self._area, number)

    def replace(self, number: int, block: bytearray) -> None:
        """Serve another byte array as a block, as after a download."""
        self._server.register_area(self._area, number, block)

    def make_half_open(self) -> int:
        """Let the present connections carry nothing and never close, and return their number."""
        struck = [each for each in self._connections.copy() if not each.is_half_open]
        for connection in struck:
            connection.is_half_open = True
        return len(struck)

    def close(self) -> None:
        """Stop listening, and hang up on all clients."""
        self._server.max_clients = 0
        for connection in [self._server.server_socket, *self._connections.copy()]:
            with contextlib.suppress(OSError, AttributeError):
                connection.shutdown(socket.SHUT_RDWR)
        listener = self._server.server_socket
        self._server.stop()
        if listener is not None:  # stop() leaves it open if the accepting thread has ended first
            listener.close()

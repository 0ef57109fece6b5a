"""Byte streams for servers: a pty where the system has them, or else a TCP port."""

from __future__ import annotations

import asyncio
import contextlib
import os
import sys
from collections.abc import Callable
from typing import cast

from fieldbus.links.address import Address, typed
from fieldbus.sim.simulation import LOOPBACK, Simulation

Send = Callable[[bytes], None]
#: Given the way to send on a new connection, returns what takes its bytes.
Greeter = Callable[[Send], Callable[[bytes], None]]

HAS_PTY = sys.platform != "win32"
_MAX_BACKLOG = 4 * 2**20


def serial_line(simulation: Simulation, greet: Greeter, address: Address) -> str:
    """Open the device's end of a serial line, until the simulation closes.

    Args:
        simulation: The simulation that serves the line.
        greet: Called for each new connection, with the function that sends. It returns the function that receives.
        address: With the option ``tcp`` or ``port``, and always on Windows, the line is a TCP port on loopback.

    Returns:
        The name under which pyserial opens the host's end.

    Raises:
        LinkError: The TCP port is in use.
    """
    if typed(address.options.get("tcp")) or "port" in address.options or not HAS_PTY:
        return f"socket://{LOOPBACK}:{tcp_line(simulation, greet, address.integer('port', 0, 65535, 0))}"
    return _pty_line(simulation, greet)


def tcp_port_of(line: str) -> int | None:
    """Return the TCP port in ``line``, a name from ``serial_line``, or None for a pty."""
    return int(line.rpartition(":")[2]) if line.startswith("socket://") else None


class _Connection(asyncio.Protocol):
    def __init__(self, greet: Greeter, on_end: Callable[[Send], None] | None):
        self._greet, self._on_end = greet, on_end

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._receive = self._greet(self._send)

    def _send(self, data: bytes) -> None:
        if not self._transport.is_closing() and self._transport.get_write_buffer_size() < _MAX_BACKLOG:
            self._transport.write(data)

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def connection_lost(self, error: Exception | None) -> None:
        if self._on_end:
            self._on_end(self._send)


def tcp_line(
    simulation: Simulation, greet: Greeter, port: int = 0, on_end: Callable[[Send], None] | None = None
) -> int:
    """Accept connections on loopback, and return the port. ``on_end`` gets the ``send`` of one that has ended."""
    return simulation.listen(lambda: _Connection(greet, on_end), port)


def _pty_line(simulation: Simulation, greet: Greeter) -> str:
    import termios
    import tty

    ours, theirs = os.openpty()  # holding their end keeps the line up between clients
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    speed = [termios.B300, termios.B300]

    def send(data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # nobody is reading
            os.write(ours, data)

    def reset_speed() -> None:
        # A pty drops parity, and then refuses a client that opens it again at the same speed.
        settings = termios.tcgetattr(theirs)
        if settings[4:6] != speed:
            settings[4:6] = speed
            with contextlib.suppress(termios.error):
                termios.tcsetattr(theirs, termios.TCSANOW, settings)

    def readable() -> None:
        with contextlib.suppress(BlockingIOError):
            data = os.read(ours, 4096)
            reset_speed()
            receive(data)

    def close() -> None:
        simulation.loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)

    receive = greet(send)
    simulation.call(lambda: simulation.loop.add_reader(ours, readable))
    simulation.on_close(lambda: simulation.call(close))
    return os.ttyname(theirs)


def flip_bit(randrange: Callable[[int], int], data: bytes) -> bytes:
    """Return ``data`` with one bit inverted. ``randrange`` chooses the bit."""
    position = randrange(len(data) * 8)
    changed = bytearray(data)
    changed[position // 8] ^= 1 << position % 8
    return bytes(changed)

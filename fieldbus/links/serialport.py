"""A serial port or a pyserial URL, which opens again after a drop."""

from __future__ import annotations

import contextlib
import errno
import os
import socket
from typing import Any

import serial

from fieldbus.errors import InputError, LinkError
from fieldbus.links.connection import Connection, discard_unsent

_MAX_DRAIN = 4096
_HAS_DESCRIPTORS = os.name == "posix"


class SerialPort:
    """An open serial port with 8 data bits and 1 stop bit. After a drop, it opens again by itself.

    Args:
        name: A name such as ``COM3``, or a pyserial URL such as ``socket://HOST:PORT``.
        baudrate: The baud rate.
        parity: ``N``, ``E`` or ``O``.
        tick: The most seconds that ``read`` waits. It is fixed, since an open pty cannot take a new timeout.

    Raises:
        InputError: The name or a setting is not valid.
        LinkError: The port cannot be opened.
    """

    def __init__(self, name: str, baudrate: int, parity: str, tick: float = 0.02):
        if not name:
            raise InputError("no serial port is named. Give one such as COM3 or /dev/ttyUSB0.")
        self.name = name
        self.baudrate = baudrate
        #: Counts the drops. A link hands it on as its own ``generation``.
        self.generation = 0
        self.is_network = name.lower().startswith(("socket://", "rfc2217://"))
        self.connection = Connection(name) if self.is_network else None
        #: By sender, the "output off" for each "output on" that has not been answered. It is sent before the
        #: connection is given up, so that a device server which delivers the one late delivers the other too.
        self.undo: dict[object, bytes] = {}
        self._parity = parity
        self._tick = tick
        self._port: serial.Serial | None = self._open()

    def _open(self) -> serial.Serial:
        try:
            try:
                port = self._open_with(self._parity)
            except Exception as error:
                # A pty has no parity, and refuses a setting in which nothing else changes.
                if error.args[:1] != (errno.EINVAL,) or not os.path.realpath(self.name).startswith(
                    "/dev/pts/"
                ):
                    raise
                port = self._open_with(serial.PARITY_NONE)
        except ValueError as error:
            raise InputError(f"cannot open {self.name}: {error}.") from error
        except Exception as error:  # termios.error is no OSError
            raise LinkError(f"cannot open {self.name}: {self._why_not_open(error)}") from error
        if connection := getattr(port, "_socket", None):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return port

    def _why_not_open(self, error: Exception) -> str:
        """The cause and what to try next. pyserial's own text repeats the port's name and the error number."""
        inner = getattr(error.__context__, "strerror", None)
        cause = inner if inner and inner in str(error) else str(error).rstrip(".")
        if self.is_network:
            return f"{cause}. Check the host and the port, and that the device server or the simulator is running."
        if getattr(error, "errno", None) == errno.EACCES:
            return f"{cause}. Ask for access to the port. On Linux, that is usually the group 'dialout'."
        if getattr(error, "errno", None) == errno.EAGAIN:
            return "another program has the port open. Close that program."
        return (
            f"{cause}. Check the port's name and its USB driver, and close other programs that use the port. "
            "'fieldbus scan' lists the ports."
        )

    def _open_with(self, parity: str) -> serial.Serial:
        patience: dict[str, Any] = {} if self.name.startswith("rfc2217") else {"write_timeout": 2}
        return serial.serial_for_url(
            self.name, self.baudrate, parity=parity, timeout=self._tick, exclusive=True, **patience
        )

    def _open_again(self) -> serial.Serial:
        self._port = self._open()
        return self._port

    def _dropped(self, error: Exception) -> LinkError:
        self._abandon()
        return LinkError(
            f"the link on {self.name} dropped: {error}. Check the cable, and that the device or adapter has "
            "power."
        )

    def _abandon(self) -> None:
        if self.is_network:
            discard_unsent(getattr(self._port, "_socket", None))
        elif self._port is not None:
            with contextlib.suppress(Exception):  # termios.error is no OSError
                self._port.reset_output_buffer()
        self.close()
        self.generation += 1

    def reopen(self) -> None:
        """Give up a network connection, so that the next call opens a new one. A local port stays open."""
        if self.is_network and self._port is not None:
            self._abandon()

    def write(self, data: bytes) -> None:
        """Send ``data``. Raises ``LinkError`` if the port has dropped; the next call opens it again."""
        try:
            port = self._port or self._open_again()
            if _HAS_DESCRIPTORS and type(port) is serial.Serial:
                # pyserial's write takes a second system call, to wait for room that is nearly always there.
                try:
                    data = data[os.write(port.fileno(), data) :]
                except BlockingIOError:
                    port.write(data)
                    return
            if data:
                port.write(data)
        except OSError as error:
            raise self._dropped(error) from error

    def read(self, count: int) -> bytes:
        """Return ``count`` bytes, or as many as came within one tick. Raises ``LinkError`` as ``write`` does."""
        try:
            return (self._port or self._open_again()).read(count)
        except OSError as error:
            raise self._dropped(error) from error

    def drain(self) -> bytes:
        """Return the bytes that have arrived already. Raises ``LinkError`` as ``write`` does."""
        data = b""
        try:
            port = self._port or self._open_again()
            while len(data) < _MAX_DRAIN and (count := port.in_waiting):
                if connection := self._plain_socket(port):  # there pyserial counts no further than 1
                    count = len(connection.recv(_MAX_DRAIN, socket.MSG_PEEK)) or 1
                data += port.read(count)
        except OSError as error:
            raise self._dropped(error) from error
        return data

    def _plain_socket(self, port: serial.Serial) -> socket.socket | None:
        return getattr(port, "_socket", None) if self.name.startswith("socket://") else None

    def close(self) -> None:
        """Close the port. On a network connection, the telegrams in ``undo`` are sent first."""
        port, self._port = self._port, None
        undo, self.undo = self.undo, {}
        if self.connection and port is not None:
            if undo or self.connection.may_hold_write:
                discard_unsent(getattr(port, "_socket", None))
            if undo:
                with contextlib.suppress(OSError):
                    port.write(b"".join(undo.values()))
            self.connection = Connection(self.name)
        with contextlib.suppress(OSError):
            if port is not None and (connection := self._plain_socket(port)):
                connection.close()  # pyserial's own close sleeps 0.3 s
                port.is_open = False
            elif port is not None:
                port.close()

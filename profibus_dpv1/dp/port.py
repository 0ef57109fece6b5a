"""A serial port as a PROFIBUS line."""

from __future__ import annotations

import time

from fieldbus.links.connection import Connection
from fieldbus.links.serialport import SerialPort

_TICK = 0.005


class PortLine:
    """Eight data bits with even parity. The adapter must switch its own direction."""

    def __init__(self, name: str, baudrate: int):
        self._port = SerialPort(name, baudrate, "E", _TICK)

    @property
    def connection(self) -> Connection | None:
        return self._port.connection

    def close(self) -> None:
        self._port.close()

    def reopen(self) -> None:
        self._port.reopen()

    def write(self, data: bytes) -> None:
        self._port.write(data)

    def read(self, timeout: float) -> bytes:
        deadline = time.perf_counter() + timeout
        first = b""
        while not first and (left := deadline - time.perf_counter()) > 0:
            if left < _TICK:
                time.sleep(left)
            else:
                first = self._port.read(1)
        return first + self._port.drain()

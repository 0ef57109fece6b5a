"""A serial port as a PROFIBUS line."""

from __future__ import annotations

import time

from fieldbus.links.serialport import SerialPort

_TICK = 0.005


class PortLine(SerialPort):
    """Eight data bits with even parity. The adapter must switch its own direction."""

    def __init__(self, name: str, baudrate: int):
        super().__init__(name, baudrate, "E", _TICK)

    def receive(self, timeout: float) -> bytes:
        deadline = time.perf_counter() + timeout
        first = b""
        while not first and (left := deadline - time.perf_counter()) > 0:
            if left < _TICK:
                time.sleep(left)
            else:
                first = self.read(1)
        return first + self.drain()

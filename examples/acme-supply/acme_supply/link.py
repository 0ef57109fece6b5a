"""The host's side. It only moves objects: retries, read-back and switching off are the toolkit's work."""

import random
import time

from acme_supply.codec import DONE, READ, REFUSED, WRITE, Telegram, decode, encode
from fieldbus import Address, ByteLink, DeviceError, NoAnswerError
from fieldbus.extension import Connection, PriorityLock, SerialPort, Shared

_OUTPUT = 11


class _Line(SerialPort):
    """The port that all links on one line share."""

    def __init__(self, name: str, baudrate: int):
        super().__init__(name, baudrate, parity="N")
        self.lock = PriorityLock()
        self.tag = random.randrange(0x10000)  # a reply to an earlier program may still be on its way


_LINES: Shared[_Line] = Shared()


class AcmeLink(ByteLink):
    title = "the Acme line"
    probe_series = "ACME"

    def __init__(self, address: Address):
        super().__init__(address)
        address.only("unit_id", "baudrate")
        self._unit_id = address.integer("unit_id", 1, 31, default=1)
        baudrate = address.integer("baudrate", 9600, 115200, default=115200)
        self._line = _LINES.acquire(address.target, lambda: _Line(address.target, baudrate))

    @property
    def generation(self) -> int:
        return self._line.generation

    @property
    def tcp_connection(self) -> Connection | None:
        return self._line.connection

    @property
    def station_address(self) -> int:
        return self._unit_id

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        return self._exchange(READ, number, b"")

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        self._exchange(WRITE, number, data)

    def reopen(self) -> None:
        with self._line.lock:
            self._line.reopen()

    def close(self) -> None:
        _LINES.release(self._line)

    def _exchange(self, kind: int, number: int, data: bytes) -> bytes:
        what = f"to {'read' if kind == READ else 'write'} object {number}"
        with self._line.lock:
            tag = self._line.tag = (self._line.tag + 1) % 0x10000
            if (kind, number, data) == (WRITE, _OUTPUT, b"\1"):  # in case a device server delivers it late
                self._line.undo[self] = encode(Telegram(self._unit_id, tag, WRITE, _OUTPUT, b"\0"))
            request = encode(Telegram(self._unit_id, tag, kind, number, data))
            self.pace()
            self.trace(">", request.decode().strip(), lambda: f"request {what}")
            self._line.write(request)
            reply = self._await_reply(tag, what)
            self._line.undo.pop(self, None)
        self.trace("<", encode(reply).decode().strip(), lambda: "done" if reply.kind == DONE else "refused")
        if reply.kind == REFUSED:
            reason = reply.data.decode("ascii", "replace").replace("_", " ")
            raise DeviceError(f"{self.address.label} refused {what}: {reason}.", meaning=reason)
        return reply.data

    def _await_reply(self, tag: int, what: str) -> Telegram:
        deadline, rest = time.perf_counter() + self.timeout, b""
        while time.perf_counter() < deadline:
            telegrams, rest = decode(rest + self._line.read(1) + self._line.drain())
            for telegram in telegrams:
                if (telegram.unit_id, telegram.tag) == (self._unit_id, tag) and telegram.kind >= DONE:
                    return telegram
        self._line.reopen()  # a TCP connection to a device server may be dead without being closed
        raise NoAnswerError(f"{self.address.label} did not answer the request {what}. Check its unit_id.")

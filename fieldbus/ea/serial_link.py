"""``ea+serial`` and ``ea+tcp``: the RS232 and USB cards, and the devices behind a PSI 9000's gateway."""

from __future__ import annotations

import functools
import threading
import time
from collections import deque

from fieldbus.ea.link import EaLink
from fieldbus.ea.messages import Message, MessageDecoder, is_part, split_string
from fieldbus.ea.serial_codec import (
    MAX_NODE,
    Noise,
    Telegram,
    TelegramReader,
    decode_telegram,
    encode_telegram,
)
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.links.serialport import SerialPort
from fieldbus.links.shared import Shared

BAUDRATES = (57600, 38400, 19200, 9600)

_WRONG_NODE = bytes([0x06])
_SHORTEST_REPLY = 6
# Silence after which half a telegram is noise. USB adapters and device servers pause for less.
_SILENCE = 0.1


class _Line:
    """A port, which the devices behind a gateway share."""

    def __init__(self, name: str, baudrate: int):
        self.port = SerialPort(name, baudrate, "O")
        self.lock = threading.Lock()
        self.reader = TelegramReader()
        self.arrived: deque[Telegram | Noise] = deque()

    def close(self) -> None:
        self.port.close()


_lines: Shared[_Line] = Shared()


@functools.cache
def _query(node: int, number: int, length: int) -> bytes:
    return encode_telegram(Telegram(node, Message("query", number), node == 0, length))


class EaSerialLink(EaLink):
    """With no ``node``, the first query is a broadcast, and whoever answers it first is the device."""

    title = "the serial card"
    likely_causes = (
        "a wrong device node; another baud rate at the device; a cable that is not 1:1, "
        "or too long for the baud rate; a missing USB driver"
    )

    def __init__(self, address: Address):
        super().__init__(address)
        address.only("baudrate", "node", "settle")
        self.node = address.integer("node", 0, MAX_NODE, 0)
        baudrate = address.integer("baudrate", 300, 4_000_000, BAUDRATES[0])
        name = f"socket://{address.target}" if address.scheme == "ea+tcp" else address.target
        if address.scheme == "ea+tcp" and not address.target.rpartition(":")[2].isdigit():
            raise InputError(f"{address.label}: give the device server's port, as in ea+tcp://HOST:4001.")
        self._line = _lines.acquire(name, lambda: _Line(name, baudrate))
        self._exclusive = self._line.lock
        self._behind_gateway = False

    @property
    def generation(self) -> int:
        return self._line.port.generation

    def close(self) -> None:
        _lines.release(self._line)

    def _send(self, message: Message) -> None:
        item = self._item(message.number)
        if message.kind == "query":
            telegrams = [_query(self.node, message.number, item.length if item else 16)]
        else:
            is_split = self._behind_gateway and item and item.is_string
            parts = split_string(message.data) if is_split else [message.data]
            messages = [Message("write", message.number, part) for part in parts]
            telegrams = [encode_telegram(Telegram(self.node, each, self.node == 0)) for each in messages]
        for data in telegrams:
            if self.address.trace:
                self._show(">", decode_telegram(data))
            self._line.port.write(data)

    def _pending(self) -> list[Message]:
        line = self._line
        if not (data := line.port.drain()) and not line.arrived and not line.reader.missing:
            return []
        line.arrived += line.reader.feed(data, ended=True)
        found = [self._ours(line.arrived.popleft()) for _ in range(len(line.arrived))]
        return [message for message in found if message]

    def _receive(self, deadline: float, awaited: int) -> Message | None:
        line, item = self._line, self._item(awaited)
        likely_length = item.length + 5 if item and not item.is_string else _SHORTEST_REPLY
        last_byte = now = time.monotonic()
        while True:
            while line.arrived:
                telegram = line.arrived.popleft()
                if isinstance(telegram, Telegram) and not self.node and telegram.message.number == awaited:
                    self.node = 0 if telegram.from_host else telegram.node
                if message := self._ours(telegram):
                    return message
            if now >= deadline:
                return None
            data = line.port.read(line.reader.missing or likely_length)
            now = time.monotonic()
            last_byte = now if data else last_byte
            line.arrived += line.reader.feed(data, ended=now - last_byte > _SILENCE or now >= deadline)

    def _ours(self, telegram: Telegram | Noise) -> Message | None:
        if isinstance(telegram, Noise):
            self.trace("<", telegram.data.hex(" ").upper(), lambda: "noise")
            return None
        if self.address.trace:
            self._show("<", telegram)
        message = telegram.message
        if telegram.from_host:  # an echo
            return None
        if self.node not in (0, telegram.node):
            return message if message.kind == "error" and message.data == _WRONG_NODE else None
        if is_part(message.data) and (item := self._item(message.number)) and item.is_string:
            self._behind_gateway = True
        return message

    def _show(self, arrow: str, telegram: Telegram) -> None:
        if self.objects:
            event = MessageDecoder("", self.objects).decode(telegram.message)
            self.trace(arrow, encode_telegram(telegram).hex(" ").upper(), lambda: event)


def open_link(address: Address) -> EaSerialLink:
    return EaSerialLink(address)

"""``ea+serial`` and ``ea+tcp``: the RS232 and USB cards, and the devices behind a PSI 9000's gateway."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import time
from collections import deque

from fieldbus.ea.link import STATE, EaLink
from fieldbus.ea.messages import Message, MessageDecoder, is_part, split_string
from fieldbus.ea.serial.codec import (
    MAX_NODE,
    Noise,
    Telegram,
    TelegramReader,
    decode_telegram,
    encode_telegram,
)
from fieldbus.errors import DeviceError, InputError, LinkError, SafetyError
from fieldbus.links.address import Address
from fieldbus.links.answers import SECOND_ANSWER_TIME
from fieldbus.links.connection import Connection
from fieldbus.links.priority import PriorityLock
from fieldbus.links.serialport import SerialPort
from fieldbus.links.shared import Shared
from fieldbus.objects.model import DeviceObject

BAUDRATES = (57600, 38400, 19200, 9600)

_WRONG_NODE = bytes([0x06])
_WRONG_LENGTH = 0x08
_SHORTEST_REPLY = 6
# The manual gives an answer through the gateway this many seconds.
_GATEWAY_DELAY = 0.2
# Silence after which half a telegram is noise. USB adapters and device servers pause for less.
_SILENCE = 0.1


class _Line:
    """A port, which the devices behind a gateway share."""

    def __init__(self, name: str, baudrate: int):
        self.port = SerialPort(name, baudrate, "O")
        self.lock = PriorityLock()
        self.links: list[EaSerialLink] = []
        self.reader = TelegramReader()
        self.arrived: deque[Telegram | Noise] = deque()

    def close(self) -> None:
        self.port.close()


_lines: Shared[_Line] = Shared()


@functools.cache
def _query(node: int, number: int, length: int) -> bytes:
    return encode_telegram(Telegram(node, Message("query", number), node == 0, length))


class EaSerialLink(EaLink):
    """With no ``node``, the first query is a broadcast, and whoever answers it first is the device.

    If a second node answers too, nothing but a switch-off is written.
    """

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
        self._answers.first_window = _GATEWAY_DELAY + SECOND_ANSWER_TIME
        # The nodes that have answered on this line. None where the address says which is meant.
        self._nodes_heard: set[int] | None = None if self.node else set()
        # By object, the length of a string that this device's firmware has shorter than the list.
        self._shorter: dict[int, int] = {}
        self._line.links = [*self._line.links, self]

    @property
    def reaches_all_nodes(self) -> bool:
        return self.node == 0

    @property
    def generation(self) -> int:
        return self._line.port.generation

    @property
    def tcp_connection(self) -> Connection | None:
        return self._line.port.connection

    @property
    def station_address(self) -> object:
        return self.node

    def require_other_nodes_off(self) -> None:
        for node in sorted((self._nodes_heard or set()) - {self.node}):
            address = dataclasses.replace(self.address, options={**self.address.options, "node": node})
            with contextlib.closing(EaSerialLink(address)) as other:
                state = other._item(STATE)
                if state and other.read(state, ["output"])["output"]:
                    raise SafetyError(
                        f"node {self.node} reads back as off, but node {node} is on, and "
                        f"{self.address_conflict}."
                    )

    def close(self) -> None:
        self._line.links = [link for link in self._line.links if link is not self]
        _lines.release(self._line)

    def reopen(self) -> None:
        """A shared connection stays if another device still answers on it."""
        if not self._line.port.is_network:
            return
        with self._exclusive:
            others = (link for link in self._line.links if link.node not in (0, self.node))
            if other := next((link for link in others if not link._missed.count), None):
                with contextlib.suppress(LinkError, DeviceError):
                    other.read_raw(STATE, None)
                if not other._missed.count:
                    return
            self._line.port.reopen()

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        """Some loads have shorter strings than the list says, and refuse a query for more."""
        item = self._item(number)
        if item is None or not item.is_string:
            return super().read_raw(number, subindex)
        with self._exclusive:
            known = self._length_of(item)
            try:
                while True:
                    try:
                        data = super().read_raw(number, subindex)
                    except DeviceError as error:
                        if error.code != _WRONG_LENGTH or self._length_of(item) == 1:
                            raise
                        self._shorter[number] = self._length_of(item) - 1
                    else:
                        known = self._length_of(item)
                        return data
            finally:
                self._shorter[number] = known
                if known >= item.length:
                    del self._shorter[number]

    def _length_of(self, item: DeviceObject) -> int:
        return self._shorter.get(item.number, item.length) if self._shorter else item.length

    def _on_answer(self) -> None:
        self._line.port.undo.pop(self, None)

    def _send(self, message: Message) -> None:
        item, port = self._item(message.number), self._line.port
        if message.kind == "query":
            telegrams = [_query(self.node, message.number, self._length_of(item) if item else 16)]
        else:
            is_split = self._behind_gateway and item and item.is_string
            parts = split_string(message.data) if is_split else [message.data]
            telegrams = [self._encode(Message("write", message.number, part)) for part in parts]
            if undo := self._undo_of(message.number, message.data):
                port.undo[self] = self._encode(Message("write", message.number, undo))
        for data in telegrams:
            if self.address.trace:
                self._show(">", decode_telegram(data))
            port.write(data)

    def _encode(self, message: Message) -> bytes:
        return encode_telegram(Telegram(self.node, message, self.node == 0))

    def _pending(self) -> list[Message]:
        line = self._line
        if not (data := line.port.drain()) and not line.arrived and not line.reader.missing:
            return []
        line.arrived += line.reader.feed(data)
        deadline = time.perf_counter() + _SILENCE
        while line.reader.missing and time.perf_counter() < deadline:  # a telegram is just arriving
            line.arrived += line.reader.feed(line.port.read(line.reader.missing))
        line.arrived += line.reader.feed(b"", ended=True)
        found = [self._ours(line.arrived.popleft()) for _ in range(len(line.arrived))]
        return [message for message in found if message]

    def _receive(self, deadline: float, awaited: int) -> Message | None:
        line, item = self._line, self._item(awaited)
        likely_length = item.length + 5 if item and not item.is_string else _SHORTEST_REPLY
        last_byte = now = time.perf_counter()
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
            now = time.perf_counter()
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
        for link in self._line.links:
            # An error holds up the whole line, since the gateway may be the one that needs the pause.
            is_addressed = link.node == telegram.node and (link is self or link.node != self.node)
            if is_addressed or message.kind == "error":
                link._count(message)
            if link._nodes_heard is not None and telegram.node not in link._nodes_heard:
                link._note_node(telegram)
        if self.node not in (0, telegram.node):
            return message if message.kind == "error" and message.data == _WRONG_NODE else None
        if (item := self._item(message.number)) and item.is_string and is_part(message.data):
            self._behind_gateway = True
            self._answers.window = _GATEWAY_DELAY
        return message

    def _note_node(self, telegram: Telegram) -> None:
        message, nodes = telegram.message, self._nodes_heard
        if nodes is None or (message.kind == "error" and message.data == _WRONG_NODE):
            return
        nodes.add(telegram.node)
        if len(nodes) > 1:
            self.address_conflict = (
                f"the nodes {', '.join(map(str, sorted(nodes)))} all answer on this line. "
                "Say which one you mean, with node= in the URL or node in the plant file"
            )

    def _show(self, arrow: str, telegram: Telegram) -> None:
        if self.objects:
            event = MessageDecoder("", self.objects).decode(telegram.message)
            self.trace(arrow, encode_telegram(telegram).hex(" ").upper(), lambda: event)


def open_link(address: Address) -> EaSerialLink:
    return EaSerialLink(address)

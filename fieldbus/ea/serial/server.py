"""A virtual EA device's serial card. Further devices on its line sit behind its gateway."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable

from fieldbus.ea.can.server import CanCard, as_ea
from fieldbus.ea.messages import ERROR_OBJECT, Message, error_message
from fieldbus.ea.serial.codec import (
    MAX_NODE,
    Noise,
    Telegram,
    TelegramReader,
    encode_telegram,
    telegram_length,
)
from fieldbus.ea.virtual.base import VirtualEa
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.sim.lines import Send, flip_bit, serial_line, tcp_port_of
from fieldbus.sim.simulation import Simulation, shares_address
from fieldbus.virtual.base import VirtualDevice

_WRONG_CHECKSUM, _WRONG_DELIMITER, _WRONG_NODE, _WRONG_LENGTH, _TOO_SLOW = 0x03, 0x04, 0x06, 0x08, 0x0A
_BYTE_TIMEOUT = 0.1


class _Line:
    def __init__(self, simulation: Simulation, node: int, device: VirtualEa, address: Address):
        self._simulation = simulation
        self._node, self._device = node, device
        self.behind_gateway: list[tuple[int, CanCard]] = []
        self.port = serial_line(simulation, self._greet, address)

    def _has(self, node: int) -> bool:
        return node == self._node or any(node == other for other, _ in self.behind_gateway)

    def add(self, node: int, device: VirtualEa, *, shared: bool) -> None:
        if device is self._device:
            return
        if self._has(node) and not shared:
            raise InputError(
                f"another simulated device on this line has node {node}. Give this one another node, "
                "or shared_address=true if the conflict is what you want to test."
            )
        if "system_link_role" not in self._device.objects:
            raise InputError("only a PSI 9000 has a gateway, so only it can have other devices on its line.")
        self.behind_gateway = [*self.behind_gateway, (node, CanCard(device))]

    def _greet(self, send: Send) -> Callable[[bytes], None]:
        reader, last_byte = TelegramReader(), 0.0

        def give_up(waiting_since: float) -> None:
            if waiting_since == last_byte and reader.missing:
                self._hear(reader.feed(b"", ended=True), send, has_timed_out=True)

        def receive(data: bytes) -> None:
            nonlocal last_byte
            last_byte = time.perf_counter()
            self._hear(reader.feed(data), send)
            if reader.missing:
                self._simulation.loop.call_later(_BYTE_TIMEOUT, give_up, last_byte)

        return receive

    def _hear(self, arrivals: list[Telegram | Noise], send: Send, *, has_timed_out: bool = False) -> None:
        if self._device.faults.offline:
            return
        for arrival in arrivals:
            if isinstance(arrival, Noise):
                length = telegram_length(arrival.data[0])
                is_cut = has_timed_out and length is not None and len(arrival.data) < length
                code = _WRONG_DELIMITER if length is None else _TOO_SLOW if is_cut else _WRONG_CHECKSUM
                self._reply(self._device, self._node, [error_message(code)], send)
            elif arrival.from_host:
                self._obey(arrival, send)

    def _obey(self, telegram: Telegram, send: Send) -> None:
        message, is_for_all = telegram.message, telegram.broadcast
        if is_for_all or telegram.node == self._node:
            self._request(self._device, message, functools.partial(self._answer, telegram, send))
        elif not self._has(telegram.node):
            self._reply(self._device, self._node, [error_message(_WRONG_NODE)], send)
        for node, card in self.behind_gateway:
            if is_for_all or node == telegram.node:
                self._request(
                    card.device, message, functools.partial(self._pass_on, card, node, message, send)
                )

    def _request(self, device: VirtualEa, message: Message, obey: Callable[[], None]) -> None:
        self._simulation.request(device, obey, lambda: device.written_by(message))

    def _answer(self, telegram: Telegram, send: Send) -> None:
        message = telegram.message
        item = self._device.objects.at(message.number)
        is_wrong = message.kind == "query" and item and not self._device.gives_length(item, telegram.expected)
        reply = error_message(_WRONG_LENGTH) if is_wrong else self._device.answer(message)
        self._reply(self._device, self._node, [reply] if reply else [], send)

    def _pass_on(self, card: CanCard, node: int, message: Message, send: Send) -> None:
        frames = card.answer(message)
        parts = [Message("error" if f[0] == ERROR_OBJECT else "reply", f[0], f[1:]) for f in frames]
        self._reply(card.device, node, parts, send)

    def _reply(self, device: VirtualEa, node: int, messages: list[Message], send: Send) -> None:
        if messages:
            parts = [encode_telegram(Telegram(node, message)) for message in messages]
            self._simulation.reply(
                device, parts, send, functools.partial(flip_bit, device.faults.random.randrange)
            )


def serve(simulation: Simulation, device: VirtualDevice, address: Address) -> Address:
    address.only("node", "bus", "port", "tcp", "shared_address")
    node, ea = address.integer("node", 1, MAX_NODE, 1), as_ea(device)
    is_tcp = address.scheme == "ea+tcp"
    line_address = Address(address.scheme, "", {"tcp": True, **address.options}) if is_tcp else address
    key = ("ea serial", address.options["bus"]) if "bus" in address.options else object()
    line = simulation.shared(key, lambda: _Line(simulation, node, ea, line_address))
    line.add(node, ea, shared=shares_address(address))
    simulation.attach(device, tcp_port_of(line.port))
    options = {"node": node} if address.options.keys() & {"node", "bus"} else {}
    return Address(address.scheme, line.port.removeprefix("socket://") if is_tcp else line.port, options)

"""A simulated CAN bus. Other processes join it with python-can's stock ``socketcand`` interface."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from fieldbus.clock import unix_time
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.links.canbus import Subscriptions
from fieldbus.sim.can_wire import REMOTE, CanWire
from fieldbus.sim.lines import Send, tcp_line
from fieldbus.sim.simulation import LOOPBACK, Simulation

if TYPE_CHECKING:
    from fieldbus.sim.can_channel import VirtualChannel

#: The options of the bus itself, which every server on CAN takes.
BUS_OPTIONS = ("bus", "interface", "port", "bitrate", "tx_queue", "shared_address")

_MAX_COMMAND = 200
# python-can wants the last reply of the handshake to arrive alone.
_HANDSHAKE_PAUSE = 0.1


class VirtualCanBus(Subscriptions):
    """Listeners run on the simulation's loop, and hear every frame but those that they send themselves.

    With ``interface="virtual"`` it is a channel of python-can's in-process bus in place of a TCP port.
    With ``bitrate``, each frame takes its time on the ``wire``, and ``tx_queue`` of a host's frames can wait for it.
    A further one fails to be sent on ``virtual``, and is lost on ``socketcand``, which cannot report that.
    """

    def __init__(self, simulation: Simulation, name: str, address: Address):
        super().__init__()
        self._simulation = simulation
        self._frames: deque[tuple[int, bytes, object]] = deque()
        self._taken: set[int] = set()
        self._clients: dict[Send, list[bytes]] = {}
        self._greeted: set[Send] = set()
        self._channel: VirtualChannel | None = None
        self._room = address.integer("tx_queue", 1, 100_000, 10) if "tx_queue" in address.options else None
        self.wire: CanWire | None = None
        self.options: dict[str, object] = {}
        if "bitrate" in address.options:
            self.options["bitrate"] = bitrate = address.integer("bitrate", 1000, 1_000_000, None)
            self.wire = CanWire(simulation.loop, bitrate, self._carry)
        elif self._room:
            raise InputError("tx_queue needs the bus's bit rate too, such as bitrate=100000.")
        #: The TCP port, if it has one.
        self.port: int | None = None
        interface = address.options.get("interface", "socketcand")
        if interface == "virtual":
            from fieldbus.sim.can_channel import VirtualChannel

            self._channel = VirtualChannel(
                f"{name}-{id(self):x}", self._from_channel, may_refuse=bool(self._room)
            )
            simulation.on_close(self._channel.close)
            self.target = f"virtual/{self._channel.name}"
        elif interface == "socketcand":
            self.port = port = tcp_line(
                simulation, self._greet, address.integer("port", 0, 65535, 0), self._forget
            )
            self.target = "socketcand/can0"
            self.options |= {"host": LOOPBACK, "port": port, "tcp_tune": True}
        else:
            raise InputError(f"a simulated CAN bus is socketcand or virtual, not {interface!r}.")

    def take(self, *can_ids: int, shared: bool = False) -> None:
        """Reserve IDs for one device. With ``shared``, another device may have them already."""
        if not shared and (used := self._taken.intersection(can_ids)):
            raise InputError(
                f"another simulated device has CAN ID 0x{min(used):03X}. Give this one another address, "
                "or shared_address=true if the conflict is what you want to test."
            )
        self._taken.update(can_ids)

    def send(self, can_id: int, data: bytes, sender: object = None, room: int | None = None) -> None:
        """Put a frame on the bus, unless ``room`` frames of its sender wait already. Call it on the loop."""
        if self.wire:
            self.wire.offer(can_id, data, sender, room)
        else:
            self._carry(can_id, data, sender)

    def _carry(self, can_id: int, data: bytes, sender: object) -> None:
        self._frames.append((can_id, data, sender))
        if len(self._frames) > 1:  # a listener is answering a frame that others have yet to hear
            return
        while self._frames:
            can_id, data, sender = self._frames[0]
            if self._clients:
                self._to_clients(can_id, data, sender)
            if self._channel and sender is not self._channel:
                self._channel.send(can_id, data)
            if can_id & ~REMOTE <= 0x7FF:
                self.dispatch(can_id, data, sender)
            self._frames.popleft()
        self._flush()

    def _to_clients(self, can_id: int, data: bytes, sender: object) -> None:
        name = f"{can_id:03X}" if can_id <= 0x7FF else f"{can_id & 0x1FFFFFFF:08X}"
        line = f"< frame {name} {unix_time():.6f} {data.hex().upper()} >".encode()
        for client, lines in self._clients.items():
            if client != sender:
                lines.append(line)

    def _flush(self) -> None:
        for client, lines in self._clients.items():
            if lines and client in self._greeted:
                client(b"".join(lines))
                lines.clear()

    def _from_channel(self, can_id: int, data: bytes) -> bool:
        if self.wire:
            return self.wire.offer(can_id, data, self._channel, self._room)
        self._simulation.loop.call_soon_threadsafe(self._carry, can_id, data, self._channel)
        return True

    def _greet(self, send: Send) -> Callable[[bytes], None]:
        rest = b""

        def receive(data: bytes) -> None:
            nonlocal rest
            *commands, rest = (rest + data).split(b">")
            rest = rest[-_MAX_COMMAND:]
            for command in commands:
                self._obey(send, command.rpartition(b"<")[2].split())

        send(b"< hi >")
        return receive

    def _obey(self, client: Send, words: list[bytes]) -> None:
        if words[:1] == [b"send"]:
            self._admit(client)
            with contextlib.suppress(ValueError, IndexError):
                can_id, data = int(words[1], 16), bytes(int(word, 16) for word in words[3:11])
                is_extended = len(words[1]) == 8 or can_id > 0x7FF
                self.send(abs(can_id) | is_extended << 31, data, client, self._room)
        elif words[:1] in ([b"open"], [b"rawmode"]):
            client(b"< ok >")
            if words[0] == b"rawmode":
                self._clients[client] = []
                self._simulation.loop.call_later(_HANDSHAKE_PAUSE, self._admit, client)

    def _admit(self, client: Send) -> None:
        if client in self._clients and client not in self._greeted:
            self._greeted.add(client)
            self._flush()

    def _forget(self, client: Send) -> None:
        self._clients.pop(client, None)
        self._greeted.discard(client)


def can_bus(simulation: Simulation, address: Address) -> VirtualCanBus:
    """The bus that a server's ``bus`` option names, or a new one where there is none."""
    name = str(address.options.get("bus", "can0"))
    key = ("can", name) if "bus" in address.options else object()
    return simulation.shared(key, lambda: VirtualCanBus(simulation, name, address))


def cut_short(data: bytes) -> bytes:
    """CAN's checksum lets no inverted bit through, so a corrupt frame is one of the wrong length."""
    return data[:-1]

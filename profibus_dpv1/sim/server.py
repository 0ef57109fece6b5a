"""Simulated IF-PB1 cards on a line."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from fieldbus.ea.can.server import as_ea
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.sim.lines import Send, flip_bit, serial_line, tcp_port_of
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import VirtualDevice
from profibus_dpv1.dp.acyclic import WRITE
from profibus_dpv1.dp.fdl import Frame, Framer, Telegram
from profibus_dpv1.dp.services import SLAVE_ADDRESSES, Sap
from profibus_dpv1.ifpb1.layout import CYCLE, Layout
from profibus_dpv1.sim.card import SimulatedCard
from profibus_dpv1.sim.slave import Slave

DEFAULT_ADDRESS = 5
# The simulator shares its processor, so its clients are told to be more patient than with a card.
_SLOT_TIME = 0.25
_PAUSE = 0.03
_TICK = 0.05
_MAX_LISTENERS = 16


@dataclass(frozen=True)
class _Station:
    device: VirtualDevice
    card: SimulatedCard
    slave: Slave

    def restart(self) -> None:
        self.card.lose_power()
        self.slave.reset()

    def written_by(self, frame: Frame) -> list[str]:
        is_write = frame.dsap == Sap.Acyclic and len(frame.data) > 4 and frame.data[0] == WRITE
        return self.card.written_by(frame.data[2], frame.data[4:]) if is_write else []


class _Line:
    """On TCP, every connection hears all that is sent, as on a cable."""

    def __init__(self, simulation: Simulation, wish: Address):
        self._simulation = simulation
        self._listeners: deque[Send] = deque(maxlen=_MAX_LISTENERS)
        self.stations: dict[int, _Station] = {}
        self.port = serial_line(simulation, self._greet, wish)
        simulation.every(_TICK, self._advance)

    def _advance(self) -> None:
        for station in self.stations.values():
            station.card.advance()

    def _greet(self, send: Send) -> Callable[[bytes], None]:
        framer, arrivals = Framer(), 0
        self._listeners.append(send)

        def pause(after: int) -> None:
            if after == arrivals:
                self._hear(framer.flush(), send)

        def receive(data: bytes) -> None:
            nonlocal arrivals
            arrivals += 1
            self._repeat(data, send)
            self._hear(framer.feed(data), send)
            if framer.pending:
                self._simulation.loop.call_later(_PAUSE, pause, arrivals)

        return receive

    def _repeat(self, data: bytes, but: Send) -> None:
        for listener in self._listeners:
            if listener != but:
                listener(data)

    def _hear(self, telegrams: list[tuple[Telegram, bytes]], send: Send) -> None:
        def deliver(data: bytes) -> None:
            send(data)
            self._repeat(data, send)

        def obey(station: _Station, frame: Frame) -> None:
            station.card.advance()
            if answer := station.slave.handle(frame):
                corrupt = functools.partial(flip_bit, station.device.faults.random.randrange)
                self._simulation.reply(station.device, [answer.to_bytes()], deliver, corrupt)

        for frame in [telegram for telegram, _ in telegrams if isinstance(telegram, Frame)]:
            for station in self.stations.values():
                if station.slave.is_addressed(frame):
                    written = functools.partial(station.written_by, frame)
                    self._simulation.request(station.device, functools.partial(obey, station, frame), written)


def serve(simulation: Simulation, device: VirtualDevice, wish: Address) -> Address:
    """The entry point for ``sim --link dp``. ``cycle`` is the card's delay, and ``gsd`` lends its modules."""
    wish.only("address", "bus", "port", "tcp", "cycle", "gsd")
    layout = Layout.from_file(wish.options.get("gsd"))
    cycle = wish.number("cycle", CYCLE, 60)
    key = ("dp", wish.options["bus"]) if "bus" in wish.options else object()
    line = simulation.shared(key, lambda: _Line(simulation, wish))
    free = (address for address in SLAVE_ADDRESSES[DEFAULT_ADDRESS - 1 :] if address not in line.stations)
    address = wish.integer("address", SLAVE_ADDRESSES[0], SLAVE_ADDRESSES[-1], next(free, None))
    if address in line.stations:
        raise InputError(f"another simulated device on this line has address {address}.")
    card = SimulatedCard(as_ea(device), simulation.loop.time, cycle, layout)
    station = _Station(device, card, Slave(address, card, simulation.loop.time))

    def listen(event: str) -> None:
        if event == "boot" and not simulation.loop.is_closed():
            simulation.loop.call_soon_threadsafe(station.restart)

    device.listeners.append(listen)
    line.stations = {**line.stations, address: station}
    simulation.attach(device, tcp_port_of(line.port))
    options = {"address": address, "slot_time": _SLOT_TIME}
    return Address(wish.scheme, line.port, options | ({"cycle": cycle} if "cycle" in wish.options else {}))

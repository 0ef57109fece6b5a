"""Simulated IF-PB1 cards and other slaves on a line."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from fieldbus.ea.can.server import as_ea
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.sim.lines import Send, flip_bit, serial_line, tcp_port_of
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import VirtualDevice
from profibus_dpv1.dp.acyclic import WRITE, Transfer
from profibus_dpv1.dp.fdl import Frame, Framer, Telegram
from profibus_dpv1.dp.services import SLAVE_ADDRESSES, Sap
from profibus_dpv1.generic.importer import SLAVE_OPTIONS
from profibus_dpv1.ifpb1.layout import CYCLE, Layout
from profibus_dpv1.sim.card import SimulatedCard
from profibus_dpv1.sim.slave import Slave
from profibus_dpv1.sim.virtual_slave import SlaveApplication, VirtualSlave

_FIRST_ADDRESS = 5
# The simulator shares its processor with other programs, so its clients wait longer than for a real card.
_SLOT_TIME = 0.25
_PAUSE = 0.03
_TICK = 0.05
_MAX_LISTENERS = 16


@dataclass(frozen=True)
class _Station:
    device: VirtualDevice
    card: SimulatedCard | SlaveApplication
    slave: Slave

    def advance(self) -> None:
        if isinstance(self.card, SimulatedCard):
            self.card.advance()
        self.follow()

    def follow(self) -> None:
        if isinstance(self.card, SlaveApplication):
            self.card.follow(self.slave)

    def restart(self) -> None:
        self.card.lose_power()
        self.slave.reset()
        self.follow()

    def written_by(self, frame: Frame) -> list[str]:
        data = frame.data
        if frame.dsap == Sap.Acyclic and len(data) > 4 and data[0] == WRITE:
            return self.card.written_by(Transfer(WRITE, data[1], data[2], data[3], data[4:]))
        return (
            self.card.changed_by(data)
            if isinstance(self.card, SlaveApplication) and frame.dsap is None
            else []
        )


class _Line:
    """On TCP, every connection hears all that is sent, as on a cable."""

    def __init__(self, simulation: Simulation, requested: Address):
        self._simulation = simulation
        self._listeners: deque[Send] = deque(maxlen=_MAX_LISTENERS)
        self.stations: dict[int, _Station] = {}
        self.port = serial_line(simulation, self._greet, requested)
        simulation.every(_TICK, self._advance)

    def _advance(self) -> None:
        for station in self.stations.values():
            station.advance()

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
            station.advance()
            answer = station.slave.handle(frame)
            station.follow()
            if answer:
                corrupt = functools.partial(flip_bit, station.device.faults.random.randrange)
                self._simulation.reply(station.device, [answer.to_bytes()], deliver, corrupt)

        for frame in [telegram for telegram, _ in telegrams if isinstance(telegram, Frame)]:
            for station in self.stations.values():
                if station.slave.is_addressed(frame):
                    written = functools.partial(station.written_by, frame)
                    self._simulation.request(station.device, functools.partial(obey, station, frame), written)


def free_address(requested: Address, taken: Collection[int]) -> int:
    """The option ``address``, or else the first address that no other device on the line has."""
    free = (each for each in SLAVE_ADDRESSES[_FIRST_ADDRESS - 1 :] if each not in taken)
    address = requested.integer("address", SLAVE_ADDRESSES[0], SLAVE_ADDRESSES[-1], next(free, None))
    if address in taken:
        raise InputError(
            f"another simulated device on this line has address {address}. Give another address."
        )
    return address


def serve(simulation: Simulation, device: VirtualDevice, requested: Address) -> Address:
    """The entry point for ``sim --link dp``. ``cycle`` is the card's delay, and ``gsd`` gives its modules."""
    clock, own_options = simulation.loop.time, SLAVE_OPTIONS if isinstance(device, VirtualSlave) else ["gsd"]
    requested.only("address", "bus", "port", "tcp", "cycle", *own_options)
    card: SimulatedCard | SlaveApplication
    described: Mapping[str, object]
    if isinstance(device, VirtualSlave):
        card = SlaveApplication(device)
        described, has_dpv1 = device.model.options, bool(device.model.file.dpv1)
    else:
        cycle = requested.number("cycle", CYCLE, 60)
        card = SimulatedCard(as_ea(device), clock, cycle, Layout.from_file(requested.options.get("gsd")))
        described, has_dpv1 = {"cycle": cycle} if "cycle" in requested.options else {}, True
    key = ("dp", requested.options["bus"]) if "bus" in requested.options else object()
    line = simulation.shared(key, lambda: _Line(simulation, requested))
    address = free_address(requested, line.stations)
    station = _Station(device, card, Slave(address, card, clock, dpv1=has_dpv1))

    def listen(event: str) -> None:
        if event == "boot" and not simulation.loop.is_closed():
            simulation.loop.call_soon_threadsafe(station.restart)

    device.listeners.append(listen)
    line.stations = {**line.stations, address: station}
    simulation.attach(device, tcp_port_of(line.port))
    return Address(requested.scheme, line.port, {"address": address, "slot_time": _SLOT_TIME, **described})

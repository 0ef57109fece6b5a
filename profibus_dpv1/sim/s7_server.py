"""A simulated PLC behind snap7's server."""

from __future__ import annotations

import dataclasses
import threading

from fieldbus.ea.can.server import as_ea
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.objects.catalogue import require_ratings
from fieldbus.sim.simulation import LOOPBACK, Simulation
from fieldbus.virtual.base import VirtualDevice
from profibus_dpv1.ifpb1.image import IfPb1
from profibus_dpv1.ifpb1.layout import CYCLE
from profibus_dpv1.plc.program import Program, Station
from profibus_dpv1.s7.block_server import BlockServer
from profibus_dpv1.s7.connection import DEFAULT_DB
from profibus_dpv1.sim.plc import SimulatedPlc, Slave
from profibus_dpv1.sim.server import free_address

_SHORTEST_SCAN, _LONGEST_SCAN = 0.002, 0.02


class ServedPlc:
    """The PLC of one simulated line. ``plc_of`` finds it, so that a test can stop it or switch it off."""

    def __init__(self, simulation: Simulation, requested: Address):
        db, cycle = requested.integer("db", 1, 65535, DEFAULT_DB), requested.number("cycle", CYCLE, 60)
        self.program = Program("sim", (), db, 0, cycle)
        self._clock = simulation.loop.time
        self._slaves: dict[int, Slave] = {}
        self._lock = threading.Lock()
        self._plc = SimulatedPlc(self.program, {}, self._clock)
        self._server: BlockServer | None = None
        self.port = requested.integer("port", 0, 65535, 0)
        self._runs = self._restarts = False
        self.start()
        simulation.on_close(self.power_off)
        simulation.every(min(max(self.program.cycle / 5, _SHORTEST_SCAN), _LONGEST_SCAN), self._scan)

    def add(self, device: VirtualDevice, requested: Address) -> int:
        """Load the program again with one more device, and return its address."""
        address = free_address(requested, self._slaves)
        card = IfPb1(device.model)
        require_ratings(card.model, "Give nominal.{} in the plant file.")
        station = Station(requested.name, f"a{address}", card, address, system_link=_link_of(device))
        with self._lock:
            self._slaves[address] = Slave(as_ea(device), self._clock, self.program.cycle)
            self.program = dataclasses.replace(self.program, stations=(*self.program.stations, station))
            self._plc = SimulatedPlc(self.program, self._slaves, self._clock)
            if self._server:
                self._server.replace(self.program.db, self._plc.data)
        device.faults.half_openers.append(self._make_half_open)
        return address

    def _make_half_open(self) -> int:
        server = self._server
        return server.make_half_open() if server else 0

    def stop(self) -> None:
        """RUN to STOP. The data block can still be read, and stands still."""
        with self._lock:
            self._runs = False

    def power_off(self) -> None:
        """Stop, and drop all connections."""
        with self._lock:
            server, self._server, self._runs = self._server, None, False
        if server:
            server.close()

    def start(self) -> None:
        """A warm restart, on the same port and with the data block as it was."""
        with self._lock:
            self._server = self._server or BlockServer({self.program.db: self._plc.data}, self.port)
            self.port = self._server.port
            self._runs = self._restarts = True

    def _scan(self) -> None:
        with self._lock:
            if self._runs and self._server:
                with self._server.locked(self.program.db):
                    self._plc.scan(restart=self._restarts)
                self._restarts = False
            else:
                for slave in self._slaves.values():
                    slave.inputs()  # a card passes on what it has taken, whatever its master does


def _link_of(device: VirtualDevice) -> tuple[int, int]:
    """A System Link's size: the model has the link's ratings, while the device states its own."""
    series, parallel = (
        round(getattr(device.model.nominal, name) / float(device.get(f"nominal_{name}")))
        for name in ("voltage", "current")
    )
    return series, parallel


def plc_of(simulation: Simulation, bus: str) -> ServedPlc:
    """The PLC of the devices that were served with this ``bus``."""

    def missing() -> ServedPlc:
        raise InputError(f"no simulated PLC is on the bus {bus!r}.")

    return simulation.shared(("s7", bus), missing)


def serve(simulation: Simulation, device: VirtualDevice, requested: Address) -> Address:
    """The entry point for ``sim --link s7``. ``cycle`` is the card's delay."""
    requested.only("address", "bus", "port", "db", "cycle")
    key = ("s7", requested.options["bus"]) if "bus" in requested.options else object()
    plc = simulation.shared(key, lambda: ServedPlc(simulation, requested))
    options = {"db": plc.program.db, "address": plc.add(device, requested)}
    return Address(requested.scheme, f"{LOOPBACK}:{plc.port}", options)

"""A simulated PLC: the generated program's own logic and wiring, with simulated cards on its line."""

from __future__ import annotations

import functools
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fieldbus.ea.virtual.base import VirtualEa
from fieldbus.virtual.faults import times_heard
from profibus_dpv1.dp.acyclic import READ, WRITE, Refusal, Transfer
from profibus_dpv1.ifpb1.layout import RECORD_SLOT, Layout
from profibus_dpv1.plc.facts import LENGTH_LONGEST
from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.language import Block
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.plc.program import Call, CyclicWord, OutputOf, Program, Source, Stored
from profibus_dpv1.plc.translate import Constant
from profibus_dpv1.sim.card import SimulatedCard

#: What a CPU reports when a station does not answer.
NO_STATION = 0xC080A300
_CLOCK_WRAP = 24 * 3600 * 1000


@dataclass(frozen=True)
class Outcome:
    """The end of a record call. ``status`` is 0 if it went well."""

    status: int
    data: bytes = b""


class Slave:
    """A card as a CPU sees it. The device's faults affect its records, and it is offline for a cycle as it boots."""

    def __init__(
        self, device: VirtualEa, clock: Callable[[], float], cycle: float, layout: Layout | None = None
    ):
        self.card = SimulatedCard(device, clock, cycle, layout)
        self._faults, self._clock, self._cycle = device.faults, clock, cycle
        self._has_booted = False
        self._back_at = 0.0
        self._job: tuple[float, Outcome] | None = None
        self._late_request: tuple[float, Transfer] | None = None
        device.listeners.append(self._listen)

    def _listen(self, event: str) -> None:
        if event == "boot":
            self._has_booted = True

    @property
    def _is_away(self) -> bool:
        return self._faults.offline or self._clock() < self._back_at

    def inputs(self) -> bytes:
        """The card's part of the process image, which is all zeros while it is away."""
        if self._has_booted:
            self._has_booted, self._back_at = False, self._clock() + self._cycle
            self.card.lose_power()
        self.card.advance()
        image = self.card.inputs()
        return bytes(len(image)) if self._is_away else image

    def start(self, index: int, length: int, data: bytes | None) -> None:
        """Begin to read a record, or to write ``data``."""
        request = Transfer(READ if data is None else WRITE, RECORD_SLOT, index, length, data or b"")
        faults = self._faults
        fault = None if self._is_away else faults.draw_for_request(lambda: self.card.written_by(request))
        if fault == "delay_request":
            self._late_request = self._clock() + faults.lateness, request
        else:
            self._serve(request, times_heard(fault))

    def _serve(self, request: Transfer, times: int) -> None:
        replies = [] if self._is_away else [self.card.start(request)() for _ in range(times)]
        reply, fault = (replies[0], self._faults.draw()) if replies else (None, None)
        outcome = Outcome(NO_STATION)
        if isinstance(reply, Refusal):
            outcome = Outcome(int.from_bytes(reply.to_bytes()))
        elif reply and fault not in ("drop", "corrupt"):  # the master passes no bad frame on
            outcome = Outcome(0, reply.data)
        delay = self._faults.reply_delay + (self._faults.lateness if fault == "delay" else 0)
        self._job = self._clock() + delay, outcome

    @property
    def is_busy(self) -> bool:
        return self._job is not None or self._late_request is not None

    def result(self) -> Outcome | None:
        """The outcome of the record under way, once."""
        if self._late_request and self._clock() >= self._late_request[0]:
            (_, request), self._late_request = self._late_request, None
            self._serve(request, 1)
        if self._job is None or self._clock() < self._job[0]:
            return None
        (_, outcome), self._job = self._job, None
        return outcome


class _Adapter(Records):
    def __init__(self, slave: Slave):
        super().__init__()
        self._slave = slave
        self._inbox = bytearray(LENGTH_LONGEST)
        self._statuses = [0, 0]  # of RDREC and of WRREC

    def scan(self) -> None:
        outcome = self._slave.result()
        if self.start:
            self._slave.start(self.index, self.length, self.value.to_bytes(2) if self.is_write else None)
        self.rec_busy = self._slave.is_busy
        self.rec_done = outcome is not None and not outcome.status
        self.rec_error = outcome is not None and not self.rec_done
        self._statuses[self.is_write] = outcome.status if outcome else self._statuses[self.is_write]
        self.rec_status = self._statuses[self.is_write]
        if outcome is not None and not self.is_write:
            self.rec_length = len(outcome.data)
            self._inbox[: self.rec_length] = outcome.data
            (self.rec_number,) = struct.unpack_from(">f", self._inbox)
            for position, (value,) in enumerate(struct.iter_unpack(">H", self._inbox)):
                setattr(self, f"rec_{position}", value)


class SimulatedPlc:
    """Runs a program on ``data``, its data block. It has no thread: call ``scan``."""

    def __init__(self, program: Program, slaves: Mapping[int, Slave], clock: Callable[[], float]):
        self.data = program.initial_data()
        self._slaves, self._clock = slaves, clock
        self._locals: dict[str, Any] = {}
        self._images: dict[int, bytes] = {}
        self._instances: dict[str, Block] = {}
        calls: list[Call] = []
        for station in program.stations:
            logic, adapter = program.calls(station)
            self._instances |= {logic.instance: Supply(), adapter.instance: _Adapter(slaves[station.address])}
            calls += logic, adapter
        self._calls = [self._wire(call) for call in calls]

    def scan(self, *, restart: bool = False) -> None:
        """One scan. All data is retentive, as on an S7-300."""
        self._locals.update(restart=restart, clock_ms=int(self._clock() * 1000) % _CLOCK_WRAP)
        self._images.update({address: slave.inputs() for address, slave in self._slaves.items()})
        for call in self._calls:
            call()

    def _wire(self, call: Call) -> Callable[[], None]:
        block = self._instances[call.instance]
        values = vars(block)
        readers = []
        for name, source in call.inputs.items():
            if isinstance(source, Constant):
                setattr(block, name, source.value)
            elif name in block.variables:
                readers.append((name, self._reader(source)))
        writers = [(name, to.part.structure.members[name], to.part.start) for name, to in call.outputs]

        def run() -> None:
            for name, read in readers:
                values[name] = read()
            block.scan()
            for name, member, start in writers:
                member.put(self.data, start, values[name])

        return run

    def _reader(self, source: Source) -> Callable[[], Any]:
        match source:
            case Stored(part, name):
                return functools.partial(part.structure.members[name].get, self.data, part.start)
            case CyclicWord(station, offset):
                return lambda: int.from_bytes(self._images[station.address][offset : offset + 2])
            case OutputOf(instance, name):
                return functools.partial(getattr, self._instances[instance], name)
        return functools.partial(self._locals.__getitem__, source.name)

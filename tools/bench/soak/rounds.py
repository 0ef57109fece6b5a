"""One round of the soak: a served plant, and a thread for each device."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from unittest import mock

import fieldbus
from bench.soak import device_work
from bench.soak.bridge_work import COMMANDS, await_online
from bench.soak.plant import CROWDED_BITRATE, CROWDED_BUS, LINKS, TX_QUEUE, link_of, plant_text
from bench.soak.rig_work import exercise_rig
from bench.soak.run_work import RUNS
from bench.soak.station import StallMeter, Station
from fieldbus.sim.canbus import can_bus
from fieldbus_tools.bridge import Bridge, BridgeSettings

#: The most operations through ``Device`` in one turn. On a PROFIBUS card each takes cycles, so it gets fewer.
_DEVICE_OPERATIONS, _CYCLIC_SHARE = 5000, 0.02
_CONNECTION_TRIES = 20
_READS_AT_ONCE = 4

Counts = dict[str, Counter[str]]


class _Budget:
    """Hands out operations, at most ``rate`` in a second."""

    def __init__(self, operations: int, rate: float):
        self._tickets, self._operations, self._rate = itertools.count(), operations, rate
        self._start = time.monotonic()
        #: Reads follow each other with no pause. Too many at once would use up the links' timeouts.
        self.reading = threading.Semaphore(_READS_AT_ONCE)
        self.stopping = threading.Event()

    def take(self, *, is_first_turn: bool) -> bool:
        """Whether one more operation is to be done. A first turn is completed, since it holds every kind."""
        ticket = next(self._tickets)
        if (early := self._start + ticket / self._rate - time.monotonic()) > 0:
            time.sleep(early)
        return not self.stopping.is_set() and (is_first_turn or ticket < self._operations)


class _Exercise:
    """A device goes through turns. In each it is used through ``Device``, by ``run``, and by a bridge."""

    def __init__(self, plant: fieldbus.Plant, station: Station, budget: _Budget, plain_operations: int):
        self._plant = dataclasses.replace(plant, devices={station.name: plant.devices[station.name]})
        self._station, self._budget = station, budget
        self._plain_operations = round(plain_operations * (_CYCLIC_SHARE if station.is_cyclic else 1))
        self._is_first_turn = self._goes_on = True

    def run(self) -> None:
        self._station.reset_faults()
        while self._goes_on:
            self._through_device()
            if self._goes_on:
                self._through_bridge()
            self._is_first_turn = False

    def _takes_another(self, _: object) -> bool:
        self._goes_on = self._budget.take(is_first_turn=self._is_first_turn)
        return self._goes_on

    def _through_device(self) -> None:
        station, weights = self._station, device_work.WEIGHTS
        work = station.random.choices(list(weights), list(weights.values()), k=self._plain_operations)
        work += [*weights, *RUNS]
        station.random.shuffle(work)
        with self._connect() as device:
            for each in itertools.takewhile(self._takes_another, work):
                must_queue = each is device_work.read and not station.is_cyclic
                turn = self._budget.reading if must_queue else contextlib.nullcontext()
                with turn, station.operation(each.__name__):
                    each(station, device)

    def _connect(self) -> fieldbus.Device:
        for _ in range(_CONNECTION_TRIES):
            try:
                return self._plant.connect(self._station.name)
            except fieldbus.LinkError as error:
                self._station.note(str(error))
        return self._plant.connect(self._station.name)

    def _through_bridge(self) -> None:
        station = self._station
        work = station.random.sample(COMMANDS, len(COMMANDS))
        settings = BridgeSettings(audit=self._plant.path.with_name(f"{station.name}.jsonl"))
        try:
            with Bridge(self._plant, settings) as bridge:
                for each in itertools.takewhile(self._takes_another, work):
                    await_online(station, bridge)
                    with station.operation(each.__name__):
                        each(station, bridge)
        except fieldbus.NoAnswerError as error:  # it could not switch off at its end, and says so
            station.note(str(error))
        station.settle()


def _serve(simulation: fieldbus.Simulation, folder: Path, text: str) -> fieldbus.Plant:
    simulation.tx_queue = TX_QUEUE
    # Only a bus in this process can make a host's send fail.
    keys = {"bus": CROWDED_BUS, "interface": "virtual", "bitrate": CROWDED_BITRATE, "tx_queue": TX_QUEUE}
    can_bus(simulation, fieldbus.Address("ea+can", "", keys))
    (folder / "plant.toml").write_text(text)
    return simulation.serve_plant(fieldbus.load_plant(folder / "plant.toml"), folder / "served.toml")


def _counts(stations: Sequence[Station]) -> Counts:
    counts: Counts = defaultdict(Counter)
    for station in stations:
        own = counts[link_of(station.name)]
        own.update(dict(station.counts), faults=sum(dict(station.virtual.faults.counts).values()))
    return dict(counts)


def one_round(
    operations: int,
    seed: int,
    *,
    links: Collection[str] = LINKS,
    copies: int = 1,
    rate: float = float("inf"),
    is_enough: Callable[[Counts], bool] = lambda counts: False,
    errors: Counter[str] | None = None,
) -> Counts:
    """Do at least so many operations, and return the counts by link.

    ``copies`` is that of ``plant_text``, and ``rate`` the most operations in a second.
    ``is_enough`` gets the counts once a second, and can end the round early. ``errors`` collects those that
    the product reported. The seed fixes what each device is asked to do, but not how the threads interleave.
    """
    with (
        tempfile.TemporaryDirectory() as folder,
        fieldbus.Simulation() as simulation,
        # A simulated connection delivers nothing once it is given up, and a minute's wait would idle the device.
        mock.patch("fieldbus.device.late_writes.HOLD_TIME", 0.0),
        mock.patch.dict(os.environ, XDG_STATE_HOME=folder),
    ):
        plant, stalls = _serve(simulation, Path(folder), plant_text(links, copies)), StallMeter(simulation)
        stations = [Station(simulation, name, stalls, seed) for name in simulation.devices]
        crowd = [station for station in stations if link_of(station.name) == CROWDED_BUS]
        alone = [station for station in stations if station not in crowd]
        budget, plain = _Budget(operations, rate), min(operations // (len(alone) + 1), _DEVICE_OPERATIONS)
        with ThreadPoolExecutor(len(alone) + 1) as pool:
            jobs = [pool.submit(_Exercise(plant, station, budget, plain).run) for station in alone]
            jobs += [pool.submit(exercise_rig, plant, crowd, budget.take)] if crowd else []
            try:
                while wait(jobs, 1, FIRST_EXCEPTION).not_done and not is_enough(_counts(stations)):
                    if any(job.done() and job.exception() for job in jobs):
                        break
            finally:
                budget.stopping.set()
        for job in jobs:
            job.result()
        if errors is not None:
            errors.update(sum((station.errors for station in stations), Counter[str]()))
        return _counts(stations)

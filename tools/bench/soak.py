"""Mixed operations on every link, while replies are lost, delayed, doubled and corrupted, and devices restart."""

from __future__ import annotations

import argparse
import gc
import itertools
import logging
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

import fieldbus
from fieldbus.virtual.faults import KINDS

PLANT = """
bus.can0 = { type = "can", bitrate = 500000 }
bus.dp = { type = "profibus", baudrate = 187500, cycle = 0.01 }
bus.plc = { type = "profibus", baudrate = 187500, cycle = 0.01, plc = "s7://127.0.0.1" }

[device]
serial = { model = "PSI 9080-100", url = "ea+serial://COM1" }
tcp = { model = "PS 8065-10", url = "ea+tcp://127.0.0.1:1" }
can_old = { model = "PSI 9080-050", bus = "can0", rid = 3, node = 15 }
can_new = { model = "EL 9080-200", bus = "can0", base_id = 0x680 }
canopen = { model = "VE3PUID 30.125", bus = "can0", node_id = 1 }
ascii = { model = "VE3PUID 52.75", url = "ve3+serial://COM2" }
vxi11 = { model = "EL 3160-060", url = "scpi+visa://TCPIP::127.0.0.1::INSTR", gap = 0 }
gpib = { model = "PSI 9080-100", url = "scpi+visa://GPIB0::5::INSTR", gap = 0 }
dp = { model = "PSI 9080-100", bus = "dp", address = 5 }
s7 = { model = "PS 8065-10", bus = "plc", address = 6 }
"""
TIMEOUT = 0.15
FAILURES = ("wrong values", "writes done but not applied", "outputs on unasked")
# Coarser than the step of any model here, and finer than the distance between the values that are used.
TOLERANCE = 0.05


class Exercise:
    """One device, which only this thread changes, so that the virtual device's memory is the truth."""

    def __init__(self, plant: fieldbus.Plant, name: str, virtual: fieldbus.VirtualDevice, seed: int):
        self.counts: Counter[str] = Counter()
        self._plant, self._name, self._virtual = plant, name, virtual
        self._random = random.Random(seed)
        self._names = ["current_set", "power_set" if virtual.objects.kind == "load" else "voltage_set"]
        self._may_come_on = False
        self._times_on = 0
        if "save" in virtual.objects:  # or else it restarts live, as its manual says
            virtual.put(remote=True, save=True)

    def run(self, tickets: Iterator[int], total: int) -> None:
        with self._plant.connect(self._name) as device:
            self._virtual.faults.lateness = TIMEOUT * 1.5
            self._virtual.faults.at_random(self._random.randrange(2**32), **dict.fromkeys(KINDS, 0.002))
            while next(tickets) < total:
                work = self._random.choices(
                    [self._read, self._write, self._switch, self._restart], [78, 16, 5, 1]
                )[0]
                self.counts["operations"] += 1
                try:
                    work(device)
                except fieldbus.FieldbusError:
                    self.counts["errors reported"] += 1
                self._look_at_output()

    def _fail(self, kind: str, detail: str) -> None:
        self.counts[kind] += 1
        print(f"{self._name}: {kind}: {detail}", file=sys.stderr)

    def _read(self, device: fieldbus.Device) -> None:
        name = self._random.choice([*self._names, "voltage", "current", "output"])
        before, found, after = self._virtual.get(name), device.get(name), self._virtual.get(name)
        if min(abs(found - before), abs(found - after)) > TOLERANCE * (10 if name == "power_set" else 1):
            self._fail("wrong values", f"{name} read {found}, but is {after}")

    def _write(self, device: fieldbus.Device) -> None:
        name = self._random.choice(self._names)
        value = self._random.randrange(10) * (30 if name == "power_set" else 1)
        device.set(consent=False, remote=True, **{name: value})
        if abs(self._virtual.get(name) - value) > TOLERANCE:
            self._fail("writes done but not applied", f"{name} = {value}, but is {self._virtual.get(name)}")

    def _switch(self, device: fieldbus.Device) -> None:
        on = self._random.random() < 0.5
        self._may_come_on |= on
        device.set(remote=True, output=on)
        if self._virtual.get("output") != on:
            self._fail("writes done but not applied", f"output = {on}")
        self._look_at_output()
        self._may_come_on = False  # after an error, a request may still be on its way

    def _restart(self, device: fieldbus.Device) -> None:
        self.counts["restarts"] += 1
        self._virtual.power_cycle()

    def _look_at_output(self) -> None:
        if self._virtual.times_switched_on > self._times_on and not self._may_come_on:
            self._fail("outputs on unasked", "after the last request was done")
        self._times_on = self._virtual.times_switched_on


def one_round(operations: int, seed: int) -> dict[str, Counter[str]]:
    with tempfile.TemporaryDirectory() as folder, fieldbus.Simulation() as simulation:
        path = Path(folder, "plant.toml")
        head, _, devices = PLANT.partition("[device]")
        path.write_text(f"{head}[device]{devices.replace(' }', f', timeout = {TIMEOUT} }}')}")
        plant = simulation.serve_plant(fieldbus.load_plant(path), Path(folder, "served.toml"))
        exercises = {
            name: Exercise(plant, name, virtual, seed * 100 + n)
            for n, (name, virtual) in enumerate(simulation.devices.items())
        }
        tickets = itertools.count()
        with ThreadPoolExecutor(len(exercises)) as pool:
            list(pool.map(lambda exercise: exercise.run(tickets, operations), exercises.values()))
        for name, exercise in exercises.items():
            exercise.counts["faults"] = simulation.devices[name].faults.counts.total()
        return {name: exercise.counts for name, exercise in exercises.items()}


def resources() -> dict[str, int]:
    time.sleep(1)
    gc.collect()
    process = psutil.Process()
    if sys.platform == "win32":
        handles = process.num_handles()
    else:
        handles = process.num_fds()
    return {"threads": threading.active_count(), "handles": handles, "Python objects": len(gc.get_objects())}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--operations", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    logging.disable(logging.CRITICAL)
    one_round(2000, 0)  # loads every library, and fills every cache
    before, memory, start = resources(), psutil.Process().memory_info().rss, time.monotonic()
    counts = one_round(arguments.operations, arguments.seed)
    columns = ("operations", "faults", "restarts", "errors reported", *FAILURES)
    total = sum(counts.values(), Counter[str]())
    print(f"{'':8}", *columns, sep="  ")
    for name, own in {**counts, "all": total}.items():
        print(f"{name:8}", *(f"{own[column]:{len(column)}}" for column in columns), sep="  ")
    leaked = {name: count - before[name] for name, count in resources().items()}
    grown = (psutil.Process().memory_info().rss - memory) / 2**20
    print(f"{time.monotonic() - start:.0f} s. Left over: {leaked}. Memory grew by {grown:.1f} MiB.")
    leaks = leaked["threads"] > 0 or leaked["handles"] > 0 or leaked["Python objects"] > 1000
    return int(leaks or any(total[kind] for kind in FAILURES))


if __name__ == "__main__":
    sys.exit(main())

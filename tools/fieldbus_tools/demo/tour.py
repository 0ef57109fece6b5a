"""The steps of the tour. They run inside its folder, and reach nothing but their own simulation."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from fieldbus import Device, Plant, load_plant
from fieldbus.errors import FieldbusError, InputError, import_extra
from fieldbus.files import read_bytes, write_files
from fieldbus.plant.model import PlantDevice
from fieldbus.sim.simulation import Simulation
from fieldbus_tools.demo import peers
from fieldbus_tools.demo.guide import Guide
from fieldbus_tools.examples import examples_folder
from fieldbus_tools.traces.live.listeners import open_listener
from fieldbus_tools.traces.live.monitoring import Monitor

EXAMPLE_PLANT = examples_folder() / "plant.toml"
FILES = {
    "export": "DBC, EDS, DCF, XDD, GSD and PLC files",
    "report.html": "the acceptance report: open it in a browser",
    "trace.html": "the report on the trace",
    "trace.csv": "the decoded trace",
    "trace.asc": "the CAN traffic, as CANalyzer logs it",
    "backup.toml": "the settings of every device",
    "example.toml": "the plant file, which you can copy as a start for your own",
    "plant.toml": "the same plant, with the simulator's addresses; it works while the simulator runs",
}

_MARK = Path(".fieldbus-demo")
_VOLTS, _AMPERES, _OHMS = 24.0, 5.0, 16.0
_RAMP = (0.25, 0.5, 0.75, 1.0)
_CARD_CYCLE = 0.05


def prepare(folder: Path, source: Path | None) -> Path:
    """Make the folder, or clear what an earlier tour has left. A file that is the user's stays.

    Returns the shortest path to the plant file from inside the folder.
    """
    if source and any(source.resolve() == (folder / name).resolve() for name in FILES):
        raise InputError("the tour writes a file of this name. Give another folder with -o.", source)
    theirs = [name for name in FILES if (folder / name).exists() and not (folder / _MARK).exists()]
    if theirs:
        raise InputError(
            f"the tour would replace {theirs[0]} in this folder. Give another folder with -o.", folder
        )
    write_files({folder / _MARK: b"'fieldbus demo' may replace its files in this folder.\n"})
    try:
        for name in FILES.keys() - {"export"}:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot clear the last tour's files: {error.strerror}.", folder) from error
    if source is None:
        write_files({folder / "example.toml": read_bytes(EXAMPLE_PLANT)})
        return Path("example.toml")
    try:
        near = Path(os.path.relpath(source.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        return source.resolve()
    return min(near, source.resolve(), key=lambda each: len(str(each)))


def _hurried(plant: Plant) -> Plant:
    """The plant with PROFIBUS cards that are quicker than the real ones."""
    quick = {
        name: dataclasses.replace(bus, options={**bus.options, "cycle": _CARD_CYCLE})
        for name, bus in plant.buses.items()
        if bus.type == "profibus"
    }
    return dataclasses.replace(plant, buses={**plant.buses, **quick})


def _within_limits(entry: PlantDevice, quantity: str, wanted: float) -> float:
    rated = entry.model.nominal.known().get(quantity, wanted) if entry.model else wanted
    return min(wanted, rated, entry.limits.get(f"{quantity}_set", wanted))


def _is_load(entry: PlantDevice) -> bool:
    return entry.model is not None and entry.model.objects.kind == "load"


def _set_values(entry: PlantDevice) -> dict[str, float]:
    current = {"current_set": _within_limits(entry, "current", _AMPERES)}
    return (
        current if _is_load(entry) else {"voltage_set": _within_limits(entry, "voltage", _VOLTS), **current}
    )


class Tour:
    def __init__(self, source: Path, simulation: Simulation):
        self._guide = Guide()
        self._source = source
        self._simulation = simulation
        #: The simulated plant.
        self.plant: Plant = simulation.serve_plant(_hurried(load_plant(source)), "plant.toml")
        self._entries = [self.plant.devices[name] for name in simulation.devices]
        if not self._entries:
            raise InputError("the plant has no device that can be simulated.", source)
        self._supplies = [simulation.devices[entry.name] for entry in self._entries if not _is_load(entry)]
        self.vary_loads(0)

    def run(self) -> None:
        self._export()
        self._load_elsewhere()
        self._scan()
        with self._recording():
            self._control()
            self._alarm()
        self._decode()
        self._report()

    def switch_on(self) -> None:
        """Give the panel something to show."""
        for number, entry in enumerate(self._entries):
            values = {name: value * (1 - number % 5 / 10) for name, value in _set_values(entry).items()}
            self._simulation.devices[entry.name].poke(**values, output=True)

    def vary_loads(self, seconds: float) -> None:
        """The resistors on the supplies swing slowly, each at its own pace."""
        for number, supply in enumerate(self._supplies):
            supply.load = _OHMS / (2 - math.cos(seconds / (3 + number)))

    def _export(self) -> None:
        self._guide.step("Export", "A plant file names buses and devices. All other files come from it.")
        for entry in self._entries:
            model = entry.model.name if entry.model else ""
            self._guide.show(f"{entry.name:<8}{model:<16}{entry.bus or entry.url}: {_way(entry)}")
        self._guide.command("export", "-p", str(self._source), "-o", "export", lines=6)

    def _load_elsewhere(self) -> None:
        self._guide.step("Other programs read them", "The frames are the worked examples of EA's manuals.")
        for line in peers.load_exports(self.plant, Path("export")):
            self._guide.show(line)
        model, telegram = peers.SERIAL_EXAMPLE
        self._guide.command("explain", "serial", *telegram.split(), "--model", model)

    def _scan(self) -> None:
        self._guide.step(
            "Find the devices",
            "The plant now runs in the simulator, with its real protocols. Only its PROFIBUS cards are "
            "faster than real ones. If you have no list of your devices, a scan writes the plant file for "
            "you.",
        )
        if {entry.bus for entry in self._entries} >= self.plant.buses.keys():
            self._guide.command("scan", "-p", "plant.toml", "--listen", "0.2", "--active", "--yes")

    @contextlib.contextmanager
    def _recording(self) -> Iterator[None]:
        buses = [self.plant.buses[entry.bus] for entry in self._entries if entry.bus]
        bus = next((bus for bus in buses if bus.type == "can"), None)
        if bus is None:
            yield
            return
        with contextlib.closing(open_listener(self.plant, bus, Path("trace.asc"))) as listener:
            monitor = Monitor(listener)
            thread = threading.Thread(target=monitor.run, args=(deque[object](maxlen=0).extend,))
            thread.start()
            try:
                yield
            finally:
                monitor.stop()
                thread.join()

    def _control(self) -> None:
        guide = self._guide
        guide.step("Control", "The names are the same on every link, and each write is read back.")
        first = next((entry for entry in self._entries if not _is_load(entry)), self._entries[0])
        values = [f"{name}={value:g}" for name, value in _set_values(first).items()]
        guide.command("set", first.name, *values, "output=on")
        if limited := next((entry for entry in self._entries if "current_set" in entry.limits), None):
            guide.say("A value above the plant's limit is refused before anything is sent.")
            too_much = limited.limits["current_set"] + 10
            guide.command("set", limited.name, f"current_set={too_much:g}", status=2)
        guide.say("Python's plant.open() reaches all devices at once. After a ramp on each, they measure:")
        with self.plant.open(*self._simulation.devices) as rig:
            _raise_any(rig.each(self._ramp).values())
            for name, reading in rig.sweep().items():
                _raise_any([reading.error])
                voltage, current, power = reading.values.values()
                guide.show(f"{name:<8}{voltage:7.2f} V {current:7.2f} A {power:7.1f} W")

    def _ramp(self, device: Device) -> None:
        entry = self.plant.devices[device.name]
        values = _set_values(entry)
        ramped = next(iter(values))
        for share in _RAMP:
            device.set(consent=False, remote=True, **values | {ramped: values[ramped] * share}, output=True)
            for _ in range(3):
                device.measure()
                time.sleep(0.1)

    def _alarm(self) -> None:
        entry = next((entry for entry in self._entries if entry.scheme != "dp"), self._entries[0])
        name, virtual = entry.name, self._simulation.devices[entry.name]
        self._guide.step(
            "An alarm", f"The simulator causes an overvoltage at {name}, and the device switches off."
        )
        virtual.raise_alarm("OV")
        with self.plant.connect(name) as device:
            device.measure()  # for the trace
            readable = [each for each in ("output", "alarm_active", "alarms") if device.can_read(each)]
            acknowledges = device.can_write("acknowledge_alarms")
        self._guide.command("get", name, *readable)
        virtual.clear_alarm()
        if acknowledges:
            self._guide.say(
                "The cause of the alarm is gone. Acknowledging the alarm does not switch the output on again."
            )
            self._guide.command("set", name, "acknowledge_alarms=on")
            self._guide.command("get", name, "output", "alarm_active")
        with self.plant.open(*self._simulation.devices) as rig:
            _raise_any(rig.switch_off().values())
            rig.sweep()

    def _decode(self) -> None:
        if not Path("trace.asc").exists():
            return
        self._guide.step("A decoded trace", "All CAN frames of the steps above were saved in a trace.")
        try:
            for module in ("numpy", "pyarrow"):
                import_extra(module, "traces")
        except InputError as error:
            self._guide.say(f"This step is skipped. {error}")
        else:
            self._guide.command("decode", "trace.asc", "-o", "trace.csv", "--report", "trace.html")

    def _report(self) -> None:
        self._guide.step(
            "A snapshot and a report", "The test raises each output in steps, up to the limits that you give."
        )
        names = [] if len(self._entries) == len(self.plant.devices) else list(self._simulation.devices)
        self._guide.command("snapshot", *names, "-o", "backup.toml", remarks=True)
        # A load's simulated source must lie under the limit.
        volts = max([_VOLTS, *(self._simulation.devices[e.name].get("voltage") for e in self._entries)])
        ceiling = ("--max-voltage", f"{10 * (volts // 10 + 1):g}", "--max-current", f"{_AMPERES:g}")
        quick = ("--steps", "3", "--dwell", "0.2", "--requests", "10")
        self._guide.command(
            "verify", *names, "--energize", *ceiling, *quick, "--yes", "-o", "report.html", lines=5
        )


def _raise_any(results: Iterable[FieldbusError | None]) -> None:
    if error := next(filter(None, results), None):
        raise error


def _way(entry: PlantDevice) -> str:
    if entry.scheme == "ea+can":
        return f"EA's {'old' if entry.base_id is None else 'new'} CAN ID system"
    return {"canopen": "CANopen", "dp": "PROFIBUS DP-V1"}.get(str(entry.scheme), str(entry.scheme))

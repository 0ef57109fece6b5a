"""All devices of a plant at once."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from fieldbus.device.device import Device
from fieldbus.ea.broadcast import broadcast, broadcast_off
from fieldbus.errors import FieldbusError, InputError, LinkError
from fieldbus.links.address import Trace
from fieldbus.plant.broadcasts import broadcast_groups
from fieldbus.plant.model import Plant

MAX_THREADS = 256

_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class Reading:
    """Values and the Unix time at which they were read. After an error they are the last good ones, or none."""

    values: Mapping[str, Any]
    time: float | None
    error: FieldbusError | None = None

    @property
    def stale(self) -> bool:
        """Whether the last try failed, so that the values are old."""
        return self.error is not None


class Rig:
    """A plant online, from ``Plant.open``. A device connects on first use, and one that fails delays no other."""

    def __init__(self, plant: Plant, names: Sequence[str] = (), trace: Trace | None = None):
        self.plant = plant
        reachable = [name for name, entry in plant.devices.items() if entry.scheme]
        self.names = [plant.device(name).name for name in names] or reachable
        self._trace = trace
        self._devices: dict[str, Device] = {}
        self._connecting = {name: threading.Lock() for name in plant.devices}
        self._last: dict[tuple[str, tuple[str, ...]], Reading] = {}
        self._closed = False
        self._pool = ThreadPoolExecutor(min(len(self.names) + 1, MAX_THREADS), "fieldbus rig")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __getitem__(self, name: str) -> Device:
        """One device, connected. The rig closes it."""
        with self._connecting[self.plant.device(name).name]:
            if self._closed:
                raise LinkError(f"{name} is closed. Open the plant again.")
            if name not in self._devices:
                trace = self._trace
                self._devices[name] = self.plant.connect(
                    name, trace=trace and (lambda line: trace(f"{name} {line}"))
                )
            return self._devices[name]

    def close(self) -> None:
        """Let go of all links. The devices stay as they are."""
        self._closed = True
        self._pool.shutdown(cancel_futures=True)
        with contextlib.ExitStack() as stack:
            for name, lock in self._connecting.items():
                with lock:
                    if name in self._devices:
                        stack.callback(self._devices.pop(name).close)

    def each(
        self, work: Callable[[Device], _T], names: Iterable[str] | None = None
    ) -> dict[str, _T | FieldbusError]:
        """Call ``work`` on all devices at once. A device's entry is its result, or its error."""

        def attempt(name: str) -> _T | FieldbusError:
            try:
                return work(self[name])
            except FieldbusError as error:
                return error

        chosen = self.names if names is None else list(names)
        return dict(zip(chosen, self._pool.map(attempt, chosen), strict=True))

    def sweep(self, *names: str) -> dict[str, Reading]:
        """Ask all devices at once, for those of these values that each has. By default, the actual values."""
        names = names or ("voltage", "current", "power")
        if "alarms" in names:
            raise InputError("alarms are read on request, one device at a time. Sweep alarm_active.")

        def read(device: Device) -> Reading:
            device._refuse_to_poll_alarms(names)
            return Reading(device.read_available(*names), time.time())

        readings = {}
        for name, result in self.each(read).items():
            if isinstance(result, FieldbusError):
                result = dataclasses.replace(self._last.get((name, names), Reading({}, None)), error=result)
            readings[name] = self._last[name, names] = result
        return readings

    def switch_off(self) -> dict[str, FieldbusError | None]:
        """Switch every output off at once. A device's entry is None if that worked, or else its error."""
        return self.each(
            Device.switch_off, [name for name in self.names if self.plant.device(name).eds is None]
        )

    def broadcast(self, member: str, **values: object) -> list[str]:
        """Write with one frame a value to all EA devices on ``member``'s broadcast ID, and return their names.

        The values are checked for each device first, and read back from each.
        """
        entry = self.plant.device(member)
        groups = broadcast_groups(self.plant, self.plant.buses[entry.bus]).values() if entry.bus else []
        names = next(([device.name for device in group] for group in groups if entry in group), None)
        if names is None:
            raise entry.error("", f"{member} has no broadcast ID. Only EA devices on a CAN bus have one.")
        if values.get("output") is False:  # a dead member must not keep the others on
            for name in sorted(names, key=lambda name: name not in self._devices):
                with contextlib.suppress(FieldbusError):
                    broadcast_off(self[name])
                    break
        broadcast([self[name] for name in names], values)
        return names

"""All devices of a plant at once."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from fieldbus.clock import unix_time
from fieldbus.connecting import Connector, named_trace
from fieldbus.device.sampling import Sample, Sampler
from fieldbus.device.switching_off import asks_off, at_once, may_be_on
from fieldbus.ea.can.broadcast import broadcast, broadcast_off
from fieldbus.ea.can.groups import broadcast_groups
from fieldbus.errors import FieldbusError, InputError, LinkError
from fieldbus.links.address import Trace
from fieldbus.links.reporting import log
from fieldbus.plant.model import PlantFile
from fieldbus.plant.values import is_described, polled_names
from fieldbus.public_device import Device

MAX_THREADS = 256
# Seconds for which a sweep waits for messages that have never come.
_FIRST_WAIT = 1.0

_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class Reading:
    """Values and the Unix time at which they were read. After an error they are the last good ones, or none.

    Attributes:
        values: The values by name.
        time: When they were read, or None if no read has worked yet.
        error: Why the last read failed, or None.
        samples: For a device with a description file, each value with its own time and error. ``values`` then
            lacks those that are stale while others are not.
    """

    values: Mapping[str, Any]
    time: float | None
    error: FieldbusError | None = None
    samples: Mapping[str, Sample] = dataclasses.field(default_factory=dict)

    @property
    def stale(self) -> bool:
        """Whether the last try failed, so that the values are old."""
        return self.error is not None


class Rig:
    """A plant online, from ``Plant.open``. A device connects on first use, and one that fails delays no other.

    Args:
        plant: The plant.
        names: The devices to use. By default, all that have a bus address or a URL.
        trace: Called with one line for each telegram.

    Raises:
        InputError: The plant has no device of such a name.
    """

    def __init__(self, plant: PlantFile, names: Sequence[str] = (), trace: Trace | None = None):
        self.plant = plant
        reachable = [name for name, entry in plant.devices.items() if entry.scheme]
        self.names = [plant.device(name).name for name in names] or reachable
        self._trace = trace
        self._devices: dict[str, Device] = {}
        self._connecting = {name: threading.Lock() for name in plant.devices}
        self._last: dict[tuple[str, tuple[str, ...]], Reading] = {}
        self._samplers: dict[tuple[str, tuple[str, ...]], Sampler] = {}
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
                self._devices[name] = self._connector(name).connect()
            return self._devices[name]

    def _connector(self, name: str) -> Connector:
        return Connector.of_entry(self.plant, self.plant.device(name), named_trace(name, self._trace))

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
        """Call a function on several devices at once.

        Args:
            work: Gets one connected device.
            names: The devices. By default, all of the rig's.

        Returns:
            For each device the result, or the ``FieldbusError`` that connecting or ``work`` raised.
        """

        def attempt(name: str) -> _T | FieldbusError:
            try:
                return work(self[name])
            except FieldbusError as error:
                return error

        chosen = self.names if names is None else list(names)
        return dict(zip(chosen, self._pool.map(attempt, chosen), strict=True))

    def sweep(self, *names: str) -> dict[str, Reading]:
        """Read from all devices at once. A device that fails delays no other.

        Args:
            *names: The values. Each device is asked for those that it has. By default, voltage, current and power.
                A device with a description file gives its plant key ``values``, or else its default names.

        Returns:
            One reading for each device. A failure is in the reading, and is not raised.

        Raises:
            InputError: One of the names is ``alarms``, which must not be polled.
        """
        given, names = names, names or ("voltage", "current", "power")
        if "alarms" in names:
            raise InputError(
                "alarms can be read only from one device at a time. For all devices together, read "
                "alarm_active."
            )

        def read(device: Device) -> Reading:
            if device.model.objects.needs_consent:
                return self._sample(device, given)
            device._refuse_to_poll_alarms(names)
            return Reading(device.read_available(*names), unix_time())

        readings = {}
        for name, result in self.each(read).items():
            if isinstance(result, FieldbusError):
                result = dataclasses.replace(self._last.get((name, names), Reading({}, None)), error=result)
            readings[name] = self._last[name, names] = result
        return readings

    def _sample(self, device: Device, names: tuple[str, ...]) -> Reading:
        objects = device.model.objects
        known = {name: objects.own_name(name) or name for name in names if device.can_get(name)}
        if not names:
            known = {name: name for name in polled_names(objects, self.plant.device(device.name).values)}
        if (device.name, names) not in self._samplers:
            self._samplers[device.name, names] = Sampler(device, known.values())
        sampler = self._samplers[device.name, names]
        with device.locked():
            found, failure = sampler.read(wait=_FIRST_WAIT), sampler.failure
        samples = {name: found[own] for name, own in known.items()}
        values = {
            name: each.value for name, each in samples.items() if each.time and (failure or not each.stale)
        }
        newest = max((each.time for each in samples.values() if each.time), default=None)
        return Reading(values, newest if samples else unix_time(), failure, samples)

    @property
    def unswitchable(self) -> list[str]:
        """The devices that ``switch_off()`` leaves as they are, since only a description file tells what they are."""
        return [name for name in self.names if is_described(self.plant.device(name))]

    def switch_off(self, *names: str, patience: float | None = None) -> dict[str, FieldbusError | None]:
        """Switch outputs off, all at once.

        A device need not be connected, and no off waits for a sweep. A Ctrl-C takes effect once every device has
        its result.

        Args:
            *names: The devices. By default, all but those in ``unswitchable``, which a logged warning names.
            patience: As for ``Device.switch_off``.

        Returns:
            For each device None if its output reads back off, and else the error. Errors are not raised.
        """
        left = [] if names else self.unswitchable
        chosen = names or [name for name in self.names if name not in left]
        try:
            return at_once({name: functools.partial(self._switch_off, name, patience) for name in chosen})
        finally:
            if left:
                log.warning(
                    "Not switched off: %s. A description file does not say how to switch a device off.",
                    ", ".join(left),
                )

    def _switch_off(self, name: str, patience: float | None) -> None:
        if device := self._devices.get(name):
            device.switch_off(patience=patience)
        elif self._closed:
            raise LinkError(may_be_on(name, "the plant is closed. Open it again."))
        else:
            self._connector(name).switch_off(patience).close()

    def broadcast(self, member: str, **values: object) -> list[str]:
        """Write to all EA devices on one broadcast ID, with one frame for each value.

        The values are checked for each device first, and read back from each.

        Args:
            member: The name of any device on that ID.
            **values: The values by name.

        Returns:
            The names of the devices on that ID.

        Raises:
            InputError: The device has no broadcast ID, or a value does not suit one of the devices.
            FieldbusError: A device did not take a value, or could not be switched off.
        """
        entry = self.plant.device(member)
        groups = broadcast_groups(self.plant, self.plant.buses[entry.bus]).values() if entry.bus else []
        names = next(([device.name for device in group] for group in groups if entry in group), None)
        if names is None:
            raise entry.error("", f"{member} has no broadcast ID. Only EA devices on a CAN bus have one.")
        if asks_off(values):
            self._broadcast_off(member, names)
            if values == {"output": False}:
                return names
            self[member].check(**values)
            values = {name: value for name, value in values.items() if name != "output"}
        broadcast([self[name] for name in names], values)
        return names

    def _broadcast_off(self, member: str, names: list[str]) -> None:
        """One frame reaches all at once. Then each gets an off of its own, which is repeated and read back."""
        with (
            contextlib.suppress(FieldbusError),
            contextlib.closing(self._connector(member).open_link()) as link,
        ):
            broadcast_off(link)
        if failures := [error for error in self.switch_off(*names).values() if error]:
            for other in failures[1:]:
                failures[0].add_note(str(other))
            raise failures[0]

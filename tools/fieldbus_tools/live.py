"""A live view of a plant, for servers: each device is polled, and commanded, on a thread of its own."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from fieldbus import Device, Plant
from fieldbus.connecting import switch_off_entry
from fieldbus.device.device import COMMON_NAMES, ONLY_OFF_WAS_WRITTEN
from fieldbus.device.results import Written
from fieldbus.device.switching_off import MAY_BE_ON, asks_off
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, SafetyError
from fieldbus.links.address import Trace
from fieldbus.links.reporting import log
from fieldbus.objects.field import Value
from fieldbus.plant.model import PlantDevice
from fieldbus_tools.commissioning.traits import SET_VALUES

#: Seconds between tries to reach a dead device.
RETRY = 1.0
#: Seconds beyond its ``poll`` after which a device's values are stale, even if its link still waits.
OVERDUE = 5.0
#: How many commands may wait for one device, and for how many seconds.
MAX_WAITING, MAX_WAIT = 16, 10.0

# On these links each write takes seconds to confirm, and one message brings all values.
_CYCLIC = ("dp", "s7")
# Seconds for which a request to switch off waits for its turn, before it is also sent beside the running work.
_OFF_WAIT = 0.1
_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class State:
    """A device's last good values, each with the Unix time at which it was read."""

    name: str
    values: Mapping[str, Value] = field(default_factory=dict)
    times: Mapping[str, float] = field(default_factory=dict)
    #: The time of the newest reading, and the names that it brought.
    time: float | None = None
    fresh: tuple[str, ...] = ()
    #: Why the values are stale.
    error: str | None = "not connected yet"

    @property
    def stale(self) -> bool:
        return self.error is not None

    def ages(self) -> dict[str, float]:
        """For each value, the seconds since it was read. The values take turns, so their ages differ."""
        now = time.time()
        return {name: round(max(0.0, now - read), 3) for name, read in self.times.items()}


Subscriber = Callable[[State], None]


@dataclass(frozen=True, slots=True)
class _Job:
    work: Callable[[], Any]
    urgent: bool
    future: Future[Any] = field(default_factory=Future)
    since: float = field(default_factory=time.monotonic)


def _rounds(device: Device) -> Iterator[tuple[str, ...]]:
    """What to ask for, one object at a time. Each round has all that moves by itself, and one set value."""
    names = [name for name in COMMON_NAMES if device.can_read(name)]
    objects = device.model.objects
    if not names:  # another vendor's node: any entry shows that it lives
        readable = (f.name for item in objects for f in item.fields if not item.clears_on_read)
        return itertools.repeat(tuple(itertools.islice(filter(device.can_read, readable), 1)))
    if device.link.address.scheme in (*_CYCLIC, "sim"):
        return itertools.repeat(tuple(names))
    groups: dict[object, tuple[str, ...]] = {}
    for name in names:
        item = min((item for item, _ in objects.places(name)), key=lambda item: item.masked)
        groups[item] = (*groups.get(item, ()), name)
    settings = [group for group in groups.values() if group[0].endswith("_set")]
    moving = [group for group in groups.values() if group not in settings]
    return itertools.cycle([group for setting in settings for group in (*moving, setting)] or moving)


def _is_slow_to_switch_on(device: Device, request: Mapping[str, object]) -> bool:
    """Whether seconds would pass before the output comes on, and its step can be sent as a request of its own."""
    others = request.keys() - {"remote", "output"}
    return (
        device.link.address.scheme in _CYCLIC
        and all(request.get(name) in (True,) for name in ("remote", "output"))
        and all(name in SET_VALUES and device.can_read(name) for name in others)
    )


def _goes_off_without_control(device: Device) -> bool:
    try:
        device.set(output=False)
    except FieldbusError as error:  # a device in local control refuses even when its output is off
        return isinstance(error, DeviceError) and MAY_BE_ON not in str(error) and device.can_read("output")
    return True


def only_switches_off(values: Mapping[str, object]) -> bool:
    """Whether a command asks for nothing but to switch off."""
    return values.get("output") in (False,) and values.keys() <= {"output", "remote"}


class LiveDevice:
    """One device of a ``Live`` plant."""

    def __init__(
        self,
        entry: PlantDevice,
        connect: Callable[[], Device],
        notify: Subscriber,
        phase: float,
        switch_off_unconnected: Callable[[], None] | None = None,
    ):
        self.entry = entry
        self.name = entry.name
        self.state = State(entry.name)
        #: None until it has first answered. For facts such as ``model``; I/O goes through ``submit``.
        self.device: Device | None = None
        #: How many readings were made, and how many failed.
        self.readings = self.failures = 0
        self._connect, self._notify, self._phase = connect, notify, phase
        self._switch_off_unconnected = switch_off_unconnected or (lambda: self._connected().switch_off())
        self._overtaking = threading.Lock()
        self._jobs: deque[_Job] = deque()
        self._wake = threading.Condition()
        self._telling = threading.RLock()
        self._closed = False
        self._heard = time.monotonic()
        self._steps: Iterator[tuple[str, ...]] = iter(())
        self._planned_for: object = None
        self._thread = threading.Thread(target=self._run, name=f"fieldbus live {entry.name}", daemon=True)

    def submit(self, work: Callable[[Device], _T], *, urgent: bool = False) -> Future[_T]:
        """Run ``work`` between two polls. Its future fails at once if the device is dead.

        ``urgent`` is for switching off: it is tried even on a dead device, and drops what waits before it.
        """
        return self._submit(lambda: work(self._connected()), urgent)

    def _submit(self, work: Callable[[], _T], urgent: bool) -> Future[_T]:
        job = _Job(work, urgent)
        refused: list[_Job] = []
        error: FieldbusError = self._dropped()
        with self._wake:
            if self._closed or (self.state.stale and not urgent):
                refused, error = [job], self._refusal()
            else:
                refused = self._take_waiting() if urgent else []
                if len(self._jobs) < MAX_WAITING:
                    self._jobs.append(job)
                    self._wake.notify()
                elif self.state.stale:
                    refused, error = [job], self._refusal()
                else:
                    refused, error = [job], SafetyError(f"{self.name} is busy: {MAX_WAITING} commands wait.")
        _fail(refused, error)
        return job.future

    def set(
        self,
        values: Mapping[str, object],
        *,
        consent: bool = False,
        after: Future[None] | None = None,
        on_off: Callable[[], object] = lambda: None,
    ) -> Future[Written]:
        """Take remote control and write, as ``Device.set`` does. ``writable`` is the caller's care.

        If ``values`` ask to switch off, that goes ahead of all else, whatever stands beside it, and ``on_off`` is
        called once it has worked. All other values wait for ``after``, and fail with its error.
        """

        def write() -> Written:
            self._wait_for(after)
            return self._write(values, consent)

        def switch_off_and_write() -> Written:
            self._switch_off(is_misspelt=values.get("output") not in (False,))
            on_off()
            rest = {
                name: value for name, value in values.items() if name != "output" or value not in (False,)
            }
            is_unwritable = self.device is None or self.device.mismatch
            if rest in ({}, {"remote": True}) or (is_unwritable and rest == {"remote": False}):
                return Written({"output": False, **self._take_control()})
            try:
                if not only_switches_off(values):
                    self._wait_for(after)
                written = self._write(rest, consent)
            except FieldbusError as error:
                is_untouched = not isinstance(error, DeviceError | LinkError)
                if not hasattr(error, "__notes__") or not is_untouched:
                    error.add_note(
                        ONLY_OFF_WAS_WRITTEN if is_untouched else "The output has been switched off."
                    )
                raise
            return Written({"output": False, **written.values}, written.unconfirmed)

        return self._submit_off(switch_off_and_write) if asks_off(values) else self._submit(write, False)

    def _take_control(self) -> Mapping[str, Value]:
        """As every command does. The output is off by now, so this is no reason for the command to fail."""
        with contextlib.suppress(FieldbusError):
            if self.device and not self.device.mismatch and self.device.can_write("remote"):
                return self.device.set(remote=True).values
        return {}

    def _wait_for(self, after: Future[None] | None) -> None:
        if after is None:
            return

        def wake(_: object) -> None:
            with self._wake:
                self._wake.notify()

        after.add_done_callback(wake)
        with self._wake:
            self._wake.wait_for(lambda: after.done() or self._off_waits())
        if not after.done():
            raise self._dropped()
        after.result()

    def _write(self, values: Mapping[str, object], consent: bool) -> Written:
        device = self._connected()
        if not values:
            raise InputError(f"{self.name}: the command has no values.")
        for name in values:  # before ``consent`` could pass for a value's name
            device.field(name)
        request = {**({"remote": True} if device.can_write("remote") else {}), **values}
        device.check(**request)
        if not _is_slow_to_switch_on(device, request):
            return device.set(consent=consent, **request)
        del request["output"]
        before = device.set(consent=consent, **request)
        if self._off_waits():
            raise SafetyError(f"{self.name}: not switched on, since a request to switch off followed.")
        return Written({**before.values, **device.set(consent=consent, output=True).values})

    def switch_off(self, within: contextlib.AbstractContextManager[object] | None = None) -> Future[None]:
        """Switch the output off, ahead of all else, even if the device has never been identified.

        The context ``within`` is entered for as long as that takes.
        """

        def work() -> None:
            with within or contextlib.nullcontext():
                self._switch_off()

        return self._submit_off(work)

    def _switch_off(self, *, is_misspelt: bool = False) -> None:
        """A misspelt request, such as the text "off", takes remote control only from an output that stays on."""
        with self._overtaking:  # an off that overtook must not strike a command that comes after this one
            if self.device is None:
                self._switch_off_unconnected()
            elif not (is_misspelt and _goes_off_without_control(self.device)):
                self.device.switch_off()

    def _submit_off(self, work: Callable[[], _T]) -> Future[_T]:
        future = self._submit(work, True)
        threading.Thread(target=self._overtake, args=(future,), name="fieldbus off", daemon=True).start()
        return future

    def _overtake(self, queued: Future[Any]) -> None:
        """Switch off beside slow work. The queued request still follows, since that work may yet switch on."""
        while True:
            time.sleep(_OFF_WAIT)
            with self._overtaking, contextlib.suppress(FieldbusError):
                if self.device and not (queued.running() or queued.done()):
                    self.device.switch_off(patience=0)
                return

    def _dropped(self) -> SafetyError:
        return SafetyError(f"{self.name}: dropped, since a request to switch off followed.")

    def _refusal(self) -> LinkError:
        why = "it is closed." if self._closed else self.state.error
        return LinkError(f"{self.name} is offline, so the command was not run: {why}")

    def _off_waits(self) -> bool:
        with self._wake:
            return any(job.urgent for job in self._jobs)

    def _owes_off(self) -> bool:
        return self._off_waits() or self._overtaking.locked()

    def _take_waiting(self) -> list[_Job]:
        taken = [job for job in self._jobs if not job.urgent]
        self._jobs = deque(job for job in self._jobs if job.urgent)
        return taken

    def _run(self) -> None:
        due = time.monotonic()
        while True:
            with self._wake:
                if not self._jobs and not self._closed:
                    self._wake.wait(min(due - time.monotonic(), 60))
                job = self._jobs.popleft() if self._jobs else None
                if job is None and self._closed:
                    break
            if job:
                self._do(job)
            elif (now := time.monotonic()) >= due:
                self._poll()
                due = self._slot_after(
                    time.monotonic() + RETRY if self.state.stale else now + self.entry.poll / 2
                )
        if self.device:
            with contextlib.suppress(FieldbusError):
                self.device.close()

    def _slot_after(self, moment: float) -> float:
        """Each device keeps its own place in the period, so that a bus's queries never come in a burst."""
        return (math.ceil(moment / self.entry.poll - self._phase) + self._phase) * self.entry.poll

    def _connected(self) -> Device:
        if self.device is None:
            self.device = self._connect()
        return self.device

    def _do(self, job: _Job) -> None:
        if not job.urgent and time.monotonic() - job.since > MAX_WAIT:
            _fail([job], SafetyError(f"{self.name} was busy for {MAX_WAIT:g} s, so the command was not run."))
        elif job.future.set_running_or_notify_cancel():
            try:
                result = job.work()
            except Exception as error:
                job.future.set_exception(error)
                if isinstance(error, LinkError):
                    self._go_stale(str(error))
                elif not isinstance(error, InputError):
                    self._look_again()
            else:
                self._look_again()
                job.future.set_result(result)

    def _look_again(self) -> None:
        """After each command, since a stream of them would otherwise keep all polls out."""
        if not (self._closed or self._off_waits()):
            self._poll(whole=True)

    def _poll(self, *, whole: bool = False) -> None:
        try:
            device = self._connected()
            if whole or self.state.stale or device.model is not self._planned_for:
                whole, self._planned_for, self._steps = True, device.model, _rounds(device)
            names = [name for name in COMMON_NAMES if device.can_read(name)] if whole else []
            names = names or list(next(self._steps))
            values = device.read_available(*names) if names else device.read()
        except Exception as error:  # a driver's own fault must not end the polling
            self.failures += 1
            self._go_stale(str(error) if isinstance(error, FieldbusError) else repr(error))
            return
        self.readings += 1
        now, self._heard = time.time(), time.monotonic()
        with self._telling:
            old = self.state
            kept = {} if whole else {k: v for k, v in old.values.items() if k in values or k not in names}
            merged = kept | values
            times = {name: now if name in values else old.times[name] for name in merged}
            self.state = State(self.name, merged, times, now, tuple(values), None)
            self._notify(self.state)
        if old.stale:
            log.info("%s is online: %s.", self.name, device.model.name)

    def _go_stale(self, why: str) -> None:
        with self._telling:
            old = self.state
            with self._wake:
                self.state = dataclasses.replace(old, fresh=(), error=why)
                waiting = self._take_waiting()
            if not old.stale or old == State(self.name):
                log.warning("%s is offline: %s", self.name, why)
            if why != old.error:
                self._notify(self.state)
        _fail(waiting, self._refusal())

    def _check_age(self) -> None:
        limit = OVERDUE + self.entry.poll
        if not self.state.stale and time.monotonic() - self._heard > limit:
            self._go_stale(f"there was no reading for {limit:g} s. Its link hangs, or a command is slow.")

    def _stop(self) -> None:
        with self._wake:
            self._closed = True
            waiting = self._take_waiting()
            self._wake.notify()
        _fail(waiting, self._refusal())


def _fail(jobs: Sequence[_Job], error: FieldbusError) -> None:
    for job in jobs:
        if job.future.set_running_or_notify_cancel():
            job.future.set_exception(error)


class Live(Mapping[str, LiveDevice]):
    """A plant's devices by name, polled from ``start`` (or ``with``) on. Polling changes nothing on them."""

    def __init__(
        self, plant: Plant, names: Sequence[str] = (), trace: Callable[[str, str], None] | None = None
    ):
        self.plant = plant
        self._trace = trace
        self._subscribers: list[Subscriber] = []
        self._closing = threading.Event()
        entries = [plant.device(name) for name in names] or [e for e in plant.devices.values() if e.scheme]
        self._devices = {
            e.name: LiveDevice(
                e,
                functools.partial(plant.connect, e.name, trace=self._trace_of(e.name)),
                self._notify,
                n / len(entries),
                functools.partial(switch_off_entry, plant, e, self._trace_of(e.name)),
            )
            for n, e in enumerate(entries)
        }

    def __getitem__(self, name: str) -> LiveDevice:
        return self._devices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._devices)

    def __len__(self) -> int:
        return len(self._devices)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _trace_of(self, name: str) -> Trace | None:
        return functools.partial(self._trace, name) if self._trace else None

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        """Have each new state passed on, from its device's thread: do not block. Returns how to end that."""
        self._subscribers.append(subscriber)
        return lambda: self._subscribers.remove(subscriber)

    def _notify(self, state: State) -> None:
        for subscriber in tuple(self._subscribers):
            try:
                subscriber(state)
            except Exception as error:  # one subscriber must not deafen the others
                log.error("a subscriber failed on %s: %r", state.name, error)

    def start(self) -> None:
        """Start polling. This does not wait for any device."""
        for device in self.values():
            device._thread.start()
        threading.Thread(target=self._watch, name="fieldbus live", daemon=True).start()

    def _watch(self) -> None:
        while not self._closing.wait(0.25):
            for device in self.values():
                device._check_age()

    def close(self, patience: float = 15.0) -> None:
        """Finish running commands and requests to switch off, and let go. The devices stay as they are."""
        self._closing.set()
        for device in self.values():
            device._stop()
        deadline = time.monotonic() + patience
        for device in self.values():
            if device._thread.is_alive() and (device.device is not None or device._owes_off()):
                device._thread.join(max(0.0, deadline - time.monotonic()))

"""One device's thread, which polls it and runs the work that waits for it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, TypeVar

from fieldbus import Device
from fieldbus.errors import FieldbusError, InputError, LinkError, SafetyError
from fieldbus.links.link import Link, PendingRead
from fieldbus.links.reporting import log
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Value
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.values import model_of
from fieldbus_tools.live.polling import StateReader
from fieldbus_tools.live.state import State, Subscriber
from fieldbus_tools.served import ServedValues

#: Seconds between tries to reach a dead device.
RETRY = 1.0
#: Seconds beyond its ``poll`` after which a device's values are stale, even if its link still waits.
OVERDUE = 5.0
#: How many commands may wait for one device, and for how many seconds.
MAX_WAITING, MAX_WAIT = 16, 10.0
#: A device with a shorter ``poll``, in seconds, is always polled by its own thread.
SHORTEST_BUS_POLL = 0.05
# Seconds after which a device's own thread polls, if the thread of its bus has got no reply, or is held up.
_REPLY_TIME, _TAKE_OVER_TIME = 0.1, 0.5
# Seconds for which its own thread then goes on polling.
_ALONE_TIME = 10.0

_T = TypeVar("_T")


@dataclass(frozen=True, slots=True)
class _Job:
    work: Callable[[], Any]
    urgent: bool
    future: Future[Any] = field(default_factory=Future)
    since: float = field(default_factory=time.perf_counter)


class DeviceWorker:
    """Polls a device, and runs work between two polls. ``phase`` is its place in the polling period, from 0 to 1."""

    def __init__(self, entry: PlantDevice, connect: Callable[[], Device], notify: Subscriber, phase: float):
        self.entry = entry
        self.name = entry.name
        self.state = State(entry.name)
        #: None until it has first answered. For facts such as ``model``; I/O goes through ``submit``.
        self.device: Device | None = None
        try:
            self._planned_model = model_of(entry)
        except InputError:  # connecting reports it, and other devices are served meanwhile
            self._planned_model = None
        #: What is served beyond the common values. It is renewed when the device tells its model.
        self.served = ServedValues(entry, self._planned_model.objects if self._planned_model else None)
        self._reader: StateReader | None = None
        #: How many readings were made, and how many failed.
        self.readings = self.failures = 0
        self._connect, self._notify, self._phase = connect, notify, phase
        self._jobs: deque[_Job] = deque()
        self._job: _Job | None = None
        self._wake = threading.Condition()
        self._state_lock = threading.RLock()
        self._closed = False
        self._last_reading = time.perf_counter()
        #: When the thread of the bus is to call ``collect_reply`` and ``send_query``. Infinite while it is not.
        self.next_step = math.inf
        self._due = self._alone_until = 0.0
        self._pending: PendingRead | None = None
        self._asked_at = 0.0
        # Held by the thread that polls or runs a job.
        self._busy = threading.Lock()
        self._thread = threading.Thread(target=self._run, name=f"fieldbus live {entry.name}", daemon=True)

    @property
    def model(self) -> Model | None:
        """The model by the device's own word, or before its first answer by the plant file's."""
        return self.device.model if self.device else self._planned_model

    @property
    def is_supply_or_load(self) -> bool:
        """False for a device that is known only by a description file. We know of no output that it has."""
        return not self.served.is_described

    def submit(self, work: Callable[[Device], _T]) -> Future[_T]:
        """Run ``work`` between two polls. Its future fails at once if the device is dead."""
        return self._submit(lambda: work(self._connected()), False)

    def _submit(self, work: Callable[[], _T], urgent: bool) -> Future[_T]:
        """``urgent`` is for switching off: it is tried even on a dead device, and drops what waits before it."""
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
                    refused, error = (
                        [job],
                        SafetyError(f"{self.name} is busy: {MAX_WAITING} commands are waiting."),
                    )
        _fail(refused, error)
        return job.future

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

    def _dropped(self) -> SafetyError:
        return SafetyError(f"{self.name}: the command was dropped, because a request to switch off followed.")

    def _refusal(self) -> LinkError:
        why = "it is closed." if self._closed else self.state.error
        return LinkError(f"{self.name} is offline, so the command was not run: {why}")

    def _off_waits(self) -> bool:
        with self._wake:
            return any(job.urgent for job in self._jobs)

    def _is_next(self, future: Future[Any]) -> bool:
        """Whether no other job runs or waits before that of this future."""
        with self._wake:
            is_running = self._job is not None and not self._job.future.done()
            return not is_running and bool(self._jobs) and self._jobs[0].future is future

    def _take_waiting(self) -> list[_Job]:
        taken = [job for job in self._jobs if not job.urgent]
        self._jobs = deque(job for job in self._jobs if job.urgent)
        return taken

    def _run(self) -> None:
        while True:
            with self._wake:
                if not self._jobs and not self._closed:
                    self._wake.wait(min(self._until_own_poll(), 60))
                job = self._job = self._jobs.popleft() if self._jobs else None
                if job is None and self._closed:
                    break
            if job or self._until_own_poll() <= 0:
                with self._busy:
                    self._take_turn(job)
        with self._busy:
            self._take_back()
        if self.device:
            with contextlib.suppress(FieldbusError):
                self.device.close()

    def _until_own_poll(self) -> float:
        return self._due + (_TAKE_OVER_TIME if self.next_step < math.inf else 0) - time.perf_counter()

    def _take_turn(self, job: _Job | None) -> None:
        while self._pending:  # a device takes one request at a time
            time.sleep(0.001)
            self._collect()
        self._take_back()
        if job:
            self._run_job(job)
        elif (now := time.perf_counter()) >= self._due:
            self._poll()
            self._due = self._slot_after(
                time.perf_counter() + RETRY if self.state.stale else now + self.entry.poll / 2
            )
        if self._can_be_polled_with_bus():
            self.next_step = self._due

    def _can_be_polled_with_bus(self) -> bool:
        return (
            self.device is not None
            and type(self.device.link).start_read is not Link.start_read
            and self._reader is not None
            and self.device.model is self._reader.model
            and self.is_supply_or_load
            and bool(self.entry.bus)
            and self.entry.poll >= SHORTEST_BUS_POLL
            and not (self.state.stale or self.served.polled or time.perf_counter() < self._alone_until)
        )

    def send_query(self) -> None:
        """From the thread of the bus: begin the next poll, if it is due."""
        now = time.perf_counter()
        if self._pending or self.next_step > now or not self._busy.acquire(blocking=False):
            return
        try:
            if self.next_step <= now and self.device and self._reader and not self.state.stale:
                self._pending = self.device._start_read(self._reader.next_names)
                self._asked_at = time.perf_counter()
            if not self._pending:
                self._take_back()
        except Exception:  # the device's own thread meets the error again, and reports it
            self._take_back(_ALONE_TIME)
        finally:
            self._busy.release()

    def collect_reply(self) -> None:
        """From the thread of the bus: end the poll that ``send_query`` has begun, if its reply is there."""
        if self._pending and self._busy.acquire(blocking=False):
            try:
                self._collect()
            finally:
                self._busy.release()

    def _collect(self) -> None:
        if not self._pending:
            return
        is_late = time.perf_counter() - self._asked_at > _REPLY_TIME
        try:
            reply = self._pending()
        except Exception:  # as in send_query
            reply, is_late = None, True
        if reply and not is_late:
            self._pending = None
            self._poll(reply=reply)
            self.next_step = self._due = self._slot_after(self._asked_at + self.entry.poll / 2)
        elif is_late:  # if the reply has waited for us, it is older than it would look
            self._take_back(0 if reply else _ALONE_TIME)

    def _take_back(self, seconds: float = 0.0) -> None:
        """Have the device's own thread make the next poll, and all those of the next ``seconds``."""
        self._alone_until = max(self._alone_until, time.perf_counter() + seconds)
        with self._wake:
            self._pending, self.next_step = None, math.inf
            self._wake.notify()

    def _slot_after(self, moment: float) -> float:
        """Each device keeps its own place in the period, so that a bus's queries never come in a burst."""
        return (math.ceil(moment / self.entry.poll - self._phase) + self._phase) * self.entry.poll

    def _connected(self) -> Device:
        if self.device is None:
            self.device = self._connect()
        if self.device.model.objects is not self.served.objects or self._reader is None:
            self.served = ServedValues(self.entry, self.device.model.objects)
            self._reader = StateReader(self.device, self.served)
        return self.device

    def _run_job(self, job: _Job) -> None:
        if not job.urgent and time.perf_counter() - job.since > MAX_WAIT:
            _fail([job], SafetyError(f"{self.name} was busy for {MAX_WAIT:g} s, so the command was not run."))
        elif job.future.set_running_or_notify_cancel():
            try:
                result = job.work()
            except Exception as error:
                job.future.set_exception(error)
                if isinstance(error, LinkError):
                    self._mark_stale(str(error))
                elif not isinstance(error, InputError):
                    self._poll_after_work()
            else:
                self._poll_after_work()
                job.future.set_result(result)

    def _poll_after_work(self) -> None:
        """After each command, since a stream of them would otherwise keep all polls out."""
        if not (self._closed or self._off_waits()):
            self._poll(whole=True)

    def _poll(self, *, whole: bool = False, reply: dict[str, Value] | None = None) -> None:
        """``reply`` has the values of this round, if they have been read already."""
        try:
            device = self._connected()
            assert self._reader
            state = self._reader.read(self.state, whole=whole, reply=reply)
        except Exception as error:  # a driver's own fault must not end the polling
            self.failures += 1
            self._mark_stale(str(error) if isinstance(error, FieldbusError) else repr(error))
            return
        self.readings += 1
        self._last_reading = time.perf_counter()
        with self._state_lock:
            old, self.state = self.state, state
            self._notify(self.state)
        if old.stale:
            log.info("%s is online: %s.", self.name, device.model.name)

    def _mark_stale(self, why: str) -> None:
        with self._state_lock:
            old = self.state
            with self._wake:
                self.state = dataclasses.replace(old, fresh=(), error=why)
                waiting = self._take_waiting()
            if not old.stale or old == State(self.name):
                log.warning("%s is offline: %s", self.name, why)
            if why != old.error:
                self._notify(self.state)
        _fail(waiting, self._refusal())

    def check_age(self) -> None:
        """From another thread: mark the values as stale if this one hangs."""
        limit = OVERDUE + self.entry.poll
        if not self.state.stale and time.perf_counter() - self._last_reading > limit:
            self._mark_stale(f"there was no reading for {limit:g} s. Its link hangs, or a command is slow.")

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Refuse all work from now on. Requests to switch off that are waiting still run."""
        with self._wake:
            self._closed = True
            waiting = self._take_waiting()
            self._wake.notify()
        _fail(waiting, self._refusal())


def _fail(jobs: Sequence[_Job], error: FieldbusError) -> None:
    for job in jobs:
        if job.future.set_running_or_notify_cancel():
            job.future.set_exception(error)

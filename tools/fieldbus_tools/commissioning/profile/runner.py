"""One thread for each device. They start together, and if one fails or the user interrupts, all stop."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Sequence

from fieldbus import Device
from fieldbus_tools.commissioning.control import Control, in_control
from fieldbus_tools.commissioning.progress import Stopped

#: Seconds between two looks at a device that has nothing to do.
WATCH_PERIOD = 0.5

_TICK = 0.1


class _OtherFailedError(Exception):
    """Ends a thread's work because of what happened in another."""


class Worker:
    """One device's thread, as its job sees it: the device's control, the common clock, and waiting."""

    def __init__(self, runner: ProfileRunner, control: Control):
        self.control = control
        self._runner = runner
        self._watched = time.monotonic()

    @property
    def elapsed(self) -> float:
        """Seconds since the common start."""
        return self._runner.elapsed

    def check_not_stopped(self) -> None:
        if self._runner.stop and self._runner.stop.is_set():
            raise Stopped
        if self._runner.stopping.is_set():
            raise _OtherFailedError

    def wait_until(self, moment: float) -> None:
        """Sleep until so many seconds after the start, and meanwhile watch the link and the output."""
        while True:
            self.watch(moment - self.elapsed)
            left = moment - self.elapsed
            self._runner.stopping.wait(min(max(left, 0), WATCH_PERIOD))
            self.check_not_stopped()
            if left <= WATCH_PERIOD:
                return

    def watch(self, spare: float) -> None:
        """Look at the device when that is due. With no time to spare it is put off, but not for long."""
        since = time.monotonic() - self._watched
        if since >= WATCH_PERIOD and (spare > WATCH_PERIOD or since >= 2 * WATCH_PERIOD):
            self.control.check()
            self._watched = time.monotonic()


Job = Callable[[Worker], object]


class ProfileRunner:
    """Runs a job for each device under remote control. After a failure, each switches its own output off.

    ``prepare`` is called for each device before the common start. Once the caller sets ``stop``, no output comes on.
    """

    def __init__(
        self,
        jobs: Sequence[tuple[Device, Job]],
        prepare: Callable[[Control], object],
        stop: threading.Event | None,
    ):
        self.stop = stop
        self._prepare = prepare
        self._controls: list[Control] = []
        self.stopping = threading.Event()
        self._jobs = jobs
        self._started: float | None = None
        self._ready = threading.Barrier(len(jobs), action=self._start_clock)
        self._working = list(jobs)
        self._all_done = threading.Event()
        self._errors: list[BaseException] = []

    def _start_clock(self) -> None:
        self._started = time.monotonic()

    @property
    def elapsed(self) -> float:
        return 0.0 if self._started is None else time.monotonic() - self._started

    def run(self, tick: Callable[[float], None]) -> None:
        """Return when all are done, or raise the first error once all have stopped."""
        ends: list[threading.Event] = []
        try:
            for job in self._jobs:
                end = threading.Event()
                threading.Thread(target=self._work, args=(job, end), name="fieldbus run").start()
                ends.append(end)
            for end in ends:
                while not end.wait(_TICK):
                    tick(self.elapsed)
        except BaseException as error:
            self._fail(error)
            while ends:
                with contextlib.suppress(KeyboardInterrupt):  # nothing may close a device that is not yet off
                    ends[-1].wait()
                    ends.pop()
        if self._errors:
            for control in self._controls:  # one may have finished with its output on before another failed
                with contextlib.suppress(KeyboardInterrupt):
                    control.switch_off_after(_OtherFailedError())
            raise self._errors[0]

    def _fail(self, error: BaseException) -> None:
        if (
            not isinstance(error, _OtherFailedError | threading.BrokenBarrierError)
            and error not in self._errors
        ):
            self._errors.append(error)
        self.stopping.set()
        self._ready.abort()

    def _work(self, job: tuple[Device, Job], end: threading.Event) -> None:
        device, work = job
        try:
            with in_control(device) as control:
                try:
                    self._controls.append(control)
                    control.start_watching()
                    self._prepare(control)
                    self._ready.wait()
                    worker = Worker(self, control)
                    work(worker)
                    self._wait_for_others(job, worker)
                except BaseException as error:
                    self._fail(error)  # before switching off, which may take long on a lost link
                    raise
        except BaseException as error:
            self._fail(error)
        finally:
            end.set()

    def _wait_for_others(self, job: tuple[Device, Job], worker: Worker) -> None:
        """An output that is left on must still go off if another device fails."""
        self._working.remove(job)
        if not self._working:
            self._all_done.set()
        while not self._all_done.wait(_TICK):
            worker.wait_until(0)
        worker.control.check()

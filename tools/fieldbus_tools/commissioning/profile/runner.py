"""One thread for each device. They start together, and if one fails or the user interrupts, all stop."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from fieldbus import Device
from fieldbus.errors import FieldbusError, LinkError
from fieldbus_tools.commissioning.control import Control, in_control
from fieldbus_tools.commissioning.profile.channel import Reading
from fieldbus_tools.commissioning.profile.conditions import ConditionError
from fieldbus_tools.commissioning.profile.supervisor import Supervisor
from fieldbus_tools.commissioning.progress import Progress, Stopped, stoppable

#: Seconds between two looks at a device that has nothing to do.
WATCH_PERIOD = 0.5

_TICK = 0.1


class _OtherFailedError(Exception):
    """Ends the work of a thread, because another thread has failed."""


class Worker:
    """One device's thread, as its player sees it: the device's control, the common clock, and waiting."""

    def __init__(self, control: Control, supervisor: Supervisor, stop: threading.Event | None):
        self.control, self._supervisor, self._stop = control, supervisor, stop
        self._channel = self._supervisor.channels[control.device]
        self._period = self._supervisor.period(control.device)
        self._waker = self._supervisor.timeline.new_waker()
        self._watched = time.perf_counter()
        self._next_reading = 0.0 if self._supervisor.is_measuring else math.inf
        if self._supervisor.is_measuring:
            control.after_write, control.before_on = self._channel.note_write, self._wait_for_watched

    @property
    def elapsed(self) -> float:
        """The profile's time: the seconds since the common start, and those that conditions have cut out."""
        return self._supervisor.timeline.elapsed

    def check_not_stopped(self) -> None:
        if self._stop and self._stop.is_set():
            raise Stopped
        if self._supervisor.timeline.stopped:
            raise _OtherFailedError

    def wait_until(self, moment: float) -> None:
        """Sleep until so many seconds after the start, and meanwhile watch the link and the output."""
        while self._nap(lambda: moment - self.elapsed):
            pass

    def wait_for(self, is_ready: Callable[[], bool]) -> None:
        """As ``wait_until``, but until ``is_ready``. Whoever makes that true must wake the timeline's threads."""
        while self._nap(lambda: 0.0 if is_ready() else _TICK):
            pass

    def _nap(self, left: Callable[[], float]) -> bool:
        """Watch, and then sleep until there is something to do. Returns whether time is left."""
        self._waker.clear()
        self.check_not_stopped()
        self.watch(left())
        self._waker.wait(max(min(left(), WATCH_PERIOD, self._next_reading - time.perf_counter()), 0))
        self.check_not_stopped()
        return left() > 0

    def _wait_for_watched(self) -> None:
        moment = time.perf_counter()
        if not self._supervisor.is_fresh_at(moment):
            self.wait_for(lambda: self._supervisor.is_fresh_at(moment))

    def watch(self, spare: float) -> None:
        """Read the device if that is due. ``spare`` is the time until the next row, which may postpone it a little."""
        self._supervisor.check_not_stale()
        now = time.perf_counter()
        if now >= self._next_reading + (0 if spare > 0 else self._period):
            self._next_reading = now + self._period
            self._supervisor.take(self._channel, self._check_output)
            self.check_not_stopped()
            if self._waker.is_set():  # a step may have ended, and its next row comes first
                spare = 0
        since = now - self._watched
        if since >= WATCH_PERIOD and (spare > WATCH_PERIOD or since >= 2 * WATCH_PERIOD):
            self.control.check()
            if not self._supervisor.is_measuring and spare > 0:
                self._supervisor.take(self._channel)
            self._watched = time.perf_counter()

    def _check_output(self, reading: Reading) -> None:
        """After a trip the current is 0, which must not pass for a full battery."""
        if reading.values.get("output", self.control.expected.output) != self.control.expected.output:
            self.control.expected.check_state()


class Player(Protocol):
    """Plays one device's track. ``prepare`` is called before the common start."""

    device: Device

    def prepare(self, control: Control) -> None: ...

    def play(self, worker: Worker) -> None: ...


class ProfileRunner:
    """Runs each player under remote control. After a failure, each thread switches its own output off.

    Once the caller has set ``stop``, no output comes on.
    """

    def __init__(self, players: Sequence[Player], supervisor: Supervisor, stop: threading.Event | None):
        self.stop, self.supervisor = stop, supervisor
        self._players, self._working = players, list(players)
        self._controls: list[Control] = []
        self._ready = threading.Barrier(len(players), action=supervisor.timeline.start)
        self._errors: list[BaseException] = []

    def run(self, progress: Progress) -> None:
        """Return when all are done, or raise the first error once all have stopped. **This switches outputs on.**"""
        with self.supervisor.watching(self._fail):
            self._run(stoppable(progress, self.stop))

    def _run(self, progress: Progress) -> None:
        ends: list[threading.Event] = []
        try:
            for player in self._players:
                end = threading.Event()
                threading.Thread(target=self._work, args=(player, end), name="fieldbus run").start()
                ends.append(end)
            for end in ends:
                while not end.wait(_TICK):
                    progress(*self.supervisor.status())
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
        if not isinstance(error, _OtherFailedError | threading.BrokenBarrierError):
            self._errors.append(error)
        self.supervisor.timeline.stop()
        self._ready.abort()

    def _work(self, player: Player, end: threading.Event) -> None:
        is_reachable = True
        try:
            with in_control(player.device) as control:
                try:
                    self._controls.append(control)
                    control.start_watching()
                    player.prepare(control)
                    worker = Worker(control, self.supervisor, self.stop)
                    self._ready.wait()
                    player.play(worker)
                    self._wait_for_others(player, worker)
                except BaseException as error:
                    self._fail(error)  # before switching off, which may take long on a lost link
                    is_reachable = not isinstance(error, LinkError)
                    self._switch_off(control, error)
                    raise
        except BaseException as error:
            self._fail(error)
        finally:
            try:
                if is_reachable:
                    self._take_last_reading(player.device)
            finally:
                end.set()

    def _switch_off(self, control: Control, error: BaseException) -> None:
        if any(isinstance(each, ConditionError) for each in self._errors):
            control.include_output_found_on()
        control.switch_off_after(error)
        self.supervisor.channels[control.device].may_be_on = control.live

    def _take_last_reading(self, device: Device) -> None:
        """Read once more, so that the recording shows the state of the output at the end."""
        channel = self.supervisor.channels[device]
        if self.supervisor.listeners:
            with contextlib.suppress(FieldbusError):
                self.supervisor.note(channel, channel.read())

    def _wait_for_others(self, player: Player, worker: Worker) -> None:
        """An output that is left on must still go off if another device fails."""
        self._working.remove(player)
        if self._working:
            worker.wait_for(lambda: not self._working)
        else:
            self.supervisor.timeline.wake_all()
        worker.control.check()

"""The clock that the devices of a run share. It jumps ahead when a condition ends a step."""

from __future__ import annotations

import bisect
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from fieldbus import Device
from fieldbus_tools.commissioning.profile.steps import Step

#: Seconds that an output gets to follow a row's values, before a reading counts for that row's condition.
SETTLE_SECONDS = 0.3
# Times of different cycles are compared in microseconds, so that the end of one is the start of the next.
_DIGITS = 6

#: A switching's place in the order of all: its time, its cycle and its line.
Turn = tuple[float, int, int]
NEVER: Turn = (math.inf, 0, 0)


@dataclass(frozen=True, slots=True)
class Cut:
    """A step that a condition has ended. ``saved`` are the seconds that the clock has jumped so far."""

    step: int
    reason: str
    saved: float


class Timeline:
    """Steps count from 0 through all cycles. A *moment* is a ``time.perf_counter``, and a *time* is the profile's."""

    def __init__(self, steps: Sequence[Step], duration: float, repeat: int):
        self.steps, self.duration, self.repeat = steps, duration, repeat
        self.count = len(steps) * repeat
        self.started: float | None = None
        #: The moment at which the run was cut short.
        self.stopped: float | None = None
        self.cuts: list[Cut] = []
        self._lock = threading.RLock()
        self._wakers: list[threading.Event] = []
        # For each device: the time of the next row that it has to send, and the turn of its next off.
        self._due: dict[Device, float] = {}
        self._next_off: dict[Device, Turn] = {}
        self._last_sent = 0.0

    def start(self) -> None:
        self.started = time.perf_counter()

    def stop(self) -> None:
        with self._lock:
            self.stopped = self.stopped or time.perf_counter()
        self.wake_all()

    @property
    def elapsed(self) -> float:
        with self._lock:
            return self.time_at(self.stopped or time.perf_counter())

    def time_at(self, moment: float) -> float:
        """The profile's time at a moment since the last jump."""
        with self._lock:
            return 0.0 if self.started is None else moment - self.started + self._saved_before(self.count)

    def _saved_before(self, number: int) -> float:
        """The seconds that the clock has jumped before this step."""
        earlier = bisect.bisect_left(self.cuts, number, key=lambda cut: cut.step)
        return self.cuts[earlier - 1].saved if earlier else 0.0

    def time_of(self, cycle: int, within: float) -> float:
        return round(cycle * self.duration + within, _DIGITS)

    def step(self, number: int) -> Step:
        return self.steps[number % len(self.steps)]

    def place(self, number: int) -> tuple[int, int]:
        """The cycle and the step within it, as users count them."""
        cycle, index = divmod(number, len(self.steps))
        return cycle + 1, index + 1

    def start_of(self, number: int) -> float:
        return self.time_of(number // len(self.steps), self.step(number).time)

    def step_at(self, when: float) -> int:
        return max(bisect.bisect_right(range(self.count), when, key=self.start_of) - 1, 0)

    def moment_of(self, number: int) -> float:
        """When a step that has begun was due."""
        with self._lock:
            return (self.started or 0.0) + self.start_of(number) - self._saved_before(number)

    def cut(self, number: int, reason: str) -> None:
        """End a step now, unless it is over already."""
        with self._lock:
            left = self.start_of(number + 1) - self.elapsed
            if left > 0 and not self.stopped:
                self.cuts.append(Cut(number, reason, self._saved_before(self.count) + left + 10**-_DIGITS))
        self.wake_all()

    def new_waker(self) -> threading.Event:
        """An event that is set whenever a waiting thread should look again."""
        self._wakers.append(waker := threading.Event())
        return waker

    def wake_all(self) -> None:
        for waker in self._wakers:
            waker.set()

    def note_due(self, device: Device, when: float) -> None:
        """A device has sent all its rows before this time."""
        with self._lock:
            self._due[device], self._last_sent = when, time.perf_counter()

    def due(self, device: Device) -> float:
        return self._due.get(device, math.inf)

    def in_effect_from(self, number: int) -> float:
        """The moment from which a reading shows a step's values. Infinite while a device has yet to send them."""
        with self._lock:
            if min(self._due.values(), default=math.inf) <= self.start_of(number):
                return math.inf
            return max(self._last_sent, self.moment_of(number)) + SETTLE_SECONDS

    def note_next_off(self, device: Device, turn: Turn) -> None:
        self._next_off[device] = turn
        self.wake_all()

    def others_are_off(self, device: Device, turn: Turn) -> bool:
        """Whether every switch-off that other devices have up to this turn has been read back."""
        return all(off > turn for other, off in self._next_off.items() if other is not device)

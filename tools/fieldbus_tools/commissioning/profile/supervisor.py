"""Checks the readings of a run against its conditions, and passes them on to its recording and its report."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from fieldbus import Device, Plant
from fieldbus.plant.model import DEFAULT_POLL
from fieldbus_tools.commissioning.profile.channel import ACTUAL, Channel, Reading
from fieldbus_tools.commissioning.profile.conditions import Condition, ConditionError, missing_value
from fieldbus_tools.commissioning.profile.timeline import Timeline
from fieldbus_tools.report.words import four_digits

#: Seconds that a read for a condition may take, however patient its link is.
LONGEST_READ = 5.0
# An output comes on only if each watched device has answered a read that began at most so long before.
_FRESH_SECONDS = 0.5
_MOST_SHOWN = 4

Listener = Callable[[Channel, Reading], None]


class Supervisor:
    """A driven device is read by its own worker, and each other device on a thread of its own.

    So a silent device delays no other. Without ``is_measuring``, readings only feed the progress line.
    """

    def __init__(
        self,
        timeline: Timeline,
        driven: Sequence[Device],
        stop_if: Sequence[Condition],
        plant: Plant | None,
        is_measuring: bool,
    ):
        self.timeline, self.stop_if = timeline, stop_if
        conditions = [*stop_if, *(condition for step in timeline.steps for condition in step.until)]
        self.is_measuring = is_measuring or bool(conditions)
        devices = dict.fromkeys([*driven, *(condition.device for condition in conditions)])
        self.channels = {each: Channel(each, timeline, conditions, each in driven) for each in devices}
        #: Called with each reading, on the thread that took it. They must not block.
        self.listeners: list[Listener] = []
        #: Ends the run, from any thread. The runner sets it.
        self.fail: Callable[[BaseException], None] = lambda error: None
        self._guarded = [self.channels[device] for device in dict.fromkeys(c.device for c in conditions)]
        self._has_until = len(conditions) > len(stop_if)
        self._polls = {name: entry.poll for name, entry in plant.devices.items()} if plant else {}
        self._over = threading.Event()

    def period(self, device: Device) -> float:
        """Seconds between two readings. The plant's ``poll`` can only shorten it."""
        return min(self._polls.get(device.name, DEFAULT_POLL), DEFAULT_POLL)

    def check_before_start(self) -> None:
        """Raise ``ConditionError`` if a needed value is missing, or a stop condition is met already."""
        for channel in self._guarded:
            self._check_stop(channel, channel.read(), "is met before the start")

    def take(self, channel: Channel, check: Callable[[Reading], None] = lambda reading: None) -> None:
        """Read a device, and stop the run or end the step if a condition says so. ``check`` may veto the latter."""
        reading = channel.read()
        if self.is_measuring and not self._over.is_set():
            self.note(channel, reading)
            self._check_stop(channel, reading, "has stopped the run")
            check(reading)
            self._check_until(channel, reading)

    def note(self, channel: Channel, reading: Reading) -> None:
        if self.timeline.started is not None:
            channel.add(reading)
            for listener in self.listeners:
                listener(channel, reading)

    def _check_stop(self, channel: Channel, reading: Reading, verb: str) -> None:
        for condition in self.stop_if:
            if condition.device is channel.device and condition.is_met(
                value := channel.value_for(condition, reading)
            ):
                raise ConditionError(f"the condition {condition.text} {verb}: {condition.shown(value)}.")

    def _check_until(self, channel: Channel, reading: Reading) -> None:
        timeline, number = self.timeline, channel.step
        if timeline.started is None:
            return
        for condition in timeline.step(number).until:
            if condition.device is not channel.device:
                continue
            in_effect_from = timeline.in_effect_from(number)
            # A step's own sums hold nothing from before it.
            is_valid = condition.is_sum or reading.taken[condition.field.name] >= in_effect_from
            if is_valid and condition.is_met(value := channel.value_for(condition, reading)):
                timeline.cut(number, f"{condition.text}: {condition.shown(value)}")
                return

    def check_not_stale(self) -> None:
        for channel in self._guarded:
            if time.perf_counter() - channel.asked > LONGEST_READ:
                raise missing_value(channel.device.name, f"it has not answered for {LONGEST_READ:g} s.")

    def is_fresh_at(self, moment: float) -> bool:
        """Whether every device that is only watched was in order at about this moment, or later."""
        return all(
            channel.last is not None and channel.last.asked >= moment - _FRESH_SECONDS
            for channel in self._guarded
            if not channel.is_driven
        )

    @contextlib.contextmanager
    def watching(self, fail: Callable[[BaseException], None]) -> Iterator[None]:
        """Read the devices that are only watched. Nothing waits for their threads."""
        self.fail = fail
        try:
            for channel in self._guarded:
                if not channel.is_driven:
                    threading.Thread(target=self._watch, args=(channel,), daemon=True).start()
            yield
        finally:
            self._over.set()

    def _watch(self, channel: Channel) -> None:
        due = 0.0
        try:
            while not self._over.wait(max(due - time.perf_counter(), 0)):
                due = time.perf_counter() + self.period(channel.device)
                self.take(channel)
        except BaseException as error:
            if not self._over.is_set():
                self.fail(error)

    def status(self) -> tuple[str, float]:
        """The progress line, and the share of the longest time that is over."""
        timeline = self.timeline
        total = timeline.start_of(timeline.count)
        elapsed = min(timeline.elapsed, total)
        cycle, step = timeline.place(timeline.step_at(elapsed))
        spent = time.perf_counter() - (timeline.started or time.perf_counter())
        clock = f"{spent:.0f} s" if self._has_until else f"{elapsed:.0f} of {total:.0f} s"
        parts = [clock, f"step {step} of {len(timeline.steps)}"]
        if timeline.repeat > 1:
            parts.insert(1, f"cycle {cycle} of {timeline.repeat}")
        shown = [text for channel in self.channels.values() if (text := _live_values(channel))]
        return " | ".join([", ".join(parts), *shown[:_MOST_SHOWN]]), elapsed / (total or 1)


def _live_values(channel: Channel) -> str:
    values = channel.last.values if channel.last else {}
    words = [
        f"{value:.5g} {channel.device.field(name).unit}".rstrip()
        for name in (ACTUAL[:2] if channel.is_driven else channel.needed)
        if isinstance(value := values.get(name), int | float)
    ]
    if amp_hours := channel.sums.get(channel.step, {}).get("charge_ah"):
        words.append(f"{four_digits(amp_hours)} Ah")
    name = channel.device.model.name if "://" in channel.device.name else channel.device.name
    return " ".join([name, *words]) if words else ""

"""Plays tracks from the host. Every row is due at its own time from the start, so delays never add up."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping

from fieldbus.errors import SafetyError
from fieldbus.links.reporting import log
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import Control, check_no_alarm
from fieldbus_tools.commissioning.profile.ramps import Ramps
from fieldbus_tools.commissioning.profile.runner import Worker
from fieldbus_tools.commissioning.profile.timeline import NEVER, Timeline, Turn
from fieldbus_tools.commissioning.profile.tracks import Point, Track

RAMP_INTERVAL = 0.1
#: Seconds after its time up to which a row still switches on.
LATEST_ON = 10.0


class HostPlayer:
    """Sends the rows of a checked track at their times."""

    def __init__(self, track: Track, interval: float, timeline: Timeline):
        self.track, self.device = track, track.device
        #: The seconds by which a row was sent late at most, and the number of rows that were skipped.
        self.late, self.skipped = 0.0, 0
        self._interval, self._timeline, self._ramps = interval, timeline, Ramps(track)
        self._cycle = self._cuts_seen = 0
        #: What the last row with an output cell said.
        self._output: Value | None = None
        self._offs = self._turns_of_offs()
        timeline.note_due(track.device, timeline.time_of(0, track.points[0].time))
        timeline.note_next_off(track.device, next(self._offs, NEVER))

    def _rows(self) -> Iterator[tuple[int, float, Point]]:
        """The cycle, the time from the start of the run, and the point."""
        for cycle in range(self._timeline.repeat):
            for point in self.track.points:
                yield cycle, self._timeline.time_of(cycle, point.time), point

    def _turns_of_offs(self) -> Iterator[Turn]:
        """A switch-off goes before all switch-ons of its time, unless its own device has just come on at that time.

        Then the order of the rows holds, since two such devices would wait for each other.
        """
        on_since = came_on_at = None
        for cycle, due, point in self._rows() if False in self.track.values("output") else ():
            if point.values.get("output"):
                came_on_at = on_since = due if on_since is None else on_since
            elif "output" in point.values:
                on_since = None
                yield (due, cycle, point.line) if due == came_on_at else (due, 0, 0)

    def prepare(self, control: Control) -> None:
        # If the profile switches the output, it goes off after an error, even if it was on before the run.
        control.live = "output" in self.track.columns and bool(control.expected.output)
        if True in self.track.values("output"):
            check_no_alarm(self.device)

    def play(self, worker: Worker) -> None:
        timeline, device = self._timeline, self.device
        carried: dict[str, Value] = {}
        end = (0, math.inf, self.track.points[-1])
        for (cycle, due, point), (_, following, _) in itertools.pairwise(
            itertools.chain(self._rows(), [end])
        ):
            self._ramp_until(worker, due)
            if cycle != self._cycle:
                self._cycle = cycle
                self._ramps = Ramps(self.track) if self._ramps.halted else self._ramps
            halted = self._ramps.halted.get(point.time, {}) if point.ramp else {}
            carried |= {name: halted.get(name, value) for name, value in point.values.items()}
            if due < following <= worker.elapsed and self._may_skip(worker, point):
                self.skipped += 1
            else:
                self.late = max(self.late, worker.elapsed - due)
                self._send(worker, (due, cycle, point.line), carried | self._ramps.at(point.time))
                carried = {}
            if point.values.get("output") is False:
                timeline.note_next_off(device, next(self._offs, NEVER))
            timeline.note_due(device, following)
        worker.wait_until(timeline.start_of(timeline.count))

    def _may_skip(self, worker: Worker, point: Point) -> bool:
        """An overdue row may be skipped if it changes only set values. A row that switches is never skipped."""
        changed = self._changed(worker, point.values)
        return point.values.get("output", self._output) == self._output and all(
            self.device.field(name).set_value for name in changed
        )

    def _changed(self, worker: Worker, values: Mapping[str, Value]) -> dict[str, Value]:
        """Those values, other than the output, that are not in force yet."""
        device, held = self.device, worker.control.expected.values
        given = {name: value for name, value in values.items() if name != "output"}
        changed = {
            name: value
            for name, value in given.items()
            if name not in held or held[name] not in (value, device.field(name).quantise(value))
        }
        # After a change of bank or level, the same names mean other values.
        return given if any(device.field(name).selects for name in changed) else changed

    def _ramp_until(self, worker: Worker, end: float) -> None:
        while (now := worker.elapsed) + self._interval < end and self._ramp_values(worker, now):
            worker.wait_until(min((now // self._interval + 1) * self._interval, end))
            if (now := worker.elapsed) < end:
                self._send(worker, (now, 0, 0), dict(self._ramp_values(worker, now)))
        worker.wait_until(end)
        self._halt_ramps(worker)

    def _ramp_values(self, worker: Worker, now: float) -> dict[str, float]:
        self._halt_ramps(worker)  # after the clock was read, so that no jump of it is missed
        return self._ramps.at(round(now - self._timeline.time_of(self._cycle, 0), 9))

    def _halt_ramps(self, worker: Worker) -> None:
        """A condition that ends a step stops the ramps in it, since a jump to their ends was never asked for."""
        timeline = self._timeline
        for cut in timeline.cuts[self._cuts_seen :]:
            self._cuts_seen += 1
            if cut.step // len(timeline.steps) == self._cycle:
                self._ramps.halt(timeline.step(cut.step).time, worker.control.expected.values)

    def _send(self, worker: Worker, turn: Turn, values: dict[str, Value]) -> None:
        """Send only what changes, so that a repeated 'on' cannot undo a trip. 'Off' is always sent."""
        control = worker.control
        output = values.get("output")
        switches_on = output is True and self._output is not True
        if switches_on or (output is False and control.expected.output is not False):
            control.expected.check_state()  # once we have switched, a trip can no longer be seen
        if output is False:
            control.switch_off()
        if switches_on:
            self._forget_overwritten(worker, values)
        if changed := self._changed(worker, values):
            control.write(changed)
        if switches_on:
            # A supply and a load must never work against each other.
            others_are_off = functools.partial(self._timeline.others_are_off, self.device, turn)
            if not others_are_off():
                worker.wait_for(others_are_off)
            control.switch_on(lambda: self._switch_on(worker, turn[0]))
        if output is not None:
            self._output = output

    def _forget_overwritten(self, worker: Worker, values: Mapping[str, Value]) -> None:
        """A row that switches on writes its own values again, if somebody else has changed them."""
        expected = worker.control.expected
        if not expected.values.keys() & values.keys():
            return
        for name, difference in expected.changes().items():
            if name in values:
                del expected.values[name]
                log.warning("%s: %s. It is written again.", self.device.name, difference)

    def _switch_on(self, worker: Worker, due: float) -> None:
        device = self.device
        if (late := worker.elapsed - due) > LATEST_ON:
            raise SafetyError(
                f"{device.name} was not switched on: the row at {due:g} s is {late:.0f} s late. The link is "
                "too slow for this profile, or the computer was in sleep mode."
            )
        worker.check_not_stopped()
        device.set(output=True)

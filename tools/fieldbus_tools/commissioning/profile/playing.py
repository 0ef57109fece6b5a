"""Plays tracks from the host. Every row is due at its own time from the start, so delays never add up."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from fieldbus.errors import SafetyError
from fieldbus.links.reporting import log
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import Control, check_no_alarm
from fieldbus_tools.commissioning.profile.on_device import OnDevicePlayer
from fieldbus_tools.commissioning.profile.ramps import Ramps
from fieldbus_tools.commissioning.profile.runner import Job, ProfileRunner, Worker
from fieldbus_tools.commissioning.profile.tracks import Point, Track
from fieldbus_tools.commissioning.progress import Progress, quiet, stoppable

RAMP_INTERVAL = 0.1
#: Seconds after its time up to which a row still switches on.
LATEST_ON = 10.0


@dataclass
class Timing:
    """How well a link kept up: the seconds by which a row was sent late at most, and the rows passed over."""

    latest: float = 0.0
    skipped: int = 0


class _Player:
    def __init__(self, track: Track, interval: float):
        self.timing = Timing()
        self.track, self._interval, self._ramps = track, interval, Ramps(track)
        #: What the last row with an output cell said.
        self._output: Value | None = None

    def play(self, worker: Worker) -> None:
        points = self.track.points
        carried: dict[str, Value] = {}
        for point, following in zip(points, [*points[1:], None], strict=True):
            self._ramp_until(worker, point.time)
            carried |= point.values
            if following and point.time < following.time <= worker.elapsed and self._may_skip(worker, point):
                self.timing.skipped += 1
                continue
            self.timing.latest = max(self.timing.latest, worker.elapsed - point.time)
            self._send(worker, point.time, carried | self._ramps.at(point.time))
            carried = {}
        worker.wait_until(self.track.duration)

    def _may_skip(self, worker: Worker, point: Point) -> bool:
        """A set value whose time is over gives way to the next row's. Switching never does."""
        changed = self._changed(worker, point.values)
        return point.values.get("output", self._output) == self._output and all(
            self.track.device.field(name).set_value for name in changed
        )

    def _changed(self, worker: Worker, values: Mapping[str, Value]) -> dict[str, Value]:
        """Those values, other than the output, that are not in force yet."""
        device, held = self.track.device, worker.control.expected.values
        given = {name: value for name, value in values.items() if name != "output"}
        changed = {
            name: value
            for name, value in given.items()
            if name not in held or held[name] not in (value, device.field(name).quantise(value))
        }
        # After a change of bank or level, the same names mean other values.
        return given if any(device.field(name).selects for name in changed) else changed

    def _ramp_until(self, worker: Worker, end: float) -> None:
        while (now := worker.elapsed) + self._interval < end and self._ramps.at(now):
            worker.wait_until(min((now // self._interval + 1) * self._interval, end))
            if (now := worker.elapsed) < end:
                self._send(worker, now, dict(self._ramps.at(now)))
        worker.wait_until(end)

    def _send(self, worker: Worker, due: float, values: dict[str, Value]) -> None:
        """Only what changes, so that a repeated 'on' cannot undo a trip. 'Off' is always sent."""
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
            control.switch_on(lambda: self._switch_on(worker, due))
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
                log.warning("%s: %s. It is written again.", self.track.device.name, difference)

    def _switch_on(self, worker: Worker, due: float) -> None:
        device = self.track.device
        if (late := worker.elapsed - due) > LATEST_ON:
            raise SafetyError(
                f"{device.name} was not switched on: the row at {due:g} s is {late:.0f} s late. "
                "The link is too slow for this profile, or the computer has slept."
            )
        worker.check_not_stopped()
        device.set(output=True)


def _run(
    jobs: list[tuple[Track, Job]],
    prepare: Callable[[Control], object],
    progress: Progress,
    stop: threading.Event | None,
) -> None:
    duration, progress = jobs[0][0].duration, stoppable(progress, stop)

    def tick(elapsed: float) -> None:
        progress(f"{min(elapsed, duration):.0f} of {duration:.0f} s", min(elapsed / (duration or 1), 1))

    ProfileRunner([(track.device, job) for track, job in jobs], prepare, stop).run(tick)


def play(
    tracks: Sequence[Track],
    *,
    interval: float = RAMP_INTERVAL,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
) -> list[Timing]:
    """Play checked tracks. After an error or Ctrl-C, each output that they switched on is switched off."""
    players = {track.device: _Player(track, interval) for track in tracks}

    def prepare(control: Control) -> None:
        track = players[control.device].track
        # A profile that switches the output answers for it, even where it finds it on.
        control.live = "output" in track.columns and bool(control.expected.output)
        if True in track.values("output"):
            check_no_alarm(track.device)

    _run([(player.track, player.play) for player in players.values()], prepare, progress, stop)
    return [player.timing for player in players.values()]


def play_on_devices(
    players: Sequence[OnDevicePlayer], *, progress: Progress = quiet, stop: threading.Event | None = None
) -> None:
    """Start loaded programs together, and watch them to their end. **This switches the outputs on.**"""
    by_device = {player.device: player for player in players}
    jobs: list[tuple[Track, Job]] = [(player.track, player.play) for player in players]
    _run(jobs, lambda control: by_device[control.device].check_loaded(control), progress, stop)

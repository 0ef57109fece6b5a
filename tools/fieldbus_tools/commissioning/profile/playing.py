"""Plays tracks from the host. Every row is due at its own time from the start, so delays never add up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fieldbus.errors import SafetyError
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import check_no_alarm
from fieldbus_tools.commissioning.profile.crew import Crew, Job, Member
from fieldbus_tools.commissioning.profile.on_device import Program
from fieldbus_tools.commissioning.profile.ramps import Ramps
from fieldbus_tools.commissioning.profile.tracks import Point, Track
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.traits import peek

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
        self._track, self._interval, self._ramps = track, interval, Ramps(track)
        self._sent: dict[str, Value] = {}
        # A profile that switches the output answers for it, even where it finds it on.
        self._finds_it_on = "output" in track.columns and bool(peek(track.device, "output"))

    def play(self, member: Member) -> None:
        points = self._track.points
        member.control.live = self._finds_it_on
        carried: dict[str, Value] = {}
        for point, following in zip(points, [*points[1:], None], strict=True):
            self._ramp_until(member, point.time)
            carried |= point.values
            if following and point.time < following.time <= member.elapsed and self._may_skip(point):
                self.timing.skipped += 1
                continue
            self.timing.latest = max(self.timing.latest, member.elapsed - point.time)
            self._send(member, point.time, carried | self._ramps.at(point.time))
            carried = {}
        member.wait_until(self._track.duration)
        member.control.check_still_on()
        if True in self._track.values("output"):
            check_no_alarm(self._track.device)

    def _may_skip(self, point: Point) -> bool:
        """A set value whose time is over gives way to the next row's. Switching never does."""
        device = self._track.device
        return all(
            device.field(name).set_value or self._sent.get(name) == value
            for name, value in point.values.items()
        )

    def _ramp_until(self, member: Member, end: float) -> None:
        while (now := member.elapsed) + self._interval < end and self._ramps.at(now):
            member.wait_until(min((now // self._interval + 1) * self._interval, end))
            if (now := member.elapsed) < end:
                self._send(member, now, dict(self._ramps.at(now)))
        member.wait_until(end)

    def _send(self, member: Member, due: float, values: dict[str, Value]) -> None:
        """Only what changes, so that a repeated 'on' cannot undo a trip. 'Off' is always sent."""
        device, control = self._track.device, member.control
        moves = any(device.field(name).selects and self._sent.get(name) != values[name] for name in values)
        if moves:  # the same names now mean the values of another bank or level
            self._sent = {
                name: value for name, value in self._sent.items() if not device.field(name).set_value
            }
        changed = {name: value for name, value in values.items() if self._sent.get(name) != value}
        if values.get("output") is False:
            control.switch_off()
        switches_on = changed.pop("output", False)
        if changed:
            device.set(consent=False, **changed)
        if switches_on:
            if due > 0 or "output" in self._sent:  # it may have tripped unseen
                check_no_alarm(device)
            if (late := member.elapsed - due) > LATEST_ON:
                raise SafetyError(
                    f"{device.name} was not switched on: the row at {due:g} s is {late:.0f} s late. "
                    "The link is too slow for this profile, or the computer has slept."
                )
            member.check_not_stopped()
            control.live = True
            device.set(output=True)
        self._sent |= values


def _run(jobs: list[tuple[Track, Job]], progress: Progress) -> None:
    duration = jobs[0][0].duration

    def tick(elapsed: float) -> None:
        progress(f"{min(elapsed, duration):.0f} of {duration:.0f} s", min(elapsed / (duration or 1), 1))

    Crew([(track.device, job) for track, job in jobs]).run(tick)


def play(
    tracks: Sequence[Track], *, interval: float = RAMP_INTERVAL, progress: Progress = quiet
) -> list[Timing]:
    """Play checked tracks. After an error or Ctrl-C, each output that they switched on is switched off."""
    players = [_Player(track, interval) for track in tracks]
    _run([(track, player.play) for track, player in zip(tracks, players, strict=True)], progress)
    return [player.timing for player in players]


def play_programs(programs: Sequence[Program], *, progress: Progress = quiet) -> None:
    """Start loaded programs together, and watch them to their end. **This switches the outputs on.**"""
    _run([(program.track, program.follow) for program in programs], progress)

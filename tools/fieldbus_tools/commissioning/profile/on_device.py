"""A track that the device stores and plays by itself. Its family supplies the program."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from time import perf_counter

from fieldbus.device.playback import PROGRAM_VALUES, Levels, Waveform
from fieldbus.errors import DeviceError, InputError, NotSupportedError, SafetyError
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import Control, check_no_alarm, in_control, require_off
from fieldbus_tools.commissioning.profile.checking import check_own_limits
from fieldbus_tools.commissioning.profile.ramps import Ramps
from fieldbus_tools.commissioning.profile.runner import WATCH_PERIOD, Worker
from fieldbus_tools.commissioning.profile.tracks import Track
from fieldbus_tools.commissioning.progress import Progress
from fieldbus_tools.commissioning.snapshots.keeping import settings_kept
from fieldbus_tools.commissioning.watching import ExpectedState, UnexpectedStateError

_POLL = 0.2
# A device's clock may be off by this share. Its program may end so many seconds later or earlier than that.
_CLOCK_ERROR, _LATE, _EARLY = 0.02, 5.0, 0.25


class OnDevicePlayer:
    """The constructor only reads, and checks that the device can play the track. ``load`` leaves the output off."""

    def __init__(self, track: Track, first_bank: int = 1):
        self.track = track
        self.device = device = track.device
        path, program_type = track.sheet.path, track.playback.program_type()
        if program_type is None:
            raise NotSupportedError(
                f"{device.name}: the {device.model.series} has no function manager or sequencer that "
                f"{device.link.title} reaches. Run the profile without --on-device."
            )
        playable = (*PROGRAM_VALUES, *program_type.constants, "output")
        for name, column in track.columns.items():
            if name not in playable:
                message = f"{device.name} can run only {', '.join(playable)} by itself, not {name}."
                raise track.sheet.error(track.sheet.header_line, column, message)
        if track.duration <= 0:
            raise InputError("the profile takes no time. Add a row with the time of its end.", path)
        self._check_output()
        self._is_started = False
        #: Whether the profile itself leaves the output on. One with no output column does not.
        self.ends_on = track.values("output")[-1:] == [True]
        require_off(device, "loading a program")
        check_own_limits(track)
        if not program_type.plays_ramps and (ramps := Ramps(track).ends):
            message = (
                f"{device.name}'s {program_type.title} has steps only. Run this ramp without --on-device."
            )
            raise InputError(message, path, ramps[0].line)
        constants = {name: self._constant(name, program_type.title) for name in program_type.constants}
        waveform = Waveform(self._corners(), track.duration, self.ends_on, constants)
        try:
            self.program = program_type(device, waveform, first_bank)
        except InputError as error:
            raise InputError(error.message, path) from None

    def _constant(self, name: str, title: str) -> float:
        first = (self.track.values(name) or [self.device.get(name)])[0]
        for point in self.track.points:
            if point.values.get(name, first) != first:
                raise self.track.error(point, name, f"a {title} keeps the same {name} from start to end.")
        return float(self.device.check(**{name: first})[name])

    def _check_output(self) -> None:
        track = self.track
        switching = [point for point in track.points if "output" in point.values]
        for point in switching:
            is_on = point.values["output"]
            is_early = not is_on and point.time < track.duration
            if is_early or (point is switching[0] and (point.time > 0 or not is_on)):
                message = "a program runs with the output on from time 0, and can switch off only at its end."
                raise track.error(point, "output", message)

    def _corners(self) -> list[tuple[float, Levels]]:
        """Voltage and current as a line through these times. A step is two corners at one time."""
        track, ramps = self.track, Ramps(self.track)
        first = {name for point in track.points if point.time == 0 for name in point.values}
        missing = [name for name in PROGRAM_VALUES if name not in first]
        now = self.device.check(**self.device.read(*missing)) if missing else {}
        corners: list[tuple[float, Levels]] = []

        def add(time: float) -> None:
            corner = time, (float(now["voltage_set"]), float(now["current_set"]))
            if corner not in corners[-1:]:
                corners.append(corner)

        if not first:
            add(0)
        for time, points in itertools.groupby(track.points, lambda point: point.time):
            if time > 0:
                now |= ramps.arriving_at(time)
                add(time)
            for point in points:
                now |= point.values
            if time < track.duration or self.ends_on:
                add(time)
        if corners[-1][0] < track.duration:
            add(track.duration)
        return corners

    def unplayed_line(self) -> int | None:
        """The line of a step at the very end, which the output never shows, since it goes off there."""
        last = dict(zip(PROGRAM_VALUES, self.program.waveform.corners[-1][1], strict=True))
        for point in self.track.points:
            if point.time == self.track.duration and any(
                point.values.get(n, last[n]) != last[n] for n in last
            ):
                return point.line
        return None

    def load(self) -> None:
        with in_control(self.device):
            self.program.load()

    def settings_kept(self, progress: Progress) -> contextlib.AbstractContextManager[Path]:
        """Around ``load`` and playing: save what the program overwrites, and put it back after an error.

        The snapshot file goes beside the profile. After success it stays, since the program stays loaded.
        """
        return settings_kept(
            self.device,
            self.program.sections,
            beside=self.track.sheet.path,
            after_success=False,
            prepare=self._stop_if_started,
            progress=progress,
        )

    def _stop_if_started(self) -> None:
        if self._is_started:
            self.device.switch_off()  # first, since some devices grant control only with its output off
            with in_control(self.device):
                self.program.stop()

    def prepare(self, control: Control) -> None:
        """Read the program back, since somebody else may have written to the device after ``load``."""
        control.expected.output = False
        control.expected.check_state()
        check_no_alarm(self.device)
        self.program.read_back(self._compare)

    def _compare(self, values: Mapping[str, Value]) -> None:
        expected = ExpectedState(self.device)
        expected.values = {name: self.device.field(name).quantise(value) for name, value in values.items()}
        expected.check_values()

    def play(self, worker: Worker) -> None:
        """Start it, and watch it to its end."""
        control, name = worker.control, self.device.name
        shortest = self.track.duration * (1 - _CLOCK_ERROR) - _EARLY
        worker.check_not_stopped()
        control.after_off, self._is_started = self.program.stop, True
        earliest_end = worker.elapsed + shortest
        control.expected.may_go_off_from = perf_counter() + shortest
        control.switch_on(self.program.start)
        latest_end = worker.elapsed + self.track.duration * (1 + _CLOCK_ERROR) + _LATE
        is_over = False
        while not is_over:
            if worker.elapsed > latest_end:
                raise DeviceError(f"{name} has not finished its program in time.")
            worker.wait_until(worker.elapsed + min(max(earliest_end - worker.elapsed, _POLL), WATCH_PERIOD))
            try:
                is_over = self.program.is_over()
            except (DeviceError, SafetyError):
                control.check()  # this names a restart, which is the better explanation
                raise
        is_early = worker.elapsed < earliest_end
        if self.ends_on or is_early:
            control.expected.may_go_off_from = math.inf
        control.check()
        if is_early:
            raise UnexpectedStateError(
                f"{name}'s program was halted before its end, but not by this command."
            )
        if not self.ends_on:
            control.switch_off()

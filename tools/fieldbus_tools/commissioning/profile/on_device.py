"""A track as a program for a PSI's function manager or a VE3PUID's sequencer."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from pathlib import Path
from time import monotonic

from fieldbus.ea.family.psi_operations import POINTS, SEQUENCES, FunctionPoint, FunctionSequence
from fieldbus.errors import DeviceError, InputError, NotSupportedError, SafetyError
from fieldbus.kniel.operations import SequenceStep
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import Control, check_no_alarm, in_control, require_off
from fieldbus_tools.commissioning.profile.checking import check_own_limits
from fieldbus_tools.commissioning.profile.crew import WATCH_PERIOD, Member
from fieldbus_tools.commissioning.profile.ramps import Ramps
from fieldbus_tools.commissioning.profile.tracks import Track
from fieldbus_tools.commissioning.snapshot.keeping import settings_kept
from fieldbus_tools.commissioning.snapshot.writing import function_transfer, kept, mode_for
from fieldbus_tools.commissioning.watching import ExpectedState, UnexpectedStateError

_SET_VALUES = ("voltage_set", "current_set")
_POLL = 0.2
# A device's clock may run slow by this share, and this many seconds.
_SLACK = 0.02, 5.0
# A program may end early by the same share, and this many seconds.
_EARLY = 0.25

_Pair = tuple[float, float]


class Program(ABC):
    """Made by reading only. ``load`` writes it, and leaves the output off."""

    _columns: Collection[str] = (*_SET_VALUES, "output")

    def __init__(self, track: Track):
        self.track, self.device = track, track.device
        for name, column in track.columns.items():
            if name not in self._columns:
                message = f"{self.device.name} plays only {', '.join(self._columns)} by itself, not {name}."
                raise track.sheet.error(track.sheet.header_line, column, message)
        if track.duration <= 0:
            raise InputError(
                "the profile takes no time. Add a row with the time of its end.", track.sheet.path
            )
        self._check_output()
        self._is_started = False
        #: Whether the profile itself leaves the output on. One with no output column does not.
        self.ends_on = track.values("output")[-1:] == [True]
        require_off(self.device, "loading a program")
        check_own_limits(track)

    def _check_output(self) -> None:
        track = self.track
        switching = [point for point in track.points if "output" in point.values]
        for point in switching:
            is_on = point.values["output"]
            is_early = not is_on and point.time < track.duration
            if is_early or (point is switching[0] and (point.time > 0 or not is_on)):
                message = "a program runs with the output on from time 0, and can switch off only at its end."
                raise track.error(point, "output", message)

    def _corners(self) -> list[tuple[float, _Pair]]:
        """Voltage and current as a line through these times. A step is two corners at one time."""
        track, ramps = self.track, Ramps(self.track)
        first = {name for point in track.points if point.time == 0 for name in point.values}
        missing = [name for name in _SET_VALUES if name not in first]
        now = self.device.check(**self.device.read(*missing)) if missing else {}
        corners: list[tuple[float, _Pair]] = []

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
        last: dict[str, object] = dict(zip(_SET_VALUES, self._corners()[-1][1], strict=True))
        at_the_end = [point for point in self.track.points if point.time == self.track.duration]
        return next(
            (
                p.line
                for p in at_the_end
                if any(p.values.get(name, last[name]) != last[name] for name in last)
            ),
            None,
        )

    def _too_long(self, count: int, what: str, most: int) -> InputError:
        return InputError(
            f"the profile needs {count} {what}, and {self.device.name} has {most}. "
            "Shorten it, or play it without --on-device.",
            self.track.sheet.path,
        )

    def load(self) -> None:
        with in_control(self.device):
            self._load()

    def settings_kept(self) -> contextlib.AbstractContextManager[Path]:
        """Around ``load`` and playing: save what the program overwrites, and put it back after an error.

        The snapshot file goes beside the profile. After success it stays, since the program stays loaded.
        """
        return settings_kept(
            self.device,
            self._overwritten(),
            beside=self.track.sheet.path,
            after_success=False,
            prepare=self._stop_if_started,
        )

    def _stop_if_started(self) -> None:
        if self._is_started:
            self.device.switch_off()  # first, since a VE3PUID grants control only with its output off
            with in_control(self.device):
                self._stop()

    def check_loaded(self, control: Control) -> None:
        """Read the program back, since somebody else may have written to the device after ``load``."""
        control.expected.output = False
        control.expected.check_state()
        check_no_alarm(self.device)
        self._read_back()

    def _compare(self, values: Mapping[str, Value]) -> None:
        expected = ExpectedState(self.device)
        expected.values = {name: self.device.field(name).quantise(value) for name, value in values.items()}
        expected.check_values()

    def follow(self, member: Member) -> None:
        """Start it, and watch it to its end."""
        control, name = member.control, self.device.name
        share, seconds = _SLACK
        shortest = self.track.duration * (1 - share) - _EARLY
        member.check_not_stopped()
        control.tidy, self._is_started = self._stop, True
        earliest_end = member.elapsed + shortest
        control.expected.may_go_off_from = monotonic() + shortest
        control.switch_on(self._start)
        latest_end = member.elapsed + self.track.duration * (1 + share) + seconds
        is_over = False
        while not is_over:
            if member.elapsed > latest_end:
                raise DeviceError(f"{name} has not finished its program in time.")
            member.wait_until(member.elapsed + min(max(earliest_end - member.elapsed, _POLL), WATCH_PERIOD))
            try:
                is_over = self._is_over()
            except (DeviceError, SafetyError):
                control.check()  # this names a restart, which is the better explanation
                raise
        is_early = member.elapsed < earliest_end
        if self.ends_on or is_early:
            control.expected.may_go_off_from = math.inf
        control.check()
        if is_early:
            raise UnexpectedStateError(
                f"{name}'s program was halted before its end, but not by this command."
            )
        if not self.ends_on:
            control.switch_off()

    @abstractmethod
    def _overwritten(self) -> list[str]:
        """The sections of a snapshot that ``load`` changes, besides the plain settings."""

    @abstractmethod
    def _read_back(self) -> None: ...

    @abstractmethod
    def describe(self) -> str:
        """What it overwrites in the device."""

    @abstractmethod
    def _load(self) -> None: ...

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _is_over(self) -> bool: ...

    @abstractmethod
    def _stop(self) -> None: ...


class _Function(Program):
    _columns = (*_SET_VALUES, "power_set", "output")

    def __init__(self, track: Track):
        super().__init__(track)
        for point in track.points:
            if "power_set" in point.values and point.values["power_set"] != track.values("power_set")[0]:
                raise track.error(point, "power_set", "a function keeps one power_set from start to end.")
        power = (track.values("power_set") or [self.device.get("power_set")])[0]
        self._power = float(self.device.check(power_set=power)["power_set"])
        self._points = self._function_points()
        if len(self._points) > POINTS * SEQUENCES:
            raise self._too_long(len(self._points), "points (two for a step)", POINTS * SEQUENCES)

    def _function_points(self) -> list[FunctionPoint]:
        """What the coarse times of one point cut off is made up for, so that the errors do not add up."""
        field = self.device.field("sequence1_point1_time")
        shortest, longest = field.minimum or 0, field.maximum or 0
        points: list[FunctionPoint] = []
        reached = 0.0
        for time, pair in self._corners():
            is_hold = bool(points) and (points[-1].voltage, points[-1].current) == pair
            if not is_hold and time - reached > longest:
                raise InputError(f"a ramp of a function takes {longest:g} s at most.", self.track.sheet.path)
            while len(points) <= 100 * POINTS * SEQUENCES:
                span = float(field.quantise(min(max(time - reached, shortest), longest)))
                points.append(FunctionPoint(span, *pair))
                reached += span
                if time - reached < max(shortest, 0.01):
                    break
        return points

    def describe(self) -> str:
        return f"{len(self._points)} points replace the function that it has stored"

    def _overwritten(self) -> list[str]:
        return ["function"]

    def _read_back(self) -> None:
        count = math.ceil(len(self._points) / POINTS)
        values: dict[str, Value] = {"function_repetitions": 1}
        for number in range(1, SEQUENCES + 1):
            values[f"function_slot{number}"] = number if number <= count else 0
        for number in range(1, count + 1):
            values |= {f"sequence{number}_power": self._power, f"sequence{number}_repetitions": 1}
        for index, point in enumerate(self._points):
            prefix = f"sequence{index // POINTS + 1}_point{index % POINTS + 1}"
            values |= {f"{prefix}_{part}": value for part, value in dataclasses.asdict(point).items()}
        with function_transfer(self.device):
            self._compare(values)

    def _load(self) -> None:
        groups = [self._points[start : start + POINTS] for start in range(0, len(self._points), POINTS)]
        self.device.function.upload([FunctionSequence(group, power=self._power) for group in groups])

    def _start(self) -> None:
        self.device.function.run()

    def _is_over(self) -> bool:
        return self.device.function.progress().state == "stop" or not self.device.get("output")

    def _stop(self) -> None:
        self.device.function.stop()


class _Sequence(Program):
    def __init__(self, track: Track, first_bank: int):
        super().__init__(track)
        device = self.device
        if ramp := next(iter(Ramps(track).ends), None):
            message = f"{device.name}'s sequencer has steps only. Play this ramp without --on-device."
            raise InputError(message, track.sheet.path, ramp.line)
        self._active = device.get("bank")
        holds = self._holds()
        pairs = list(dict.fromkeys(pair for _, pair in holds))
        free = [bank for bank in range(first_bank, len(device.banks)) if bank != self._active]
        if len(pairs) > len(free):
            raise self._too_long(len(pairs), f"banks from bank {first_bank} up", len(free))
        self._banks = dict(zip(pairs, free, strict=False))
        self._steps = self._steps_of(holds)
        self._mode = "auto_end_on" if self.ends_on else "auto_end_off"

    def _holds(self) -> list[tuple[float, _Pair]]:
        """Each pair of set values with the time at which it starts."""
        holds: list[tuple[float, _Pair]] = []
        for time, pair in self._corners():
            if not holds or holds[-1][1] != pair:
                holds.append((time, pair))
        return holds

    def _steps_of(self, holds: list[tuple[float, _Pair]]) -> list[SequenceStep]:
        field, most = self.device.field("step_time"), int(self.device.field("sequence_steps").maximum or 0)
        shortest, longest = field.minimum or 0, field.maximum or 0
        ends = [time for time, _ in holds[1:]] + [max(self.track.duration, holds[-1][0] + shortest)]
        spans = [
            round(round(end, 3) - round(start, 3), 3) for (start, _), end in zip(holds, ends, strict=True)
        ]
        if (count := sum(math.ceil(span / longest) for span in spans)) > most:
            raise self._too_long(count, "steps", most)
        steps = []
        for (start, pair), span in zip(holds, spans, strict=True):
            if span < shortest:
                message = f"the step at {start:g} s is shorter than the sequencer's {shortest:g} s."
                raise InputError(message, self.track.sheet.path)
            parts = math.ceil(span / longest)
            steps += [SequenceStep(self._banks[pair], round(span / parts, 3))] * parts
        return steps

    def describe(self) -> str:
        banks = ", ".join(map(str, self._banks.values()))
        return (
            f"{len(self._steps)} steps replace its sequence, and overwrite these banks: {banks}. "
            f"They get the limits and protections of bank {self._active}"
        )

    def _overwritten(self) -> list[str]:
        return ["step", *(f"bank.{bank}" for bank in self._banks.values())]

    def _read_back(self) -> None:
        device = self.device
        self._compare({"sequence_steps": len(self._steps), "sequence_loops": 1, "sequence_mode": self._mode})
        with mode_for(device, ["bank"]), kept(device, {"bank": self._active, "sequence_step": 0}):
            for pair, bank in self._banks.items():
                device.banks.select(bank)
                self._compare(dict(zip(_SET_VALUES, pair, strict=True)))
            for number, step in enumerate(self._steps):
                device.set(sequence_step=number)
                self._compare({"step_bank": step.bank, "step_time": step.time})

    def _load(self) -> None:
        device = self.device
        with mode_for(device, ["bank"]):
            template = device.banks.read()
            for pair, bank in self._banks.items():
                device.banks.write(bank, **template | dict(zip(_SET_VALUES, pair, strict=True)))
        device.sequence.upload(self._steps, mode=self._mode)

    def _start(self) -> None:
        self.device.sequence.start()

    def _is_over(self) -> bool:
        progress = self.device.sequence.progress()
        is_at_end = progress.step == len(self._steps) - 1 and progress.time >= self._steps[-1].time - _POLL
        return not progress.output or (self.ends_on and is_at_end)

    def _stop(self) -> None:
        self.device.sequence.stop()
        self.device.banks.select(self._active)


def program_for(track: Track, *, first_bank: int = 1) -> Program:
    """Check that the device can play a track by itself. This only reads."""
    device = track.device
    if device.function.available:
        return _Function(track)
    if device.sequence.available:
        return _Sequence(track, first_bank)
    raise NotSupportedError(
        f"{device.name}: the {device.model.series} has no function manager or sequencer that "
        f"{device.link.title} reaches. Play the profile without --on-device."
    )

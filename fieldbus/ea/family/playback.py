"""Driving the set values of EA's supplies and loads, and a profile in a PSI's function manager."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from fieldbus.device.device import BaseDevice
from fieldbus.device.playback import Compare, Playback, Program, Waveform
from fieldbus.device.settings import kept
from fieldbus.ea.family.psi_operations import (
    POINTS,
    SEQUENCES,
    FunctionManager,
    FunctionPoint,
    FunctionSequence,
)
from fieldbus.errors import InputError, SafetyError
from fieldbus.objects.field import Value

_MOST_POINTS = POINTS * SEQUENCES


class FunctionProgram(Program):
    """A waveform as a function of a PSI."""

    title, constants = "function", ("power_set",)

    def __init__(self, device: BaseDevice, waveform: Waveform, first_memory: int):
        super().__init__(device, waveform, first_memory)
        self._function = FunctionManager(device)
        self._power = waveform.constants["power_set"]
        points = self._points()
        if len(points) > _MOST_POINTS:
            raise self.too_long(len(points), "points (two for a step)", _MOST_POINTS)
        self._sequences = [points[start : start + POINTS] for start in range(0, len(points), POINTS)]
        self.description = f"{len(points)} points replace the function that is stored in the device"
        self.sections = ["function"]

    def _points(self) -> list[FunctionPoint]:
        """A point's time is rounded down. The next point makes up for that, so that the errors do not add up."""
        field = self.device.field("sequence1_point1_time")
        shortest, longest = field.minimum or 0, field.maximum or 0
        points: list[FunctionPoint] = []
        reached = 0.0
        for time, levels in self.waveform.corners:
            is_hold = bool(points) and (points[-1].voltage, points[-1].current) == levels
            if not is_hold and time - reached > longest:
                raise InputError(f"a ramp of a function takes {longest:g} s at most. Split it.")
            while len(points) <= 100 * _MOST_POINTS:
                span = float(field.quantise(min(max(time - reached, shortest), longest)))
                points.append(FunctionPoint(span, *levels))
                reached += span
                if time - reached < max(shortest, 0.01):
                    break
        return points

    def load(self) -> None:
        self._function.upload([FunctionSequence(points, power=self._power) for points in self._sequences])

    def read_back(self, compare: Compare) -> None:
        values: dict[str, Value] = {"function_repetitions": 1}
        for number in range(1, SEQUENCES + 1):
            values[f"function_slot{number}"] = number if number <= len(self._sequences) else 0
        for number in range(1, len(self._sequences) + 1):
            values |= {f"sequence{number}_power": self._power, f"sequence{number}_repetitions": 1}
        for number, points in enumerate(self._sequences, 1):
            for place, point in enumerate(points, 1):
                parts = dataclasses.asdict(point)
                values |= {f"sequence{number}_point{place}_{part}": parts[part] for part in parts}
        with kept(self.device, {"function_transfer": False}):
            self.device.set(function_transfer=True)
            compare(values)

    def start(self) -> None:
        self._function.run()

    def is_over(self) -> bool:
        return self._function.progress().state == "stop" or not self.device.get("output")

    def stop(self) -> None:
        self._function.stop()


class SupplyPlayback(Playback):
    """EA's supplies."""

    plain_modes: ClassVar = {"operation_mode": ("UIP",), "function_manager": (False,)}
    limit_suffixes = ("_limit_low", "_limit_high")
    trip_voltage = "ovp_threshold"

    def check_ready(self, state: Mapping[str, Any]) -> None:
        if state.get("function_manager"):
            raise SafetyError(
                f"{self.device.name} is in its function manager. Set function_manager=off first."
            )

    def program_type(self) -> type[Program] | None:
        return FunctionProgram if FunctionManager(self.device).available else None


class LoadPlayback(Playback):
    """EA's loads, where a set value means that of the active level."""

    plain_modes: ClassVar = {"level_mode": ("A", "B"), "regulation_mode": ("CC",)}

    def check_percent(self, name: str) -> None:
        if name == "resistance_set":
            raise InputError(f"{self.device.name} has two resistance ranges, so give {name} in ohms.")

    def refusal(self, name: str, value: Value, state: Mapping[str, Any]) -> str | None:
        device, level, regulation = self.device, state.get("level_mode"), state.get("regulation_mode")
        if name.endswith("_set") and level in ("AB", "battery"):
            return f"is in {level} mode, where {name} has no meaning. Set level_mode to A or B"
        conditions = device.model.objects.object_of(device.field(name).name).conditions
        if "cv_mode" in conditions and regulation not in (None, "CV"):
            return f"takes {name} only with regulation_mode = CV"
        if name == "resistance_set" and regulation not in (None, "CR2"):
            small = device.field("level_a_resistance")
            if float(value) > (small.maximum or 0):
                return f"takes up to {small.show(small.maximum)} outside regulation_mode = CR2"
        return None

"""The PSI's function manager at work. Each point is a ramp from the point before it."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fieldbus.objects.field import Value

_ENDLESS = 255


def _times(repetitions: int) -> float:
    return math.inf if repetitions == _ENDLESS else repetitions


@dataclass(frozen=True)
class _Place:
    """Where a function is, with repetitions counted from 0 and points from 1."""

    repetition: int
    slot: int
    sequence_repetition: int
    point: int
    share: float
    rest: float


class Function:
    """Plays the function data that the device held when its function manager was entered."""

    def __init__(self, value: Callable[[str], Any]):
        self._value = value
        self._order = [number for slot in range(1, 6) if (number := value(f"function_slot{slot}"))] or [1]
        self._ends = [
            list(itertools.accumulate(value(f"sequence{number}_point{point}_time") for point in range(1, 11)))
            for number in self._order
        ]
        spans = [
            ends[-1] * _times(value(f"sequence{number}_repetitions"))
            for number, ends in zip(self._order, self._ends, strict=True)
        ]
        self._starts = [0.0, *itertools.accumulate(spans)]
        self._total = self._starts[-1] * _times(value("function_repetitions"))
        self._state = "new"
        self._time = 0.0
        self._halt_at = math.inf

    @property
    def is_running(self) -> bool:
        return self._state in ("run", "step")

    def command(self, command: str) -> None:
        if command == "new":
            self._time = 0.0
        self._halt_at = self._time + self._place(self._time + 1e-6).rest if command == "step" else math.inf
        if command == "run" and self._value("stop_point_enabled") and self._stop_point() > self._time:
            self._halt_at = self._stop_point()
        self._state = self._state if command == "none" else command

    def _stop_point(self) -> float:
        if (sequence := self._value("stop_sequence")) not in self._order:
            return math.inf
        slot, rounds = self._order.index(sequence), self._value("stop_function_repetition")
        ends = [0.0, *self._ends[slot]]
        within = self._value("stop_sequence_repetition") * ends[-1] + ends[self._value("stop_point")]
        return float((rounds * self._starts[-1] if rounds else 0) + self._starts[slot] + within)

    def advance(self, elapsed: float) -> None:
        if self.is_running:
            end = min(self._halt_at, self._total)
            self._time = min(self._time + elapsed, end)
            self._state = "stop" if self._time == end else self._state

    def _place(self, time: float) -> _Place:
        # Slightly early, so that the end of a point still belongs to it.
        repetition, time = divmod(max(min(time, self._total) - 1e-7, 0), self._starts[-1])
        slot = bisect.bisect_right(self._starts, time) - 1
        ends = self._ends[slot]
        sequence_repetition, time = divmod(time - self._starts[slot], ends[-1])
        index = bisect.bisect_right(ends, time)
        start = ends[index - 1] if index else 0.0
        share = (time - start) / (ends[index] - start)
        return _Place(int(repetition), slot, int(sequence_repetition), index + 1, share, ends[index] - time)

    def set_values(self) -> dict[str, float]:
        place = self._place(self._time)
        sequence = f"sequence{self._order[place.slot]}"
        if place.point > 1:
            before = f"{sequence}_point{place.point - 1}"
        elif place.sequence_repetition:
            before = f"{sequence}_point10"
        elif place.slot or place.repetition:
            before = f"sequence{self._order[place.slot - 1]}_point10"
        else:
            before = ""
        has_resistance = self._value("function_operation_mode") == "UIR"
        values = {
            "power": self._value(f"{sequence}_power"),
            "resistance": self._value(f"{sequence}_resistance") if has_resistance else 0.0,
        }
        for quantity in ("voltage", "current"):
            start = self._value(f"{before}_{quantity}") if before else 0.0
            end = self._value(f"{sequence}_point{place.point}_{quantity}")
            values[quantity] = start + (end - start) * place.share
        return values

    def progress(self) -> dict[str, Value]:
        place = self._place(self._time)
        return {
            "function_state": self._state,
            "progress_function_repetition": place.repetition,
            "progress_sequence_repetition": place.sequence_repetition,
            "progress_sequence": self._order[place.slot],
            "progress_point": place.point,
            "progress_time": self._time % 65.536,
            "time_stamp": self._time % 131.072,
            "function_time": self._time,
        }

"""The straight lines of a track."""

from __future__ import annotations

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, replace

from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.profile.tracks import Point, Track


@dataclass(frozen=True, slots=True)
class _Line:
    start: float
    end: float
    first: float
    last: float

    def at(self, time: float) -> float:
        if time >= self.end:
            return self.last
        value = self.first + (self.last - self.first) * (time - self.start) / (self.end - self.start)
        return min(max(value, min(self.first, self.last)), max(self.first, self.last))


class Ramps:
    """A ramp leads from the last cell of its column that has a value. ``ends`` are the points that end one."""

    def __init__(self, track: Track):
        self.ends: list[Point] = []
        self._lines: dict[str, list[_Line]] = {}
        #: For each time at which a halted ramp would have arrived, the values that it has instead.
        self.halted: dict[float, dict[str, float]] = {}
        names = {name for name in track.columns if track.device.field(name).set_value}
        last: dict[str, Point] = {}
        for point in track.points:
            for name in names & point.values.keys():
                start, last[name] = last.get(name), point
                if (
                    start
                    and point.ramp
                    and start.time < point.time
                    and start.values[name] != point.values[name]
                ):
                    line = _Line(start.time, point.time, float(start.values[name]), float(point.values[name]))
                    self._lines.setdefault(name, []).append(line)
                    self.ends.append(point)

    def at(self, time: float) -> dict[str, float]:
        """The values of the ramps that go on from this time."""
        return {name: line.at(time) for name, line in self._begun(time, True).items() if time < line.end}

    def arriving_at(self, time: float) -> dict[str, float]:
        """The values of the ramps that lead up to this time."""
        return {name: line.at(time) for name, line in self._begun(time, False).items() if time <= line.end}

    def halt(self, time: float, present: Mapping[str, Value]) -> None:
        """Keep the ramps that go on from this time at their present values. A ramp that follows starts there."""
        for name in self.at(time):
            lines = self._lines[name]
            place = bisect.bisect_right(lines, time, key=lambda line: line.start) - 1
            line = lines[place]
            reached = float(present.get(name, line.first))
            lines[place] = replace(line, first=reached, last=reached)
            self.halted.setdefault(line.end, {})[name] = reached
            if lines[place + 1 :] and (lines[place + 1].start, lines[place + 1].first) == (
                line.end,
                line.last,
            ):
                lines[place + 1] = replace(lines[place + 1], first=reached)

    def _begun(self, time: float, inclusive: bool) -> dict[str, _Line]:
        search = bisect.bisect_right if inclusive else bisect.bisect_left
        counts = {
            name: search(lines, time, key=lambda line: line.start) for name, lines in self._lines.items()
        }
        return {name: self._lines[name][count - 1] for name, count in counts.items() if count}

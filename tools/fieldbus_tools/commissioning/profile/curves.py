"""The readings of a run for its report, in memory that does not grow with the length of the run."""

from __future__ import annotations

import math

from fieldbus_tools.commissioning.profile.channel import ACTUAL, Channel, Reading
from fieldbus_tools.commissioning.profile.conditions import number_of
from fieldbus_tools.commissioning.profile.timeline import Timeline

_MOST_SPANS = 4000

Point = tuple[float, float]


class Series:
    """Keeps the lowest and the highest point of each span of time. The spans widen as the run goes on."""

    def __init__(self, unit: str):
        self.unit = unit
        self._width = 0.01
        self._spans: dict[int, tuple[Point, Point]] = {}

    def add(self, point: Point) -> None:
        self._keep(point)
        if len(self._spans) > _MOST_SPANS:
            points, self._spans = self.points(), {}
            self._width *= 2
            for each in points:
                self._keep(each)

    def _keep(self, point: Point) -> None:
        span = math.floor(point[0] / self._width)
        low, high = self._spans.get(span, (point, point))
        self._spans[span] = point if point[1] < low[1] else low, point if point[1] >= high[1] else high

    def points(self) -> list[Point]:
        return sorted({point for pair in list(self._spans.values()) for point in pair})


class Curves:
    """``series`` has the actual values, and those that conditions watch, by the device's and the value's name."""

    def __init__(self, timeline: Timeline, channels: list[Channel]):
        self._timeline = timeline
        self.series = {
            (channel.device.name, name): Series(channel.device.field(name).unit)
            for channel in channels
            for name in channel.names
            if name in ACTUAL or name in channel.needed
        }

    def add(self, channel: Channel, reading: Reading) -> None:
        seconds = reading.answered - (self._timeline.started or 0)
        for name, value in reading.values.items():
            series = self.series.get((channel.device.name, name))
            if series and (number := number_of(channel.device.field(name), value)) is not None:
                series.add((seconds, number))

"""A run as a printable page."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from fieldbus import Plant
from fieldbus.errors import DeviceError, FieldbusError
from fieldbus.files import write_result
from fieldbus_tools.commissioning.profile.channel import ACTUAL, Channel, Reading
from fieldbus_tools.commissioning.profile.conditions import number_of
from fieldbus_tools.commissioning.profile.results import RunResult
from fieldbus_tools.commissioning.profile.supervisor import Supervisor
from fieldbus_tools.commissioning.simulated import is_simulated
from fieldbus_tools.report.page import render
from fieldbus_tools.report.plots import MOST_CURVES, Curve, Point, plot
from fieldbus_tools.report.thinning import thinned
from fieldbus_tools.report.words import in_words, time_text, upper_first

_MOST_POINTS, _SPANS = 8000, 1000


@dataclass
class Series:
    """The points of one value over time. Its memory does not grow with the length of the run."""

    points: list[Point] = field(default_factory=list)

    def add(self, point: Point) -> None:
        self.points.append(point)
        if len(self.points) > _MOST_POINTS:
            self.points = thinned(self.points, lambda each: each[0] * _SPANS // point[0])


class _DevicePart:
    """What the report shows of one device. It is identified before the run, since it may not answer after it."""

    def __init__(self, channel: Channel, plant: Plant | None):
        device, identity = channel.device, None
        self.channel, self.name, self.serial_number = channel, device.name.partition("?")[0], ""
        with contextlib.suppress(FieldbusError):
            identity = device.identity()
        with contextlib.suppress(DeviceError):
            self.serial_number = str(device.peek("serial_number") or "")
        self.is_simulated = is_simulated(device.link.address, identity, plant)
        self.series = {name: Series() for name in channel.names if name in ACTUAL or name in channel.needed}


class RunReport:
    """Collects the readings of a run. ``head`` has the facts for the top of the page, by their titles."""

    def __init__(self, path: Path, head: Mapping[str, str], supervisor: Supervisor, plant: Plant | None):
        self.path, self._timeline = path, supervisor.timeline
        self._parts = {channel: _DevicePart(channel, plant) for channel in supervisor.channels.values()}
        self._head = {**head, "Started": time_text(datetime.now().astimezone())}
        self._seconds = 0.0
        supervisor.listeners.append(self._add)

    def _add(self, channel: Channel, reading: Reading) -> None:
        seconds = reading.answered - (self._timeline.started or 0)
        self._seconds = max(self._seconds, seconds)
        for name, series in self._parts[channel].series.items():
            if (number := number_of(channel.device.field(name), reading.values.get(name))) is not None:
                series.add((seconds, number))

    def _plots(self) -> list[tuple[str, str]]:
        """Each picture with its title."""
        seconds = self._seconds
        unit, scale = ("h", 3600) if seconds > 3 * 3600 else ("min", 60) if seconds > 600 else ("s", 1)
        groups: dict[tuple[str, str], list[Curve]] = {}
        for part in self._parts.values():
            for name, series in part.series.items():
                if points := list(series.points):
                    curve = Curve(part.name, [x / scale for x, _ in points], [y for _, y in points])
                    groups.setdefault((name, part.channel.device.field(name).unit), []).append(curve)
        plots: list[tuple[str, str]] = []
        for (name, y_unit), group in groups.items():
            for start in range(0, len(group), MOST_CURVES):
                curves, x_range = group[start : start + MOST_CURVES], (0, seconds / scale)
                picture = plot(curves, x_label=f"time ({unit})", y_label=y_unit, x_range=x_range, height=190)
                plots.append((upper_first(in_words(name)), picture))
        return plots

    def write(self, result: RunResult, notes: list[str]) -> None:
        """``notes`` say what has gone wrong besides the cause that has ended the run."""
        page = render(
            Path(__file__).with_name("run.html"),
            title="Test run",
            result=result,
            plots=self._plots(),
            devices=self._parts.values(),
            simulated=[part.name for part in self._parts.values() if part.is_simulated],
            head=self._head | {"Stop conditions": "; ".join(result.stop_if)},
            notes=notes,
        )
        write_result(self.path, page)

"""The summary as one HTML page."""

from __future__ import annotations

import math
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

from markupsafe import Markup

from fieldbus.objects.field import RATING_UNITS
from fieldbus_tools.report import Curve, Mark, plot, render, timeline
from fieldbus_tools.traces.options import DATES_BEGIN
from fieldbus_tools.traces.remarks import MEASURED
from fieldbus_tools.traces.summary.collect import Summary
from fieldbus_tools.traces.summary.curves import Curves
from fieldbus_tools.traces.summary.text import doubts, findings

_MOST_VALUES = 400  # in the tables of ranges, where a DBC may bring thousands
_LEVELS = {"error": "fail", "alarm": "fail", "problem": "warn", "state": "info"}


def render_report(summary: Summary) -> str:
    """Unix times are shown as seconds from the first frame."""
    data = summary.as_dict()
    zero = summary.start if summary.start > DATES_BEGIN else 0.0
    span = (summary.start - zero, summary.end - zero)
    moments, left_out = summary.history.moments()
    marks = [
        Mark(device, time - zero, remark.text, _LEVELS[remark.category])  # type: ignore[arg-type]
        for time, device, remark in moments
    ]
    timed = [mark for mark in marks if math.isfinite(mark.x)]
    names = [Path(file.path).name for file in summary.files]
    plots = {name: _plots(summary.curves, name, zero, span) for name in data["devices"] if summary.curves}
    for device, name, unit in summary.messages.plotted if summary.messages else ():
        times, values = summary.curves.points(device, name) if summary.curves else ([], [])
        if times:
            curve = Curve(name, *_with_gaps([time - zero for time in times], values))
            plots[device].append(plot([curve], y_label=unit, x_range=span, height=180))
    return render(
        Path(__file__).with_name("report.html"),
        title=f"Trace report: {names[0]}" + (f" and {len(names) - 1} more" if len(names) > 1 else ""),
        summary=data,
        span=span,
        zero=zero,
        date=f"{datetime.fromtimestamp(zero, UTC):%Y-%m-%d %H:%M:%S.%f} UTC" if 0 < zero < 3e10 else None,
        marks=marks,
        left_out=left_out,
        timeline=timeline(timed, x_range=span) if timed else None,
        plots=plots,
        dbc_findings=_dbc_findings(data["dbc"], zero) if "dbc" in data else [],
        most_values=max(_MOST_VALUES // max(len(data["devices"]), 1), 20) if "dbc" in data else None,
    )


def _dbc_findings(dbc: dict[str, Any], zero: float) -> list[tuple[str, list[str]]]:
    """The lines of each kind of finding."""
    named = [{**each, "name": f"{each['device']}: {each['name']}"} for each in dbc["messages"]]
    return [(kind, lines) for kind, lines in (findings(named, zero) | doubts(dbc)).items() if lines]


def _plots(curves: Curves, device: str, zero: float, span: tuple[float, float]) -> list[Markup]:
    plots = []
    for quantity in MEASURED:
        for ending, unit in (("", RATING_UNITS[quantity]), ("_percent", "%")):
            drawn = []
            for name in (quantity + ending, f"{quantity}_set{ending}"):
                times, values = curves.points(device, name)
                if times and "_set" in name:
                    drawn.append(
                        Curve(name, [*(t - zero for t in times), span[1]], [*values, values[-1]], "steps")
                    )
                elif times:
                    drawn.append(Curve(name, *_with_gaps([time - zero for time in times], values)))
            if drawn:
                plots.append(plot(drawn, y_label=unit, x_range=span, height=180))
    return plots


def _with_gaps(times: list[float], values: list[float]) -> tuple[list[float], list[float]]:
    """Break the line where the device was silent for ten times as long as usual."""
    steps = sorted(later - time for time, later in pairwise(times) if later > time)
    longest = 10 * steps[len(steps) // 2] if steps else math.inf
    x, y = times[:1], values[:1]
    for time, value in zip(times[1:], values[1:], strict=True):
        if time - x[-1] > longest:
            x.append(time)
            y.append(math.nan)
        x.append(time)
        y.append(value)
    return x, y

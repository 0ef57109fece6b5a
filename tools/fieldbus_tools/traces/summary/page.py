"""The summary as one HTML page."""

from __future__ import annotations

import math
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

from markupsafe import Markup

from fieldbus.events import SWITCH_NAMES
from fieldbus.objects.field import RATING_UNITS
from fieldbus_tools.report.page import render
from fieldbus_tools.report.plots import MARK_STYLES, Curve, Mark, plot, timeline
from fieldbus_tools.report.words import counted, in_words, listed, upper_first
from fieldbus_tools.traces.options import DATES_BEGIN
from fieldbus_tools.traces.remarks import MEASURED
from fieldbus_tools.traces.summary.collect import Summary
from fieldbus_tools.traces.summary.curves import Curves
from fieldbus_tools.traces.summary.story import Level, Sentence, event_in_words, tell
from fieldbus_tools.traces.summary.text import doubts, findings

_MOST_VALUES = 400  # in the tables of ranges, where a DBC may bring thousands
_MOST_SENTENCES = 15
_LANES_ON_A_PAGE = 40
_LEVELS: dict[str, Level] = {"alarm": "fail", "error": "warn", "problem": "warn", "state": "info"}
_GRAVEST_FIRST = ("fail", "warn", "info")


def render_report(summary: Summary, curves: Curves) -> str:
    """Unix times are shown as seconds from the first frame."""
    data = summary.as_dict()
    zero = summary.start if summary.start > DATES_BEGIN else 0.0
    span = (summary.start - zero, summary.end - zero)
    moments, left_out = summary.history.moments()
    marks = [
        Mark(device or "the line", time - zero, event_in_words(remark.text), _LEVELS[remark.category])
        for time, device, remark in moments
    ]
    sentences = tell(data, moments, zero)
    gravest = sorted(sentences, key=lambda each: (_GRAVEST_FIRST.index(each.level), not each.is_trip))
    shown = set(gravest[:_MOST_SENTENCES])
    names = [Path(file.path).name for file in summary.files]
    return render(
        Path(__file__).with_name("report.html"),
        title=f"Trace report: {names[0]}" + (f" and {len(names) - 1} more" if len(names) > 1 else ""),
        summary=data,
        head=_head(data, span, zero),
        simulated=[
            name or "the line"
            for name, device in data["devices"].items()
            if device["values"].get("manufacturer", {}).get("text") == "Simulated"
        ],
        headline=_headline(gravest, data),
        sentences=[each for each in sentences if each in shown],
        untold=len(gravest[_MOST_SENTENCES:]),
        event_in_words=event_in_words,
        mark_styles=MARK_STYLES,
        switches=(*SWITCH_NAMES, "alarm_active"),
        zero=zero,
        marks=marks,
        left_out=left_out,
        timelines=_timelines(marks, list(data["devices"]), span),
        plots={name: _plots(curves, name, zero, span) for name in data["devices"]},
        dbc_findings=_dbc_findings(data["dbc"], zero) if "dbc" in data else [],
        most_values=max(_MOST_VALUES // max(len(data["devices"]), 1), 20) if "dbc" in data else None,
    )


def _head(data: dict[str, Any], span: tuple[float, float], zero: float) -> dict[str, str]:
    time = f"{span[0]:,.3f} s to {span[1]:,.3f} s" if math.isfinite(span[0]) else ""
    if 0 < zero < 3e10:
        time += f", counted from {datetime.fromtimestamp(zero, UTC):%Y-%m-%d %H:%M:%S.%f} UTC"
    others = [
        counted(data[key], *words)
        for key, *words in (
            ("unknown_frames", "frame from an unknown device", "frames from unknown devices"),
            ("error_frames", "error frame"),
            ("other_events", "other entry of the logger", "other entries of the logger"),
            ("skipped", "damaged line or record", "damaged lines or records"),
        )
        if data[key]
    ]
    return {
        "Trace": "\n".join(f"{file['path']} ({file['format']})" for file in data["files"]),
        "Time": time,
        "Content": counted(data["frames"], "frame") + (f", with {listed(others)}" if others else ""),
        "Buses": "\n".join(
            f"Channel {channel} is decoded as {bus}" if bus else f"Channel {channel} is not decoded"
            for channel, bus in data["channels"].items()
        ),
    }


def _headline(gravest: list[Sentence], data: dict[str, Any]) -> tuple[str, str, str]:
    """The style, the sentence and the addition of the box at the top."""
    if faults := [each for each in gravest if each.level != "info"]:
        rest = f"The trace shows {counted(len(faults) - 1, 'more finding')}." if faults[1:] else ""
        return faults[0].level, faults[0].text, rest
    if not data["devices"]:
        return "warn", "No frame of a known device was found.", ""
    if data["skipped"] or data["notes"] or data["unknown_frames"]:
        return "warn", "No alarm and no error was found in what could be decoded.", ""
    return "pass", "The trace shows no alarm and no error.", ""


def _timelines(marks: list[Mark], devices: list[str], span: tuple[float, float]) -> list[Markup]:
    """The lanes in the order of the devices, in pictures that each fit on a page."""
    lanes: dict[str, list[Mark]] = {name: [] for name in devices}
    for mark in marks:
        if math.isfinite(mark.x):
            lanes.setdefault(mark.lane, []).append(mark)
    used = [lane for lane in lanes.values() if lane]
    return [
        timeline([mark for lane in used[start : start + _LANES_ON_A_PAGE] for mark in lane], x_range=span)
        for start in range(0, len(used), _LANES_ON_A_PAGE)
    ]


def _dbc_findings(dbc: dict[str, Any], zero: float) -> list[tuple[str, list[str]]]:
    """The lines of each kind of finding."""
    named = [{**each, "name": f"{each['device']}: {each['name']}"} for each in dbc["messages"]]
    return [(kind, lines) for kind, lines in (findings(named, zero) | doubts(dbc)).items() if lines]


def _plots(curves: Curves, device: str, zero: float, span: tuple[float, float]) -> list[Markup]:
    def curve(name: str, label: str, is_set_value: bool = False) -> Curve | None:
        times, values = curves.points(device, name)
        if not (times := [time - zero for time in times]):
            return None
        if is_set_value:
            return Curve(label, [*times, span[1]], [*values, values[-1]], "steps")
        return Curve(label, *_with_gaps(times, values))

    pictures = []
    for quantity in MEASURED:
        for ending, unit in (("", RATING_UNITS[quantity]), ("_percent", "%")):
            names = (quantity + ending, f"{quantity}_set{ending}")
            pictures.append(
                (unit, [curve(name, upper_first(in_words(name)), "_set" in name) for name in names])
            )
    pictures += [
        (unit, [curve(name, name)]) for (owner, name), unit in curves.chosen.items() if owner == device
    ]
    return [
        plot(list(filter(None, own)), y_label=unit, x_range=span, height=180)
        for unit, own in pictures
        if any(own)
    ]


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

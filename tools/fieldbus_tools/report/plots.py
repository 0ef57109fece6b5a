"""Plots as inline SVG."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from markupsafe import Markup, escape

from fieldbus_tools.report.thinning import thinned

_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 960, 96, 24, 26, 36
_COLOURS = ("#0b62a4", "#d1610a", "#17703a", "#8a3fa0", "#566270", "#b3261e")
#: The colour and the height of each level's marks. The heights tell them apart on a grey print.
MARK_STYLES = {"info": ("#0b62a4", 8), "warn": ("#c98a00", 14), "fail": ("#b3261e", 20)}
#: How many curves of one plot have a colour of their own.
MOST_CURVES = len(_COLOURS)
_LETTER, _LONGEST_LANE = 8, 28  # pixels for a letter, and letters for a lane's name

Point = tuple[float, float]


@dataclass(frozen=True)
class Curve:
    """One curve. A NaN in ``y`` leaves a gap. ``steps`` holds each value until the next, dashed."""

    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: Literal["line", "steps", "points"] = "line"


@dataclass(frozen=True)
class Mark:
    """One event on a timeline; ``label`` is its tooltip."""

    lane: str
    x: float
    label: str
    level: Literal["info", "warn", "fail"] = "info"


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Iterable[float], start: float, end: float, margin: float = 0) -> _Axis:
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        flat = high - low <= 1e-12 * max(abs(high), 1)
        pad = (abs(high) * 0.05 or 1) if flat else (high - low) * margin
        return cls(low - pad, high + pad, start, end)

    def pixel(self, value: float) -> float:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)

    def ticks(self, most: int) -> list[float]:
        rough = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough)
        return [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def plot(
    curves: Sequence[Curve],
    *,
    x_label: str = "time (s)",
    y_label: str = "",
    x_range: tuple[float, float] | None = None,
    height: int = 220,
) -> Markup:
    """Curves over shared axes. A long line is thinned to the picture's width, and keeps its peaks."""
    across = _Axis.around(x_range or (x for curve in curves for x in curve.x), _LEFT, _WIDTH - _RIGHT)
    legend: list[Point] = []
    left, line = _LEFT + 8, 0
    for curve in curves:
        width = _LETTER * len(curve.label) + 30
        if legend and left + width > _WIDTH:
            left, line = _LEFT + 8, line + 18
        legend.append((left, 14 + line))
        left += width
    height += line
    up = _Axis.around((y for curve in curves for y in curve.y), height - _BOTTOM, _TOP + line, margin=0.06)
    parts = [*_x_axis(across, x_label, height, _TOP + line), _text(_LEFT - 8, 14 + line, y_label, "end")]
    for tick in up.ticks(6):
        parts += [_rule(_LEFT, up.pixel(tick), across.end, up.pixel(tick))]
        parts += [_text(_LEFT - 8, up.pixel(tick) + 4, f"{tick:.10g}", "end")]
    for number, curve in enumerate(curves):
        colour = _COLOURS[number % len(_COLOURS)]
        # The first of two is wide, so that it shows where the second lies on it.
        parts.append(_draw(curve, across, up, colour, 3.5 if (number, len(curves)) == (0, 2) else 1.5))
        parts.append(_text(*legend[number], f"\u25a0 {curve.label}", "start", colour))
    return _svg(parts, height, ", ".join(curve.label for curve in curves))


def timeline(
    marks: Sequence[Mark], *, x_label: str = "time (s)", x_range: tuple[float, float] | None = None
) -> Markup:
    """Events as ticks, one lane a device. Faults are drawn last, so that nothing hides them."""
    lanes = {lane: _TOP + 24 * n for n, lane in enumerate(dict.fromkeys(mark.lane for mark in marks))}
    height = _TOP + 24 * len(lanes) + _BOTTOM
    labels = {
        lane: lane if len(lane) <= _LONGEST_LANE else f"{lane[:12]}\u2026{lane[-15:]}" for lane in lanes
    }
    left = max([_LEFT, *(_LETTER * len(label) + 16 for label in labels.values())])
    across = _Axis.around(x_range or (mark.x for mark in marks), left, _WIDTH - _RIGHT)
    parts = _x_axis(across, x_label, height)
    for lane, top in lanes.items():
        parts += [_rule(left, top + 12, across.end, top + 12), _text(left - 8, top + 16, labels[lane], "end")]
    for mark in sorted(marks, key=lambda mark: list(MARK_STYLES).index(mark.level)):
        colour, size = MARK_STYLES[mark.level]
        parts.append(
            f'<rect x="{across.pixel(mark.x) - 2:.1f}" y="{lanes[mark.lane] + 12 - size // 2}" width="4" '
            f'height="{size}" fill="{colour}"><title>{escape(mark.label)}</title></rect>'
        )
    return _svg(parts, height, "timeline of events")


def _draw(curve: Curve, across: _Axis, up: _Axis, colour: str, line_width: float) -> str:
    pairs = zip(curve.x, curve.y, strict=True)
    path = []
    for finite, run in groupby(pairs, key=lambda pair: math.isfinite(pair[0]) and math.isfinite(pair[1])):
        if not finite:
            continue
        points = [(across.pixel(x), up.pixel(y)) for x, y in run]
        if curve.style == "points":
            path += [f"M{x} {y}h0" for x, y in dict.fromkeys(points)]
            continue
        (x, y), *rest = thinned(points, lambda point: int(point[0]))
        path.append(f"M{x} {y}h0")
        path += [f"H{x}V{y}" if curve.style == "steps" else f"L{x} {y}" for x, y in rest]
    width = 6 if curve.style == "points" or len(curve.x) == 1 else line_width
    dashes = ' stroke-dasharray="5 4"' if curve.style == "steps" else ""
    return (
        f'<path d="{"".join(path)}" fill="none" stroke="{colour}" stroke-width="{width}" '
        f'stroke-linecap="round" stroke-linejoin="round"{dashes}/>'
    )


def _x_axis(across: _Axis, label: str, height: int, top: int = _TOP) -> list[str]:
    parts = [_text((across.start + across.end) / 2, height - 3, label, "middle")]
    for tick in across.ticks(10):
        x = across.pixel(tick)
        parts += [_rule(x, top, x, height - _BOTTOM), _text(x, height - 20, f"{tick:.12g}", "middle")]
    return parts


def _rule(x1: float, y1: float, x2: float, y2: float) -> str:
    return f'<path d="M{x1} {y1}L{x2} {y2}" stroke="#e3e7eb"/>'


def _text(x: float, y: float, text: str, anchor: str, colour: str = "#566270") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def _svg(parts: Iterable[str], height: int, label: str) -> Markup:
    head = f'<svg class="plot" viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(label)}">'
    return Markup(head + "".join(parts) + "</svg>")

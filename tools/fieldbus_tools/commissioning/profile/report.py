"""A run as a printable page."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from fieldbus import Device, Plant
from fieldbus.errors import DeviceError, FieldbusError
from fieldbus.files import write_result
from fieldbus_tools.commissioning.profile.curves import Curves
from fieldbus_tools.commissioning.profile.results import RunResult
from fieldbus_tools.commissioning.simulated import is_simulated

#: Of a longer table, the report shows the first and the last half of so many rows.
MOST_ROWS = 1000


@dataclass(frozen=True)
class DeviceFacts:
    name: str
    model: str
    serial_number: str
    is_simulated: bool


def facts_of(device: Device, plant: Plant | None) -> DeviceFacts:
    """Read before the run, since the device may not answer after it."""
    serial_number, identity = "", None
    with contextlib.suppress(FieldbusError):
        identity = device.identity()
    with contextlib.suppress(DeviceError):
        serial_number = str(device.peek("serial_number") or "")
    name = device.name if "://" not in device.name else device.name.partition("?")[0]
    return DeviceFacts(
        name, device.model.name, serial_number, is_simulated(device.link.address, identity, plant)
    )


def clock_text(seconds: float) -> str:
    """Such as ``12.3 s`` or ``1:02:03 h``."""
    if seconds < 600:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02} h"


def _plots(result: RunResult, curves: Curves) -> dict[str, list[str]]:
    from fieldbus_tools.report import Curve, plot
    from fieldbus_tools.report.plots import MOST_CURVES
    from fieldbus_tools.report.words import in_words, upper_first

    seconds = sum(cycle.seconds for cycle in result.cycles)
    unit, scale = ("h", 3600) if seconds > 3 * 3600 else ("min", 60) if seconds > 600 else ("s", 1)
    groups: dict[tuple[str, str], list[Curve]] = {}
    for (device, name), series in curves.series.items():
        if points := series.points():
            label = device.partition("?")[0]
            curve = Curve(label, [x / scale for x, _ in points], [y for _, y in points])
            groups.setdefault((name, series.unit), []).append(curve)
    return {
        upper_first(in_words(name)): [
            plot(
                group[start : start + MOST_CURVES],
                x_label=f"time ({unit})",
                y_label=y_unit,
                x_range=(0, seconds / scale),
                height=190,
            )
            for start in range(0, len(group), MOST_CURVES)
        ]
        for (name, y_unit), group in groups.items()
    }


def write_report(
    path: Path,
    result: RunResult,
    curves: Curves,
    devices: list[DeviceFacts],
    head: Mapping[str, str],
    started: datetime,
    notes: list[str],
) -> None:
    """``head`` has the facts for the top of the page, and ``notes`` what else went wrong."""
    from fieldbus_tools.report import render
    from fieldbus_tools.report.words import time_text

    page = render(
        Path(__file__).with_name("run.html"),
        title="Test run",
        result=result,
        plots=_plots(result, curves),
        devices=devices,
        simulated=[device.name for device in devices if device.is_simulated],
        head={**head, "Started": time_text(started), "Stop conditions": "; ".join(result.stop_if)},
        notes=notes,
        clock=clock_text,
        most_rows=MOST_ROWS,
    )
    write_result(path, page)

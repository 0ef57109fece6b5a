"""Charge and energy, summed from samples."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

#: The column of each sum, and the value that it sums.
SUMS = {"charge_ah": "current", "energy_wh": "power"}


def with_power(values: dict[str, Any]) -> dict[str, Any]:
    """The actual values, with voltage times current as the power of a device that does not measure it."""
    if "voltage" in values and "current" in values:
        return {"power": values["voltage"] * values["current"]} | values
    return values


class Meter:
    """Sums by trapezoids. Nothing is counted across a gap, since nobody knows what flowed there."""

    def __init__(self) -> None:
        self.totals: dict[str, float] = {}
        self._last: tuple[float, Mapping[str, float]] | None = None

    def add(self, time: float, values: Mapping[str, float]) -> None:
        then, before = self._last or (time, values)
        for column, name in SUMS.items():
            if name in values:
                area = (before[name] + values[name]) / 2 * (time - then) / 3600
                self.totals[column] = self.totals.get(column, 0.0) + area
        self._last = time, values

    def interrupt(self) -> None:
        self._last = None

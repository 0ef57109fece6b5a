"""EA's electronic loads, on a source with an inner resistance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from fieldbus.ea.family.load_order import PULSE_LEVELS, PULSE_TIMES
from fieldbus.ea.virtual.base import VirtualEa
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Value
from fieldbus.virtual.base import Clock, Reason, RefusalError
from fieldbus.virtual.circuit import Regulator, actual_values

_PREFIXES = {"A": "level_a", "B": "level_b", "battery": "battery"}


class VirtualLoad(VirtualEa):
    """In the battery test, the source loses a quarter of ``source_voltage`` over ``capacity`` Ah."""

    def __init__(self, model: Model, clock: Clock, serial_number: int):
        super().__init__(model, clock, serial_number)
        self.source_voltage = 0.6 * (model.nominal.voltage or 0)
        self.source_resistance = 0.01 * (model.nominal.voltage or 1) / (model.nominal.current or 1)
        self.capacity = 10.0
        self._charge = 0.0
        self._time_on = 0.0
        self._pulse_levels = [pair for pair in PULSE_LEVELS if all(name in self.objects for name in pair)]
        for high, low in self._pulse_levels:
            self._separate_levels(high, low)

    def choose_variant(self, **options: Any) -> None:
        self.string_length = options.get("string_length")

    def _separate_levels(self, high: str, low: str) -> None:
        """Start with HIGH one count above LOW, where the list gives both the same value."""
        field = self.objects.field(high)
        raw = max(field.to_raw(self._value(high)), 1)
        if self._value(high) <= self._value(low):
            self._store_known(**{high: field.from_raw(raw), low: field.from_raw(raw - 1)})

    def _check_pulse(self, values: Mapping[str, Value]) -> None:
        if values.keys() & PULSE_TIMES and self._value("level_mode", "AB") != "AB":
            raise RefusalError("wrong_mode", "pulse widths and the rise time can be set only in A/B mode")
        for pair in self._pulse_levels:
            if values.keys() & pair:
                high, low = (self.objects.field(n).to_raw(values.get(n, self._value(n))) for n in pair)
                if high <= low:
                    reason: Reason = "too_low" if pair[0] in values else "too_high"
                    raise RefusalError(reason, "{} must stay above {}".format(*pair))

    def _holds(self, condition: str) -> bool:
        return self._value("regulation_mode") == "CV" if condition == "cv_mode" else super()._holds(condition)

    def _apply(self, values: Mapping[str, Value]) -> None:
        self._check_pulse(values)
        modes = [values.get(name, self._value(name)) for name in ("level_mode", "regulation_mode")]
        if values.get("output") and modes == ["battery", "CV"]:
            raise RefusalError("unavailable", "the battery test has no CV")
        if values.get("output") and not self._value("output"):
            self._time_on = self._charge = 0.0
        super()._apply(values)

    def _is_testing(self) -> bool:
        return bool(self._value("output")) and self._value("level_mode") == "battery"

    def _is_changing(self) -> bool:
        return self._is_testing()

    def _counts_time(self) -> bool:
        return bool(self._value("output"))

    def _level(self) -> str:
        if (mode := self._value("level_mode", "A")) != "AB":
            return _PREFIXES[mode]
        width_a, width_b = self._value("pulse_a_width"), self._value("pulse_b_width")
        return "pulse_a" if self._time_on % (width_a + width_b) < width_a else "pulse_b"

    def _regulator(self) -> Regulator:
        level, mode = self._level(), self._value("regulation_mode")
        resistance = {"CR1": f"{level}_resistance", "CR2": f"{level}_resistance_2"}.get(mode)
        return Regulator(
            True,
            self._value(f"{level}_voltage") if mode == "CV" else 0.0,
            self._value(f"{level}_current"),
            self._value(f"{level}_power", math.inf),
            self._value(resistance) if resistance else 0.0,
        )

    def _operating_point(self) -> dict[str, Value]:
        if self._battery:
            return {"regulation": "CC", **self._on_battery()}
        in_test = self._value("level_mode") == "battery"
        source = max(self.source_voltage * (1 - in_test * self._charge / self.capacity / 4), 0.0)
        if not self._value("output"):
            return actual_values(source, 0.0, "CC")
        inner, limits, mode = self.source_resistance, self._regulator(), self._value("regulation_mode")
        headroom = source**2 - 4 * inner * limits.watts
        currents = {
            "CC": min(limits.amps, source / inner),
            "CP": (source - math.sqrt(headroom)) / (2 * inner) if headroom >= 0 else math.inf,
        }
        if mode == "CV":
            currents["CV"] = max(source - limits.volts, 0) / inner
        if mode in ("CR1", "CR2"):
            currents["CR"] = source / (inner + limits.ohms)
        regulation = min(currents, key=currents.__getitem__)
        return actual_values(source - currents[regulation] * inner, currents[regulation], regulation)

    def _live_values(self) -> dict[str, Value]:
        return super()._live_values() | {
            "battery_test_running": self._is_testing(),
            "battery_time": self._time_on if self._value("level_mode") == "battery" else 0,
            "battery_charge": self._charge,
        }

    def _evaluate(self, elapsed: float) -> None:
        if self._value("output"):
            self._time_on += elapsed
        if self._is_testing():
            self._charge += float(self._operating_point()["current"]) * elapsed / 3600
            if float(self._operating_point()["voltage"]) <= self._value("battery_end_voltage"):
                self._store("output", False)

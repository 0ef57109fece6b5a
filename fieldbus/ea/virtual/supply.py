"""EA's power supplies: limits, supervision, profiles and the function manager."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from fieldbus.ea.virtual.base import VirtualEa
from fieldbus.ea.virtual.function import Function
from fieldbus.objects.catalogue import Model, look_alike
from fieldbus.objects.field import Value, nominal_fields
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import Clock, RefusalError
from fieldbus.virtual.circuit import Regulator

_OVERVOLTAGE = 1
_THRESHOLDS = {"overvoltage": 4, "undervoltage": 5, "overcurrent": 6, "undercurrent": 7}
# The alarm for a slow rise; that for a slow fall is one higher.
_STEP_ALARMS = {"voltage": 22, "current": 24, "power": 26}
_KINDS = {"indicate": "notification", "warning": "warning", "alarm": "alarm"}


class VirtualSupply(VirtualEa):
    """A supply on a resistor or a battery."""

    def __init__(self, model: Model, clock: Clock, serial_number: int):
        #: Whether the internal resistance option is there.
        self.resistance_option = True
        super().__init__(model, clock, serial_number)
        if model.series == look_alike("PS 8000"):  # its object list shows the type as PS8065-10
            self._store("device_type", f"PS8{model.nominal.voltage:03g}-{model.nominal.current:g}")
        self._function: Function | None = None
        self._profile_objects = [item for item in self.objects if item.scope == "profile"]
        self._profiles = [self._copy(self._profile_objects) for _ in range(5)]

    def choose_variant(self, **options: Any) -> None:
        self.power_adjustment = not options.get("no_power_adjustment")
        if options.get("zero_supervision_times"):
            self.zero_supervision_times()

    def join_system_link(self, series: int, parallel: int) -> None:
        """Be the master of a System Link whose ratings are this device's model's."""
        unit = self.model.linked(1 / series, 1 / parallel)  # type: ignore[arg-type]
        self.poke(**nominal_fields(unit.nominal))
        self.poke(system_link_role="master", system_link_series=series, system_link_parallel=parallel)

    def zero_supervision_times(self) -> None:
        """Hold 0 as every supervision time, as a device may report it, though it takes no write of 0."""
        names = [f"{name}_delay" for name in _THRESHOLDS]
        names += ["step_response_rise_time", "step_response_fall_time"]
        with self.lock:
            self._store_known(**dict.fromkeys(names, 0.0))
            self._profiles = [self._copy(self._profile_objects) for _ in self._profiles]

    def _holds(self, condition: str) -> bool:
        if condition == "resistance_option":
            return self.resistance_option
        if condition == "function_transfer":
            return bool(self._value("function_transfer"))
        if condition.startswith("function_"):
            return bool(self._value("function_manager")) == (condition == "function_active")
        return super()._holds(condition)

    def _check_access(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        super()._check_access(item, values)
        if self._value("system_link_role") == "slave" and any(field.set_value for field in item.fields):
            raise RefusalError("slave")

    def _apply(self, values: Mapping[str, Value]) -> None:
        for name, value in values.items():
            self._check_limits(name, value)
        if values.get("function_manager") and self._value("output") and not self._value("function_manager"):
            raise RefusalError("output_on")
        super()._apply(values)
        if values.get("profile_save"):
            self._profiles[self._value("profile")] = self._copy(self._profile_objects)
        if values.get("profile_load"):
            self._put_back(self._profiles[self._value("profile")])
        if values.get("function_enter"):
            self._store("function_manager", True)
        if values.get("profile_load") or any("_limit_" in name for name in values):
            self._move_into_limits()
        if "function_command" in values:
            self._store("function_command", "none")
            if self._function:
                self._function.command(str(values["function_command"]))

    def _bounds(self, quantity: str) -> tuple[float, float]:
        return self._value(f"{quantity}_limit_low"), self._value(f"{quantity}_limit_high", math.inf)

    def _check_limits(self, name: str, value: Value) -> None:
        quantity, _, role = name.partition("_")
        if role not in ("set", "limit_low", "limit_high"):
            return
        low, high = self._bounds(quantity)
        if role != "limit_high" and float(value) > high:
            raise RefusalError("too_high")
        if role != "limit_low" and float(value) < low:
            raise RefusalError("too_low")

    def _move_into_limits(self) -> None:
        for quantity in ("voltage", "current", "power", "resistance"):
            low, high = self._bounds(quantity)
            self._store_known(**{f"{quantity}_set": min(max(self._value(f"{quantity}_set"), low), high)})

    def _set_values(self) -> dict[str, float]:
        if self._function:
            return self._function.set_values()
        has_resistance = self._value("operation_mode") == "UIR"
        return {
            "voltage": self._value("voltage_set"),
            "current": self._value("current_set"),
            "power": self._value("power_set", self.model.nominal.power or math.inf),
            "resistance": self._value("resistance_set") if has_resistance else 0.0,
        }

    def _regulator(self) -> Regulator:
        wanted = self._set_values()
        return Regulator(False, wanted["voltage"], wanted["current"], wanted["power"], wanted["resistance"])

    def _operating_point(self) -> dict[str, Value]:
        return self._supply_point("CV")

    def _live_values(self) -> dict[str, Value]:
        role = self._value("system_link_role", "none")
        live = super()._live_values() | {
            "function_mode_active": self._function is not None,
            "resistance_unlocked": self.resistance_option,
            "system_link_active": role != "none",
            "system_link_slave": role == "slave",
            "slaves_online": role == "master",
        }
        if self._function:
            live |= {f"momentary_{name}_set": value for name, value in self._function.set_values().items()}
            live |= self._function.progress()
        return live

    def _is_changing(self) -> bool:
        return self._function is not None and self._function.is_running

    def _counts_time(self) -> bool:
        return self._function is not None

    def _evaluate(self, elapsed: float) -> None:
        if not self._value("function_manager"):
            self._function = None
        elif self._function is None:
            self._function = Function(self._value)
        else:
            self._function.advance(elapsed)
        if self._value("output") or self._since:
            self._supervise(self._operating_point())

    def _supervise(self, actual: Mapping[str, Value]) -> None:
        is_on = self._value("output")
        if is_on and float(actual["voltage"]) > self._value("ovp_threshold", math.inf):
            self._begin_alarm(_OVERVOLTAGE)
            self._end_alarm(_OVERVOLTAGE)
        for name, code in _THRESHOLDS.items():
            if (reaction := self._value(f"{name}_reaction", "none")) != "none" or name in self._since:
                quantity = name.removeprefix("over").removeprefix("under")
                excess = float(actual[quantity]) - self._value(f"{name}_threshold")
                is_past = is_on and (excess > 0 if name.startswith("over") else excess < 0)
                self._watch(name, code, reaction, is_past, self._value(f"{name}_delay"))
        if (reaction := self._value("step_response_reaction", "none")) != "none" or self._since:
            quantity = self._value("step_response_quantity", "voltage")
            shortfall = self._set_values()[quantity] - float(actual[quantity])
            rating = getattr(self.model.nominal, quantity) or 0
            allowed = self._value("step_response_tolerance") / 100 * rating
            for code, way in enumerate(("rise", "fall"), _STEP_ALARMS[quantity]):
                is_past = is_on and (shortfall if way == "rise" else -shortfall) > allowed
                self._watch(way, code, reaction, is_past, self._value(f"step_response_{way}_time"))

    def _watch(self, name: str, code: int, reaction: str, is_past: bool, delay: float) -> None:
        was_watched = name in self._since
        if self._has_lasted(name, is_past and reaction != "none", delay):
            self._begin_alarm(code, _KINDS[reaction])
        elif was_watched:
            self._end_alarm(code)

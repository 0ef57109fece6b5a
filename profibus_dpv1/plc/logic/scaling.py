"""From the card's counts to volts, amps and watts, and back."""

from __future__ import annotations

from profibus_dpv1.plc import facts
from profibus_dpv1.plc.language import unsigned
from profibus_dpv1.plc.logic.memory import REFUSED, Memory


class Scaling(Memory):
    def give_readings(self) -> None:
        """Readings. A lost station's inputs are all 0, so those count only once a poll has gone well"""
        if self.valid and (
            self.vouched
            or self.in_state != 0
            or self.in_voltage != 0
            or self.in_current != 0
            or self.in_power != 0
        ):
            self.raw_voltage = self.in_voltage
            self.raw_current = self.in_current
            self.raw_power = self.in_power
            self.raw_state = self.in_state
            self.voltage = self.in_units(self.raw_voltage, self.rated_voltage)
            self.current = self.in_units(self.raw_current, self.rated_current)
            self.power = self.in_units(self.raw_power, self.rated_power)
            self.control_location = unsigned(self.raw_state & facts.MASK_LOCATION) // facts.UNIT_LOCATION
            self.regulation = unsigned(self.raw_state & facts.MASK_REGULATION) // facts.UNIT_REGULATION
            self.remote_active = self.control_location == facts.LOCATION_REMOTE
            self.output_state = self.raw_state & facts.MASK_OUTPUT != 0
            self.alarm_active = self.raw_state & facts.MASK_ALARM != 0
            self.menu_active = self.raw_state & facts.MASK_MENU != 0
            self.power_reduced = self.raw_state & facts.MASK_POWER_REDUCED != 0
            self.auto_on_armed = self.raw_state & facts.MASK_AUTO_ON != 0

    def in_units(self, raw: int, rating: float) -> float:
        self.scratch = float(unsigned(raw)) * rating
        return self.scratch / facts.REAL_FULL_SCALE

    def convert_set_values(self) -> None:
        """Set values in counts. One that is out of range, or no number, becomes REFUSED"""
        self.top_voltage = self.top(self.voltage_limit, self.nominal_voltage)
        self.top_current = self.top(self.current_limit, self.nominal_current)
        self.top_power = self.top(self.power_limit, self.nominal_power)
        self.convert(self.voltage_set, self.nominal_voltage, self.voltage_limit, self.top_voltage)
        self.new_voltage = self.noted(self.new_voltage)
        self.convert(self.current_set, self.nominal_current, self.current_limit, self.top_current)
        self.new_current = self.noted(self.new_current)
        self.amount = 0
        if self.has_power_set:
            self.convert(self.power_set, self.nominal_power, self.power_limit, self.top_power)
        self.new_power = self.noted(self.new_power)

    def top(self, limit: float, nominal: float) -> int:
        if limit >= nominal:
            return facts.FULL_SCALE
        if limit > 0.0 and limit < nominal:
            self.scratch = limit / nominal
            self.scratch = self.scratch * facts.REAL_FULL_SCALE
            self.scratch = self.scratch - 0.49
            return round(self.scratch)
        return 0

    def convert(self, value: float, nominal: float, limit: float, top: int) -> None:
        self.amount = REFUSED
        if nominal > 0.0 and value >= 0.0 and value <= nominal and value <= limit:
            self.scratch = value / nominal
            self.scratch = self.scratch * facts.REAL_FULL_SCALE
            self.amount = round(self.scratch)
            if self.amount > top:
                self.amount = top

    def noted(self, before: int) -> int:
        if self.remote and self.amount != before:
            self.pending = True
        return self.amount

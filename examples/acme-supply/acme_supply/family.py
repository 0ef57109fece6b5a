"""What the object list cannot express: one rule and one operation."""

import time
from collections.abc import Mapping
from typing import Any, ClassVar

from fieldbus import SafetyError
from fieldbus.extension import Access, Family, Operation


class Ramp(Operation):
    """``device.ramp``. It writes through ``set``, so every safety rule holds for it."""

    title, required_field = "ramp", "voltage_set"

    def to(self, voltage: float, *, seconds: float = 1.0) -> None:
        """Move the voltage set value to ``voltage`` in ten equal steps, within ``seconds``."""
        self.device.check(voltage_set=voltage)  # refuse before the first step, not half-way
        start = self.device.get("voltage_set")
        for steps_left in reversed(range(10)):
            time.sleep(seconds / 10)
            self.device.set(voltage_set=voltage - (voltage - start) * steps_left / 10)


class AcmeFamily(Family):
    """The generic family supplies the identification, the alarms and the virtual device."""

    operations: ClassVar = {"ramp": Ramp}

    def check_request(self, access: Access, values: Mapping[str, Any], consent: bool) -> None:
        super().check_request(access, values, consent)
        if values.get("output") and values.get("sense", access.peek("sense")) and access.peek("sense_open"):
            raise SafetyError(
                f"{access.label}: a sense lead is open, so the output would rise to its maximum. "
                "Connect the lead, or set sense=off."
            )

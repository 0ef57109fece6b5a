"""Where supplies and loads settle that share the terminals of one source."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

from fieldbus.objects.field import Value

# A voltage regulator is taken as a source behind this resistance, so that its current follows from the voltage.
_STIFF = 1e-6
_HALVINGS = 50


@dataclass(frozen=True, slots=True)
class Regulator:
    """The limits of an output that is on.

    A supply stays at or below ``volts``, and a load at or above. ``ohms`` is a supply's inner resistance, or the
    resistance that a load acts as.
    """

    is_load: bool
    volts: float
    amps: float
    watts: float = math.inf
    ohms: float = 0.0

    def at(self, voltage: float) -> tuple[float, str]:
        """The current at this terminal voltage, which is never negative, and the limit that sets it."""
        headroom = voltage - self.volts if self.is_load else self.volts - voltage
        return min(
            (self.amps, "CC"),
            (self.watts / voltage if voltage > 0 else math.inf, "CP"),
            (max(headroom, 0.0) / (self.ohms or _STIFF), "CR" if self.ohms else "CV"),
        )

    def on_resistor(self, ohms: float) -> dict[str, Value]:
        """The actual values of a supply on a resistor. The limit that allows the least current decides."""
        currents = {
            "CR" if self.ohms else "CV": self.volts / (ohms + self.ohms),
            "CC": self.amps,
            "CP": math.sqrt(self.watts / ohms),
        }
        regulation = min(currents, key=currents.__getitem__)
        current = currents[regulation]
        voltage = self.volts if regulation == "CV" else current * ohms if ohms < math.inf else 0.0
        return actual_values(voltage, current, regulation)


def actual_values(voltage: float, current: float, regulation: str) -> dict[str, Value]:
    """The common values of an operating point, by name."""
    return {"voltage": voltage, "current": current, "power": voltage * current, "regulation": regulation}


def terminal_voltage(source: float, ohms: float, regulators: Collection[Regulator]) -> float:
    """The voltage at which the currents of the regulators add up to that of a source behind ``ohms``."""
    if not regulators:
        return source
    low, high = 0.0, max(source, *(each.volts for each in regulators))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        fed = sum(each.at(middle)[0] * (-1 if each.is_load else 1) for each in regulators)
        low, high = (middle, high) if fed > (middle - source) / ohms else (low, middle)
    return (low + high) / 2

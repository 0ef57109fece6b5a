"""Where supplies and loads settle that share the terminals of one source."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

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

"""A battery that virtual supplies and loads share."""

from __future__ import annotations

import bisect
import itertools
import math
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

from fieldbus.errors import InputError
from fieldbus.objects.field import Value
from fieldbus.virtual.circuit import Regulator, actual_values, terminal_voltage

# One time step moves at most this percentage of the capacity. In CV, it lasts this share of the time constant.
_SLICE_PERCENT, _SLICE_OF_TAPER = 0.05, 0.01
# At this percentage below empty the voltage is 0. At this percentage above full it has doubled.
_RESERVE = 2.0
_RESTING_AMPS = 1e-6
_KELVIN_PER_WATT, _THERMAL_SECONDS = 0.1, 20.0


@dataclass(frozen=True)
class BatteryState:
    """A simulated battery at one moment.

    Attributes:
        voltage: At its terminals, in V.
        current: In A. It is positive while the battery is charged.
        charge: The state of charge, in percent.
        temperature: In degrees Celsius.
        charged_ah: All the charge that has gone in.
        charged_wh: All the energy that has gone in at its terminals.
        discharged_ah: All the charge that has come out.
        discharged_wh: All the energy that has come out at its terminals.
    """

    voltage: float
    current: float
    charge: float
    temperature: float
    charged_ah: float
    charged_wh: float
    discharged_ah: float
    discharged_wh: float


class VirtualBattery:
    """An open-circuit voltage behind a resistance. Assign it to the ``battery`` of each virtual device on it.

    Args:
        capacity: In Ah.
        resistance: Its internal resistance, in ohms.
        open_circuit: Pairs of a state of charge in percent and the voltage there, from 0 to 100 percent.
        charge: The state of charge at the start, in percent.
        temperature: That of its surroundings, in degrees Celsius. Its losses warm it by 0.1 K for each watt.
        clock: Gives the time in seconds. Give its devices the same one.

    Raises:
        InputError: A value is out of range, or the curve does not rise from 0 to 100 percent.
    """

    def __init__(
        self,
        capacity: float,
        resistance: float,
        open_circuit: Sequence[Sequence[float]],
        charge: float = 50.0,
        temperature: float = 25.0,
        clock: Callable[[], float] = time.perf_counter,
    ):
        for name, value, low, high in (
            ("capacity", capacity, 1e-4, 1e6),
            ("resistance", resistance, 1e-4, 1e3),
            ("charge", charge, 0, 100),
            ("temperature", temperature, -100, 200),
        ):
            if not low <= value <= high:
                raise InputError(f"{name} = {value:g} is out of range. Use {low:g} to {high:g}.")
        curve = _checked_curve(open_circuit)
        self._curve = [(-_RESERVE, 0.0), *curve, (100 + _RESERVE, 2 * curve[-1][1])]
        self._capacity, self._resistance, self._charge = capacity, resistance, charge
        self._ambient = self._temperature = temperature
        self._clock, self._now = clock, clock()
        self._lock = threading.Lock()
        self._regulators: dict[Hashable, Regulator] = {}
        # Ah and Wh, by whether they went in.
        self._sums = {True: [0.0, 0.0], False: [0.0, 0.0]}
        self._settle()

    def state(self) -> BatteryState:
        """Catch up with the clock.

        Returns:
            The present values, and the model's own sums of charge and energy.
        """
        with self._lock:
            self._advance()
            present = self._voltage, self._current, self._charge, self._temperature
            return BatteryState(*present, *self._sums[True], *self._sums[False])

    def operating_point(self, device: Hashable, regulator: Regulator | None) -> dict[str, Value]:
        """Take a device's limits from now on. A virtual device calls this after each change.

        Args:
            device: What tells this device from the others.
            regulator: Its limits, or None while its output is off.

        Returns:
            Its ``voltage``, ``current`` and ``power``, and with the output on its ``regulation``.
        """
        with self._lock:
            self._advance()
            if regulator != self._regulators.get(device):
                self._regulators.pop(device, None)
                self._regulators |= {device: regulator} if regulator else {}
                self._settle()
            voltage = self._voltage
        if regulator is None:
            return {"voltage": voltage, "current": 0.0, "power": 0.0}
        return actual_values(voltage, *regulator.at(voltage))

    def _settle(self) -> None:
        place = bisect.bisect(self._curve, (self._charge,), 1, len(self._curve) - 1)
        (left, low), (right, high) = self._curve[place - 1 : place + 1]
        self._volts_per_percent = (high - low) / (right - left)
        source = max(low + (self._charge - left) * self._volts_per_percent, 0.0)
        self._voltage = terminal_voltage(source, self._resistance, self._regulators.values())
        self._current = (self._voltage - source) / self._resistance

    def _advance(self) -> None:
        now = self._clock()
        left, self._now = now - self._now, now
        while left > 0:
            is_resting = abs(self._current) < _RESTING_AMPS
            seconds = left if is_resting else min(left, self._longest_slice())
            left -= seconds
            warm = self._ambient + _KELVIN_PER_WATT * self._current**2 * self._resistance
            self._temperature = warm + (self._temperature - warm) * math.exp(-seconds / _THERMAL_SECONDS)
            if not is_resting:
                amp_hours, sums = self._current * seconds / 3600, self._sums[self._current > 0]
                sums[0] += abs(amp_hours)
                sums[1] += abs(amp_hours) * self._voltage
                self._charge += 100 * amp_hours / self._capacity
                self._settle()

    def _longest_slice(self) -> float:
        coulombs_per_percent = 36 * self._capacity
        longest = _SLICE_PERCENT * coulombs_per_percent / abs(self._current)
        if not self._volts_per_percent:
            return longest
        taper = self._resistance * coulombs_per_percent / self._volts_per_percent
        points = [each.at(self._voltage) for each in self._regulators.values()]
        holds_voltage = any(current > 0 and regulation == "CV" for current, regulation in points)
        return min(longest, _SLICE_OF_TAPER * taper) if holds_voltage else longest


def _checked_curve(pairs: Sequence[Sequence[float]]) -> list[tuple[float, float]]:
    example = "Write it as [[0, 40], [50, 48], [100, 54]], in percent and volts."
    if not all(
        isinstance(pair, list | tuple)
        and len(pair) == 2
        and all(type(number) in (int, float) and 0 <= number <= 1e6 for number in pair)
        for pair in pairs
    ):
        raise InputError(f"open_circuit takes pairs of numbers from 0 up. {example}")
    curve = [(float(percent), float(volts)) for percent, volts in pairs]
    rises = all(one[0] < other[0] and one[1] <= other[1] for one, other in itertools.pairwise(curve))
    if not (curve and rises and (curve[0][0], curve[-1][0]) == (0, 100) and curve[-1][1] > 0):
        raise InputError(f"open_circuit must go from 0 to 100 percent, and must not fall. {example}")
    return curve

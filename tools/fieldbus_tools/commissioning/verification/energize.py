"""The check under power: step a set value up to a limit, and compare the actual values."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

from fieldbus import Device
from fieldbus.device.putting_back import afterwards
from fieldbus.device.request import check_value
from fieldbus.errors import InputError, SafetyError
from fieldbus.links.reporting import log
from fieldbus.objects.field import RATING_UNITS
from fieldbus_tools.commissioning.control import Control, in_control, regulated_quantities, require_off
from fieldbus_tools.commissioning.progress import Progress
from fieldbus_tools.commissioning.recording.meter import with_power
from fieldbus_tools.commissioning.verification.results import DeviceVerdict, Outcome, Sample, Step

_SAMPLE_PERIOD = 0.05
_GRACE = 2.0  # seconds more for a step that has not settled
_BELOW_OVP = 0.95


@dataclass(frozen=True)
class Energize:
    """How far ``verify`` drives each output. The ratings and all limits may keep it lower.

    Args:
        voltage: The highest voltage, in V.
        current: The highest current, in A.
        power: The highest power, in W. By default it is voltage times current.
        tolerance: How far an actual value may be off, in percent of the rating.
        steps: The number of steps up to the highest value.
        dwell: Seconds for each step.

    Raises:
        InputError: A number is not above 0.
    """

    voltage: float
    current: float
    power: float | None = None
    tolerance: float = 0.5
    steps: int = 4
    dwell: float = 1.0

    def __post_init__(self) -> None:
        numbers = (self.voltage, self.current, self.watts, self.tolerance, self.steps)
        if not all(0 < number < math.inf for number in numbers) or not 0 <= self.dwell < math.inf:
            raise InputError("the limits, the tolerance and the number of steps must be above 0.")

    @property
    def watts(self) -> float:
        """The highest power: ``power`` if that is given, or else voltage times current."""
        return self.voltage * self.current if self.power is None else self.power

    def __str__(self) -> str:
        return (
            f"up to {self.voltage:g} V, {self.current:g} A and {self.watts:g} W, in {self.steps} steps of "
            f"{self.dwell:g} s; tolerance {self.tolerance:g} % of the rating"
        )


def check_under_power(
    device: Device, energize: Energize, found: DeviceVerdict, progress: Progress
) -> Outcome:
    """Step a supply's voltage or a load's current. The output ends off, with its old set values."""
    if not device.has_output:
        return "skip", "another vendor's node is never written to"
    _require_plain_mode(device)
    quantities = regulated_quantities(device)
    stepped = found.stepped = quantities[0]
    ratings = device.nominal.known()
    margins = {name: rating * energize.tolerance / 100 for name, rating in ratings.items()}
    if "voltage" not in quantities:
        source = device.get("voltage")
        if source > energize.voltage + margins["voltage"]:
            raise SafetyError(f"not energized: its input has {source:g} V, which is above --max-voltage.")
        if source <= margins["voltage"]:
            return "warn", "not energized, since there is no voltage at its input"
    highest = _highest_values(device, energize, quantities)
    lowest = device.family.playback(device).own_limits(f"{stepped}_set")[0]
    # A model with no power adjustment refuses its power_set, although its series has one.
    before = device.read_available(*(f"{quantity}_set" for quantity in highest))
    if "power_set" not in before:
        highest.pop("power", None)
        if highest.get("voltage"):
            highest["current"] = min(highest["current"], energize.watts / highest["voltage"])
    levels = [
        max(highest[stepped] * (number / energize.steps), lowest) for number in range(1, energize.steps + 1)
    ]
    with in_control(device) as control, afterwards(lambda: _put_back(control, before), "The set values"):
        try:
            control.start_watching()
            control.expected.output = False
            points = [highest | {stepped: level} for level in levels]
            _step_up(control, points, margins, energize.dwell, found, progress)
            control.switch_off()
        except BaseException as error:
            control.switch_off_after(error)
            raise
        finally:
            found.may_be_on = control.live
    return _outcome(found)


def _require_plain_mode(device: Device) -> None:
    require_off(device, "the check under power")
    plain_modes = device.family.playback(device).plain_modes
    for name, mode in device.read_available(*plain_modes).items():
        if mode not in plain_modes[name]:
            raise SafetyError(
                f"not energized: with {name} = {device.field(name).show(mode)}, the output does not simply "
                "follow its set values. Change that first."
            )


def _highest_values(device: Device, energize: Energize, quantities: tuple[str, ...]) -> dict[str, float]:
    """The highest set values that the user, the ratings, the plant and the device's own limits allow."""
    playback = device.family.playback(device)
    allowed = {"voltage": energize.voltage, "current": energize.current, "power": energize.watts}
    if playback.trip_voltage and isinstance(threshold := device.peek(playback.trip_voltage), float):
        allowed["voltage"] = min(allowed["voltage"], threshold * _BELOW_OVP)
    highest = {}
    for quantity in quantities:
        name = f"{quantity}_set"
        if not (device.can_write(name) and device.can_read(name)):
            if quantity == "power":  # the current is lowered to make up for it
                continue
            raise SafetyError(f"not energized: {name} cannot be set and read back, but the test needs that.")
        field, (low, high) = device.field(name), playback.own_limits(name)
        top = min(allowed[quantity], high, device.limits.get(name, math.inf), field.maximum or math.inf)
        if top < low:
            raise SafetyError(
                f"not energized: its own lower limit, {field.show(low)}, is above the limit of the test."
            )
        highest[quantity] = float(check_value(field, top, {name: top}))
    return highest


def _step_up(
    control: Control,
    points: list[dict[str, float]],
    margins: Mapping[str, float],
    dwell: float,
    found: DeviceVerdict,
    progress: Progress,
) -> None:
    device, stepped, started = control.device, found.stepped, time.perf_counter()
    for number, point in enumerate(points):
        changed = {stepped: point[stepped]} if control.live else point
        control.write({f"{quantity}_set": value for quantity, value in changed.items()})
        if not control.live:
            progress(f"{device.name} is being switched on", 0)
            control.switch_on()
        settled = time.perf_counter() + dwell
        while True:
            actual = with_power(device.read("voltage", "current", *["power"] * device.can_read("power")))
            now = time.perf_counter()
            found.samples.append(Sample(now - started, point[stepped], actual[stepped]))
            control.check()
            text = f"{device.name} is ON at {point[stepped]:.4g} {RATING_UNITS[stepped]}"
            progress(text, number / len(points))
            step = _judge(stepped, point, actual, margins)
            if now >= settled and (step.passed or step.actual > step.expected or now >= settled + _GRACE):
                break
            time.sleep(_SAMPLE_PERIOD)
        found.steps.append(step)
        if not step.passed:
            return


def _judge(
    stepped: str, point: Mapping[str, float], actual: Mapping[str, float], margins: Mapping[str, float]
) -> Step:
    """Nothing may be above its set value, and one quantity must be at it."""

    def step(name: str, passed: bool) -> Step:
        return Step(name, RATING_UNITS[name], point[name], actual[name], margins[name], passed)

    for name in point:
        if actual[name] > point[name] + margins[name]:
            return step(name, passed=False)
    # A set value within its tolerance of zero would be met by a dead output.
    limiting = [name for name in point if name != stepped and point[name] > 2 * margins[name]]
    for name in (stepped, *limiting):
        if actual[name] >= point[name] - margins[name]:
            return step(name, passed=True)
    return step(stepped, passed=False)


def _put_back(control: Control, before: Mapping[str, float]) -> None:
    if control.live:  # the old set values may be above the limit
        return
    for name, value in before.items():
        try:
            control.device.set(consent=False, **{name: value})
        except InputError as error:
            log.warning("%s It keeps the test's value.", error)


def _outcome(found: DeviceVerdict) -> Outcome:
    last, stepped = found.steps[-1], found.stepped
    if not last.passed:
        return "fail", (
            f"step {len(found.steps)}: {last.quantity} is {last.actual:.5g} {last.unit}, "
            f"not {last.expected:.5g} {last.unit} +/- {last.tolerance:.3g} {last.unit}"
        )
    telling = [
        step for step in found.steps if step.quantity == stepped and step.expected > 2 * step.tolerance
    ]
    if not telling:
        return "warn", (
            f"the {stepped} could not be checked: in each step, another limit was reached first, or the value is "
            "too small for the tolerance"
        )
    worst = max(abs(step.actual - step.expected) for step in telling)
    top = telling[-1]
    text = (
        f"{stepped} follows its set value up to {top.expected:.5g} {top.unit}; the largest deviation is "
        f"{worst:.3f} {top.unit}"
    )
    if held := sum(step.quantity != stepped for step in found.steps):
        text += f"; in {held} of {len(found.steps)} steps, another limit was reached first"
    return "pass", text

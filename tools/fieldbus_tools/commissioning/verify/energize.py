"""The check under power: step a set value up to a ceiling, and compare the actual values."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass

from fieldbus import Device
from fieldbus.device.request import check_value
from fieldbus.errors import InputError, SafetyError
from fieldbus.links.reporting import log
from fieldbus.objects.field import RATING_UNITS
from fieldbus_tools.commissioning.control import Control, afterwards, in_control, require_off
from fieldbus_tools.commissioning.progress import Progress
from fieldbus_tools.commissioning.traits import is_foreign, peek
from fieldbus_tools.commissioning.verify.results import DeviceVerdict, Outcome, Sample, Step
from fieldbus_tools.commissioning.watching import own_window

_SAMPLE_PERIOD = 0.05
_GRACE = 2.0  # seconds more for a step that has not settled
_BELOW_OVP = 0.95
# In any other mode, the output does not simply follow its set values.
_PLAIN_MODES: dict[str, tuple[object, ...]] = {
    "operation_mode": ("UIP", "STANDARD", "LAB"),
    "function_manager": (False,),
    "level_mode": ("A", "B"),
    "regulation_mode": ("CC",),
}


@dataclass(frozen=True)
class Energize:
    """Ceilings in V, A and W. ``tolerance`` is in percent of the rating, and ``dwell`` in seconds a step."""

    voltage: float
    current: float
    power: float | None = None
    tolerance: float = 0.5
    steps: int = 4
    dwell: float = 1.0

    def __post_init__(self) -> None:
        numbers = (self.voltage, self.current, self.watts, self.tolerance, self.steps)
        if not all(0 < number < math.inf for number in numbers) or not 0 <= self.dwell < math.inf:
            raise InputError("the ceilings, the tolerance and the number of steps must be above 0.")

    @property
    def watts(self) -> float:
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
    if is_foreign(device):
        return "skip", "another vendor's node is never written to"
    _require_plain_mode(device)
    is_load = device.model.objects.kind == "load"
    stepped = found.stepped = "current" if is_load else "voltage"
    ratings = device.nominal.known()
    margins = {name: rating * energize.tolerance / 100 for name, rating in ratings.items()}
    if is_load:
        source = device.get("voltage")
        if source > energize.voltage + margins["voltage"]:
            raise SafetyError(f"not energized: its input has {source:g} V, which is above the ceiling.")
        if source <= margins["voltage"]:
            return "warn", "not energized, since there is no voltage at its input"
    tops = _tops(device, energize, ("current", "power") if is_load else ("voltage", "current", "power"))
    lowest = own_window(device, f"{stepped}_set")[0]
    levels = [
        max(tops[stepped] * (number / energize.steps), lowest) for number in range(1, energize.steps + 1)
    ]
    before = device.read(*(f"{quantity}_set" for quantity in tops))
    with in_control(device) as control, afterwards(lambda: _put_back(control, before), "The set values"):
        try:
            control.start_watching()
            control.expected.output = False
            points = [tops | {stepped: level} for level in levels]
            _climb(control, points, margins, energize.dwell, found, progress)
            control.switch_off()
        except BaseException as error:
            control.rescue(error)
            raise
        finally:
            found.may_be_on = control.live
    return _outcome(found)


def _require_plain_mode(device: Device) -> None:
    require_off(device, "the check under power")
    for name, mode in device.read_available(*_PLAIN_MODES).items():
        if mode not in _PLAIN_MODES[name]:
            raise SafetyError(
                f"not energized: with {name} = {device.field(name).show(mode)}, the output does not simply "
                "follow its set values. Change that first."
            )


def _tops(device: Device, energize: Energize, quantities: tuple[str, ...]) -> dict[str, float]:
    """The highest set values that the ceilings, the ratings, the plant and the device's own limits allow."""
    ceilings = {"voltage": energize.voltage, "current": energize.current, "power": energize.watts}
    if isinstance(threshold := peek(device, "ovp_threshold"), float):
        ceilings["voltage"] = min(ceilings["voltage"], threshold * _BELOW_OVP)
    tops = {}
    for quantity in quantities:
        name = f"{quantity}_set"
        if not (device.can_write(name) and device.can_read(name)):
            if quantity == "power":  # the current is lowered to make up for it
                continue
            raise SafetyError(f"not energized: {name} cannot be set and read back, so no ceiling would hold.")
        field, (low, high) = device.field(name), own_window(device, name)
        top = min(ceilings[quantity], high, device.limits.get(name, math.inf), field.maximum or math.inf)
        if top < low:
            raise SafetyError(f"not energized: its own lower limit, {field.show(low)}, is above the ceiling.")
        tops[quantity] = float(check_value(field, top, {name: top}))
    if "power" not in tops and "voltage" in tops and tops["voltage"] > 0:
        tops["current"] = min(tops["current"], energize.watts / tops["voltage"])
    return tops


def _climb(
    control: Control,
    points: list[dict[str, float]],
    margins: Mapping[str, float],
    dwell: float,
    found: DeviceVerdict,
    progress: Progress,
) -> None:
    device, stepped, started = control.device, found.stepped, time.monotonic()
    for number, point in enumerate(points):
        changed = {stepped: point[stepped]} if control.live else point
        control.write({f"{quantity}_set": value for quantity, value in changed.items()})
        if not control.live:
            progress(f"{device.name} is being switched on", 0)
            control.switch_on()
        settled = time.monotonic() + dwell
        while True:
            actual = device.read("voltage", "current", "power")
            now = time.monotonic()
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
    if control.live:  # the old set values may be above the ceiling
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
            f"no step proves the {stepped}: each was held by another limit, or is too small for the tolerance"
        )
    worst = max(abs(step.actual - step.expected) for step in telling)
    top = telling[-1]
    text = f"{stepped} follows up to {top.expected:.5g} {top.unit}, off by {worst:.3f} {top.unit} at most"
    if held := sum(step.quantity != stepped for step in found.steps):
        text += f"; {held} of {len(found.steps)} steps were held by another limit"
    return "pass", text

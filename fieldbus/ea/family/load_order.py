"""The order in which an EA load takes its modes and the values of A/B operation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from fieldbus.device.access import Access
from fieldbus.device.request import Step
from fieldbus.errors import DeviceError, InputError
from fieldbus.objects.field import Value

#: A load takes these only in A/B mode.
PULSE_TIMES = ("pulse_a_width", "pulse_b_width", "rise_time")
#: Level A and level B of each quantity. The first must stay above the second.
PULSE_LEVELS = [
    (f"pulse_a_{quantity}", f"pulse_b_{quantity}")
    for quantity in ("voltage", "current", "power", "resistance", "resistance_2")
]


def _held(access: Access, name: str) -> Value | None:
    try:
        return access.peek(name)
    except DeviceError:  # a load may refuse its voltages outside CV
        return None


def require_above(access: Access, high: str, low: str, values: Mapping[str, Value]) -> None:
    """Refuse a level A that is not above level B, in the device's own steps."""
    field = access.model.objects.field(high)
    if field.to_raw(values[high]) <= field.to_raw(values[low]):
        raise InputError(
            f"{access.label}: {high} = {field.show(values[high])} must be above {low} = {field.show(values[low])}. "
            "To change both, give them in one request."
        )


def check_pulse_levels(access: Access, values: Mapping[str, Value]) -> None:
    """Refuse a request that would leave level A of A/B operation at or below level B."""
    for high, low in PULSE_LEVELS:
        if high not in values and low not in values:
            continue
        held = {name: value for name in (high, low) if (value := _held(access, name)) is not None}
        is_unchanged = all(
            name in held and access.agrees(name, values[name], held[name])
            for name in (high, low)
            if name in values
        )
        coming = {**held, **values}
        if high in coming and low in coming and not is_unchanged:
            require_above(access, high, low, coming)


def reordered(access: Access, steps: list[Step], values: Mapping[str, Value]) -> Iterator[Step]:
    """The steps as the device can take them. Carry out each before you ask for the next."""
    steps = _with_level_mode_in_place(access, steps, values)
    while steps:
        yield steps.pop(_next_of_pair(access, steps, values))


def _with_level_mode_in_place(access: Access, steps: list[Step], values: Mapping[str, Value]) -> list[Step]:
    """The times need A/B mode, and the battery test has no CV. With the input on, a level gets its values first."""
    mode = values.get("level_mode")
    if mode in (None, "battery") or (mode != "AB" and values.get("regulation_mode") != "CV"):
        return steps
    at = next(index for index, (_, step) in enumerate(steps) if "level_mode" in step)
    before, after = steps[:at], steps[at + 1 :]
    times = [step for step in before if step[1].keys() & PULSE_TIMES]
    if access.peek("output") is False and (mode == "AB" or not times):
        control = [step for step in before if "remote" in step[1]]
        return [*control, steps[at], *(step for step in before if step not in control), *after]
    if mode != "AB":
        return steps
    return [*(step for step in before if step not in times), steps[at], *times, *after]


def _next_of_pair(access: Access, steps: list[Step], values: Mapping[str, Value]) -> int:
    """The index of the next step: 0, unless the other level of the same quantity must go first."""
    waiting = {name: index for index, (_, step) in enumerate(steps) for name in step}
    for high, low in PULSE_LEVELS:
        if high in waiting and low in waiting and 0 in (waiting[high], waiting[low]):
            field, held_low = access.model.objects.field(high), _held(access, low)
            goes_down = held_low is not None and field.to_raw(values[high]) <= field.to_raw(held_low)
            return waiting[low if goes_down else high]
    return 0

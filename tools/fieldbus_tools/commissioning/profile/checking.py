"""Goes through a track against the device's present state, so that no row is refused halfway."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fieldbus import Device
from fieldbus.ea.family.load import ACTIVE_NAMES
from fieldbus.errors import SafetyError
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import check_no_alarm, require_writable
from fieldbus_tools.commissioning.profile.tracks import Track
from fieldbus_tools.commissioning.watching import own_window

_STATE = ("output", "remote", "operation_mode", "level_mode", "regulation_mode", "function_manager")
_LIMIT_COLUMNS = ("bank", "_limit_low", "_limit_high", "_limit_mode")


def check_playable(track: Track) -> None:
    """Refuse a track of which the device would refuse a row. This only reads."""
    device = track.device
    require_writable(device)
    state = device.read_available(*_STATE)
    if state.get("function_manager"):
        raise SafetyError(f"{device.name} is in its function manager. Set function_manager=off first.")
    if device.banks.available and state["output"] and not state["remote"]:
        raise SafetyError(f"{device.name} is in LOCAL with its output on. Switch it to standby at its panel.")
    if True in track.values("output"):
        check_no_alarm(device)
    check_own_limits(track)
    held: dict[str, Value] = {}
    for point in track.points:
        was_on = state.get("output") and point.values.get("output") is not False
        changed = {name: value for name, value in point.values.items() if held.get(name) != value}
        held |= point.values
        before, state = state, state | dict(point.values)
        for name, value in changed.items():
            if why := _refusal(device, name, changed, state, bool(was_on and before.get(name) != value)):
                raise track.error(point, name, f"{device.name} {why}.")


def _refusal(
    device: Device, name: str, changed: Mapping[str, Value], state: Mapping[str, Any], is_live: bool
) -> str | None:
    field = device.field(name)
    conditions = device.model.objects.object_of(field.name).conditions
    mode, level = state.get("operation_mode"), state.get("level_mode")
    if is_live and ("output_off" in conditions or field.guard == "moves_set_values"):
        return f"takes {name} only with its output off"
    if mode in ("CONFIG", "SEQUENCE") and ("not_config" in conditions or changed[name] is True):
        return f"is in {mode}. Set operation_mode=STANDARD first"
    if name in ACTIVE_NAMES and level in ("AB", "battery"):
        return f"is in {level} mode, where {name} has no meaning. Set level_mode to A or B"
    if "cv_mode" in conditions and state.get("regulation_mode", "CV") != "CV":
        return f"takes {name} only with regulation_mode = CV"
    if field.set_value and changed.get("output") and not device.can_read(name):
        return f"cannot confirm {name} over {device.link.title}. Set it in a row before the output comes on"
    is_small_range = state.get("regulation_mode", "CR2") != "CR2"
    if name == "resistance_set" and is_small_range:
        small = device.field("level_a_resistance")
        if float(changed[name]) > (small.maximum or 0):
            return f"takes up to {small.show(small.maximum)} outside regulation_mode = CR2"
    return None


def check_own_limits(track: Track) -> None:
    """Hold the set values against the limits that are set in the device, unless the profile moves those."""
    device = track.device
    if any(name.endswith(_LIMIT_COLUMNS) for name in track.columns):
        return
    for name in [name for name in track.columns if name in ACTIVE_NAMES]:
        field, (low, high) = device.field(name), own_window(device, name)
        for point in track.points:
            if name in point.values and not low <= float(field.quantise(point.values[name])) <= high:
                bound = (
                    f"below {field.show(low)}"
                    if float(point.values[name]) < low
                    else f"above {field.show(high)}"
                )
                message = (
                    f"{name} = {field.show(point.values[name])} is {bound}, the limit set in {device.name}."
                )
                raise track.error(point, name, message)

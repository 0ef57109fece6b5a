"""Checks a track against the device's present state, so that no row is refused halfway."""

from __future__ import annotations

from collections.abc import Mapping

from fieldbus import Device
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import check_no_alarm, require_writable
from fieldbus_tools.commissioning.profile.tracks import Track


def check_playable(track: Track, repeat: int = 1) -> None:
    """Refuse a track of which the device would refuse a row. This only reads."""
    device, playback = track.device, track.playback
    require_writable(device)
    state = device.read_available("output", "remote", *playback.plain_modes)
    playback.check_ready(state)
    if True in track.values("output"):
        check_no_alarm(device)
    check_own_limits(track)
    held: dict[str, Value] = {}
    for point in track.points * min(repeat, 2):  # the second cycle starts from the end of the first
        was_on = state.get("output") and point.values.get("output") is not False
        changed = {name: value for name, value in point.values.items() if held.get(name) != value}
        held |= point.values
        before, state = state, state | dict(point.values)
        for name, value in changed.items():
            is_live = bool(was_on and before.get(name) != value)
            if why := _refusal(device, name, changed, is_live) or playback.refusal(name, value, state):
                raise track.error(point, name, f"{device.name} {why}.")


def _refusal(device: Device, name: str, changed: Mapping[str, Value], is_live: bool) -> str | None:
    field = device.field(name)
    conditions = device.model.objects.object_of(field.name).conditions
    if is_live and ("output_off" in conditions or field.guard == "moves_set_values"):
        return f"takes {name} only with its output off"
    if field.set_value and changed.get("output") and not device.can_read(name):
        return f"cannot confirm {name} over {device.link.title}. Set it in a row before the output comes on"
    return None


def check_own_limits(track: Track) -> None:
    """Check the set values against the limits that are set in the device, unless the profile changes those limits."""
    if any(map(track.playback.changes_limits, track.columns)):
        return
    for name in [name for name in track.columns if name.endswith("_set")]:
        field, (low, high) = track.device.field(name), track.playback.own_limits(name)
        for point in track.points:
            if name in point.values and not low <= float(field.quantise(value := point.values[name])) <= high:
                bound = f"below {field.show(low)}" if float(value) < low else f"above {field.show(high)}"
                message = f"{name} = {field.show(value)} is {bound}, the limit set in {track.device.name}."
                raise track.error(point, name, message)

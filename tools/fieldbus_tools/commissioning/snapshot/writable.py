"""Values that a device reports but does not take, such as a supervision time of 0, and what to write for them."""

from __future__ import annotations

import re
from collections.abc import Mapping

from fieldbus import Device
from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value
from fieldbus_tools.commissioning.snapshot import writing
from fieldbus_tools.commissioning.snapshot.model import Section

_WITHOUT_MEANING = re.compile(r"unknown \(\d+\)|invalid time \(0x[0-9A-F]{4}\)")


def is_in_range(field: Field, value: Value) -> bool:
    try:
        field.check(value)
    except InputError:
        return False
    return True


def may_be_reported(field: Field, value: Value) -> bool:
    """Whether a value is surely a device's and no typing error. Older snapshots have no ``out_of_range``."""
    if isinstance(value, str):
        return len(value) <= field.size if field.type == "string" else bool(_WITHOUT_MEANING.fullmatch(value))
    return not isinstance(value, bool) and value == 0 and field.type in ("time", "uint")


def nearest_writable(field: Field, value: Value) -> Value | None:
    """The value itself, or the nearer end of its range. None for a code or a text that cannot be written."""
    if is_in_range(field, value):
        return value
    if isinstance(value, str | bool) or field.type in ("enum", "bool", "string"):
        return None
    return field.maximum if field.maximum is not None and value > field.maximum else field.minimum or 0


def writable_changes(
    device: Device, wanted: Mapping[str, Value], present: Mapping[str, Value]
) -> tuple[Section, dict[str, str]]:
    """What to write to get from ``present`` to ``wanted``, and by name, a remark on each value that cannot be."""
    values, remarks = writing.changes(device, wanted, present), {}
    for name, value in list(values.items()):
        field = device.field(name)
        if not device.can_write(name) or is_in_range(field, writing.plain_value(device, name, value)):
            continue
        if (nearest := nearest_writable(field, value)) is None:
            del values[name]
            remarks[name] = f"{name} = {value!r}, which a device can report but does not take"
        else:
            values[name], remarks[name] = nearest, _replaced(field, value, nearest)
    _keep_high_above_low(device, values, present, remarks)
    values = writing.changes(device, values, present)
    for name in _written_along(device, values):
        field = device.field(name)
        if name in present and not is_in_range(field, present[name]):
            nearest = nearest_writable(field, present[name])
            values[name] = (field.factory_value() or field.minimum or 0) if nearest is None else nearest
            remarks[name] = _replaced(field, present[name], values[name])
    return values, remarks


def _replaced(field: Field, value: Value, other: Value) -> str:
    return f"{field.name} = {field.show(value)} cannot be written, so {field.show(other)} takes its place"


def _written_along(device: Device, values: Section) -> list[str]:
    """An object without a mask is written whole, so its other fields must be in range too."""
    items = dict.fromkeys(device.model.objects.object_of(name) for name in values)
    return [f.name for item in items if not item.masked for f in item.fields if f.name not in values]


def _keep_high_above_low(
    device: Device, values: Section, present: Mapping[str, Value], remarks: dict[str, str]
) -> None:
    """A load may hold equal levels, as it does when new, but takes only a HIGH that is above LOW."""
    for high, low in writing.level_pairs(device):
        coming = {**present, **values}
        if not ({high, low} & values.keys() and {high, low} <= present.keys()):
            continue
        field = device.field(high)
        top, bottom = (float(field.quantise(coming[name])) for name in (high, low))
        step = field.factor + 2 * device.link.resolution(field)
        if top == bottom:
            name, value = (low, top - step) if top >= step else (high, top + step)
            values[name], remarks[name] = value, _replaced(device.field(name), top, value)
            remarks[name] += f". {high} must stay above {low}"
        elif top < bottom:
            for name in sorted({high, low} & values.keys()):
                remarks[name] = f"{name} = {field.show(values.pop(name))}, since {high} must stay above {low}"

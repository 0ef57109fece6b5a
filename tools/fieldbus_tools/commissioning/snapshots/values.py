"""Whether a device holds a value already, and what to write for one that it reports but does not take."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping

from fieldbus import Device
from fieldbus.device.settings import Section
from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value
from fieldbus_tools.commissioning.snapshots.model import DEFAULT_ID, node_id_of

_WITHOUT_MEANING = re.compile(r"unknown \(\d+\)|invalid time \(0x[0-9A-F]{4}\)")


def changes(device: Device, wanted: Mapping[str, Value], present: Mapping[str, Value]) -> Section:
    """Those of the wanted values that the device does not hold, as far as its steps and its link can tell."""
    return {
        name: value for name, value in wanted.items() if not _holds(device, name, value, present.get(name))
    }


def _holds(device: Device, name: str, wanted: Value, found: Value | None) -> bool:
    if found is None:
        return False
    field = device.field(name)
    if field.type in ("bool", "enum"):
        with contextlib.suppress(InputError):  # as it may be typed: "uip" is UIP, and 1 is true
            wanted = field.check(wanted)
    is_number = isinstance(found, float) and type(wanted) in (int, float)
    if is_number and 0 <= float(wanted) <= (field.maximum or 0):
        held = float(field.quantise(wanted)) - float(field.quantise(found))
        return abs(held) <= device.link.resolution(field) + 1e-12
    return wanted == found and isinstance(wanted, bool) == isinstance(found, bool)


def plain_value(device: Device, name: str, value: Value) -> Value:
    """A snapshot's value as the device takes it."""
    default = device.field(name).factory_value(node_id_of(device) or 0)
    return default if value == DEFAULT_ID and name.endswith("_cob_id") and default is not None else value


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
    values, remarks = changes(device, wanted, present), {}
    for name, value in list(values.items()):
        field = device.field(name)
        if not device.can_write(name) or is_in_range(field, plain_value(device, name, value)):
            continue
        if (nearest := nearest_writable(field, value)) is None:
            del values[name]
            remarks[name] = f"{name} = {value!r}, which a device can report but does not take"
        else:
            values[name], remarks[name] = nearest, _replaced(field, value, nearest)
    remarks |= device.family.settings(device).make_writable(values, present)
    values = changes(device, values, present)
    for name in _written_along(device, values):
        field = device.field(name)
        if name in present and not is_in_range(field, present[name]):
            nearest = nearest_writable(field, present[name])
            values[name] = (field.factory_value() or field.minimum or 0) if nearest is None else nearest
            remarks[name] = _replaced(field, present[name], values[name])
    return values, remarks


def _replaced(field: Field, value: Value, other: Value) -> str:
    return f"{field.name} = {field.show(value)} cannot be written, so {field.show(other)} is written instead"


def _written_along(device: Device, values: Section) -> list[str]:
    """An object without a mask is written whole, so its other fields must be in range too."""
    items = dict.fromkeys(device.model.objects.object_of(name) for name in values)
    return [f.name for item in items if not item.masked for f in item.fields if f.name not in values]

"""Small questions about a connected device."""

from __future__ import annotations

from collections.abc import Collection

from fieldbus import Device
from fieldbus.device.alarms import alarm_object

SET_VALUES = ("voltage_set", "current_set", "power_set")


def is_foreign(device: Device) -> bool:
    """Whether this is another vendor's CANopen node, known only by its EDS."""
    return device.model.objects.kind not in ("supply", "load")


def peek(device: Device, name: str) -> object:
    """A value, or None where the series or the link lacks it."""
    return device.read_available(name).get(name)


def forgets_alarms(device: Device) -> bool:
    """Whether reading its alarms empties its buffer."""
    item = alarm_object(device.model.objects)
    return item is not None and (item.clears_on_read or device.link.forgets_alarms)


def is_alarm_buffer(device: Device, name: str) -> bool:
    """Whether this is the list of alarms, or a field whose reading would take alarms away."""
    if name == "alarms":
        return True
    item = device.model.objects.object_of(device.field(name).name)
    return item.clears_on_read or (forgets_alarms(device) and item is alarm_object(device.model.objects))


def inherited_set_values(device: Device, given: Collection[str]) -> str:
    """In words, those of the device's present set values that are not among the given ones."""
    is_load = device.model.objects.kind == "load"
    names = [name for name in SET_VALUES[is_load:] if name not in given]
    held = device.read_available(*names)
    return ", ".join(f"{name} = {device.field(name).show(value)}" for name, value in held.items())

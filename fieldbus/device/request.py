"""A request to set values: checked whole before any byte is sent, then put in a safe order."""

from __future__ import annotations

from collections.abc import Mapping

from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject, ObjectList

Step = tuple[DeviceObject, dict[str, Value]]


def limit_of(field: Field, limits: Mapping[str, float]) -> tuple[str, float] | None:
    """The plant's limit that binds a field, with its name."""
    name = f"{(field.rating or '').removesuffix('_2')}_set"
    return (name, limits[name]) if field.set_value and name in limits else None


def check_value(field: Field, value: object, limits: Mapping[str, float]) -> Value:
    """The value to write, within the model's range and the plant's limits."""
    checked = field.check(value)
    if (limit := limit_of(field, limits)) is None:
        return checked
    name, ceiling = limit
    if float(checked) > ceiling:
        raise InputError(
            f"{field.name} = {field.show(checked)} is above the plant's limit, {name} = {field.show(ceiling)}."
        )
    # The nearest step of the device may lie above the limit; then the one below it is meant.
    return checked if float(field.quantise(checked)) <= ceiling else field.from_raw(field.to_raw(checked) - 1)


def in_safe_order(objects: ObjectList, values: Mapping[str, Value]) -> list[Step]:
    """Control first, then off, selections, values as given, actions, on, and last the release of control."""

    def rank(name: str) -> int:
        field = objects.field(name)
        if name == "remote":
            return 0 if values[name] else 8
        if name == "output":
            return 6 if values[name] else 1
        if field.guard == "switches_on":
            return 7
        if field.type == "action" or name == "level_mode":  # a level gets its values before it acts
            return 5
        return 2 if name == "operation_mode" and field.selects else 3 if field.selects else 4

    steps: dict[object, Step] = {}
    for name in sorted(values, key=rank):
        item = objects.object_of(name)
        # The guide wants one change a message where there is a mask.
        steps.setdefault(name if item.masked else item, (item, {}))[1][name] = values[name]
    return list(steps.values())

"""One value of a request, held against the model's range and the plant's limits before any byte is sent."""

from __future__ import annotations

from collections.abc import Mapping

from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject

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
    name, highest = limit
    if abs(float(checked)) > highest:
        raise InputError(
            f"{field.name} = {field.show(checked)} is above the plant's limit, {name} = "
            f"{field.show(highest)}. Use a lower value, or change 'limits' in the plant file."
        )
    # The nearest step of the device may lie above the limit; then the one below it is meant.
    if abs(nearest := float(field.quantise(checked))) <= highest:
        return checked
    return field.from_raw(field.to_raw(checked) + (1 if nearest < 0 else -1))

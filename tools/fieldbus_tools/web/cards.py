"""What the page is told about a device. No I/O."""

from __future__ import annotations

from typing import Any

from fieldbus import Device
from fieldbus.clock import unix_time
from fieldbus.objects.field import COMMON_NAMES, Field, Value
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.protocol import protocol_of
from fieldbus_tools.live import SET_VALUES, LiveDevice, ServedValues, State

#: How many values a card lists.
MOST_FIELDS = 200


def place_of(entry: PlantDevice) -> str:
    """Where a device is, in a few words."""
    if entry.bus is None:
        return str(entry.url).partition("?")[0]
    return f"{entry.bus}, {protocol_of(entry.scheme or '').describe_address(entry)}"


def card_of(live: LiveDevice) -> dict[str, Any]:
    """A device as it was last seen."""
    entry, device, state, model = live.entry, live.device, live.state, live.model
    served = live.served
    keys = [*dict.fromkeys([*served.polled.values(), *served.fields])]
    if len(keys) > MOST_FIELDS:
        keys.sort(key=lambda key: key not in served.writable)
    shown = {*COMMON_NAMES, *keys[:MOST_FIELDS]}
    has_tried = state.time is not None or live.failures > 0
    return {
        "name": entry.name,
        "model": model and model.name,
        "place": place_of(entry),
        "description": entry.description,
        "nominal": model.nominal.known() if model else {},
        "values": {name: value for name, value in state.common.items() if name in COMMON_NAMES},
        "fields": [_value_row(live, state, key) for key in keys[:MOST_FIELDS]],
        "more_fields": len(keys[MOST_FIELDS:]),
        "age": None if state.time is None else max(0.0, unix_time() - state.time),
        "ages": {name: age for name, age in state.ages().items() if name in shown},
        "stale": state.stale,
        "error": state.error if has_tried else None,
        "mismatch": device and device.mismatch,
        "controllable": live.is_supply_or_load,
        "settable": [
            name for name in SET_VALUES if device and device.can_write(name) and served.allows(name)
        ],
        "switchable": served.allows("output"),
        "has_alarms": device is not None and device.can_read("alarms"),
        "alarms_clear_on_read": device is not None and device.forgets_alarms,
    }


def _value_row(live: LiveDevice, state: State, key: str) -> dict[str, Any]:
    field, value = live.served.fields.get(key, Field(key, "string")), state.values.get(key)
    may_write = key in live.served.writable and not (live.is_supply_or_load and may_switch_on(field))
    return {
        "name": key,
        "description": field.description,
        "unit": field.unit,
        "text": None if value is None else _text(field, value),
        "error": state.errors.get(key, "").removeprefix(f"{live.name}: ") or None,
        "writable": may_write,
        "choices": ["off", "on"]
        if field.type == "bool"
        else [*field.codes.values()] * (field.type == "enum"),
    }


def _text(field: Field, value: Value) -> str:
    """A value without its unit. Text keeps numbers exact that JavaScript would round."""
    if isinstance(value, bool | str):
        return field.show(value)
    number = f"{value:.8g}" if isinstance(value, float) else str(value)
    has_code = field.codes and field.type in ("uint", "int") and field.span
    return f"{number} ({name})" if has_code and (name := field.codes.get(field.to_raw(value))) else number


def may_switch_on(field: Field) -> bool:
    """Whether writing it could make the output come on, now or after a power cut."""
    return "output" in (field.name, field.also) or field.guard in ("switches_on", "auto_on")


def fields_of(device: Device, served: ServedValues) -> list[dict[str, Any]]:
    """The rows of the object browser."""
    rows = []
    for item in device.model.objects:
        for field in item.fields:
            readable, writable = device.can_get(field.name), device.can_set(field.name)
            is_buffer = device.is_alarm_buffer(field.name)
            remark = "Press 'Read alarms' in the overview" if is_buffer else ""
            is_allowed = served.allows(field.name) and (served.is_described or not may_switch_on(field))
            rows.append(
                {
                    "object": item.label.removeprefix("object "),
                    "name": field.name,
                    "description": field.description,
                    "access": "r" * field.readable + "w" * field.writable,
                    "range": _range(field),
                    "readable": readable and not is_buffer,
                    "writable": writable and is_allowed,
                    "remark": remark if readable or writable else f"Not available over {device.link.title}",
                }
            )
    return rows


def _range(field: Field) -> str:
    if field.type == "enum":
        names = list(field.codes.values())
        return ", ".join(names[:8]) + ", ..." * (len(names) > 8)
    if field.maximum is None:
        return "off, on" if field.type == "bool" else field.unit
    return f"{field.minimum or 0:g} to {field.maximum:g} {field.unit}".rstrip()

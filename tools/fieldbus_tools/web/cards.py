"""What the page is told about a device. No I/O."""

from __future__ import annotations

import time
from typing import Any

from fieldbus import Device
from fieldbus.objects.field import Field
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.protocol import protocol_of
from fieldbus_tools.live import SET_VALUES, LiveDevice


def place_of(entry: PlantDevice) -> str:
    """Where a device is, in a few words."""
    if entry.bus is None:
        return str(entry.url).partition("?")[0]
    return f"{entry.bus}, {protocol_of(entry.scheme or '').describe_address(entry)}"


def card_of(live: LiveDevice) -> dict[str, Any]:
    """A device as it was last seen."""
    entry, device, state, model = live.entry, live.device, live.state, live.model
    has_tried = state.time is not None or live.failures > 0
    return {
        "name": entry.name,
        "model": model and model.name,
        "place": place_of(entry),
        "description": entry.description,
        "nominal": model.nominal.known() if model else {},
        "values": dict(state.values),
        "age": None if state.time is None else max(0.0, time.time() - state.time),
        "ages": state.ages(),
        "stale": state.stale,
        "error": state.error if has_tried else None,
        "mismatch": device and device.mismatch,
        "controllable": live.is_supply_or_load,
        "settable": [name for name in SET_VALUES if device and device.can_write(name)],
        "has_alarms": device is not None and device.can_read("alarms"),
        "alarms_clear_on_read": device is not None and device.forgets_alarms,
    }


def may_switch_on(field: Field) -> bool:
    """Whether writing it could make the output come on, now or after a power cut."""
    return "output" in (field.name, field.also) or field.guard in ("switches_on", "auto_on")


def fields_of(device: Device) -> list[dict[str, Any]]:
    """The rows of the object browser."""
    rows = []
    for item in device.model.objects:
        for field in item.fields:
            readable, writable = device.can_read(field.name), device.can_write(field.name)
            is_buffer = device.is_alarm_buffer(field.name)
            remark = "Use Read alarms on its card" if is_buffer else ""
            rows.append(
                {
                    "object": item.label.removeprefix("object "),
                    "name": field.name,
                    "description": field.description,
                    "access": "r" * field.readable + "w" * field.writable,
                    "range": _range(field),
                    "readable": readable and not is_buffer,
                    "writable": writable and not may_switch_on(field),
                    "remark": remark if readable or writable else f"Out of reach of {device.link.title}",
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

"""The virtual card's commands for set values, which on a load depend on its level and mode."""

from __future__ import annotations

from fieldbus.ea.scpi.commands import field_commands
from fieldbus.ea.scpi.replies import format_quantity
from fieldbus.ea.scpi.syntax import ScpiError, parse_quantity
from fieldbus.ea.virtual.base import VirtualEa

GROUPS = ("level", "high", "low", "protection", "pulse")

_UNDEFINED, _CONFLICT, _BAD_TIME = -113, -221, -232
_LEVELS = {"A": "level_a", "B": "level_b"}
_PULSES = {"high": "pulse_a", "low": "pulse_b"}


def read_set_value(device: VirtualEa, command: str) -> str:
    """The reply to the query of a set value."""
    name = _field_name(device, command)
    return format_quantity(device.get(name), device.objects.field(name).unit)


def write_set_value(device: VirtualEa, command: str, parameter: str) -> None:
    """Carry out the command for a set value."""
    name = _field_name(device, command)
    field = device.objects.field(name)
    value = parse_quantity(parameter, field.unit, field.minimum or 0, field.maximum or 0)
    if field.type == "time" and "." not in parameter and not parameter.isalpha():
        raise ScpiError(_BAD_TIME)
    if device.objects.kind == "load":
        _check_load(device, command, value)
    device.put(**{name: value})


def _field_name(device: VirtualEa, command: str) -> str:
    group, _, quantity = command.partition(".")
    if device.objects.kind == "load" and group in ("level", *_PULSES):
        prefix = _PULSES.get(group) or _LEVELS.get(device.get("level_mode"))
        if prefix is None:
            raise ScpiError(_CONFLICT)
        is_large = quantity == "resistance" and device.get("regulation_mode") == "CR2"
        return f"{prefix}_{quantity}{'_2' if is_large else ''}"
    for name, carrier in field_commands(device.objects.kind, tunnel=False).items():
        if carrier == command and name in device.objects:
            return name
    raise ScpiError(_UNDEFINED)


def _check_load(device: VirtualEa, command: str, value: float) -> None:
    group, _, quantity = command.partition(".")
    modes = {"voltage": ("CV",), "resistance": ("CR1", "CR2")}.get(quantity)
    if modes and device.get("regulation_mode") not in modes:
        raise ScpiError(_CONFLICT)
    if group != "level" and device.get("level_mode") != "AB":
        raise ScpiError(_CONFLICT)
    if group == "high" and value <= device.get(_field_name(device, f"low.{quantity}")):
        raise ScpiError(_CONFLICT)
    if group == "low" and value >= device.get(_field_name(device, f"high.{quantity}")):
        raise ScpiError(_CONFLICT)

"""``fieldbus set``."""

from __future__ import annotations

import contextlib
from collections.abc import Collection
from pathlib import Path

import click

from fieldbus.device.device import Device
from fieldbus.device.switching_off import asks_off
from fieldbus.errors import FieldbusError, InputError, SafetyError
from fieldbus.objects.field import Value
from fieldbus_tools.cli._options import json_option, plant_option, trace_option
from fieldbus_tools.cli._output import remark
from fieldbus_tools.cli._targets import open_target
from fieldbus_tools.cli.get import print_values
from fieldbus_tools.commissioning.traits import inherited_set_values, peek
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.values import parse_value


def _texts(assignments: tuple[str, ...]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.strip().lower()
        if not equals:
            raise InputError(
                f'{assignment!r} is no NAME=VALUE. Quote a value with a space: "voltage_set=24 V".'
            )
        if name in texts:
            raise InputError(f"{name} is given twice.")
        texts[name] = text
    return texts


def _parse(device: Device, name: str, text: str) -> Value:
    if name == "resistance_set" and "%" in text and device.model.objects.kind == "load":
        raise InputError(f"{device.name} has two resistance ranges, so give resistance_set in ohms.")
    return parse_value(device.field(name), text)


def _say_what_is_in_force(device: Device, given: Collection[str]) -> None:
    with contextlib.suppress(FieldbusError):  # the request is done, whatever becomes of this remark
        if held := inherited_set_values(device, given):
            remark(f"{device.name} is on with what it held already: {held}.")


@click.command("set")
@click.argument("target")
@click.argument("assignments", nargs=-1, required=True, metavar="NAME=VALUE...")
@plant_option
@click.option("-y", "--yes", is_flag=True, help="Allow what moves live set values or starts a sequence.")
@json_option
@trace_option
@orderly_stop()
def command(
    target: str, assignments: tuple[str, ...], plant_path: Path, yes: bool, as_json: bool, trace: bool
) -> None:
    """Write values to TARGET and read them back. All are checked first, and the output comes on last.

    This takes remote control, and keeps it until remote=off.
    A VALUE looks like 24, 24V, "24,5 V", 500mA, 50% or on.

    \b
    Example:
      fieldbus set "sim://PSI 9080-100" voltage_set=24V current_set=500mA output=on
    """
    texts = _texts(assignments)
    with open_target(target, plant_path, trace) as device:
        try:
            values = device.check(**{name: _parse(device, name, text) for name, text in texts.items()})
        except (InputError, SafetyError) as error:
            if asks_off(texts):
                device.switch_off()
                error.add_note("The output has been switched off, and no other value was written.")
            raise
        was_on = "output" not in values and peek(device, "output")
        takes_control = device.can_write("remote") and values != {"remote": False}
        written = device.set(consent=yes, **values | ({"remote": True} if takes_control else {}))
        held = dict(written.values)
        if blind := [name for name in written.unconfirmed if not device.field(name).readable]:
            remark(f"{device.name}: {', '.join(blind)} was sent, and has nothing to read back: unconfirmed.")
        if takes_control and values.get("remote") is False:
            held |= device.set(remote=False).values
        elif takes_control and not device.mismatch:
            remark(f"{device.name} is in remote control, and stays so until remote=off.")
        if values.get("output") is True:
            _say_what_is_in_force(device, values)
        elif was_on and not peek(device, "output"):
            remark(f"warning: {device.name}'s output was on, and has gone off. Read its alarms.")
        print_values(device, {name: held[name] for name in values if name in held}, as_json)

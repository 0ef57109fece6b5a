"""``fieldbus set``."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import click

from fieldbus import Device
from fieldbus.device.device import ONLY_OFF_WAS_WRITTEN
from fieldbus.device.switching_off import OrdinaryOutputError, asks_off
from fieldbus.errors import FieldbusError, InputError
from fieldbus.links.address import Trace
from fieldbus.objects.field import Value
from fieldbus_tools.cli._off_first import OffFirstCommand, words_ask_off
from fieldbus_tools.cli._options import json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark, wait_until_printed
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.cli.get import print_values
from fieldbus_tools.commissioning.targets import connector_of
from fieldbus_tools.commissioning.writing import (
    checked_values,
    hold_values,
    say_if_remote,
    switch_off_target,
    temporary_values,
    write,
)
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.values import parse_duration


def _texts(assignments: tuple[str, ...]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        name = name.strip()
        if not equals:
            raise InputError(
                f"{assignment!r} is not of the form NAME=VALUE. If a value contains a space, use quotes: "
                '"voltage_set=24 V".'
            )
        if name.lower() in map(str.lower, texts):
            raise InputError(f"{name.lower()} is given twice.")
        texts[name] = text
    return texts


@contextlib.contextmanager
def _off_if_it_fails(device: Device) -> Iterator[None]:
    """Whatever fails once the output may have come on, even the printing, switches it off again."""
    before = device.times_switched_on
    try:
        yield
    except BaseException as error:
        if device.times_switched_on != before and device.switch_off_after(error):
            remark(f"warning: {device.name} was switched off, since the command did not finish.")
        raise
    finally:
        if device.times_switched_on != before:
            note_switching_on()


def _set(device: Device, values: dict[str, Value], seconds: float | None, yes: bool, as_json: bool) -> None:
    if seconds is not None and not temporary_values(device, values):
        raise InputError(
            f"{device.name} keeps these values by itself, even after the time of --hold. Remove --hold."
        )
    held = write(device, values, yes, remark)
    print_values(device, held, as_json)
    hold_values(device, held, seconds, remark)
    if not temporary_values(device, values):  # a terminal that blocks must not keep such outputs on
        wait_until_printed()


def _set_after_off(device: Device, values: dict[str, Value], yes: bool, as_json: bool) -> None:
    """The rest of a request whose switch-off has been read back."""
    rest = {name: value for name, value in values.items() if name != "output"}
    held = {"output": False, **(write(device, rest, yes, remark) if rest else {})}
    print_values(device, {name: held[name] for name in values if name in held}, as_json)


@click.command("set", cls=OffFirstCommand)
@click.argument("target")
@click.argument("assignments", nargs=-1, required=True, metavar="NAME=VALUE...")
@plant_option
@click.option(
    "-y",
    "--yes",
    is_flag=True,
    help="Give consent for risky writes: loading stored set values while the output is on, starting a "
    "sequence, and any write to another vendor's device.",
)
@click.option(
    "--hold", metavar="TIME", help="Keep sending the outputs of a PROFIBUS slave for this time, such as 10s."
)
@json_option
@trace_option
@orderly_stop()
def command(
    target: str,
    assignments: tuple[str, ...],
    plant: Path,
    yes: bool,
    as_json: bool,
    trace: Trace | None,
    hold: str | None,
) -> None:
    """Write values to TARGET, and read them back.

    TARGET is a device's name in the plant file, or a URL. A VALUE looks like 24, 24V, "24,5 V", 500mA, 50%
    or on. Give bytes in hex, or as @FILE.

    All values are checked before the first is written, and output=on is written last. output=off is written
    first, even if another value is then refused. The device stays in remote control until you write
    remote=off.

    \b
    Examples:
      fieldbus set psu1 voltage_set=24V current_set=500mA output=on
      fieldbus set psu1 output=off remote=off
    """
    link = None
    if words_ask_off(assignments):
        with contextlib.suppress(OrdinaryOutputError):
            link = switch_off_target(target, plant, trace)
    if link is None:
        texts, seconds = _texts(assignments), None if hold is None else parse_duration(hold)
        with connector_of(target, plant, trace).connect() as device, _off_if_it_fails(device):
            _set(device, checked_values(device, texts), seconds, yes, as_json)
        return
    try:
        with contextlib.ExitStack() as unidentified:
            unidentified.callback(link.close)
            texts = _texts(assignments)
            is_only_off = len(texts) == 1 and asks_off(texts)
            connector = connector_of(target, plant, trace, with_limits=not is_only_off)
            connector.check_options()
            if is_only_off:
                say_if_remote(link, remark)
                if as_json:
                    print_json({"output": False})
                else:
                    print_table([("output", "off")])
                return
            unidentified.pop_all()
        with connector.connect(link) as device, _off_if_it_fails(device):
            _set_after_off(device, checked_values(device, texts), yes, as_json)
    except FieldbusError as error:
        is_refused_whole = isinstance(error, InputError) and not hasattr(error, "__notes__")
        error.add_note(ONLY_OFF_WAS_WRITTEN if is_refused_whole else "The output was switched off first.")
        raise

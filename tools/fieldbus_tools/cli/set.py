"""``fieldbus set``."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Collection, Iterator
from pathlib import Path

import click

from fieldbus import Device
from fieldbus.device.access import source_of
from fieldbus.device.device import ONLY_OFF_WAS_WRITTEN
from fieldbus.device.switching_off import OrdinaryOutputError, asks_off
from fieldbus.errors import FieldbusError, InputError, UnconfirmedError
from fieldbus.files import read_bytes
from fieldbus.links.link import Link
from fieldbus.objects.field import Value
from fieldbus_tools.cli._off_first import OffFirstCommand, switch_off_target, words_ask_off
from fieldbus_tools.cli._options import json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark, wait_until_printed
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.cli._targets import connector_of, open_target
from fieldbus_tools.cli.get import print_values, spelling_for
from fieldbus_tools.commissioning.control import inherited_set_values
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.values import parse_duration, parse_value

_STAYS_REMOTE = "{} stays in remote control until you set remote=off."
_HOLD_CHECK = 0.2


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


def _parse(device: Device, name: str, text: str) -> Value:
    if text.startswith("@") and device.field(name).type == "bytes":
        return read_bytes(Path(text[1:])).hex()
    if "%" in text and not device.model.objects.needs_consent:
        device.family.playback(device).check_percent(name)
    return parse_value(device.field(name), text)


def _say_what_is_in_force(device: Device, given: Collection[str]) -> None:
    with contextlib.suppress(FieldbusError):  # the request is done, whatever becomes of this remark
        if held := inherited_set_values(device, given):
            remark(f"{device.name} is on, and uses the set values that it had before: {held}.")


def _write(device: Device, values: dict[str, Value], consent: bool) -> dict[str, Value]:
    """Take control and write. Returns what the device holds."""
    was_on = "output" not in values and device.peek("output")
    takes_control = device.can_write("remote") and values != {"remote": False}
    written = device.set(consent=consent, **values | ({"remote": True} if takes_control else {}))
    held = dict(written.values)
    if blind := [name for name in written.unconfirmed if not device.field(name).readable]:
        remark(
            f"{device.name}: {', '.join(blind)} was sent, but is unconfirmed, because it cannot be read back."
        )
    if takes_control and values.get("remote") is False:
        held |= device.set(remote=False).values
    elif takes_control:
        remark(_STAYS_REMOTE.format(device.name))
    if values.get("output") is True and device.has_output:
        _say_what_is_in_force(device, values)
    elif was_on and not device.peek("output"):
        remark(f"warning: {device.name}'s output was on, and has gone off. Read its alarms.")
    return held


def _passing_values(device: Device, names: Collection[str]) -> dict[str, str]:
    """Those of the names that hold only while we are connected, each with what happens afterwards."""
    object_of = device.model.objects.object_of
    endings = {name: device.link.after_closing(object_of(device.field(name).name)) for name in names}
    return {name: ending for name, ending in endings.items() if ending}


def _hold(device: Device, held: dict[str, Value], seconds: float | None) -> None:
    """Say what happens to such values when the command ends, and keep them for ``seconds``."""
    if not (passing := _passing_values(device, held)):
        return
    ending = next(iter(passing.values()))
    if seconds is None:
        remark(
            f"{device.name} holds these values only while a master keeps sending them. When this command ends, "
            f"which is now, {ending}. To keep them for longer, give --hold, as in --hold 10s."
        )
        return
    remark(
        f"{device.name} holds these values for {seconds:g} s, or until Ctrl-C. Then the command ends, and {ending}."
    )
    deadline = time.perf_counter() + seconds
    while (left := deadline - time.perf_counter()) > 0:
        time.sleep(min(left, _HOLD_CHECK))
        found = device.read(*passing)
        if lost := [name for name in passing if found[name] != held[name]]:
            raise UnconfirmedError(
                f"{device.name} no longer holds {', '.join(lost)}. It was not written again."
            )


def _checked(device: Device, texts: dict[str, str]) -> dict[str, Value]:
    texts = {spelling_for(device, name): text for name, text in texts.items()}
    return device.check(**{name: _parse(device, name, text) for name, text in texts.items()})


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


def _report_off(link: Link, as_json: bool) -> None:
    """A request that only switches off is done by now, so the device is not identified at all."""
    objects = link.objects
    if objects and "remote" in objects and (state := source_of(link, objects, "remote")):
        with contextlib.suppress(FieldbusError):
            if link.read(state, ["remote"])["remote"]:
                remark(_STAYS_REMOTE.format(link.address.label))
    if as_json:
        print_json({"output": False})
    else:
        print_table([("output", "off")])


def _set_after_off(device: Device, texts: dict[str, str], consent: bool, as_json: bool) -> None:
    """The rest of a request whose switch-off has been read back."""
    values = _checked(device, texts)
    rest = {name: value for name, value in values.items() if name != "output"}
    held = {"output": False, **(_write(device, rest, consent) if rest else {})}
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
    plant_path: Path,
    yes: bool,
    as_json: bool,
    trace: bool,
    hold: str | None = None,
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
            link = switch_off_target(target, plant_path, trace)
    if link is None:
        texts, seconds = _texts(assignments), None if hold is None else parse_duration(hold)
        with open_target(target, plant_path, trace) as device, _off_if_it_fails(device):
            values = _checked(device, texts)
            if seconds is not None and not _passing_values(device, values):
                raise InputError(
                    f"{device.name} keeps these values by itself, even after the time of --hold. Remove "
                    "--hold."
                )
            held = _write(device, values, yes)
            print_values(device, {name: held[name] for name in values if name in held}, as_json)
            _hold(device, {name: held[name] for name in values if name in held}, seconds)
            if not _passing_values(device, values):  # a terminal that blocks must not keep such outputs on
                wait_until_printed()
        return
    try:
        with contextlib.ExitStack() as unidentified:
            unidentified.callback(link.close)
            texts = _texts(assignments)
            is_only_off = len(texts) == 1 and asks_off(texts)
            connector = connector_of(target, plant_path, trace, with_limits=not is_only_off)
            connector.check_options()
            if is_only_off:
                _report_off(link, as_json)
                return
            unidentified.pop_all()
        with connector.connect(link) as device, _off_if_it_fails(device):
            _set_after_off(device, texts, yes, as_json)
    except FieldbusError as error:
        is_refused_whole = isinstance(error, InputError) and not hasattr(error, "__notes__")
        error.add_note(ONLY_OFF_WAS_WRITTEN if is_refused_whole else "The output was switched off first.")
        raise

"""``fieldbus get``."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from fieldbus import Device
from fieldbus.device.sampling import Sampler
from fieldbus.links.address import Trace
from fieldbus_tools.cli._options import json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.commissioning.targets import connector_of
from fieldbus_tools.values import spelling_for

_LAST_LOOK = 0.05  # seconds; a message that never comes is known as such only after the timeout
_MOST_REMARKS = 10


def _shown_name(device: Device, name: str) -> str:
    """A name in the output: in lower case, unless it is a field's own in any case."""
    own = device.model.objects.own_name(name)
    return own if own and own.lower() == name.lower() else name.lower()


def print_values(device: Device, values: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print_json({_shown_name(device, name): value for name, value in values.items()})
        return
    rows = []
    for name, value in values.items():
        texts = (
            [*map(str, value or ["none"])] if isinstance(value, list) else [device.field(name).show(value)]
        )
        rows += [(_shown_name(device, name), text) for text in texts]
    print_table(rows)


def _heard(device: Device) -> dict[str, Any]:
    """All values that a device sends. Remarks say which are missing, and why."""
    sampler = Sampler(device, device.model.objects.default_names)
    samples = sampler.read(wait=device.link.timeout + _LAST_LOOK)
    if sampler.failure:
        raise sampler.failure
    missing: dict[str, list[str]] = {}
    for name, sample in samples.items():
        if sample.error:
            missing.setdefault(str(sample.error), []).append(name)
    for why, names in list(missing.items())[:_MOST_REMARKS]:
        remark(f"warning: {why} Left out: {', '.join(names[:3])}{', ...' if names[3:] else '.'}")
    if len(missing) > _MOST_REMARKS:
        remark(f"warning: in all, {sum(map(len, missing.values()))} values are left out.")
    return {name: sample.value for name, sample in samples.items() if not sample.stale}


@click.command("get")
@click.argument("target")
@click.argument("names", nargs=-1, metavar="[NAME]...")
@plant_option
@json_option
@trace_option
def command(target: str, names: tuple[str, ...], plant: Path, as_json: bool, trace: Trace | None) -> None:
    """Read values from TARGET, which is a device's name in the plant file, or a URL.

    This command never takes remote control. Without NAME, it reads the actual values, the set values and
    the state. 'fieldbus objects TARGET' lists all names. 'alarms' is read only if you name it, because some
    series delete their alarms when they are read.

    For a CANopen node of another vendor, the default is the values in its PDOs. NAME may be an entry's name
    in the EDS, or an address such as 6064 or 1018sub1. For a device with a DBC, the default is all signals
    that arrive.

    \b
    Examples:
      fieldbus get psu1
      fieldbus get "sim://PSI 9080-100" voltage ovp_threshold
    """
    with connector_of(target, plant, trace).connect() as device:
        if device.link.only_listens and not names:
            values = _heard(device)
        else:
            values = device.read(*(spelling_for(device.model.objects, name) for name in names))
        print_values(device, values, as_json)

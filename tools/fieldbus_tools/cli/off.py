"""``fieldbus off``."""

from __future__ import annotations

from typing import Any

import click

from fieldbus_tools.cli._options import json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.cli._status import status_of
from fieldbus_tools.commissioning.all_off import off
from fieldbus_tools.stopping import orderly_stop


# An unknown option becomes a TARGET that fails, so that it does not stop the others.
@click.command("off", context_settings={"ignore_unknown_options": True})
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@plant_option
@click.option("-y", "--yes", is_flag=True, hidden=True, expose_value=False, help="Has no effect.")
@json_option
@trace_option
def command(as_json: bool, targets: tuple[str, ...], **options: Any) -> int:
    """Switch off the output of each TARGET, or of every device in the plant file.

    All outputs are switched at the same time, and the command does not ask first. A mistake in the entry of
    one device does not stop the others. Devices that cannot be switched are listed.

    The exit status is 0 only if every output that can be switched reads back as off.

    \b
    Examples:
      fieldbus off
      fieldbus off psu1
    """
    with orderly_stop():
        result = off(targets, **options)
    rows = [(name, "off", "") for name in result.off]
    rows += [(name, "cannot be switched", reason) for name, reason in result.not_switchable.items()]
    rows += [(name, "failed", str(error)) for name, error in result.failed.items()]
    if as_json:
        devices = {name: {"result": word, "message": message} for name, word, message in rows}
        print_json({"devices": devices, "mistake": result.mistake and str(result.mistake)})
    else:
        print_table(
            (name, "MAY STILL BE ON" if word == "failed" else f"{word}: {text}".rstrip(": "))
            for name, word, text in rows
        )
    errors = [*result.failed.values(), *filter(None, [result.mistake])]
    for error in errors:
        remark(f"error: {error}")
    statuses = {status_of(error) for error in errors} | ({1} if targets and result.not_switchable else set())
    return next((status for status in (3, 1, 2) if status in statuses), 0)

"""``fieldbus restore``."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from pathlib import Path

import click

from fieldbus.errors import FieldbusError
from fieldbus_tools.cli._commissioning import (
    check_output,
    confirm,
    open_targets,
    showing_progress,
)
from fieldbus_tools.cli._options import json_option, plant_option, trace_option, yes_option
from fieldbus_tools.cli._output import print_json, remark
from fieldbus_tools.cli.diff import differences_as_json, from_option, paired, print_differences
from fieldbus_tools.commissioning.control import require_off
from fieldbus_tools.commissioning.progress import part_of
from fieldbus_tools.commissioning.snapshot import Restore, read_snapshot
from fieldbus_tools.commissioning.snapshot.backup import Backup, dated_names
from fieldbus_tools.commissioning.snapshot.model import listed
from fieldbus_tools.stopping import orderly_stop


def _show(plans: Sequence[Restore], as_json: bool) -> None:
    if not as_json:
        print_differences([change for plan in plans for change in plan.differences], ("now", "restored"))
    for plan in plans:
        saved, present = plan.saved.serial_number, plan.present.serial_number
        if saved and present and saved != present:
            remark(f"{plan.device.name} has serial number {present}, and the snapshot is of {saved}.")
        for line in plan.adjusted:
            remark(f"{plan.device.name}: {line}.")
        if plan.pending:
            remark(f"{plan.device.name}: to be read, and written where they differ: {listed(plan.pending)}.")


def _write(plans: Sequence[Restore], path: Path, asked_for: Path | None) -> None:
    names = dated_names(asked_for or path, "before")
    # Reading a profile overwrites the present settings for a while, so they are saved even before that.
    backup = Backup(
        itertools.chain([asked_for] if asked_for else [], names), [plan.present for plan in plans]
    )
    if asked_for and backup.path != asked_for:
        remark(f"{asked_for} exists, and stays as it is. A backup never replaces a file.")
    remark(f"Saved the present settings as {backup.path}.")
    try:
        with showing_progress() as progress:
            for number, plan in enumerate(plans):
                if plan.pending:
                    shown = set(plan.adjusted)
                    plan.read_rest(part_of(progress, number, 2 * len(plans)))
                    backup.update([plan.present for plan in plans])
                    for line in itertools.filterfalse(shown.__contains__, plan.adjusted):
                        remark(f"{plan.device.name}: {line}.")
            for number, plan in enumerate(plans, len(plans)):
                plan.write(part_of(progress, number, 2 * len(plans)))
    except (FieldbusError, KeyboardInterrupt):
        remark(f"The restore is not complete. Run it again, or go back by restoring {backup.path}.")
        raise


def _conclude(plan: Restore, save: bool, dry_run: bool) -> None:
    device = plan.device
    for reason in plan.held_back:
        remark(f"{device.name}: not restored: {reason}.")
    if plan.unreachable:
        remark(
            f"{device.name}: not restored, since {device.link.title} cannot reach it: {listed(plan.unreachable)}."
        )
    if not plan.has_work:
        remark(f"{device.name}: nothing to write.")
    elif not dry_run:
        remark(f"{device.name}: {len(plan.differences)} written and read back. The output is off.")
    if device.banks.available and not dry_run:
        if save:
            device.banks.save()
            remark(f"{device.name}: its settings are stored.")
        elif plan.changes:
            remark(f"{device.name} forgets this at power-off. --save stores it in the device.")


@click.command("restore")
@click.argument("path", type=click.Path(path_type=Path), metavar="FILE")
@click.argument("target", required=False)
@plant_option
@from_option
@click.option("--dry-run", is_flag=True, help="Show the plan, and write nothing.")
@click.option(
    "--backup",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Where the present settings go. A FILE that exists is never replaced.  [default: beside FILE]",
)
@click.option("--auto-on", is_flag=True, help="Enable Auto ON where the snapshot has it.")
@click.option("--save", is_flag=True, help="Have a VE3PUID store its settings for the next power-on.")
@yes_option
@json_option
@trace_option
@click.pass_context
@orderly_stop()
def command(
    ctx: click.Context,
    /,
    path: Path,
    target: str | None,
    plant_path: Path,
    source: str | None,
    dry_run: bool,
    backup: Path | None,
    auto_on: bool,
    save: bool,
    yes: bool,
    as_json: bool,
    trace: bool,
) -> None:
    """Write a snapshot back to its devices, or to a TARGET of the same model.

    This shows its plan, asks, saves the present settings, writes what differs and reads it all back.
    The output must be off, and is never switched on.

    \b
    Example:
      fieldbus restore backup.toml --dry-run
      fieldbus restore backup.toml spare --from psu1 --yes
    """
    pairs = paired(read_snapshot(path), path, target, source)
    check_output(backup, path, plant_path)
    with open_targets(list(pairs), plant_path, trace) as devices:
        with showing_progress() as progress:
            plans = [
                Restore(
                    saved,
                    devices[name],
                    auto_on=auto_on,
                    progress=part_of(progress, number, len(pairs)),
                    beside=backup or path,
                )
                for number, (name, saved) in enumerate(pairs.items())
            ]
        _show(plans, as_json)
        storing = [plan.device for plan in plans if save and plan.device.banks.available]
        for device in storing:  # with SAVE OUT-STATE, it would store that its output is on
            require_off(device, "storing the settings")
        has_work = any(plan.has_work for plan in plans)
        if not dry_run and (storing or has_work):
            confirm("Write these settings?", yes)
        if not dry_run and has_work:
            _write(plans, path, backup)
        for plan in plans:
            _conclude(plan, save, dry_run)
    if as_json:
        changes = differences_as_json(
            [change for plan in plans for change in plan.differences], ("from", "to")
        )
        left = {plan.device.name: [*plan.held_back, *plan.unreachable] for plan in plans}
        adjusted = {plan.device.name: plan.adjusted for plan in plans}
        print_json({"dry_run": dry_run, "changes": changes, "not_restored": left, "adjusted": adjusted})
    if any(plan.unreachable for plan in plans):
        ctx.exit(1)

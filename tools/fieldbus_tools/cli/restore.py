"""``fieldbus restore``."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from fieldbus_tools.cli._commissioning import ProgressDisplay, confirm
from fieldbus_tools.cli._options import PATH, json_option, path_option, plant_option, trace_option, yes_option
from fieldbus_tools.cli._output import print_json, remark
from fieldbus_tools.cli.diff import differences_as_json, from_option, print_differences
from fieldbus_tools.commissioning import Restoration, RestorePlan, restore
from fieldbus_tools.commissioning.snapshots.model import listed
from fieldbus_tools.report.words import counted
from fieldbus_tools.stopping import orderly_stop


def _remarks_on(plan: RestorePlan) -> Iterator[str]:
    name, saved, present = plan.device.name, plan.saved.serial_number, plan.present.serial_number
    if saved and present and saved != present:
        yield f"{name} has serial number {present}, and the snapshot is of {saved}."
    yield from (f"{name}: {line}." for line in plan.adjusted)
    if plan.pending:
        yield f"{name}: these settings will be read first, and written if they differ: {listed(plan.pending)}."


def _conclude(plan: RestorePlan, save: bool, dry_run: bool) -> None:
    device = plan.device
    for reason in plan.held_back:
        remark(f"{device.name}: not restored: {reason}.")
    if plan.unreachable:
        remark(
            f"{device.name}: not restored, since {device.link.title} cannot reach it: {listed(plan.unreachable)}."
        )
    for refusal in plan.refused:
        remark(f"{device.name}: not restored, since the node refuses it: {refusal}.")
    if not (plan.has_work or plan.refused):
        remark(f"{device.name}: nothing to write.")
    elif not dry_run:
        state = "" if device.model.objects.needs_consent else " The output is off."
        remark(f"{device.name}: {counted(len(plan.differences), 'setting')} written and read back.{state}")
    if plan.needs_storing and not dry_run:
        if save:
            remark(f"{device.name}: its settings are stored.")
        elif plan.changes:
            remark(
                f"{device.name} loses these settings at power-off. Add --save to store them in the device."
            )


@click.command("restore")
@click.argument("path", type=PATH, metavar="FILE")
@click.argument("target", required=False)
@plant_option
@from_option
@click.option("--dry-run", is_flag=True, help="Show the differences, and write nothing.")
@path_option(
    "--backup",
    help="Save the present settings in this file. An existing file is never replaced.  [default: in the "
    "snapshot's folder]",
)
@click.option(
    "--auto-on", is_flag=True, help="Also restore Auto ON, which switches the output on at power-on."
)
@click.option("--save", is_flag=True, help="Store the settings permanently in a VE3PUID or a CANopen node.")
@yes_option
@json_option
@trace_option
@orderly_stop()
def command(dry_run: bool, backup: Path | None, yes: bool, as_json: bool, **options: Any) -> int:
    """Write the snapshot FILE back to its devices, or to a TARGET of the same model.

    The command shows the differences and asks for your consent. Then it saves the present settings, writes
    the settings that differ, and reads them back. The output must be off, and is never switched on.

    FILE may be a DCF. Process data and commands are never written to a CANopen node of another vendor.

    \b
    Examples:
      fieldbus snapshot -o backup.toml
      fieldbus restore backup.toml --dry-run
      fieldbus restore backup.toml "sim://PSI 9080-100" --from psu1 --yes
    """
    progress = ProgressDisplay()
    remarks: list[str] | None = None

    def show(result: Restoration) -> None:
        """The plan. A second call adds only the remarks that have come up since the first."""
        nonlocal remarks
        progress.close()
        if remarks is None and not as_json:
            print_differences(result.differences, ("now", "restored"))
        shown, remarks = remarks or [], [line for plan in result.plans for line in _remarks_on(plan)]
        for line in remarks:
            if line not in shown:
                remark(line)

    def ask(result: Restoration) -> bool:
        show(result)
        confirm("Write these settings?", yes)
        return True

    def name_backup(path: Path) -> None:
        if backup and path != backup:
            remark(f"{backup} exists, and stays as it is. A backup never replaces a file.")
        remark(f"Saved the present settings as {path}.")

    with progress:
        result = restore(
            dry_run=dry_run, backup=backup, confirm=ask, on_backup=name_backup, progress=progress, **options
        )
    show(result)
    for plan in result.plans:
        _conclude(plan, options["save"], dry_run)
    if as_json:
        changes = differences_as_json(result.differences, ("from", "to"))
        left = {
            plan.device.name: [*plan.held_back, *plan.unreachable, *plan.refused] for plan in result.plans
        }
        adjusted = {plan.device.name: plan.adjusted for plan in result.plans}
        print_json({"dry_run": dry_run, "changes": changes, "not_restored": left, "adjusted": adjusted})
    return 0 if result.is_complete else 1

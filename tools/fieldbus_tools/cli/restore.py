"""``fieldbus restore``."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

import click

from fieldbus_tools.cli._commissioning import confirm, showing_progress
from fieldbus_tools.cli._options import json_option, plant_option, trace_option, yes_option
from fieldbus_tools.cli._output import counted, print_json, remark
from fieldbus_tools.cli._targets import tracer
from fieldbus_tools.cli.diff import differences_as_json, from_option, print_differences
from fieldbus_tools.commissioning import Restoration, RestorePlan, restore
from fieldbus_tools.commissioning.snapshots.model import listed
from fieldbus_tools.stopping import orderly_stop


class _Dialogue(contextlib.ExitStack):
    """What a restore shows and asks on its way. The progress bar makes room for the question."""

    def __init__(self, as_json: bool, yes: bool, backup: Path | None):
        super().__init__()
        self._as_json, self._yes, self._backup = as_json, yes, backup
        self._progress = self.enter_context(showing_progress())
        self._has_shown_plan = False
        self._remarks: set[str] = set()

    def progress(self, text: str, share: float | None) -> None:
        self._progress(text, share)

    def show(self, result: Restoration) -> None:
        """The plan. A second call adds only the remarks that have come up since the first."""
        self.close()
        if not (self._as_json or self._has_shown_plan):
            print_differences(result.differences, ("now", "restored"))
        self._has_shown_plan = True
        for line in (line for plan in result.plans for line in _remarks_on(plan)):
            if line not in self._remarks:
                self._remarks.add(line)
                remark(line)

    def confirm(self, result: Restoration) -> bool:
        self.show(result)
        confirm("Write these settings?", self._yes)
        self._progress = self.enter_context(showing_progress())
        return True

    def name_backup(self, path: Path) -> None:
        if self._backup and path != self._backup:
            remark(f"{self._backup} exists, and stays as it is. A backup never replaces a file.")
        remark(f"Saved the present settings as {path}.")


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
@click.argument("path", type=click.Path(path_type=Path), metavar="FILE")
@click.argument("target", required=False)
@plant_option
@from_option
@click.option("--dry-run", is_flag=True, help="Show the differences, and write nothing.")
@click.option(
    "--backup",
    type=click.Path(path_type=Path),
    metavar="FILE",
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
    with _Dialogue(as_json, yes, backup) as dialogue:
        result = restore(
            path,
            target,
            plant=plant_path,
            source=source,
            dry_run=dry_run,
            backup=backup,
            auto_on=auto_on,
            save=save,
            confirm=dialogue.confirm,
            on_backup=dialogue.name_backup,
            trace=tracer(trace),
            progress=dialogue.progress,
        )
        dialogue.show(result)
    for plan in result.plans:
        _conclude(plan, save, dry_run)
    if as_json:
        changes = differences_as_json(result.differences, ("from", "to"))
        left = {
            plan.device.name: [*plan.held_back, *plan.unreachable, *plan.refused] for plan in result.plans
        }
        adjusted = {plan.device.name: plan.adjusted for plan in result.plans}
        print_json({"dry_run": dry_run, "changes": changes, "not_restored": left, "adjusted": adjusted})
    if not result.is_complete:
        ctx.exit(1)

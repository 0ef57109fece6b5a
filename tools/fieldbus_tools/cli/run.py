"""``fieldbus run``."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import click

from fieldbus_tools.cli._commissioning import confirm, showing_progress, stop_if_unattended
from fieldbus_tools.cli._options import json_option, plant_option, trace_option, yes_option
from fieldbus_tools.cli._output import counted, print_json, print_table, remark, wait_until_printed
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.cli._targets import tracer
from fieldbus_tools.commissioning.profile.running import DeviceRun, RunResult, run
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.values import parse_duration

_LATE = 0.25


def _span(part: DeviceRun, name: str, plays: bool) -> str:
    field, values = part.fields[name], part.values[name]
    if name == "output" and part.on_at is not None:
        verb = "SWITCHES ON" if plays else "once started, on"
        return f"{verb} at {part.on_at:g} s, and ends {field.show(values[-1])}"
    if field.unit and values:
        return " to ".join(dict.fromkeys(field.show(bound(values)) for bound in (min, max)))
    return ", ".join(dict.fromkeys(map(field.show, values))) or "no value"


def _as_json(part: DeviceRun) -> dict[str, object]:
    """For each column, the least and the greatest value, or else the values that occur."""
    return {
        name: {"min": min(values), "max": max(values)}
        if values and part.fields[name].unit
        else {"values": list(dict.fromkeys(values))}
        for name, values in part.values.items()
    }


def _print_plan(plan: RunResult, path: Path, plays: bool, as_json: bool) -> None:
    parts = plan.devices.items()
    if as_json:
        devices = {name: _as_json(part) for name, part in parts}
        print_json({"rows": plan.rows, "duration": plan.duration, "devices": devices})
    else:
        click.echo(f"{counted(plan.rows, 'row')}, {plan.duration:g} s")
        print_table((name, each, _span(part, each, plays)) for name, part in parts for each in part.values)
    for name, part in parts:
        if part.inherited:
            remark(f"{name} comes on with what it holds now: {part.inherited}.")
        if part.was_on:
            remark(f"{name}'s output IS ON, so each value acts at once.")
        if part.program:
            remark(f"{name}: {part.program}.{' Then it SWITCHES ON.' * plays}")
        if part.unplayed_line:
            remark(
                f"warning: {path}:{part.unplayed_line}: this step takes no time, since the output goes off "
                "there. Add a row with the time of its end."
            )


def _print_result(result: RunResult, plays: bool) -> None:
    if not plays:
        remark("The profile is loaded, and not started. Start it at the panel, or give --start.")
    for name, part in result.devices.items():
        if part.skipped or part.late > _LATE:
            remark(
                f"warning: {name}'s link did not keep up: rows were up to {part.late:.2f} s "
                f"late, and {part.skipped} gave way to later ones."
            )
        remark(f"{name}: done. Its output is {'STILL ON' if part.is_on else 'off'}.")
    if any(part.is_on is not False and part.on_at is not None for part in result.devices.values()):
        wait_until_printed()  # if that fails, the output goes off


@click.command("run")
@click.argument("path", type=click.Path(path_type=Path), metavar="PROFILE.csv")
@click.argument("target", required=False)
@plant_option
@click.option("--dry-run", is_flag=True, help="Check the whole file, and write nothing.")
@click.option("--ramp", is_flag=True, help="Ramp to every row whose 'ramp' cell does not say otherwise.")
@click.option(
    "--interval", default="100ms", show_default=True, metavar="TIME", help="Between a ramp's writes."
)
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="Settles numbers such as 1.500.")
@click.option("--on-device", is_flag=True, help="Load it into the function manager or the sequencer.")
@click.option("--start", is_flag=True, help="With --on-device: also SWITCH ON, and watch it to its end.")
@click.option("--first-bank", type=click.IntRange(0), default=1, help="The first bank that a sequence takes.")
@yes_option
@json_option
@trace_option
@orderly_stop()
def command(
    path: Path,
    target: str | None,
    plant_path: Path,
    dry_run: bool,
    interval: str,
    on_device: bool,
    start: bool,
    yes: bool,
    as_json: bool,
    trace: bool,
    **options: Any,
) -> None:
    """Play a profile of steps and ramps. The whole file is checked first.

    Its columns are time, in seconds from the start, and the values to set: voltage_set for a TARGET,
    or psu1.voltage_set with none. A row with yes in a 'ramp' column is reached by a ramp.
    Ctrl-C, an alarm, a restart, or a lost link or remote control ends the run and switches off.

    \b
    Example:
      fieldbus run examples/profile.csv "sim://PSI 9080-100" --yes
    """
    plays, progress_bar = start or not on_device, contextlib.ExitStack()

    def ask(plan: RunResult) -> bool:
        _print_plan(plan, path, plays, as_json)
        stop_if_unattended()
        confirm("Play this profile?" if plays else "Load this profile?", yes)
        note_switching_on(start or (plays and any(part.on_at is not None for part in plan.devices.values())))
        for name in plan.devices if on_device else ():
            remark(f"Saving {name}'s settings, and loading it.")
        return True

    def show(result: RunResult) -> None:
        progress_bar.close()
        _print_result(result, plays)

    with progress_bar:
        result = run(
            path,
            target,
            plant=plant_path,
            dry_run=dry_run,
            interval=parse_duration(interval),
            on_device=on_device,
            start=start,
            confirm=ask,
            on_result=show,
            progress=progress_bar.enter_context(showing_progress(needs_terminal=plays)),
            trace=tracer(trace),
            **options,
        )
    if dry_run:
        _print_plan(result, path, plays, as_json)

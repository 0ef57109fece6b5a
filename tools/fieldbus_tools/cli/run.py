"""``fieldbus run``."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import click

from fieldbus_tools.cli._commissioning import ProgressDisplay, confirm, stop_if_unattended
from fieldbus_tools.cli._options import (
    PATH,
    excel_option,
    json_option,
    path_option,
    plant_option,
    repeated_option,
    report_options,
    time_option,
    trace_option,
    yes_option,
)
from fieldbus_tools.cli._output import print_json, print_table, printable, remark, wait_until_printed
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.commissioning.profile.results import DeviceRun, RunResult
from fieldbus_tools.commissioning.profile.running import run
from fieldbus_tools.report.words import clock_text, counted, four_digits
from fieldbus_tools.stopping import interrupting_once, orderly_stop

_LATE = 0.25
_MOST_STEPS = 40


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
        given = {
            "repeat": plan.repeat if plan.repeat > 1 else 0,
            "until": plan.until,
            "stop_if": plan.stop_if,
        }
        extra = {key: value for key, value in given.items() if value}
        print_json({"rows": plan.rows, "duration": plan.duration, "devices": devices, **extra})
    else:
        cycles = f", {plan.repeat} times" if plan.repeat > 1 else ""
        click.echo(f"{counted(plan.rows, 'row')}, {'at most ' * bool(plan.until)}{plan.duration:g} s{cycles}")
        print_table((name, each, _span(part, each, plays)) for name, part in parts for each in part.values)
        for title, conditions in (("Steps end on", plan.until), ("The run stops on", plan.stop_if)):
            if conditions:
                click.echo(printable(f"{title}: {'; '.join(conditions[:_MOST_STEPS])}"))
    for name, part in parts:
        if part.inherited:
            remark(f"{name} will be switched on with its present set values: {part.inherited}.")
        if part.was_on:
            remark(f"{name}'s output IS ON, so each value takes effect at once.")
        if part.program:
            remark(f"{name}: {part.program}.{' Then it SWITCHES ON.' * plays}")
        if part.unplayed_line:
            remark(
                f"warning: {path}:{part.unplayed_line}: this step takes no time, since the output goes off "
                "there. Add a row with the time of its end."
            )


def _print_steps(result: RunResult, as_json: bool) -> None:
    """The last steps, and what they lead to. With ``as_json``, stdout holds the plan alone."""
    rows: list[tuple[str, ...]] = [
        ("cycle", "step", "time", "Ah in", "Wh in", "Ah out", "Wh out", "why it ended")
    ]
    for step in result.steps[-_MOST_STEPS:]:
        figures = (four_digits(value) if value else "-" for value in vars(step.balance).values())
        rows.append((str(step.cycle), str(step.step), clock_text(step.seconds), *figures, step.ended))
    if result.steps and not as_json:
        print_table(rows)
        for cycle in result.cycles[-_MOST_STEPS:]:
            if cycle.charge_efficiency and cycle.energy_efficiency:
                shares = (
                    f"{cycle.charge_efficiency:.1%} of the Ah and {cycle.energy_efficiency:.1%} of the Wh"
                )
                click.echo(f"Cycle {cycle.cycle} gave back {shares}.")
    if late := sum(step.timed_out for step in result.steps):
        remark(f"warning: in {counted(late, 'step')}, the time was over before the condition was met.")
    for path in result.files:
        remark(f"Wrote {path}.")


def _print_result(result: RunResult, plays: bool) -> None:
    if not plays:
        remark("The profile is loaded, but not started. Start it at the front panel, or give --start.")
    for name, part in result.devices.items():
        if part.skipped or part.late > _LATE:
            remark(
                f"warning: {name}'s link did not keep up: rows were up to {part.late:.2f} s late, and "
                f"{part.skipped} were skipped."
            )
        if part.is_on is None:
            remark(
                f"{name}: done. It keeps its last values, because it has no output that the toolkit can "
                "switch off."
            )
        else:
            remark(f"{name}: done. Its output is {'STILL ON' if part.is_on else 'off'}.")
    if any(part.is_on is not False and part.on_at is not None for part in result.devices.values()):
        wait_until_printed()  # if that fails, the output goes off


@click.command("run")
@click.argument("path", type=PATH, metavar="PROFILE.csv")
@click.argument("target", required=False)
@plant_option
@click.option("--dry-run", is_flag=True, help="Check the whole file, and write nothing.")
@click.option(
    "--ramp", is_flag=True, help="Reach each row by a ramp, unless its cell in the column 'ramp' says no."
)
@time_option("--interval", default="100ms", help="The time between two writes of a ramp.")
@click.option(
    "--decimal",
    type=click.Choice(["point", "comma"]),
    help="The file's decimal separator. Needed if a number such as 1.500 is ambiguous.",
)
@click.option(
    "--on-device", is_flag=True, help="Load the profile into the device's function manager or sequencer."
)
@click.option(
    "--start",
    is_flag=True,
    help="With --on-device: also SWITCH THE OUTPUT ON, and wait until the profile ends.",
)
@click.option(
    "--first-bank",
    type=click.IntRange(0),
    metavar="N",
    default=1,
    help="With --on-device: the first bank of a VE3PUID to use.  [default: 1]",
)
@repeated_option(
    "--stop-if",
    metavar="CONDITION",
    help='Switch off and exit with status 1 if this condition is met, such as "bms.Cells.MaxTemperature>45".',
)
@click.option("--repeat", type=int, default=1, metavar="N", help="Run the profile N times.")
@path_option("--record", help="Record the values in a .csv or .parquet file.")
@time_option(
    "--record-interval",
    default="0",
    help="The shortest time between two recorded rows. 0 records every reading.",
)
@excel_option
@click.option("--overwrite", is_flag=True, help="Replace the recording if it exists.")
@path_option("--report", metavar="FILE.html", help="Write an HTML report with the curves, steps and cycles.")
@report_options
@click.option("--simulate", is_flag=True, help="Run the profile on virtual devices. No real device is used.")
@yes_option
@json_option
@trace_option
@orderly_stop()
def command(path: Path, plant: Path, simulate: bool, yes: bool, as_json: bool, **options: Any) -> None:
    """Run a profile of steps and ramps. The whole file is checked before anything is written.

    The column 'time' gives the seconds from the start. Each other column names a value to set, such as
    voltage_set. Without TARGET, put the device's name in front, as in psu1.voltage_set.

    A row with yes in the column 'ramp' is reached by a ramp. A condition in the column 'until', such as
    current<0.5A, ends its row early.

    The run stops and switches off after Ctrl-C, an alarm or a restart of a device. It also does so if the
    link or remote control is lost.

    \b
    Examples:
      fieldbus run examples/profile.csv psu1 --dry-run
      fieldbus run examples/profile.csv psu1 --yes
    """
    start, on_device = options["start"], options["on_device"]
    plays = start or not on_device
    unprinted: list[RunResult] = []

    def ask(plan: RunResult) -> bool:
        unprinted.append(plan)
        _print_plan(plan, path, plays, as_json)
        stop_if_unattended()
        confirm("Run this profile?" if plays else "Load this profile?", yes)
        note_switching_on(start or (plays and any(part.on_at is not None for part in plan.devices.values())))
        for name in plan.devices if on_device else ():
            remark(f"Saving {name}'s settings, and loading it.")
        return True

    def show(result: RunResult) -> None:
        progress.close()
        _print_steps(unprinted.pop(), as_json)
        _print_result(result, plays)

    def show_cut_short() -> None:
        with contextlib.suppress(OSError):  # the error that has ended the run matters more
            for plan in unprinted:
                _print_steps(plan, as_json)

    with contextlib.ExitStack() as stack:
        stack.enter_context(interrupting_once())
        stack.callback(show_cut_short)
        if simulate:
            from fieldbus_tools.simulating import simulated_plant

            for path_to_write in (options["record"], options["report"]):
                check_output(path_to_write, plant)
            plant = stack.enter_context(simulated_plant(plant, options["target"]))
            remark("All devices are simulated.")
        progress = stack.enter_context(ProgressDisplay(needs_terminal=plays))
        result = run(path, plant=plant, confirm=ask, on_result=show, progress=progress, **options)
    if options["dry_run"]:
        _print_plan(result, path, plays, as_json)

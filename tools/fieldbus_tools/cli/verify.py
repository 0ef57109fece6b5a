"""``fieldbus verify``."""

from __future__ import annotations

from typing import Any

import click

from fieldbus_tools.cli._commissioning import ProgressDisplay, confirm
from fieldbus_tools.cli._options import (
    integer_option,
    json_option,
    path_option,
    plant_option,
    quantity_option,
    report_options,
    time_option,
    trace_option,
    yes_option,
)
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.commissioning.verification.checks import verify
from fieldbus_tools.commissioning.verification.energize import Energize
from fieldbus_tools.commissioning.verification.results import DeviceVerdict, Verdict
from fieldbus_tools.stopping import interrupting_once, orderly_stop


def _as_json(device: DeviceVerdict) -> dict[str, object]:
    return {
        "name": device.name,
        "status": device.status,
        "model": device.facts.get("Model"),
        "serial_number": device.facts.get("Serial number"),
        "simulated": device.is_simulated,
        "checks": device.checks,
        "steps": device.steps,
    }


def _print(verdict: Verdict, as_json: bool) -> None:
    if as_json:
        devices = list(map(_as_json, verdict.devices))
        print_json({"passed": verdict.passed, "started": verdict.started.isoformat(), "devices": devices})
        return
    rows = []
    for device in verdict.devices:
        for check in device.checks:
            rows.append((device.name, check.name, check.status.upper(), check.text))
            rows += [("", "", "", f"  {line}") for line in check.details]
    print_table(rows)
    if verdict.simulated:
        remark(f"Simulated: {', '.join(verdict.simulated)}")
    click.echo(verdict.summary)


@click.command("verify", context_settings={"show_default": True})
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@plant_option
@path_option("-o", "--output", "--report", "report", help="Write a printable HTML report.")
@path_option("--junit", help="Write the results as JUnit XML.")
@report_options
@integer_option("--requests", 1, 10_000, default=50, help="How many requests are sent to test each link.")
@click.option(
    "--allow-loss",
    type=click.FloatRange(0, 100),
    metavar="PERCENT",
    default=0,
    help="How many of these requests may be lost, in percent.",
)
@click.option(
    "--keep-alarms", is_flag=True, help="Do not read the alarms. Some series delete them when they are read."
)
@click.option(
    "--energize", is_flag=True, help="SWITCH EACH OUTPUT ON, and raise it in steps to the --max limits."
)
@quantity_option("--max-voltage", "V", help="With --energize: the highest voltage.")
@quantity_option("--max-current", "A", help="With --energize: the highest current.")
@quantity_option(
    "--max-power", "W", help="With --energize: the highest power, if it is below voltage times current."
)
@click.option(
    "--tolerance",
    type=click.FloatRange(0, 25),
    metavar="PERCENT",
    default=0.5,
    help="The allowed deviation of an actual value, in percent of the rating.",
)
@integer_option("--steps", 1, 1000, default=4, help="With --energize: the number of steps.")
@time_option("--dwell", default="1s", help="With --energize: how long each step lasts.")
@yes_option
@json_option
@trace_option
@orderly_stop()
def command(energize: bool, yes: bool, as_json: bool, **options: Any) -> int:
    """Test each TARGET, or the whole plant: identity, link quality, alarms and Auto ON.

    A CANopen node is also compared with its EDS. Without --energize, nothing is written to a device.

    The exit status is 0 if all checks passed, 1 if a check failed, and 3 if a device did not answer.

    \b
    Examples:
      fieldbus verify -o report.html --junit report.xml
      fieldbus verify psu1 --energize --max-voltage 24V --max-current 2A
    """
    voltage, current, power = (options.pop(f"max_{name}") for name in ("voltage", "current", "power"))
    steps = {name: options.pop(name) for name in ("tolerance", "steps", "dwell")}
    if energize and None in (voltage, current):
        raise click.UsageError("--energize needs limits. Give --max-voltage and --max-current.")
    if not energize and (voltage, current, power) != (None, None, None):
        raise click.UsageError(
            "--max-voltage, --max-current and --max-power need --energize. Add it, or remove them."
        )
    limits = Energize(voltage, current, power, **steps) if energize else None

    def ask(names: list[str]) -> bool:
        remark(f"This switches on, one at a time: {', '.join(names)}.")
        remark(f"Each output goes {limits}.")
        confirm("Is it safe to switch on?", yes)
        note_switching_on()
        return True

    def show(verdict: Verdict) -> None:
        progress.close()
        _print(verdict, as_json)
        for path in verdict.reports:
            remark(f"Wrote {path}.")

    with interrupting_once(), ProgressDisplay(needs_terminal=energize) as progress:
        verdict = verify(energize=limits, confirm=ask, on_result=show, progress=progress, **options)
    if verdict.passed:
        return 0
    return 3 if any(device.link_failed for device in verdict.devices) else 1

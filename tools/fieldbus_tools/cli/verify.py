"""``fieldbus verify``."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path

import click

from fieldbus.objects.field import RATING_UNITS, Field
from fieldbus_tools.cli._commissioning import confirm, showing_progress
from fieldbus_tools.cli._options import json_option, plant_option, trace_option, yes_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.cli._targets import tracer
from fieldbus_tools.commissioning.verification.checks import verify
from fieldbus_tools.commissioning.verification.energize import Energize
from fieldbus_tools.commissioning.verification.results import DeviceVerdict, Verdict
from fieldbus_tools.stopping import interrupting_once, orderly_stop
from fieldbus_tools.values import parse_duration, parse_value

_FILE = click.Path(path_type=Path)


def _maxima(energize: bool, texts: dict[str, str | None]) -> dict[str, float]:
    maxima = {
        name: float(parse_value(Field(f"--max-{name}", "float", unit=RATING_UNITS[name]), text))
        for name, text in texts.items()
        if text is not None
    }
    if energize and not {"voltage", "current"} <= maxima.keys():
        raise click.UsageError("--energize needs limits. Give --max-voltage and --max-current.")
    if maxima and not energize:
        raise click.UsageError(
            "--max-voltage, --max-current and --max-power need --energize. Add it, or remove them."
        )
    return maxima


def _as_json(device: DeviceVerdict) -> dict[str, object]:
    return {
        "name": device.name,
        "status": device.status,
        "model": device.facts.get("Model"),
        "serial_number": device.facts.get("Serial number"),
        "simulated": device.is_simulated,
        "checks": list(map(dataclasses.asdict, device.checks)),
        "steps": list(map(dataclasses.asdict, device.steps)),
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
@click.option(
    "-o", "--output", "--report", "report", type=_FILE, metavar="FILE", help="Write a printable HTML report."
)
@click.option("--junit", type=_FILE, metavar="FILE", help="Write the results as JUnit XML.")
@click.option("--project", default="", help="The project's name, for the report.")
@click.option("--customer", default="", help="The customer's name, for the report.")
@click.option("--tester", default="", help="The tester's name, for the report.")
@click.option(
    "--requests",
    type=click.IntRange(1, 10_000),
    default=50,
    help="How many requests are sent to test each link.",
)
@click.option(
    "--allow-loss",
    type=click.FloatRange(0, 100),
    default=0,
    help="How many of these requests may be lost, in percent.",
)
@click.option(
    "--keep-alarms", is_flag=True, help="Do not read the alarms. Some series delete them when they are read."
)
@click.option(
    "--energize", is_flag=True, help="SWITCH EACH OUTPUT ON, and raise it in steps to the --max limits."
)
@click.option("--max-voltage", "voltage", metavar="V", help="With --energize: the highest voltage.")
@click.option("--max-current", "current", metavar="A", help="With --energize: the highest current.")
@click.option(
    "--max-power",
    "power",
    metavar="W",
    help="With --energize: the highest power, if it is below voltage times current.",
)
@click.option(
    "--tolerance",
    type=click.FloatRange(0, 25),
    default=0.5,
    help="The allowed deviation of an actual value, in percent of the rating.",
)
@click.option(
    "--steps", type=click.IntRange(1, 1000), default=4, help="With --energize: the number of steps."
)
@click.option("--dwell", default="1s", metavar="TIME", help="With --energize: how long each step lasts.")
@yes_option
@json_option
@trace_option
@click.pass_context
@orderly_stop()
def command(
    ctx: click.Context,
    /,
    targets: tuple[str, ...],
    plant_path: Path,
    report: Path | None,
    junit: Path | None,
    project: str,
    customer: str,
    tester: str,
    requests: int,
    allow_loss: float,
    keep_alarms: bool,
    energize: bool,
    tolerance: float,
    steps: int,
    dwell: str,
    yes: bool,
    as_json: bool,
    trace: bool,
    **maxima: str | None,
) -> None:
    """Test each TARGET, or the whole plant: identity, link quality, alarms and Auto ON.

    A CANopen node is also compared with its EDS. Without --energize, nothing is written to a device.

    The exit status is 0 if all checks passed, 1 if a check failed, and 3 if a device did not answer.

    \b
    Examples:
      fieldbus verify -o report.html --junit report.xml
      fieldbus verify psu1 --energize --max-voltage 24V --max-current 2A
    """
    power = None
    if stated := _maxima(energize, maxima):
        power = Energize(
            stated["voltage"], stated["current"], stated.get("power"), tolerance, steps, parse_duration(dwell)
        )
    progress_bar = contextlib.ExitStack()

    def ask(names: list[str]) -> bool:
        remark(f"This switches on, one at a time: {', '.join(names)}.")
        remark(f"It goes {power}.")
        confirm("Is it safe to switch on?", yes)
        note_switching_on()
        return True

    def show(verdict: Verdict) -> None:
        progress_bar.close()
        _print(verdict, as_json)
        for path in verdict.reports:
            remark(f"Wrote {path}.")

    with interrupting_once(), progress_bar:
        verdict = verify(
            targets,
            plant=plant_path,
            report=report,
            junit=junit,
            project=project,
            customer=customer,
            tester=tester,
            energize=power,
            requests=requests,
            allow_loss=allow_loss,
            keep_alarms=keep_alarms,
            confirm=ask,
            on_result=show,
            progress=progress_bar.enter_context(showing_progress(needs_terminal=bool(power))),
            trace=tracer(trace),
        )
    if not verdict.passed:
        ctx.exit(3 if any(device.link_failed for device in verdict.devices) else 1)

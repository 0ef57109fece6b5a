"""``fieldbus check``."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import click

from fieldbus_tools.checking import check
from fieldbus_tools.cli._options import json_option, plant_option
from fieldbus_tools.cli._output import print_json, printable, remark


@click.command("check")
@click.argument("paths", nargs=-1, metavar="[FILE]...", type=click.Path(path_type=Path))
@plant_option
@json_option
@click.pass_context
def command(ctx: click.Context, paths: tuple[Path, ...], plant_path: Path, as_json: bool) -> None:
    """Check plant files, object lists, and GSD, EDS, DCF, XDD and DBC files.

    Without FILE, the plant file is checked. The exit status is 1 if an error is found.

    \b
    Example:
      fieldbus check examples/plant.toml
    """
    findings = check(*paths or [plant_path])
    errors, warnings = (
        sum(finding.severity == kind for finding in findings) for kind in ("error", "warning")
    )
    if as_json:
        print_json({"findings": [dataclasses.asdict(finding) for finding in findings]})
    else:
        for finding in findings:
            click.echo(printable(finding))
        remark(f"Errors: {errors}. Warnings: {warnings}.")
    ctx.exit(1 if errors else 0)

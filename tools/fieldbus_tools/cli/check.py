"""``fieldbus check``."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import click

from fieldbus_tools.checking import check
from fieldbus_tools.cli._options import PATH, json_option, plant_option
from fieldbus_tools.cli._output import print_json, printable, remark


@click.command("check")
@click.argument("paths", nargs=-1, metavar="[FILE]...", type=PATH)
@plant_option
@json_option
def command(paths: tuple[Path, ...], plant: Path, as_json: bool) -> int:
    """Check plant files, object lists, and GSD, EDS, DCF, XDD and DBC files.

    Without FILE, the plant file is checked. The exit status is 1 if an error is found.

    \b
    Example:
      fieldbus check examples/plant.toml
    """
    findings = check(*paths or [plant])
    counts = Counter(finding.severity for finding in findings)
    if as_json:
        print_json({"findings": findings})
    else:
        for finding in findings:
            click.echo(printable(finding))
        remark(f"Errors: {counts['error']}. Warnings: {counts['warning']}.")
    return 1 if counts["error"] else 0

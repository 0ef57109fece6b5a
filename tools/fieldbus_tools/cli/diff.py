"""``fieldbus diff``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import click

from fieldbus.objects.field import Value
from fieldbus.tomlfile import to_toml
from fieldbus_tools.cli._commissioning import ProgressDisplay
from fieldbus_tools.cli._options import PATH, json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.cli.snapshot import all_option
from fieldbus_tools.commissioning import Difference, diff
from fieldbus_tools.commissioning.snapshots.calls import is_snapshot_file
from fieldbus_tools.stopping import orderly_stop

from_option = click.option(
    "--from", "source", metavar="NAME", help="The device's name in FILE, if it differs from TARGET."
)


def print_differences(differences: Iterable[Difference], sides: Sequence[str]) -> None:
    def shown(value: Value | None, unit: str) -> str:
        return "-" if value is None else f"{to_toml(value)} {unit}".rstrip()

    rows = [(d.device, d.place, shown(d.first, d.unit), shown(d.second, d.unit)) for d in differences]
    if rows:
        print_table(rows, ("device", "setting", *sides))


def differences_as_json(differences: Iterable[Difference], sides: Sequence[str]) -> list[dict[str, object]]:
    return [
        {"device": d.device, "section": d.section, "name": d.name, sides[0]: d.first, sides[1]: d.second}
        for d in differences
    ]


@click.command("diff")
@click.argument("path", type=PATH, metavar="FILE")
@click.argument("other", required=False, metavar="[FILE|TARGET]")
@plant_option
@from_option
@all_option
@json_option
@trace_option
@orderly_stop()
def command(path: Path, other: str | None, as_json: bool, **options: Any) -> int:
    """Compare the snapshot FILE with a second snapshot, or with the present settings of TARGET.

    Without a second argument, FILE is compared with the devices of the plant. FILE may be a DCF. The exit
    status is 0 if all settings are equal, and 1 if any differ.

    \b
    Examples:
      fieldbus snapshot -o monday.toml
      fieldbus diff monday.toml psu1
    """
    with ProgressDisplay() as progress:
        result = diff(path, other, progress=progress, **options)
    differences, remarks = result.differences, result.remarks
    sides = path.name, Path(other).name if other and is_snapshot_file(other) else "live"
    if as_json:
        print_json({"differences": differences_as_json(differences, ("first", "second")), "remarks": remarks})
    else:
        print_differences(differences, sides)
    for line in remarks:
        remark(line)
    if not differences:
        remark("No setting differs.")
    return 1 if differences else 0

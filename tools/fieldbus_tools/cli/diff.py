"""``fieldbus diff``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import click

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.field import Value
from fieldbus.tomlfile import to_toml
from fieldbus_tools.cli._commissioning import open_targets, showing_progress
from fieldbus_tools.cli._options import json_option, plant_option, trace_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.cli._targets import is_url
from fieldbus_tools.cli.snapshot import all_option
from fieldbus_tools.commissioning.progress import part_of
from fieldbus_tools.commissioning.snapshot import DeviceSnapshot, compare, compare_live, read_snapshot
from fieldbus_tools.commissioning.snapshot.compare import Difference
from fieldbus_tools.stopping import orderly_stop

from_option = click.option(
    "--from", "source", metavar="NAME", help="The file's device to use for TARGET, if their names differ."
)


def paired(
    saved: Mapping[str, DeviceSnapshot], path: Path, target: str | None, source: str | None
) -> dict[str, DeviceSnapshot]:
    """For each live device, by name or URL, its part of the file."""
    if source is not None and source not in saved:
        raise InputError(f"there is no device {source!r}.{did_you_mean(source, saved)}", path)
    if target is None:
        chosen = {name: device for name, device in saved.items() if source in (None, name)}
        if urls := list(filter(is_url, chosen)):
            raise InputError(f"this was taken from {urls[0]}, not from a plant. Give the TARGET too.", path)
        return chosen
    name = source or (next(iter(saved)) if len(saved) == 1 else target)
    if name not in saved:
        raise InputError(f"choose the device for {target} with --from. It has: {', '.join(saved)}.", path)
    return {target: saved[name]}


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


def _is_file(word: str) -> bool:
    return not is_url(word) and (word.lower().endswith(".toml") or Path(word[:4000]).is_file())


@click.command("diff")
@click.argument("path", type=click.Path(path_type=Path), metavar="FILE")
@click.argument("other", required=False, metavar="[FILE|TARGET]")
@plant_option
@from_option
@all_option
@json_option
@trace_option
@click.pass_context
@orderly_stop()
def command(
    ctx: click.Context,
    /,
    path: Path,
    other: str | None,
    plant_path: Path,
    source: str | None,
    everything: bool,
    as_json: bool,
    trace: bool,
) -> None:
    """Compare a snapshot with another, with a live TARGET, or else with the live plant.

    Exit status: 0 the same, 1 different.

    \b
    Example:
      fieldbus diff monday.toml friday.toml
      fieldbus diff backup.toml psu1
    """
    saved = read_snapshot(path)
    if other is not None and _is_file(other):
        sides = path.name, Path(other).name
        results = [compare(paired(saved, path, source, source) if source else saved, read_snapshot(other))]
    else:
        sides, pairs = (path.name, "live"), paired(saved, path, other, source)
        with open_targets(list(pairs), plant_path, trace) as devices, showing_progress() as progress:
            results = [
                compare_live(
                    snapshot,
                    devices[name],
                    everything=everything,
                    progress=part_of(progress, number, len(pairs)),
                    beside=path,
                )
                for number, (name, snapshot) in enumerate(pairs.items())
            ]
    differences = [difference for result in results for difference in result.differences]
    remarks = [line for result in results for line in result.remarks]
    if as_json:
        print_json({"differences": differences_as_json(differences, ("first", "second")), "remarks": remarks})
    else:
        print_differences(differences, sides)
    for line in remarks:
        remark(line)
    if differences:
        ctx.exit(1)
    remark("No setting differs.")

"""``fieldbus snapshot``."""

from __future__ import annotations

from pathlib import Path

import click

from fieldbus.errors import FieldbusError, InputError
from fieldbus.files import read_bytes, write_files
from fieldbus_tools.cli._commissioning import check_output, dated_path, open_targets, showing_progress
from fieldbus_tools.cli._options import plant_option, trace_option
from fieldbus_tools.cli._output import remark
from fieldbus_tools.commissioning.progress import part_of
from fieldbus_tools.commissioning.snapshot import take, write_snapshot
from fieldbus_tools.stopping import orderly_stop

all_option = click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Also every bank, sequence step and profile. This takes control, and needs the output off.",
)


@click.command("snapshot")
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@click.option("-o", "--output", type=click.Path(path_type=Path), required=True, metavar="FILE", help="TOML.")
@plant_option
@all_option
@trace_option
@orderly_stop()
def command(targets: tuple[str, ...], output: Path, plant_path: Path, everything: bool, trace: bool) -> None:
    """Save the settings of each TARGET, or of the whole plant. Without --all, this only reads.

    A FILE that exists is kept under a dated name.

    \b
    Example:
      fieldbus snapshot -p plant.toml -o backup.toml
      fieldbus snapshot "sim://VE3PUID 30.125" --all -o kniel.toml
    """
    check_output(output, plant_path)
    snapshots = []
    with open_targets(targets, plant_path, trace) as devices, showing_progress() as progress:
        for number, name in enumerate(devices.names):
            if not targets and (entry := devices.entry(name)) and entry.eds:
                remark(f"{name} is another vendor's node, and is left out.")
                continue
            try:
                part = part_of(progress, number, len(devices.names))
                snapshots.append(take(devices[name], everything=everything, progress=part, beside=output))
            except FieldbusError as error:
                if len(devices.names) > 1:
                    error.add_note(f"No file was written. To leave {name} out, name the other devices.")
                raise
    if not snapshots:
        raise InputError("there is no device whose settings could be saved.", plant_path)
    if output.is_file() and (old := read_bytes(output)):
        write_files({(kept := dated_path(output, "replaced")): old})
        remark(f"{output} existed, and is kept as {kept.name}.")
    write_snapshot(output, snapshots)
    for snapshot in snapshots:
        count = sum(map(len, snapshot.sections.values()))
        remark("; ".join([f"{snapshot.name}: {count} settings", *snapshot.remarks]) + ".")
    remark(f"Wrote {output}.")

"""``fieldbus snapshot``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from fieldbus_tools.cli._commissioning import ProgressDisplay
from fieldbus_tools.cli._options import path_option, plant_option, trace_option
from fieldbus_tools.cli._output import remark
from fieldbus_tools.commissioning import snapshot
from fieldbus_tools.commissioning.snapshots.model import OBSERVED
from fieldbus_tools.stopping import orderly_stop

all_option = click.option(
    "--all",
    "everything",
    is_flag=True,
    help="Include every bank, sequence step and user profile. This takes remote control, and the output "
    "must be off.",
)


@click.command("snapshot")
@click.argument("targets", nargs=-1, metavar="[TARGET]...")
@path_option("-o", "--output", required=True, help="The file to write: .toml, or .dcf for one CANopen node.")
@plant_option
@all_option
@trace_option
@orderly_stop()
def command(output: Path, **options: Any) -> None:
    """Save the settings of each TARGET, or of the whole plant, in a file.

    Without --all, this command only reads. If FILE exists, the old file is kept, with the date in its name.

    \b
    Examples:
      fieldbus snapshot -o backup.toml
      fieldbus snapshot "sim://VE3PUID 30.125" --all -o kniel.toml
    """
    with ProgressDisplay() as progress:
        result = snapshot(output=output, progress=progress, **options)
    for name in result.left_out:
        remark(f"{name} is another vendor's device, and is left out.")
    if result.replaced:
        remark(f"{output} existed, and is kept as {result.replaced.name}.")
    for device in result.devices.values():
        count = sum(len(values) for section, values in device.sections.items() if section != OBSERVED)
        others = f" and {len(device.sections[OBSERVED])} other values" if OBSERVED in device.sections else ""
        remark("; ".join([f"{device.name}: {count} settings{others}", *device.remarks]) + ".")
    remark(f"Wrote {output}.")

"""``fieldbus snapshot``."""

from __future__ import annotations

from pathlib import Path

import click

from fieldbus_tools.cli._commissioning import showing_progress
from fieldbus_tools.cli._options import plant_option, trace_option
from fieldbus_tools.cli._output import remark
from fieldbus_tools.cli._targets import tracer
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
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    metavar="FILE",
    help="The file to write: .toml, or .dcf for one CANopen node.",
)
@plant_option
@all_option
@trace_option
@orderly_stop()
def command(targets: tuple[str, ...], output: Path, plant_path: Path, everything: bool, trace: bool) -> None:
    """Save the settings of each TARGET, or of the whole plant, in a file.

    Without --all, this command only reads. If FILE exists, the old file is kept, with the date in its name.

    \b
    Examples:
      fieldbus snapshot -o backup.toml
      fieldbus snapshot "sim://VE3PUID 30.125" --all -o kniel.toml
    """
    with showing_progress() as progress:
        result = snapshot(
            targets, output, plant=plant_path, everything=everything, trace=tracer(trace), progress=progress
        )
    for name in result.left_out:
        remark(f"{name} is another vendor's device, and is left out.")
    if result.replaced:
        remark(f"{output} existed, and is kept as {result.replaced.name}.")
    for device in result.devices.values():
        count = sum(len(values) for section, values in device.sections.items() if section != OBSERVED)
        others = f" and {len(device.sections[OBSERVED])} other values" if OBSERVED in device.sections else ""
        remark("; ".join([f"{device.name}: {count} settings{others}", *device.remarks]) + ".")
    remark(f"Wrote {output}.")

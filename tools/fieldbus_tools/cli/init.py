"""``fieldbus init``."""

from __future__ import annotations

from pathlib import Path

import click

from fieldbus_tools.cli._options import json_option, path_option, plant_option
from fieldbus_tools.cli._output import print_json, printable, remark
from fieldbus_tools.new_plant.api import init


@click.command("init")
@plant_option
@click.option(
    "--examples", is_flag=True, help="Also write the manual's example files into the folder examples."
)
@path_option(
    "--from", "device_list", metavar="LIST", help="Make the plant file from a device list (.csv or .xlsx)."
)
@json_option
def command(plant: Path, examples: bool, device_list: Path | None, as_json: bool) -> None:
    """Write a first plant file. No file is overwritten.

    A device list has one device in each row. Its headings are the keys of a plant file, such as name,
    model, bus, rid, node and limits.voltage_set. A device without an address gets a free one.

    \b
    Examples:
      fieldbus init --examples
      fieldbus init --from examples/devices.csv -p rack.toml
    """
    result = init(plant, examples=examples, device_list=device_list)
    if as_json:
        print_json(result)
        return
    for finding in result.findings:
        remark(str(finding))
    for path in result.written:
        click.echo(printable(path))
    for path in result.kept:
        remark(f"{path} exists already, and was not changed.")
    if plant in result.written:
        remark(f"Edit {plant} to match your devices. Then test it with: fieldbus check {plant}")

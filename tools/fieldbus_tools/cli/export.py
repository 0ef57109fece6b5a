"""``fieldbus export``: the files that other tools load."""

from __future__ import annotations

from pathlib import Path

import click

from fieldbus_tools.cli._options import PATH, integer_option, is_given, json_option, path_option, plant_option
from fieldbus_tools.cli._output import print_json, print_lines


@click.command()
@click.argument("file", required=False, type=PATH)
@plant_option
@path_option("-o", "--output", "folder", default="out", metavar="DIR", help="The folder to write to.")
@integer_option("--node-id", 1, 127, help="The node ID of the device that FILE describes.")
@click.option(
    "--to",
    type=click.Choice(["eds", "xdd", "dcf", "dbc"], case_sensitive=False),
    help="Convert FILE to this format. Only dcf and dbc need a node ID.",
)
@json_option
def command(
    file: Path | None, plant: Path, folder: Path, node_id: int | None, to: str | None, as_json: bool
) -> None:
    """Write DBC, EDS, DCF, XDD and PLC files for a plant, or convert a description file.

    Each CAN bus gets a DBC, a CAPL include file and a table of its CAN IDs. Each CANopen device gets an
    EDS, a DCF and an XDD. Each PROFIBUS or analogue device gets its sheets for the PLC. The plant gets the
    bridge's Modbus register map.

    FILE is an EDS, DCF or XDD of any vendor. The command then writes the DBC of that node, or the format
    that --to names. It lists what the new format cannot hold. If one file cannot be written, none is
    written.

    \b
    Examples:
      fieldbus export -p examples/plant.toml -o out
      fieldbus export examples/io-node.eds --node-id 5 -o out
      fieldbus export examples/io-node.eds --to xdd -o out
    """
    from fieldbus_tools.exporting import convert, export

    if file and is_given("plant"):
        raise click.UsageError("Give FILE or --plant, not both.")
    if node_id is not None and (file is None or file.suffix.lower() == ".toml"):
        raise click.UsageError("--node-id needs an EDS, DCF or XDD file. A plant file has its own node IDs.")
    if to and file is None:
        raise click.UsageError("--to converts a FILE. Give an EDS, DCF or XDD.")
    conversion = convert(file, to, folder, node_id=node_id) if file and to else None
    paths = conversion.files if conversion else export(file or plant, folder, node_id=node_id)
    if as_json:
        print_json({"files": paths} | ({"not_kept": conversion.not_kept} if conversion else {}))
    else:
        print_lines(paths)

"""``fieldbus show``: what a device description or a CAN database holds."""

from __future__ import annotations

from pathlib import Path

import click

from fieldbus_tools.checking import list_file
from fieldbus_tools.cli._options import PATH, integer_option, json_option
from fieldbus_tools.cli._output import print_json, print_table, printable


@click.command("show")
@click.argument("path", metavar="FILE", type=PATH)
@integer_option("--node-id", 1, 127, help="Calculate the values that contain $NODEID for this node ID.")
@json_option
def command(path: Path, node_id: int | None, as_json: bool) -> None:
    """Print the contents of a GSD, EDS, DCF, XDD or DBC file.

    Ambiguous entries are left out, with a warning. 'fieldbus check FILE' lists all faults of the file.

    \b
    Examples:
      fieldbus show examples/io-node.eds --node-id 5
      fieldbus show examples/io.gsd
    """
    data, parts = list_file(path, node_id)
    if as_json:
        print_json(data)
        return
    for part in parts:
        if isinstance(part, str):
            click.echo(printable(part))
        else:
            print_table(part)

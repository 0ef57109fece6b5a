"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path

import click
from click.core import ParameterSource

plant_option = click.option(
    "-p",
    "--plant",
    "plant_path",
    type=click.Path(path_type=Path),
    default="plant.toml",
    show_default=True,
    metavar="FILE",
    help="The plant file.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
trace_option = click.option("--trace", is_flag=True, help="Print each telegram and its meaning to stderr.")
yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask for consent.")
excel_option = click.option(
    "--excel",
    type=click.Choice(["de"]),
    help="Write CSV for German Excel, with semicolons and decimal commas.",
)
dbc_option = click.option(
    "--dbc", multiple=True, metavar="FILE", help="Decode with this DBC file. Can be repeated."
)


def has_plant(plant_path: Path) -> bool:
    """For a command that can do without: whether a plant was named, or the default one exists."""
    source = click.get_current_context().get_parameter_source("plant_path")
    return source is not ParameterSource.DEFAULT or plant_path.exists()

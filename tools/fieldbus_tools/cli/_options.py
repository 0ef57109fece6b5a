"""Options that several commands share."""

from __future__ import annotations

from pathlib import Path

import click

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
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
trace_option = click.option("--trace", is_flag=True, help="Print each telegram with its meaning, to stderr.")
yes_option = click.option("-y", "--yes", is_flag=True, help="Do not ask first.")
excel_option = click.option("--excel", type=click.Choice(["de"]), help="Write CSV for German Excel.")

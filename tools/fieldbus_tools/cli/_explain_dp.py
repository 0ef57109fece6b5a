"""``explain dp`` and ``explain diag``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from fieldbus import load_plant
from fieldbus_tools.cli._options import has_plant, json_option, path_option, plant_option
from fieldbus_tools.cli._output import print_json, print_lines, print_table, printable
from fieldbus_tools.models import named_model
from fieldbus_tools.values import parse_bytes
from profibus_dpv1.decoder import DpEvent
from profibus_dpv1.explain import explain_slave_diag, explain_telegrams

bytes_argument = click.argument("words", metavar="BYTES...", nargs=-1, required=True)
model_option = click.option(
    "--model",
    metavar="MODEL",
    help="A model, a device of the plant file, an object list or a description file.",
)
_gsd_option = path_option("--gsd", "gsd_path", help="The slave's GSD file.")


@click.command()
@bytes_argument
@model_option
@_gsd_option
@click.option("--modules", metavar="A,B,C", help="The order of the modules, if it differs from the default.")
@click.option("--index", type=int, metavar="N", help="BYTES are only the data of this record of slot 3.")
@click.option("--inputs", is_flag=True, help="BYTES are only the cyclic input image.")
@plant_option
@json_option
def dp(words: tuple[str, ...], modules: str | None, plant: Path, as_json: bool, **options: Any) -> None:
    """Explain PROFIBUS telegrams or DP-V1 data.

    BYTES may also be the STATUS of a PLC's RDREC or WRREC. The plant file gives the model and the module
    order of each station. Without a plant file and without --model, values are shown in percent of the
    rating.

    \b
    Example:
      fieldbus explain dp 5F 03 07 02 32 00 --model "PSI 9080-100"
    """
    if options["inputs"] and options["index"] is not None:
        raise click.UsageError("Give --index or --inputs, not both.")
    order = [name.strip() for name in modules.split(",")] if modules else ()
    loaded = load_plant(plant) if has_plant(plant) and not (options["gsd_path"] or modules) else None
    events = explain_telegrams(
        parse_bytes(words), loaded, lambda name: named_model(name, plant), order, **options
    )
    _print_events(events, as_json)


def _print_events(events: list[DpEvent], as_json: bool) -> None:
    if as_json:
        telegrams = [
            {
                "bytes": event.raw.hex(" ").upper(),
                "kind": event.kind,
                "station": event.station,
                "master": event.master,
                "text": event.text,
                "values": event.values,
            }
            for event in events
        ]
        values = {name: value for event in events for name, value in event.values.items()}
        print_json({"values": values, "telegrams": telegrams})
        return
    for event in events:
        is_itemised = event.kind == "diagnosis" and event.details
        click.echo(printable((replace(event, text="Slave_Diag") if is_itemised else event).headline))
        for line in event.details:
            click.echo(f"  {printable(line)}")
        print_table((f"  {name}", value) for name, value in event.shown().items())


@click.command()
@bytes_argument
@click.option(
    "--model", metavar="MODEL", help="The model that holds the IF-PB1 card. All series have the same codes."
)
@_gsd_option
@click.option(
    "--module",
    "modules",
    multiple=True,
    metavar="NAME",
    help="With --gsd: a module's name. Repeat it for each slot, in slot order.",
)
@plant_option
@json_option
def diag(
    words: tuple[str, ...],
    model: str | None,
    gsd_path: Path | None,
    modules: tuple[str, ...],
    plant: Path,
    as_json: bool,
) -> None:
    """Explain the diagnosis of any PROFIBUS slave. BYTES is the whole telegram, or only its data.

    \b
    Example:
      fieldbus explain diag 08 0C 00 02 A0 00 05 81 00 00 09
    """
    if modules and gsd_path is None:
        raise click.UsageError("--module needs --gsd.")
    named = named_model(model, plant) if model else None
    explanation = explain_slave_diag(parse_bytes(words), named, gsd_path, modules)
    if as_json:
        print_json({"values": explanation.values, "lines": explanation.lines})
    else:
        print_lines(explanation.lines)

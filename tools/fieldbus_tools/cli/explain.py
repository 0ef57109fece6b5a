"""``fieldbus explain``."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import click

from eds_dbc.dbc.decoder import MessageEvent
from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.files import exists
from fieldbus.objects.model import ObjectList
from fieldbus_tools.cli._explain_dp import bytes_argument, diag, dp, model_option
from fieldbus_tools.cli._options import dbc_option, has_plant, json_option, plant_option
from fieldbus_tools.cli._output import print_json, print_table, printable, remark
from fieldbus_tools.models import named_model
from fieldbus_tools.traces.explaining import explain_can, explain_frames_of, explain_serial, lists_for

_NOT_UNDERSTOOD = ("wrong_length", "malformed")


@click.group("explain", commands=[dp, diag])
def command() -> None:
    """Explain the bytes of one telegram.

    \b
    Example:
      fieldbus explain serial 85 01 47 64 00 1E 00 50 00 01 9F --model "PSI 9080-100"
    """


def _print_events(events: list[Event], lists: Mapping[str, ObjectList], as_json: bool) -> None:
    """``lists`` give the units of each device's values."""
    for event in events:
        if event.kind in _NOT_UNDERSTOOD:
            raise InputError(f"{event.device}: {event.text}.")
        for doubt in event.doubts if isinstance(event, MessageEvent) else ():
            remark(f"warning: {doubt}.")
    if as_json:
        described = [
            {"device": e.device, "event": e.kind, "text": e.text, "values": e.values}
            | ({"texts": e.texts} if isinstance(e, MessageEvent) else {})
            for e in events
        ]
        # Devices of different ratings read one broadcast differently: only what all agree on is its value.
        last = {event.device: event.values for event in events}.values()
        values = {name: value for event in events for name, value in event.values.items()}
        agreed = {
            name: value
            for name, value in values.items()
            if all(own.get(name, value) == value for own in last)
        }
        print_json({**described[-1], "values": agreed, "events": described})
        return
    for event in events:
        click.echo(printable(f"{event.device}: {event.kind} {event.text}"))
        print_table((f"  {name}", value) for name, value in event.shown(lists.get(event.device)).items())


@command.command()
@bytes_argument
@model_option
@plant_option
@json_option
def serial(words: tuple[str, ...], model: str | None, plant: Path, as_json: bool) -> None:
    """Explain telegrams from RS232 or USB, such as those of EA devices.

    \b
    Example:
      fieldbus explain serial D1 05 36 10 10 01 2C --model "PSI 9080-100"
    """
    _print_events(explain_serial(words, named_model(model, plant) if model else None, remark), {}, as_json)


@command.command()
@click.argument("words", metavar="ID#DATA...", nargs=-1, required=True)
@plant_option
@dbc_option
@click.option("--bus", metavar="NAME", help="The bus of the frame, if several buses use its CAN ID.")
@model_option
@json_option
def can(
    words: tuple[str, ...],
    plant: Path,
    dbc: tuple[str, ...],
    bus: str | None,
    model: str | None,
    as_json: bool,
) -> None:
    """Explain CAN frames, with a plant file or a DBC.

    If a text or a J1939 message takes several frames, give all of them.

    \b
    Examples:
      fieldbus explain can 20B#4764000A0042AA -p examples/plant.toml
      fieldbus explain can 351#2805640078410100 --dbc examples/bms.dbc
    """
    if model and not dbc and not exists(plant):
        named = named_model(model, plant)
        events = explain_frames_of(named, words, remark)
        lists = {event.device: named.objects for event in events}
    else:
        if model:
            remark(f"{'the DBC' if dbc else plant} says which model has each ID, so --model is not used.")
        loaded = load_plant(plant) if has_plant(plant) or not dbc else None
        events = explain_can(words, loaded, dbc=dbc, bus=bus)
        lists = lists_for(events, loaded) if loaded else {}
    if not events:
        raise InputError("these frames are only a part of a message. Give all its frames, in order.")
    _print_events(events, lists, as_json)
    if any(event.kind == "unknown_object" for event in events):
        remark(
            "Actual values without an object number can be decoded only after their query. Give ID#47 first."
        )

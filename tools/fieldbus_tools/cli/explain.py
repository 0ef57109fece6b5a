"""``fieldbus explain``."""

from __future__ import annotations

from pathlib import Path

import click

from eds_dbc.dbc.decoder import MessageEvent
from eds_dbc.dictionary.importer import node_model
from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.files import exists
from fieldbus.objects.catalogue import Model
from fieldbus.objects.model import ObjectList
from fieldbus.plant.protocol import protocols
from fieldbus_tools.cli._explain_dp import diag, dp
from fieldbus_tools.cli._options import dbc_option, has_plant, json_option, plant_option
from fieldbus_tools.cli._output import print_json, print_table, printable, remark
from fieldbus_tools.cli._targets import named_model
from fieldbus_tools.traces.explaining import explain_can, parse_frames
from fieldbus_tools.traffic import line_decoders
from fieldbus_tools.values import parse_bytes

_NOT_UNDERSTOOD = ("wrong_length", "malformed")

_model_option = click.option(
    "--model", metavar="MODEL", help="A model, a device of the plant file, or an object list file."
)


@click.group("explain", commands=[dp, diag])
def command() -> None:
    """Explain the bytes of one telegram.

    \b
    Example:
      fieldbus explain serial 85 01 47 64 00 1E 00 50 00 01 9F --model "PSI 9080-100"
    """


def _print_events(events: list[tuple[Event, ObjectList | None]], as_json: bool) -> None:
    for event, _ in events:
        if event.kind in _NOT_UNDERSTOOD:
            raise InputError(f"{event.device}: {event.text}.")
        for doubt in event.doubts if isinstance(event, MessageEvent) else ():
            remark(f"warning: {doubt}.")
    if as_json:
        described = [
            {"device": e.device, "event": e.kind, "text": e.text, "values": e.values}
            | ({"texts": e.texts} if isinstance(e, MessageEvent) else {})
            for e, _ in events
        ]
        # Devices of different ratings read one broadcast differently: only what all agree on is its value.
        last = {event.device: event.values for event, _ in events}.values()
        values = {name: value for event, _ in events for name, value in event.values.items()}
        agreed = {
            name: value
            for name, value in values.items()
            if all(own.get(name, value) == value for own in last)
        }
        print_json({**described[-1], "values": agreed, "events": described})
        return
    for event, objects in events:
        click.echo(printable(f"{event.device}: {event.kind} {event.text}"))
        print_table((f"  {name}", value) for name, value in event.shown(objects).items())


@command.command()
@click.argument("words", metavar="BYTES...", nargs=-1, required=True)
@_model_option
@plant_option
@json_option
def serial(words: tuple[str, ...], model: str | None, plant_path: Path, as_json: bool) -> None:
    """Explain telegrams from RS232 or USB, such as those of EA devices.

    \b
    Example:
      fieldbus explain serial D1 05 36 10 10 01 2C --model "PSI 9080-100"
    """
    data = parse_bytes(words)
    kinds = [kind for kind in line_decoders() if kind.bus_type is None]
    kind = max(kinds, key=lambda kind: kind.fitting_bytes(data))
    events = kind.explain(data, named_model(model, plant_path) if model else None, remark)
    _print_events([(event, None) for event in events], as_json)


def _by_model(frames: list[tuple[int, bytes]], model: Model) -> list[tuple[Event, ObjectList | None]]:
    """With no plant, the device is taken to be where the first frame's ID puts it."""
    for protocol in protocols():
        if (kind := protocol.frame_decoder()) and (events := kind.explain(frames, model, remark)) is not None:
            return [(event, model.objects) for event in events]
    raise InputError(
        f"the frames of a {model.name} cannot be decoded without a plant file. Give one with -p."
    )


def _by_files(
    words: tuple[str, ...], path: Path, dbc: tuple[str, ...], bus: str | None
) -> list[tuple[Event, ObjectList | None]]:
    if dbc and not has_plant(path):
        return [(event, None) for event in explain_can(words, dbc=dbc, bus=bus)]
    events = explain_can(words, plant := load_plant(path), dbc=dbc, bus=bus)
    models = {name: entry.model.objects for name, entry in plant.devices.items() if entry.model}
    for name in {
        e.device for e in events if not isinstance(e, MessageEvent)
    } & plant.devices.keys() - models.keys():
        models[name] = node_model(plant.devices[name]).objects
    return [(event, models.get(event.device)) for event in events]


@command.command()
@click.argument("words", metavar="ID#DATA...", nargs=-1, required=True)
@plant_option
@dbc_option
@click.option("--bus", metavar="NAME", help="The bus of the frame, if several buses use its CAN ID.")
@_model_option
@json_option
def can(
    words: tuple[str, ...],
    plant_path: Path,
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
    frames = parse_frames(" ".join(words), any_kind=True)
    if model and not dbc and not exists(plant_path):
        classic = parse_frames(" ".join(words), any_kind=False)
        events = _by_model([(frame.can_id, frame.data) for frame in classic], named_model(model))
    else:
        if model:
            remark(
                f"{'the DBC' if dbc else plant_path} says which model has each ID, so --model is not used."
            )
        events = _by_files(words, plant_path, dbc, bus)
    if not events:
        raise InputError(f"CAN ID 0x{frames[0].can_id:03X} does not belong to a {model}.")
    _print_events(events, as_json)
    if any(event.kind == "unknown_object" for event, _ in events):
        remark(
            "Actual values without an object number can be decoded only after their query. Give ID#47 first."
        )

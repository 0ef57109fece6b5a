"""``explain dp`` and ``explain diag``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import click

import gsd
from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus_tools.cli._options import has_plant, json_option, plant_option
from fieldbus_tools.cli._output import print_json, print_table, printable
from fieldbus_tools.cli._targets import named_model
from fieldbus_tools.values import parse_bytes
from profibus_dpv1.decoder import UNKNOWN_SERIES, Decoder, DpEvent
from profibus_dpv1.diagnosis_text import explain_diagnosis
from profibus_dpv1.dp import acyclic, fdl
from profibus_dpv1.dp.services import Sap
from profibus_dpv1.ifpb1.image import IfPb1, require_card
from profibus_dpv1.ifpb1.layout import IDENT, Layout

_PAYLOAD_STARTS = (b"\x5e", b"\x5f", b"\xde", b"\xdf")

_bytes_argument = click.argument("words", metavar="BYTES...", nargs=-1, required=True)
_gsd_option = click.option(
    "--gsd", "gsd_path", type=click.Path(path_type=Path), metavar="FILE", help="The slave's GSD file."
)


@click.command()
@_bytes_argument
@click.option("--model", metavar="MODEL", help="A model, a plant's device or an object list file.")
@_gsd_option
@click.option("--modules", metavar="A,B,C", help="The module order, if it is not the default one.")
@click.option("--index", type=int, metavar="N", help="BYTES are only the data of this record of slot 3.")
@click.option("--inputs", is_flag=True, help="BYTES are only the cyclic input image.")
@plant_option
@json_option
def dp(
    words: tuple[str, ...],
    model: str | None,
    gsd_path: Path | None,
    modules: str | None,
    index: int | None,
    inputs: bool,
    plant_path: Path,
    as_json: bool,
) -> None:
    """PROFIBUS frames, a DP-V1 payload, or the STATUS of a PLC's RDREC or WRREC.

    A plant gives each station's model and module order. With no plant and no --model, values are in percent.

    \b
    Example:
      fieldbus explain dp 5F 03 07 02 32 00 --model "PSI 9080-100"
    """
    if inputs and index is not None:
        raise click.UsageError("Give --index or --inputs, not both.")
    data = parse_bytes(words)
    file = gsd.load(gsd_path) if gsd_path else None
    order = [name.strip() for name in modules.split(",")] if modules else ()
    is_bare = inputs or index is not None or data[:1] in _PAYLOAD_STARTS
    plant = load_plant(plant_path) if has_plant(plant_path) and not (file or modules) else None
    stations = [each for each in plant.devices.values() if each.address is not None] if plant else []
    chosen = [each for each in stations if model in (None, each.name)]
    card = None
    if plant and len(chosen) == 1 and (model or is_bare):
        card = IfPb1.for_device(plant, chosen[0])
    elif plant and chosen and not is_bare and len({each.bus for each in chosen}) == 1:
        _print_events(_telegrams(Decoder.for_bus(plant, plant.buses[str(chosen[0].bus)]), data), as_json)
        return
    elif chosen:
        raise InputError(f"say whose data this is, as in --model {chosen[0].name}.", plant_path)
    elif file is None or file.ident == IDENT or model or inputs or index is not None:
        named = named_model(model, plant_path) if model else UNKNOWN_SERIES
        card = IfPb1(named, Layout.from_file(gsd_path, order))
    if card and (inputs or index is not None):
        events = [_bare_data(card, data, index)]
    else:
        events = _telegrams(Decoder(default=card, files=[file] if file else []), data)
    _print_events(events, as_json)


def _bare_data(card: IfPb1, data: bytes, index: int | None) -> DpEvent:
    event = DpEvent("", "exchange", "the input image", raw=data, objects=card.model.objects)
    if index is None:
        return replace(event, values=card.decode_inputs(data))
    record = card.record(index)
    kind = "write" if record.access == "write" else "reply"
    text = f"slot {record.slot}, index {index} ({record.object.name})"
    return replace(event, kind=kind, text=text, values=card.decode_record(index, data), object=record.object)


def _telegrams(decoder: Decoder, data: bytes) -> list[DpEvent]:
    if data[:1] in _PAYLOAD_STARTS:
        return [decoder.payload(data)]
    if status := acyclic.plc_status_meaning(data):
        return [DpEvent("", "status", status, raw=data)]
    telegrams = fdl.split(data)
    if not any(isinstance(telegram, fdl.Frame) for telegram, _ in telegrams):
        for telegram, _ in telegrams:
            if isinstance(telegram, fdl.Noise):
                raise InputError(f"{telegram.reason}. For data without a frame, add --index N or --inputs.")
    return [decoder.decode(*each) for each in telegrams]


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
@_bytes_argument
@click.option("--model", metavar="MODEL", help="The device behind the IF-PB1. All series share its codes.")
@_gsd_option
@click.option(
    "--module", "modules", multiple=True, metavar="NAME", help="With --gsd: each module, in slot order."
)
@plant_option
@json_option
def diag(
    words: tuple[str, ...],
    model: str | None,
    gsd_path: Path | None,
    modules: tuple[str, ...],
    plant_path: Path,
    as_json: bool,
) -> None:
    """Any PROFIBUS slave's diagnosis, with or without its frame.

    \b
    Example:
      fieldbus explain diag 08 0C 00 02 A0 00 05 81 00 00 09
    """
    if modules and gsd_path is None:
        raise click.UsageError("--module needs --gsd.")
    if model:
        require_card(named_model(model, plant_path))
    data = parse_bytes(words)
    frame = fdl.split(data)[0][0]
    if isinstance(frame, fdl.Frame) and frame.ssap == Sap.Slave_Diag:
        data = frame.data
    elif len(data) > 3 and data[0] == data[3] == fdl.SD2 and data[1] == data[2]:
        raise InputError(
            "this frame is no intact reply to Slave_Diag. 'fieldbus explain dp' tells what it is."
        )
    file = gsd.load(gsd_path) if gsd_path else None
    explanation = explain_diagnosis(data, gsd.configure(file, modules) if file and modules else file)
    if as_json:
        print_json({"values": explanation.values, "lines": explanation.lines})
    else:
        click.echo("\n".join(map(printable, explanation.lines)))

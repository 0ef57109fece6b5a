"""``fieldbus objects``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from fieldbus.objects.catalogue import known_models, series_names
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject
from fieldbus_tools.cli._options import json_option, plant_option
from fieldbus_tools.cli._output import print_json, print_table
from fieldbus_tools.models import named_model


def _field_json(field: Field) -> dict[str, Any]:
    described = {
        "name": field.name,
        "unit": field.unit,
        "type": field.type,
        "description": field.description,
        "byte": field.byte,
        "bit": field.bit,
        "bits": field.bits,
        "writable": field.writable,
    }
    optional = {
        "factor": field.factor if field.type in ("percent", "uint", "int") else None,
        "offset": field.offset or None,
        "multiplexer": field.multiplexer,
        "multiplexer_values": list(field.multiplexer_values) or None,
        "minimum": field.minimum,
        "maximum": field.maximum,
        "rating": field.rating,
        "codes": dict(field.codes) or None,
        "also": field.also,
        "assumed": field.assumed or None,
    }
    return described | {key: value for key, value in optional.items() if value is not None}


def _object_json(item: DeviceObject) -> dict[str, Any]:
    number = (
        {"number": item.number}
        if item.subindex is None
        else {"index": item.number, "subindex": item.subindex}
    )
    return {
        **number,
        "name": item.name,
        "length": item.length,
        "access": item.access,
        "conditions": item.conditions,
        "description": item.description,
        **({"assumed": item.assumed} if item.assumed else {}),
        "fields": [_field_json(field) for field in item.fields],
    }


def _values(field: Field) -> str:
    if field.type == "enum":
        return (
            " ".join(dict.fromkeys(field.codes.values()))
            if len(field.codes) < 9
            else f"{len(field.codes)} codes"
        )
    if field.maximum is not None:
        return f"{field.bounds[0]:g} to {field.maximum:.10g} {field.unit}".rstrip()
    return field.unit or field.type


def _print_catalogue(as_json: bool) -> None:
    models = known_models()
    if as_json:
        listed = [
            {"name": model.name, "series": model.series, "nominal": model.nominal.known()} for model in models
        ]
        print_json({"series": series_names(), "models": listed})
        return
    rows = [
        (m.name, m.series, *(f"{value:g}" for value in [*m.nominal.known().values()][:3])) for m in models
    ]
    print_table(rows, ("model", "series", "V", "A", "W"))
    click.echo(
        f"\nSeries: {', '.join(series_names())}.\nOther models of these series work too, if you give their "
        "rated power."
    )


@click.command("objects")
@click.argument("name", nargs=-1, metavar="[SERIES|MODEL|DEVICE|FILE]")
@plant_option
@json_option
def command(name: tuple[str, ...], plant: Path, as_json: bool) -> None:
    """List the known models, or the objects and value names of one device.

    Name a series, a model, a device of the plant file, an object list file, or an EDS, DCF or XDD. For a
    series, values are in percent of the rating. For a model, they are in real units.

    \b
    Examples:
      fieldbus objects
      fieldbus objects "PSI 9080-100"
    """
    if not name:
        _print_catalogue(as_json)
        return
    model = named_model(" ".join(name), plant)
    if as_json:
        head = {"model": model.name, "series": model.series, "nominal": model.nominal.known()}
        print_json({**head, "objects": [_object_json(item) for item in model.objects]})
        return
    rows = []
    for item in model.objects:
        start: tuple[object, ...] = (item.label.removeprefix("object "), item.access, item.length)
        for field in item.fields:
            notes = [*item.conditions, *(["assumed"] if field.assumed or item.assumed else [])]
            if field.multiplexer:
                notes.append(
                    f"while {field.multiplexer} is {' or '.join(map(str, field.multiplexer_values))}"
                )
            rows.append(
                (
                    *start,
                    field.name,
                    _values(field),
                    field.description + f" [{', '.join(notes)}]" * bool(notes),
                )
            )
            start = ("", "", "")
    print_table(rows, ("object", "access", "bytes", "name", "values", "description"))

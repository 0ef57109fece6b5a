"""``fieldbus show``: what a device description or a CAN database holds."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

import click

import gsd
from eds_dbc.listing import dbc_listing, dictionary_listing
from eds_dbc.reading import file_format, read_dbc, read_dictionary
from fieldbus.errors import InputError
from fieldbus.files import read_bytes
from fieldbus.objects.importer import Importer
from fieldbus.objects.model import ObjectList
from fieldbus_tools.checking import reader_of
from fieldbus_tools.cli._options import (
    PATH,
    json_option,
)
from fieldbus_tools.cli._output import print_json, print_table, printable
from gsd import summary


def _cell(value: object, as_hex: bool = False) -> str:
    if as_hex and isinstance(value, int) and value > 9:
        return f"0x{value:X}"
    return "" if value is None else str(value)


def _entry_row(entry: dict[str, Any]) -> list[str]:
    as_hex = entry["index"] < 0x2000 and entry["type"] == "UNSIGNED32"
    default, value, low, high = (_cell(entry[key], as_hex) for key in ("default", "value", "low", "high"))
    limits = f"{low}..{high}" if low or high else ""
    place = [f"{entry['index']:04X}h", str(entry["subindex"])]
    return [*place, entry["type"], entry["access"], default, value, limits, entry["name"]]


def _print_dictionary(listing: dict[str, Any]) -> None:
    rates = ", ".join(f"{rate // 1000}" for rate in listing["bitrates"])
    facts = [
        ("Vendor", listing["vendor"]),
        ("Vendor ID", _cell(listing["vendor_id"], as_hex=True)),
        ("Model", listing["model"]),
        ("Bit rates", rates and f"{rates} kbit/s"),
        ("Node ID", _cell(listing["node_id"])),
    ]
    print_table(fact for fact in facts if fact[1])
    click.echo()
    header = ("Index", "Sub", "Type", "Access", "Default", "Value", "Limits", "Name")
    print_table(map(_entry_row, listing["objects"]), header)
    if listing["pdos"]:
        click.echo()
        rows = (
            (pdo["name"], _cell(pdo["can_id"], True), _cell(pdo["transmission"]), ", ".join(pdo["fields"]))
            for pdo in listing["pdos"]
        )
        print_table(rows, ("PDO", "CAN ID", "Type", "Fields"))


def _signal_row(signal: dict[str, Any]) -> list[str]:
    values = ",".join(map(str, signal["multiplexer_values"]))
    return [
        f"  {signal['name']}",
        f"{signal['length']} bits at {signal['start']}",
        "Motorola" if signal["byte_order"] == "big_endian" else "Intel",
        signal["type"],
        f"x {signal['factor']:g}" + (f" {signal['offset']:+g}" if signal["offset"] else ""),
        signal["unit"],
        f"if {signal['multiplexer']} = {values}" if values else "",
    ]


def _print_dbc(listing: dict[str, Any]) -> None:
    click.echo(printable(f"Nodes: {', '.join(listing['nodes']) or 'none'}"))
    for message in listing["messages"]:
        can_id = f"0x{message['id']:0{8 if message['extended'] else 3}X}"
        senders = f", from {', '.join(message['senders'])}" if message["senders"] else ""
        click.echo("\n" + printable(f"{can_id} {message['name']}: {message['length']} bytes{senders}"))
        print_table(map(_signal_row, message["signals"]))


def _print_fields(objects: ObjectList, as_json: bool) -> None:
    """A file that only a plug-in's importer can read is shown as the fields that it gives."""
    keys = ("name", "type", "unit", "description")
    rows = [[getattr(field, key) for key in keys] for item in objects for field in item.fields]
    if as_json:
        print_json({"fields": [dict(zip(keys, row, strict=True)) for row in rows]})
    else:
        print_table(rows, [key.capitalize() for key in keys])


@click.command("show")
@click.argument("path", metavar="FILE", type=PATH)
@click.option(
    "--node-id",
    type=click.IntRange(1, 127),
    help="Calculate the values that contain $NODEID for this node ID.",
)
@json_option
def command(path: Path, node_id: int | None, as_json: bool) -> None:
    """Print the contents of a GSD, EDS, DCF, XDD or DBC file.

    Ambiguous entries are left out, with a warning. 'fieldbus check FILE' lists all faults of the file.

    \b
    Examples:
      fieldbus show examples/io-node.eds --node-id 5
      fieldbus show examples/io.gsd
    """
    data, reader = read_bytes(path), None
    with contextlib.suppress(InputError):
        reader = reader_of(path, data)
    if isinstance(reader, Importer):
        _print_fields(reader.load(path, node_id=node_id).objects, as_json)
    elif reader and "GSD" in reader.file_formats:
        model = gsd.load(path)
        if as_json:
            print_json(summary.as_json(model))
        else:
            click.echo("\n".join(map(printable, summary.as_lines(model))))
    elif (kind := file_format(path, data)) == "dbc":
        (print_json if as_json else _print_dbc)(dbc_listing(read_dbc(path)))
    elif kind:
        (print_json if as_json else _print_dictionary)(dictionary_listing(read_dictionary(path), node_id))
    else:
        raise InputError(
            "this is not a GSD, EDS, DCF, XDD or DBC file. Neither its name nor its content fits.", path
        )

"""``fieldbus scan``."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fieldbus.errors import InputError, NoAnswerError
from fieldbus.files import write_text
from fieldbus.objects.field import RATING_UNITS
from fieldbus.plant.reader import read_plant
from fieldbus_tools.cli._commissioning import check_output
from fieldbus_tools.cli._options import json_option, trace_option, yes_option
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.cli._targets import tracer
from fieldbus_tools.commissioning.scanning.found import Search, Survey
from fieldbus_tools.commissioning.scanning.places import CAN, PROFIBUS, place_named, places_of, scan_places
from fieldbus_tools.commissioning.scanning.plant_text import Entry, Inventory, ratings
from fieldbus_tools.commissioning.scanning.ports import list_ports
from fieldbus_tools.values import parse_duration

if TYPE_CHECKING:
    from fieldbus_tools.commissioning.scanning.existing_plant import ExistingPlant, Update

_FILE = click.Path(path_type=Path)
_RATE = click.IntRange(1, 12_000_000)


@click.command("scan")
@click.argument("ports", nargs=-1, metavar="[PORT|URL]...")
@click.option("--can", multiple=True, metavar="INTERFACE/CHANNEL", help="A CAN bus, such as vector/0.")
@click.option("--dp", multiple=True, metavar="PORT", help="A PROFIBUS line with no other master.")
@click.option("--visa", multiple=True, metavar="RESOURCE", help="Such as TCPIP::10.0.0.1::INSTR.")
@click.option(
    "-p", "--plant", type=_FILE, metavar="FILE", help="Scan the buses and ports of this plant file."
)
@click.option("--active", is_flag=True, help="On CAN, send queries on the IDs that were not heard.")
@click.option("--listen", default="2s", show_default=True, metavar="TIME", help="How long to listen on CAN.")
@click.option("--timeout", default="0.3s", show_default=True, metavar="TIME", help="For answers to a probe.")
@click.option("--bitrate", "bitrates", type=_RATE, multiple=True, metavar="N", help="CAN bit rates to try.")
@click.option("--baudrate", "baudrates", type=_RATE, multiple=True, metavar="N", help="Try only these.")
@click.option("-o", "--output", type=_FILE, metavar="FILE", help="Write a plant file.")
@click.option(
    "--overwrite",
    is_flag=True,
    help="Update FILE if it exists: keep its names, limits and comments, and save the old file.",
)
@yes_option
@json_option
@trace_option
@click.pass_context
def command(
    ctx: click.Context,
    ports: tuple[str, ...],
    can: tuple[str, ...],
    dp: tuple[str, ...],
    visa: tuple[str, ...],
    plant: Path | None,
    active: bool,
    listen: str,
    timeout: str,
    bitrates: tuple[int, ...],
    baudrates: tuple[int, ...],
    output: Path | None,
    overwrite: bool,
    yes: bool,
    as_json: bool,
    trace: bool,
) -> None:
    """Find devices, and write a plant file with their models, ratings and serial numbers.

    It looks only where you tell it to, and changes nothing on a device. With nothing named, it lists the
    serial ports. On CAN it only listens, unless you give --active. Exit status 3 means that nothing was
    found, or that a port or bus failed. Status 1 means that two devices answer at one address.

    \b
    Example:
      fieldbus scan COM3 COM4 -o plant.toml
      fieldbus scan --can vector/0 --bitrate 500000 --active -o plant.toml
    """
    places = [place_named(port) for port in ports]
    for scheme, names in ((CAN, can), (PROFIBUS, dp), ("scpi+visa", visa)):
        places += [place_named(name if "+can://" in name else f"{scheme}://{name}") for name in names]
    places += places_of(read_plant(plant)[0]) if plant else []
    if not places and (output or plant):
        raise click.UsageError("Name a serial port, --can, --dp or --visa. 'fieldbus scan' lists the ports.")
    if not places:
        _print_ports(as_json)
        return
    check_output(output)
    if output and output.exists() and not overwrite:
        raise InputError("this file exists. Give another name, or --overwrite.", output)
    existing = _existing_plant(output) if output and output.exists() else None

    def announce(plan: str) -> None:
        for line in plan.splitlines():
            remark(line)
        if not yes and sys.stdin and sys.stdin.isatty():
            click.confirm("Send them?", abort=True, err=True)

    times = parse_duration(listen), parse_duration(timeout)
    surveys = scan_places(
        places, Search(remark, announce, active, *times, baudrates, bitrates, tracer(trace))
    )
    update = existing.updated(surveys) if existing else None
    inventory = update.inventory if update else Inventory.of(surveys)
    _print(inventory, surveys, as_json)
    if not inventory.entries:
        only_listened = not active and any(place.scheme == CAN for place in places)
        raise NoAnswerError(
            "no device was found. "
            + ("EA devices speak only when asked: give --active." if only_listened else _LIKELY_CAUSES)
        )
    if existing and update:
        _write_update(existing, update)
    elif output:
        write_text(output, inventory.plant_text())
        _check_written(output)
    elif not as_json:
        remark("Give -o plant.toml to write a plant file.")
    has_doubles = any(entry.found.answers_twice for entry in inventory.entries)
    ctx.exit(3 if any(survey.error for survey in surveys) else int(has_doubles))


def _existing_plant(path: Path) -> ExistingPlant:
    from fieldbus_tools.commissioning.scanning.existing_plant import ExistingPlant

    return ExistingPlant(path)


_LIKELY_CAUSES = "Check the power, the cable, and the interface and rate that are chosen at the device."


def _print_ports(as_json: bool) -> None:
    ports = list_ports()
    if as_json:
        print_json({"ports": [{"port": name, "description": text} for name, text in ports]})
    elif ports:
        print_table(ports, ("PORT", "DESCRIPTION"))
        remark(f"Nothing was opened. To scan one: fieldbus scan {ports[0][0]}")
    else:
        remark("This computer has no serial port. Check the USB driver, or give --can, --dp or --visa.")


def _facts(entry: Entry) -> dict[str, object]:
    found, model, identity = entry.found, entry.found.model, entry.found.identity
    return {
        "name": entry.name,
        **({"bus": entry.bus} if entry.bus else {}),
        **found.keys,
        "model": model and model.name,
        "series": model and model.series,
        "nominal": model and ratings(model),
        "serial_number": identity and identity.serial_number,
        "firmware": identity and identity.firmware,
        "system_link": found.system_link,
        "note": found.note,
        "answers_twice": found.answers_twice,
    }


def _row(entry: Entry) -> list[str]:
    model, identity = entry.found.model, entry.found.identity
    if model is None:
        return [entry.name, "?", "", "", entry.place]
    rated = [f"{value:g} {RATING_UNITS[name]}" for name, value in ratings(model).items()][:3]
    return [
        entry.name,
        model.name,
        ", ".join(rated),
        (identity and identity.serial_number) or "",
        entry.place,
    ]


def _print(inventory: Inventory, surveys: list[Survey], as_json: bool) -> None:
    if as_json:
        places = [
            {
                "where": s.where,
                "devices": len(s.devices),
                "other_ids": s.other_ids,
                "error": s.error,
                "receive_errors": s.receive_errors,
            }
            for s in surveys
        ]
        print_json({"buses": inventory.buses, "devices": [*map(_facts, inventory.entries)], "places": places})
    elif inventory.entries:
        print_table(map(_row, inventory.entries), ("NAME", "MODEL", "RATINGS", "SERIAL", "WHERE"))
    for entry in inventory.entries:
        if entry.found.note:
            remark(f"{entry.name}: {entry.found.note}")
    for survey in surveys:
        if survey.error:
            remark(f"error: {survey.error}")
        elif not survey.devices:
            remark(f"{survey.where}: no device")
        if survey.receive_errors:
            remark(
                f"{survey.where}: receive errors: {survey.receive_errors:,}. A device may have been missed."
            )
        if survey.other_ids:
            shown = " ".join(f"0x{can_id:03X}" for can_id in survey.other_ids[:32])
            remark(f"{survey.where}: {len(survey.other_ids)} IDs of others were heard, from: {shown}")


def _write_update(existing: ExistingPlant, update: Update) -> None:
    saved = existing.replace(update.text)
    for change in update.changes:
        remark(change)
    remark(f"Saved the old file as {saved}.")
    _check_written(existing.path)


def _check_written(output: Path) -> None:
    from fieldbus_tools.checking import check_file

    remark(f"Wrote {output}.")
    for finding in check_file(output):
        remark(str(finding))

"""``fieldbus scan``."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from fieldbus.errors import InputError, NoAnswerError
from fieldbus.files import exists
from fieldbus.objects.field import RATING_UNITS
from fieldbus_tools.cli._options import (
    json_option,
    path_option,
    repeated_option,
    time_option,
    trace_option,
    yes_option,
)
from fieldbus_tools.cli._output import print_json, print_table, remark
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.commissioning.scanning.api import ScanResult, scan
from fieldbus_tools.commissioning.scanning.plant_text import NamedDevice, ratings
from fieldbus_tools.commissioning.scanning.ports import list_ports

_ONLY_LISTENED = (
    "The scan only listened, and many devices send nothing until they are asked. Add --active to send "
    "queries."
)
_LIKELY_CAUSES = (
    "Check the power and the cable. In the device's menu, check the interface and its baud rate or bit rate."
)
_RATE = click.IntRange(1, 12_000_000)


@click.command("scan")
@click.argument("ports", nargs=-1, metavar="[PORT|URL]...")
@click.option(
    "--can", multiple=True, metavar="INTERFACE/CHANNEL", help="Scan this CAN bus, such as vector/0."
)
@click.option(
    "--dp",
    multiple=True,
    metavar="PORT",
    help="Scan the PROFIBUS line at this port. It must have no other master.",
)
@path_option("--eds", metavar="FOLDER", help="Find the EDS or XDD of each CANopen node here.")
@path_option("--gsd", metavar="FOLDER", help="Find the GSD file of each PROFIBUS slave here.")
@click.option(
    "--visa",
    multiple=True,
    metavar="RESOURCE",
    help="Scan this VISA resource, such as TCPIP::10.0.0.1::INSTR.",
)
@path_option("-p", "--plant", help="Scan the buses and ports of this plant file.")
@click.option(
    "--active", is_flag=True, help="On CAN, also send queries. CAN IDs that are in use are left out."
)
@time_option("--listen", default="2s", help="How long to listen on CAN.")
@time_option("--timeout", default="0.3s", help="How long to wait for each reply.")
@repeated_option("--bitrate", "bitrates", type=_RATE, metavar="N", help="A CAN bit rate to try, in bit/s.")
@repeated_option("--baudrate", "baudrates", type=_RATE, metavar="N", help="Try only this baud rate.")
@path_option("-o", "--output", help="Write a plant file.")
@click.option(
    "--overwrite",
    is_flag=True,
    help="Update FILE if it exists. Its names, limits and comments are kept, and a copy of the old file is "
    "saved.",
)
@yes_option
@json_option
@trace_option
def command(output: Path | None, overwrite: bool, yes: bool, as_json: bool, **options: Any) -> int:
    """Find devices, and write a plant file with their models, ratings and serial numbers.

    The command searches only the ports and buses that you name, and changes nothing in a device. If you
    name none, it lists the serial ports of this computer. On CAN it only listens, unless you give --active.

    The exit status is 3 if no device was found, or if a port or bus failed. It is 1 if two devices answer
    at the same address.

    \b
    Examples:
      fieldbus scan
      fieldbus scan COM3 COM4 -o found.toml
      fieldbus scan --can vector/0 --bitrate 500000 --active -o found.toml
    """
    if not any(options[name] for name in ("ports", "can", "dp", "visa", "plant")):
        if output:
            raise click.UsageError(
                "Name a serial port, --can, --dp or --visa. 'fieldbus scan' lists the ports."
            )
        _print_ports(as_json)
        return 0
    check_output(output)
    update = output if output and exists(output) else None
    if update and not overwrite:
        raise InputError("this file exists. Give another name, or --overwrite.", output)

    def confirm(plan: str) -> bool:
        for line in plan.splitlines():
            remark(line)
        return (
            yes or not (sys.stdin and sys.stdin.isatty()) or click.confirm("Send them?", abort=True, err=True)
        )

    result = scan(update=update, confirm=confirm, progress=lambda text, _: remark(text), **options)
    _print(result, as_json)
    if not result.devices:
        if result.places and all(place.error for place in result.places):
            raise NoAnswerError("no device was found, because no port or bus could be scanned.")
        raise NoAnswerError(
            f"no device was found. {_ONLY_LISTENED if result.only_listened else _LIKELY_CAUSES}"
        )
    if output:
        _write(result, output)
    elif not as_json:
        remark("Give -o plant.toml to write a plant file.")
    has_doubles = any(entry.found.answers_twice for entry in result.devices)
    return 3 if any(place.error for place in result.places) else int(has_doubles)


def _print_ports(as_json: bool) -> None:
    ports = list_ports()
    if as_json:
        print_json({"ports": [{"port": name, "description": text} for name, text in ports]})
    elif ports:
        print_table(ports, ("PORT", "DESCRIPTION"))
        remark(f"Nothing was opened. To scan one: fieldbus scan {ports[0][0]}")
    else:
        remark("This computer has no serial port. Check the USB driver, or give --can, --dp or --visa.")


def _row(entry: NamedDevice) -> list[str]:
    model, identity = entry.found.model, entry.found.identity
    name = model.name if model else identity and identity.model
    rated = [f"{value:g} {RATING_UNITS[key]}" for key, value in ratings(model).items()] if model else []
    serial = identity and identity.serial_number
    return [entry.name, name or "?", ", ".join(rated[:3]), serial or "", entry.place]


def _print(result: ScanResult, as_json: bool) -> None:
    if as_json:
        print_json(result.as_dict())
    elif result.devices:
        print_table(map(_row, result.devices), ("NAME", "MODEL", "RATINGS", "SERIAL", "WHERE"))
    for entry in result.devices:
        if entry.found.note:
            remark(f"{entry.name}: {entry.found.note}")
    for place in result.places:
        if place.error:
            remark(f"error: {place.error}")
        elif not place.devices:
            remark(f"{place.where}: no device")
        if place.receive_errors:
            remark(f"{place.where}: receive errors: {place.receive_errors:,}. A device may have been missed.")
        if place.other_ids:
            shown = " ".join(f"0x{can_id:03X}" for can_id in place.other_ids[:32])
            remark(
                f"{place.where}: {len(place.other_ids)} CAN IDs belong to other devices. They start with: "
                f"{shown}"
            )


def _write(result: ScanResult, output: Path) -> None:
    from fieldbus_tools.checking import check

    if saved := result.write(output):
        for change in result.changes:
            remark(change)
        remark(f"Saved the old file as {saved}.")
    remark(f"Wrote {output}.")
    for finding in check(output):
        remark(str(finding))

"""The snapshot file: plain TOML, described in ``docs/snapshots-and-profiles.md``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from datetime import datetime

from fieldbus import plugins
from fieldbus.device.settings import Section
from fieldbus.errors import InputError
from fieldbus.files import StrPath, write_result
from fieldbus.objects.field import RATING_UNITS, Value
from fieldbus.tomlfile import Table, TomlFile, to_key, to_toml
from fieldbus_tools.commissioning.snapshots.model import ENTRIES, OBSERVED, DeviceSnapshot, in_order, is_dcf

FORMAT = 1


def write_snapshot(path: StrPath, devices: Iterable[DeviceSnapshot]) -> None:
    """Write the file, whole or not at all. A DCF takes one CANopen node."""
    if is_dcf(path):
        from fieldbus_tools.commissioning.snapshots.nodes import dcf_of

        [node] = devices
        write_result(path, dcf_of(node, path))
        return
    lines = [
        "# Settings saved by 'fieldbus snapshot', in SI units. 'fieldbus restore' writes them back.",
        f"format = {FORMAT}",
        'kind = "snapshot"',
        f"taken = {datetime.now().astimezone().isoformat(timespec='seconds')}",
    ]
    for device in devices:
        lines += _lines(device)
    write_result(path, "\n".join(lines) + "\n")


def _lines(device: DeviceSnapshot) -> Iterator[str]:
    title = f"device.{to_key(device.name)}"
    yield f"\n[{title}]"
    for key in (
        "model",
        "series",
        "nominal",
        "serial_number",
        "firmware",
        "node_id",
        "remarks",
        "out_of_range",
    ):
        if value := getattr(device, key):
            yield f"{key} = {to_toml(value)}"
    for section in in_order(device.sections):
        yield f"\n[{title}.{section}]"
        for name, value in device.sections[section].items():
            is_id = name.endswith("_cob_id") and isinstance(value, int)
            unit = re.sub(r"[\x00-\x1f\x7f]", " ", device.units.get(name, ""))
            yield f"{to_key(name)} = {f'0x{value:X}' if is_id else to_toml(value)}" + (unit and f" # {unit}")


def read_snapshot(path: StrPath) -> dict[str, DeviceSnapshot]:
    """Read a snapshot file.

    Args:
        path: The file that ``snapshot`` has written, or a DCF.

    Returns:
        Each device's settings, by its name.

    Raises:
        InputError: The file is missing, is no snapshot, or has a mistake. The message names the line.
    """
    if is_dcf(path):
        from fieldbus_tools.commissioning.snapshots.nodes import read_dcf

        node = read_dcf(path)
        return {node.name: node}
    file = TomlFile(path)
    root = file.root
    if root.any("kind") != "snapshot":
        raise InputError(
            "this is not a snapshot: it lacks kind = \"snapshot\". 'fieldbus snapshot' writes one.", path
        )
    root.check_format(FORMAT)
    root.any("taken")
    devices = {name: _device(name, table) for name, table in root.named_tables("device").items()}
    root.finish()
    if file.findings:
        raise InputError(file.findings[0].message, path, file.findings[0].line)
    if not devices:
        raise InputError("the snapshot holds no device.", path)
    return devices


def _device(name: str, table: Table) -> DeviceSnapshot:
    ratings = table.table("nominal")
    device = DeviceSnapshot(
        name,
        table.get("model", str, required=True) or "",
        table.get("series", str, required=True) or "",
        {rating: value for rating in RATING_UNITS if (value := ratings.positive(rating))},
        table.text("serial_number"),
        table.text("firmware"),
        table.integer("node_id", 1, 127),
        remarks=table.items("remarks", str),
        _source=table,
        out_of_range=table.items("out_of_range", str),
    )
    ratings.finish()
    for kind in (ENTRIES, OBSERVED):
        if values := _section(table.table(kind), any_number=True):
            device.sections[kind] = values
    if not (device.nominal or device.sections):
        table.report("nominal", "'nominal' is missing here. It gives the ratings that the settings are for.")
    known = [plugins.load("families", family).settings for family in plugins.names("families")]
    for kind in dict.fromkeys(kind for settings in known for kind in settings.sections):
        if values := _section(table.table(kind)):
            device.sections[kind] = values
    for kind in dict.fromkeys(kind for settings in known for kind in settings.selectors):
        for number, page in table.named_tables(kind).items():
            if re.fullmatch("0|[1-9][0-9]{0,3}", number):
                device.sections[f"{kind}.{number}"] = _section(page)
            else:
                page.report("", f"a {kind} has a number, as in [device.NAME.{kind}.1], not {number[:40]!r}.")
    table.finish()
    return device


def _section(table: Table, *, any_number: bool = False) -> Section:
    table.report_twins()
    values: dict[str, Value] = {}
    for name, value in table.rest().items():
        is_number = isinstance(value, int | float) and (
            any_number or (abs(value) < 1e30 and math.isfinite(value))
        )
        if is_number or isinstance(value, str):
            values[name] = value
        else:
            table.report(name, f"'{name[:100]}' must be a number, true, false or text in quotes.")
    return values

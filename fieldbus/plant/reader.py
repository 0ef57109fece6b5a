"""Reading a plant file. ``docs/plant-file.md`` gives the format."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fieldbus.errors import InputError, nearest_words
from fieldbus.files import StrPath
from fieldbus.findings import Finding, raise_first_error
from fieldbus.links.reporting import log
from fieldbus.plant.can_check import check_can_ids
from fieldbus.plant.device_reader import DeviceReader, write_block
from fieldbus.plant.misplaced import take_device_keys
from fieldbus.plant.model import Bus, PlantFile, PlantT, ProtocolKeys, entry_class
from fieldbus.plant.protocol import protocols
from fieldbus.plant.twins import with_shared_limits
from fieldbus.tomlfile import Table, TomlFile

FORMAT = 1
MAX_DEVICES = 10_000

_CAN_KEYS = ("type", "interface", "channel", "bitrate", "dbc", "sync_period", "trace_channel")
# Keys of a device that also have a meaning for a whole CAN bus. python-can's gs_usb takes the last two.
_CAN_OPTIONS = ("timeout", "retries", "gap", "bus", "address")


def load_plant_file(path: StrPath, kind: type[PlantT]) -> PlantT:
    """Read a plant as an instance of ``kind``, and raise its first error. ``fieldbus.load_plant`` calls this."""
    require_plant_file(path)
    plant, findings = read_plant(path)
    misplaced = [finding for bus in plant.buses.values() for finding in bus.misplaced]
    raise_first_error(finding for finding in findings if finding not in misplaced)
    for bus in plant.buses.values():
        raise_first_error(check_can_ids(plant, bus))
    for bus in plant.buses.values():
        if reason := write_block(bus):
            log.warning(
                "%s Until then, the devices on %s can only be read and switched off.", reason, bus.name
            )
    return kind(plant.path, plant.buses, plant.devices)


def require_plant_file(path: StrPath, other_way: str = "") -> None:
    """Raise an ``InputError`` that points to ``fieldbus init`` if there is no file at ``path``."""
    if not os.path.lexists(path):
        advice = f"Write one with 'fieldbus init', or name another with -p. {other_way}"
        raise InputError(f"there is no such plant file. {advice.rstrip()}", path)


def read_plant(source: StrPath | TomlFile) -> tuple[PlantFile, list[Finding]]:
    """As much of a plant as makes sense, and what is wrong with its entries."""
    file = source if isinstance(source, TomlFile) else TomlFile(source)
    root = file.root
    root.check_format(FORMAT)
    if "object" in root and "device" not in root:
        raise InputError(
            "this is an object list, not a plant file. Name it in a plant file, as the object_list of a "
            "device.",
            file.path,
        )
    plant = with_shared_limits(read_entries(file))
    take_device_keys(root, "the top level of the file", ("bus",))
    root.any("simulation")  # only the simulator reads it, so no mistake in it can stop real work
    root.finish()
    is_described = any(bus.keys.get("dbcs") for bus in plant.buses.values())  # enough to decode the bus
    if not plant.devices and not is_described and not file.findings:
        root.report("", "the plant has no device. Add a table such as [device.psu1].")
    return plant, sorted(
        file.findings, key=lambda finding: ("unknown key" not in finding.message, finding.line)
    )


def read_entries(file: TomlFile) -> PlantFile:
    """The buses and devices of a file. What is wrong with them is added to the file's findings."""
    buses = {name: _read_bus(name, table) for name, table in _entries(file.root, "bus")}
    reader = DeviceReader(file, buses)
    devices = {name: reader.read(name, table) for name, table in _entries(file.root, "device")}
    return PlantFile(Path(file.path), buses, devices)


def _entries(root: Table, kind: str) -> Iterator[tuple[str, Table]]:
    seen: dict[str, str] = {}
    tables = root.named_tables(kind)
    if len(tables) > MAX_DEVICES:
        raise InputError(f"more than {MAX_DEVICES} entries [{kind}.*]. Split the plant.", root.file.path)
    for name, table in tables.items():
        if not name.strip() or not name.isprintable() or len(name) > 100:
            table.report(
                "", f"{name[:100]!r} is not a valid name for a {kind}. Use 1 to 100 printable characters."
            )
        elif (twin := seen.setdefault(name.casefold(), name)) != name:
            table.report(
                "", f"'{name}' and '{twin}' differ only in case, so their files would clash. Rename one."
            )
        yield name, table


def _read_bus(name: str, table: Table) -> Bus:
    types = sorted({protocol.bus_type for protocol in protocols() if protocol.bus_type})
    kind = table.choice("type", types, required=True) or ""
    channel = table.any("trace_channel")
    keys: dict[str, Any] = {}
    options: dict[str, Any] = {}
    for protocol in sorted(protocols(), key=lambda protocol: protocol.bus_type == kind):
        # The protocols of other buses read an empty table, so that every bus has every attribute.
        keys |= protocol.read_bus(name, table if protocol.bus_type == kind else Table(table.file, (), {}))
        options |= keys.pop("options", {})
    misplaced: tuple[Finding, ...] = ()
    bitrate, place = None, f"the table of bus {name}"
    if kind == "can":
        bitrate = table.integer("bitrate", 1, 1_000_000)
        table.any("description")
        misplaced = take_device_keys(table, place, _CAN_OPTIONS)
        options |= _python_can_options(name, table)
    elif kind:
        options = {"port": table.get("port", str), **options}
        bitrate = table.integer("baudrate", 1, 12_000_000)
        misplaced = take_device_keys(table, place)
        table.finish()
    options = {key: value for key, value in options.items() if value is not None}
    trace_channel = None if channel is None else str(channel)
    bus_class: type[Bus] = entry_class(Bus, ProtocolKeys(tuple(sorted(keys))))
    return bus_class._create(keys, name, table, kind, bitrate, options, trace_channel, misplaced)


def _python_can_options(name: str, table: Table) -> dict[str, Any]:
    options = table.rest()
    table.report_twins()
    # Other keys go to python-can, so only a key that is close to a known one counts as a typing error.
    for key in sorted(options.keys() - _CAN_KEYS):
        near = nearest_words(key, _CAN_KEYS, cutoff=0.75)
        if key == "baudrate" and "bitrate" not in table:
            near = ["bitrate"]
        if near and near[0] not in table:
            table.report(key, f"unknown key '{key}'. Did you mean '{near[0]}'?")
        elif nearest_words(key, _CAN_KEYS, cutoff=0.9):
            table.report(
                key, f"'{key}' is passed to python-can unchecked. Did you mean '{near[0]}'?", "warning"
            )
    table.get("interface", str)
    if "bitrate" not in table:
        table.report("", f"{name} has no bitrate. Add one, such as bitrate = 500000.", "warning")
    return options

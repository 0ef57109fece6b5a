"""Which protocol reads a file, and all checks of a plant."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from fieldbus.errors import InputError
from fieldbus.files import StrPath, decode_text, read_bytes
from fieldbus.findings import Finding, as_finding
from fieldbus.objects.importer import importer_for
from fieldbus.objects.reader import read_object_list
from fieldbus.plant.can_check import check_can_ids, check_can_load, file_claims
from fieldbus.plant.model import PlantFile
from fieldbus.plant.protocol import Listing, Protocol, protocols
from fieldbus.plant.reader import read_plant, require_plant_file
from fieldbus.plant.values import check_value_names
from fieldbus.tomlfile import TomlFile
from fieldbus_tools.modbus_map import check_registers


def check(*paths: StrPath) -> list[Finding]:
    """Find the faults in files, as ``fieldbus check`` does. No device is contacted.

    Args:
        *paths: Plant files, object lists, and description files such as GSD, EDS, DCF, XDD and DBC.
            By default, ``plant.toml``.

    Returns:
        The findings, file by file. A file can be used if none of its findings has the severity ``error``.

    Raises:
        InputError: A file cannot be opened, or is of no known kind.
    """
    return [finding for path in paths or ["plant.toml"] for finding in _check_file(Path(path))]


def read_named_file(path: Path) -> bytes:
    """The content of a file of any kind. For a plant file that is missing, the error says how to get one."""
    if path.suffix.lower() == ".toml":
        require_plant_file(path)
    return read_bytes(path)


def _protocol_for(path: Path, data: bytes) -> Protocol | None:
    """The protocol that reads a description file. A file that only an importer knows gets the base class."""
    certainty = {protocol: protocol.recognizes(path, data) for protocol in protocols()}
    if certainty[best := max(certainty, key=certainty.__getitem__)]:
        return best
    importer = importer_for(path)
    return Protocol(importer.key) if importer else None


def _unknown_kind(path: Path, *other_kinds: str) -> InputError:
    *names, last = *other_kinds, *(name for each in reversed(protocols()) for name in each.file_formats)
    return InputError(
        f"this is not a {', '.join(names)} or {last} file. Neither its name nor its content fits.", path
    )


def reader_of(path: Path, data: bytes) -> Protocol | None:
    """Who reads a file: None for a plant or an object list. A file of no known kind raises ``InputError``."""
    if path.suffix.lower() == ".toml":
        return None
    reader = _protocol_for(path, data)
    if reader is None and not re.search(r"(?im)^[ \t]*+\[[ \t]*+(bus|device)\.", decode_text(data, path)):
        raise _unknown_kind(path, "plant file", "object list")
    return reader


def list_file(path: Path, node_id: int | None) -> Listing:
    """What ``fieldbus show`` prints of a description file."""
    if (reader := _protocol_for(path, data := read_bytes(path))) is None:
        raise _unknown_kind(path)
    return reader.list_file(path, data, node_id)


def _check_file(path: Path) -> list[Finding]:
    data = read_named_file(path)
    reader = reader_of(path, data)
    try:
        return reader.check_file(path, data) if reader else _check_toml(TomlFile(path, data=data))
    except InputError as error:
        return [as_finding(error, path)]


def _check_toml(file: TomlFile) -> list[Finding]:
    if "object" in file.root or "series" in file.root:
        read_object_list(file)
        return list(dict.fromkeys(file.findings))
    plant, findings = read_plant(file)
    findings += [*check_buses(plant), *check_value_names(plant), *check_registers(plant), *_ratings(plant)]
    findings += _batteries(file, plant)
    return sorted(findings, key=lambda finding: (finding.path, finding.line))


def _batteries(file: TomlFile, plant: PlantFile) -> list[Finding]:
    if "simulation" not in file.root:
        return []
    from fieldbus.sim.batteries import read_batteries

    known = len(file.findings)
    read_batteries(file.root, plant)
    return file.findings[known:]


def _ratings(plant: PlantFile) -> Iterator[Finding]:
    """The ratings that scale each device's values, so that a misread name shows."""
    for device in plant.devices.values():
        if device.model and device.model.ratings_text:
            linked = ", as master of its System Link," if device.system_link else ""
            message = f"{device.name}: the {device.model.name}{linked} is rated {device.model.ratings_text}."
            yield device.finding("model", message, "info")


def check_buses(plant: PlantFile) -> list[Finding]:
    """What is wrong between the devices of each bus, with the files that the plant names."""
    findings = []
    for bus in plant.buses.values():
        try:
            foreign = file_claims(plant, bus)
        except InputError as error:
            foreign = []
            findings.append(as_finding(error, plant.path))
        findings += [*check_can_ids(plant, bus, foreign), *check_can_load(plant, bus)]
    return [*findings, *(finding for protocol in protocols() for finding in protocol.check(plant))]

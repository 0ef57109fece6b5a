"""Which check a file gets, and all checks of a plant."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import eds_dbc
import gsd
from eds_dbc.reading import file_format
from fieldbus.errors import InputError
from fieldbus.files import read_bytes, read_text
from fieldbus.findings import Finding
from fieldbus.objects.reader import read_object_list
from fieldbus.plant.can_check import check_can_ids, check_can_load, file_claims
from fieldbus.plant.model import Plant
from fieldbus.plant.protocol import protocols
from fieldbus.plant.reader import read_plant
from fieldbus.tomlfile import TomlFile


def is_gsd(path: Path) -> bool:
    """By the file's name, or else by its content."""
    if re.fullmatch(r"\.gs.", path.suffix.lower()):
        return True
    return file_format(path) is None and "#profibus_dp" in read_text(path).lower()


def check_file(path: Path) -> list[Finding]:
    """The findings on a file of any kind that we read. Only one that cannot be opened or placed raises."""
    if path.suffix.lower() == ".toml":
        return _check_toml(path)
    if is_gsd(path):
        read_bytes(path)
        try:
            return gsd.check_file(path)
        except InputError as error:
            return [_as_finding(error, path)]
    if file_format(path):
        return eds_dbc.check_file(path)
    if re.search(r"(?im)^[ \t]*+\[[ \t]*+(bus|device)\.", read_text(path)):
        return _check_toml(path)
    raise InputError(
        "this is no plant, object list, GSD, EDS, DCF, XDD or DBC file, by its name or content.", path
    )


def _check_toml(path: Path) -> list[Finding]:
    read_bytes(path)
    try:
        if "object" in (root := TomlFile(path).root) or "series" in root:
            read_object_list(root.file)
            return list(dict.fromkeys(root.file.findings))
        plant, findings = read_plant(path)
    except InputError as error:
        return [_as_finding(error, path)]
    findings += [*check_buses(plant), *_ratings(plant)]
    return sorted(findings, key=lambda finding: (finding.path, finding.line))


def _ratings(plant: Plant) -> Iterator[Finding]:
    """The ratings that scale each device's values, so that a misread name shows."""
    for device in plant.devices.values():
        if device.model and device.model.ratings_text:
            linked = ", as master of its System Link," if device.system_link else ""
            message = f"{device.name}: the {device.model.name}{linked} is rated {device.model.ratings_text}."
            yield device.finding("model", message, "info")


def check_buses(plant: Plant) -> list[Finding]:
    """What is wrong between the devices of each bus, with the files that the plant names."""
    findings = []
    for bus in plant.buses.values():
        try:
            foreign = file_claims(plant, bus)
        except InputError as error:
            foreign = []
            findings.append(_as_finding(error, plant.path))
        findings += [*check_can_ids(plant, bus, foreign), *check_can_load(plant, bus)]
    return [*findings, *(finding for protocol in protocols() for finding in protocol.check(plant))]


def _as_finding(error: InputError, path: Path) -> Finding:
    return Finding(str(error.path or path), error.line or 1, "error", error.message)

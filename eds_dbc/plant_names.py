"""The names of a plant's devices and buses in DBC files, in CAPL and in file names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from eds_dbc.names import LONGEST_IDENTIFIER, identifier
from fieldbus.findings import Finding
from fieldbus.plant.export_names import TAG_LENGTH, distinct_names
from fieldbus.plant.model import Plant

_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|(com|lpt)\d)", re.IGNORECASE)
_LONGEST_STEM = 150  # bytes, without a tag


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """For each name a C identifier, distinct in any letter case, that never passes to another name."""
    return distinct_names({name: identifier(name) for name in names}, LONGEST_IDENTIFIER)


def file_stem(name: str) -> str:
    """The nearest start of a file name that every system takes."""
    stem = re.sub(r"^[.\s-]|[^\w .+()-]|[.\s]$", "_", name).encode()[:_LONGEST_STEM].decode(errors="ignore")
    return f"_{stem}" if _WINDOWS_DEVICES.fullmatch(stem.partition(".")[0].rstrip()) else stem


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name the start of a file name, distinct in any letter case, that never passes to another name."""
    stems = {name: file_stem(name) for name in names}
    # Earlier versions numbered the names that share a stem, so those numbers may stand for other devices.
    users = Counter(stem.casefold() for stem in stems.values())
    numbered = {f"{stem}_{number}" for stem, count in users.items() for number in range(2, count + 1)}
    retired = numbered - {name.casefold() for name in stems}
    return distinct_names(stems, _LONGEST_STEM + 2 + TAG_LENGTH, retired)


def check_names(plant: Plant) -> Iterator[Finding]:
    """A warning for each device or bus that is exported with a tag, because its name is like another's."""
    advice = "Give it a name that differs in a letter from A to Z or in a digit."
    for bus in plant.buses.values():
        devices = plant.devices_on(bus) if bus.type == "can" else []
        for name, exported in identifiers(device.name for device in devices).items():
            if exported != identifier(name):
                message = f"{name} and another device would both be {identifier(name)} in DBC and CAPL files"
                yield plant.devices[name].finding("", f"{message}, so it is {exported}. {advice}", "warning")
    for entries in (plant.buses, plant.devices):
        for name, stem in file_stems(entries).items():
            if stem != file_stem(name):
                message = f"{name} would share its file names with another entry, so they start with {stem}."
                yield entries[name].finding("", f"{message} {advice}", "warning")

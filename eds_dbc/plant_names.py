"""The names of a plant's devices and buses in DBC files, in CAPL and in file names."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from eds_dbc.names import LONGEST_IDENTIFIER, identifier
from fieldbus.findings import Finding
from fieldbus.plant.export_names import distinct_names, file_stem, file_stems
from fieldbus.plant.model import PlantFile


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """A distinct C identifier for each name. Adding or removing a name never gives its identifier to another."""
    return distinct_names({name: identifier(name) for name in names}, LONGEST_IDENTIFIER)


def check_names(plant: PlantFile) -> Iterator[Finding]:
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

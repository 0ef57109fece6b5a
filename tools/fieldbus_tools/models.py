"""The model that a user means by a name."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus.files import exists
from fieldbus.objects.catalogue import Model, model_or_list
from fieldbus.objects.importer import importer_for
from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.values import model_of


def named_model(name: str, plant: Path, /, **options: object) -> Model:
    """A model or a series by its name, a description file, an object list file, or a device of the plant file.

    ``options`` are for the importer of a description file.
    """
    has_suffix = Path(name).suffix[1:2].isalpha()  # a name such as VE3PUID 30.125 loads no importer
    if has_suffix and (importer := importer_for(name)):
        return importer.load(name, **options)
    try:
        return model_or_list(name)
    except InputError:
        entry = load_plant(plant).devices.get(name) if exists(plant) else None
        if entry is None or (model := model_of(entry)) is None:
            raise
        return model


def object_lists(entries: Iterable[PlantDevice]) -> dict[str, ObjectList]:
    """The object list of each of these devices that has a model or a description file, by the device's name."""
    return {entry.name: model.objects for entry in entries if (model := model_of(entry))}

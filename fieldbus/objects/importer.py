"""Importers turn a device's description file into a model with an ordinary object list."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from fieldbus import plugins
from fieldbus.files import StrPath
from fieldbus.objects.catalogue import Model


class Importer(ABC):
    """One kind of description file. Register a subclass in the entry point group ``fieldbus.importers``."""

    #: The key of a plant's device, and the option of a URL, that names such a file.
    key: str
    #: How the names of its files end, in lower case and with the dot.
    suffixes: tuple[str, ...]

    @abstractmethod
    def load(self, path: StrPath, **options: Any) -> Model:
        """Read a file as a model of the generic family.

        Args:
            path: The description file.
            **options: Those keys of the device that the list depends on, such as ``node_id``.

        Returns:
            The model. It has no ratings, and its values are in the units that the file gives.

        Raises:
            InputError: The file cannot be read.
        """


def importers() -> dict[str, Importer]:
    """The installed importers, by their plant key."""
    found = (plugins.load("importers", name)() for name in plugins.names("importers"))
    return {importer.key: importer for importer in found}


def importer_for(path: StrPath) -> Importer | None:
    """The installed importer that takes files with this path's suffix, if there is one."""
    suffix = Path(path).suffix.lower()
    return next((importer for importer in importers().values() if suffix in importer.suffixes), None)

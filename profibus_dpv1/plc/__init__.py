"""PLC code for supplies behind an IF-PB1: one description, rendered as STL, SCL, Structured Text and PLCopen XML."""

from __future__ import annotations

from collections.abc import Mapping

from fieldbus.plant.model import PlantFile
from profibus_dpv1.plc.moves import warn_of_moves

__all__ = ["plant_files", "warn_of_moves"]


def plant_files(plant: PlantFile, stems: Mapping[str, str] | None = None) -> dict[str, bytes]:
    """File name to content: the blocks in three languages, and each PROFIBUS line's program and tags.

    ``stems`` spells each bus's name for a file name.
    """
    from profibus_dpv1.plc.export import source_files  # the s7:// link needs none of the renderers

    return source_files(plant, stems)

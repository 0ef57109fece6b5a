"""The PLC files of a plant."""

from __future__ import annotations

from collections.abc import Iterable

from fieldbus.plant.export_names import file_stems
from fieldbus.plant.model import PlantFile
from profibus_dpv1.plc import plcopen, tags
from profibus_dpv1.plc.iec import Iec
from profibus_dpv1.plc.program import plant_programs
from profibus_dpv1.plc.scl import Scl
from profibus_dpv1.plc.spelling import LIBRARY
from profibus_dpv1.plc.stl import Stl


def plant_files(plant: PlantFile) -> dict[str, bytes]:
    """File name to content: the blocks in three languages, and each PROFIBUS line's program and tags."""
    stems = file_stems(plant.buses)
    sources: dict[str, Iterable[str]] = {}
    for position, (bus, program) in enumerate(plant_programs(plant).items()):
        stem = stems[bus]
        sources |= {
            f"{LIBRARY}.awl": Stl().library(),
            f"{LIBRARY}.scl": Scl().library(),
            f"{LIBRARY}.st": Iec().library(),
            "ea_records.st": Iec().source(Iec().adapter()),
            f"{stem}.plc.awl": Stl().line_source(program),
            f"{stem}.plc.scl": Scl().line_source(program),
            f"{stem}.plc.st": Iec().line_source(program),
            f"{stem}.configuration.st": Iec().configuration_source(program),
            f"{stem}.plcopen.xml": plcopen.project(program),
            f"{stem}.symbols.asc": tags.step7_symbols(program, position),
            f"{stem}.tags.sdf": tags.tia_tags(program),
            f"{stem}.tags.csv": tags.addresses(program),
        }
    return {name: "".join(f"{line}\r\n" for line in lines).encode("ascii") for name, lines in sources.items()}

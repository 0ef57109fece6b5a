"""EA's series and models, and what EA adds to the format of object lists."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fieldbus.ea.codes import named_code_tables
from fieldbus.ea.timeformat import read_time_field, read_time_formats
from fieldbus.objects.model import ObjectList
from fieldbus.objects.vendors import Catalogue, FieldType
from fieldbus.tomlfile import Table

LISTS = Path(__file__).parent / "lists"


class _EaCatalogue(Catalogue):
    def code_tables(self) -> dict[str, dict[int, str]]:
        return named_code_tables()

    def field_types(self, files: Sequence[Table]) -> dict[str, FieldType]:
        return {"time": (2, functools.partial(read_time_field, read_time_formats(files)))}

    def list_keys(self, root: Table, protocol: str) -> dict[str, Any]:
        return {"id_systems": _read_id_systems(root.table("id_systems")) if protocol == "ea" else {}}


def _read_id_systems(table: Table) -> dict[str, tuple[float, float]]:
    systems = {}
    for name in ("old", "new"):
        firmware = table.table(name)
        if name in table:
            systems[name] = (firmware.positive("from") or 0, firmware.positive("below") or math.inf)
            firmware.finish()
    table.finish()
    return systems or {"old": (0.0, math.inf)}


def id_systems(objects: ObjectList) -> Mapping[str, tuple[float, float]]:
    """The CAN ID systems of a series ("old", "new"), each with the firmware versions that have it: (from, below)."""
    return dict(objects.vendor_keys.get("id_systems", {}))


CATALOGUE = _EaCatalogue(LISTS.with_name("catalogue.toml"))

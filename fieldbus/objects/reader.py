"""Object list files, ours and users' alike. ``docs/object-lists.md`` gives the format."""

from __future__ import annotations

import dataclasses
import itertools
import math
from pathlib import Path

from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.findings import Finding, raise_first_error
from fieldbus.objects.codes import named_code_tables
from fieldbus.objects.field import Field
from fieldbus.objects.field_reader import Shared, fill, read_codes, read_field, read_name, read_times
from fieldbus.objects.model import CONDITIONS, SCOPES, DeviceObject, ObjectList, Record
from fieldbus.tomlfile import Table, TomlFile

FORMAT = 1
LISTS = Path(__file__).parent / "lists"
MAX_OBJECTS = 4096
MAX_INCLUDES = 16


def load_object_list(path: StrPath) -> ObjectList:
    """Read an object list file. Its values are in percent until a model scales them."""
    findings: list[Finding] = []
    root = TomlFile(path, findings).root
    root.check_format(FORMAT)
    protocol = root.choice("protocol", ("ea", "canopen")) or "ea"
    shared = Shared(codes=named_code_tables(), byte_order="big" if protocol == "ea" else "little")
    parts = [*(TomlFile(part, findings).root for part in _included(root)), root]
    for part in parts:
        shared.codes |= {
            name.lower(): read_codes(table) for name, table in part.named_tables("codes").items()
        }
        formats = part.table("times")
        shared.times |= {name: read_times(formats, name) for name in formats.rest()}
    collector = _Collector(shared, protocol)
    for part in parts:
        collector.add(part)
    result = ObjectList(
        series=root.get("series", str, required=True) or "",
        protocol=protocol,
        kind=root.choice("kind", ("supply", "load")) or "supply",
        vendor=next((vendor for part in parts if (vendor := part.text("vendor"))), ""),
        objects=collector.finish(root),
        links=tuple(link for part in parts for link in part.items("links", str)),
        cards=tuple(card for part in parts for card in part.items("cards", str)),
        bitrates=tuple(rate for part in parts for rate in part.items("bitrates", int)),
        id_systems=_id_systems(root) if protocol == "ea" else {},
        records=collector.records,
    )
    derived = f"ea-{result.kind}" if protocol == "ea" else "ve3puid"
    result = dataclasses.replace(result, family=root.text("family", derived))
    if "series" in root.data and not result.series.strip():
        root.report("series", "the series needs a name.")
    for part in parts:
        part.any("vendor")
        part.finish()
    raise_first_error(findings)
    return result


def _included(root: Table) -> list[Path]:
    names = root.items("include", str)
    if len(names) > MAX_INCLUDES:
        raise InputError(f"more than {MAX_INCLUDES} includes.", root.file.path, root.line("include"))
    folder = Path(root.file.path).parent
    return [folder / name if "." in name else LISTS / "parts" / f"{name.lower()}.toml" for name in names]


def _id_systems(root: Table) -> dict[str, tuple[float, float]]:
    systems = {}
    table = root.table("id_systems")
    for name in ("old", "new"):
        firmware = table.table(name)
        if name in table:
            systems[name] = (firmware.positive("from") or 0, firmware.positive("below") or math.inf)
            firmware.finish()
    table.finish()
    return systems or {"old": (0.0, math.inf)}


class _Collector:
    """Gathers the objects of a list's files, and holds them against each other."""

    def __init__(self, shared: Shared, protocol: str):
        self.records: dict[int, Record] = {}
        self._shared = shared
        self._canopen = protocol == "canopen"
        self._objects: dict[tuple[int, int | None], DeviceObject] = {}
        self._names: set[str] = set()

    def add(self, part: Table) -> None:
        for table in part.tables("record") if self._canopen else []:
            for offset, counters in _repeats(table):
                index = (table.integer("index", 0x1000, 0xFFFF, required=True) or 0) + offset
                if index in self.records or len(self.records) >= MAX_OBJECTS:
                    table.report(
                        "", f"record {index:04X}h stands twice, or there are more than {MAX_OBJECTS}."
                    )
                description = fill(table.text("description"), counters)
                self.records[index] = Record(
                    read_name(table, "name", counters), description, table.flag("array")
                )
            table.finish()
        for table in part.tables("object"):
            for offset, counters in _repeats(table):
                self._keep(table, self._read_object(table, offset, counters))
                raise_first_error(table.file.findings)

    def _read_object(self, table: Table, offset: int, counters: dict[str, int]) -> DeviceObject:
        if self._canopen:
            number = table.integer("index", 0x1000, 0xFFFF - offset, required=True)
        else:
            number = table.integer("number", 0, 254 - offset, required=True)
        access = table.choice("access", ("ro", "rw", "wo"), required=True) or "ro"
        length = table.integer("length", 1, 255 if self._canopen else 16, required=True) or 16
        masked = not self._canopen and table.flag("masked")
        fields = tuple(
            read_field(entry, self._shared, counters, length=length, access=access, masked=masked)
            for entry in table.tables("fields")
        )
        if not fields:
            table.report("fields", 'an object needs fields, such as [{ name = "mode", type = "uint" }].')
        item = DeviceObject(
            number=(number or 0) + offset,
            subindex=(table.integer("subindex", 0, 254) or 0) if self._canopen else None,
            name=read_name(table, "name", counters, required=False) or (fields[0].name if fields else ""),
            access=access,
            length=length,
            fields=fields,
            description=fill(table.text("description", fields[0].description if fields else ""), counters),
            conditions=tuple(table.items("conditions", str, CONDITIONS)),
            masked=masked,
            scope=table.choice("scope", SCOPES),
            clears_on_read=table.flag("clears_on_read"),
            pdo=self._canopen and table.flag("pdo"),
            ascii=table.get("ascii", str),
            ascii_position=table.integer("ascii_position", 0, 9) or 0,
            assumed=table.text("assumed"),
        )
        table.finish()
        return item

    def _keep(self, table: Table, item: DeviceObject) -> None:
        if (item.number, item.subindex) in self._objects:
            table.report("", f"{item.label} stands twice. Remove one.")
        if len(self._objects) >= MAX_OBJECTS:
            table.report("", f"the list has more than {MAX_OBJECTS} objects.")
        if item.masked and item.length != 2:
            table.report("masked", "a masked object has length 2: the mask and the control byte.")
        if item.fields and not item.is_string and item.length > (4 if self._canopen else 7):
            table.report(
                "length", f"{item.label} does not fit one CAN frame, and only a string can be split."
            )
        self._objects[item.number, item.subindex] = item
        taken = 0
        for field in item.fields:
            if field.name in self._names:
                table.report("fields", f"the name '{field.name}' stands twice. Each field needs its own.")
            self._names.add(field.name)
            bits = int.from_bytes(
                (field.mask % 256**field.size).to_bytes(field.size, field.byte_order), "little"
            )
            if taken & bits << 8 * field.byte:
                table.report("fields", f"{field.name} overlaps another field. Check its 'byte' and 'bit'.")
            taken |= bits << 8 * field.byte

    def finish(self, root: Table) -> tuple[DeviceObject, ...]:
        if not self._objects:
            root.report("", "the list has no [[object]].")
        # Sub-index 0 of a record is its highest sub-index, so the file need not say it.
        last = {item.number: item for _, item in sorted(self._objects.items()) if item.subindex}
        for index, item in last.items():
            record = self.records.setdefault(index, Record(item.name, item.description, is_array=False))
            about = "Highest sub-index"
            count = Field(
                f"{record.name}_entries",
                "uint",
                about,
                byte_order="little",
                minimum=0,
                maximum=255,
                default=item.subindex,
            )
            self._objects.setdefault((index, 0), DeviceObject(index, 0, count.name, "ro", 1, (count,), about))
        return tuple(item for _, item in sorted(self._objects.items()))


def _repeats(table: Table) -> list[tuple[int, dict[str, int]]]:
    """For each repetition, its offset from the first number, and its counters."""
    repeat = table.table("repeat")
    stride = table.integer("stride", 1, 256) or 1
    counts = {name: repeat.integer(name, 1, 255) or 1 for name in repeat.rest()}
    if math.prod(counts.values()) > MAX_OBJECTS:
        raise InputError(
            f"this repeats more than {MAX_OBJECTS} times.", table.file.path, table.line("repeat")
        )
    combinations = itertools.product(*(range(1, count + 1) for count in counts.values()))
    return [(n * stride, dict(zip(counts, values, strict=True))) for n, values in enumerate(combinations)]

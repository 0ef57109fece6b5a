"""Reads object list files, both the toolkit's and the user's. ``docs/object-lists.md`` gives the format."""

from __future__ import annotations

import itertools
import math
from pathlib import Path

from fieldbus import plugins
from fieldbus.errors import InputError, did_you_mean
from fieldbus.files import StrPath
from fieldbus.findings import raise_first_error
from fieldbus.objects.field import Field
from fieldbus.objects.field_reader import ListContext, fill, read_codes, read_field, read_name
from fieldbus.objects.model import DeviceObject, ObjectList, Record
from fieldbus.objects.vendors import ListRules, catalogues, conditions, list_rules
from fieldbus.tomlfile import Table, TomlFile

FORMAT = 1
MAX_OBJECTS = 4096
MAX_INCLUDES = 16


def load_object_list(path: StrPath) -> ObjectList:
    """Read an object list file. Its values are in percent until a model scales them."""
    return read_object_list(TomlFile(path))


def read_object_list(file: TomlFile) -> ObjectList:
    """As ``load_object_list``, for a parsed file. Warnings are left in its ``findings``."""
    root, findings = file.root, file.findings
    root.check_format(FORMAT)
    protocol = _protocol(root)
    rules = list_rules().get(protocol, ListRules())
    is_little = (root.choice("byte_order", ("big", "little")) or rules.byte_order) == "little"
    parts = [*(TomlFile(part, findings).root for part in _included(root)), root]
    context = ListContext("little" if is_little else "big", {}, {}, (False, *rules.off_codes))
    vendor_keys: dict[str, object] = {}
    for catalogue in reversed(catalogues()):
        context.codes |= catalogue.code_tables()
        context.vendor_types |= catalogue.field_types(parts)
        vendor_keys |= catalogue.list_keys(root, protocol)
    for part in parts:
        context.codes |= {
            name.lower(): read_codes(table) for name, table in part.named_tables("codes").items()
        }
    collector = _Collector(context, rules, is_canopen=protocol == "canopen")
    for part in parts:
        collector.add(part)
    kind = root.choice("kind", ("supply", "load")) or "supply"
    result = ObjectList(
        series=root.get("series", str, required=True) or "",
        protocol=protocol,
        kind=kind,
        vendor=next((vendor for part in parts if (vendor := part.text("vendor"))), ""),
        objects=collector.finish(root),
        links=tuple(link for part in parts for link in part.items("links", str)),
        cards=tuple(card for part in parts for card in part.items("cards", str)),
        bitrates=tuple(rate for part in parts for rate in part.items("bitrates", int)),
        vendor_keys=vendor_keys,
        records=collector.records,
        family=root.choice("family", plugins.names("families")) or rules.families.get(kind, "generic"),
    )
    if "series" in root.data and not result.series.strip():
        root.report("series", "the series needs a name.")
    for part in parts:
        part.any("vendor")
        part.finish()
    raise_first_error(findings)
    return result


def _protocol(root: Table) -> str:
    """The list's protocol. One that no catalogue describes needs a family, so that a typing error is noticed."""
    known = list_rules()
    default = next((name for name, rules in known.items() if rules.is_default), "")
    protocol = root.text("protocol", default).lower()
    if protocol not in known and "family" not in root:
        root.report(
            "protocol",
            f"protocol {protocol[:100]!r} is not one of {', '.join(known)}.{did_you_mean(protocol, known)} "
            'A protocol of your own needs a family, such as family = "generic".',
        )
    return protocol


def _included(root: Table) -> list[Path]:
    names = root.items("include", str)
    if len(names) > MAX_INCLUDES:
        raise InputError(f"more than {MAX_INCLUDES} includes.", root.file.path, root.line("include"))
    folders = [each.parts for each in reversed(catalogues()) if each.parts]
    parts = {path.stem: path for folder in folders for path in sorted(folder.glob("*.toml"))}
    if unknown := next((name for name in names if "." not in name and name.lower() not in parts), None):
        message = f"there is no part {unknown[:100]!r}. Name a file beside this one, or: {', '.join(parts)}."
        raise InputError(message, root.file.path, root.line("include"))
    return [parts.get(name.lower(), Path(root.file.path).parent / name) for name in names]


class _Collector:
    """Gathers the objects of a list's files, and checks them against each other."""

    def __init__(self, context: ListContext, rules: ListRules, *, is_canopen: bool):
        self.records: dict[int, Record] = {}
        self._context = context
        self._rules = rules
        self._scopes = [scope for each in catalogues() for scope in each.scopes]
        self._canopen = is_canopen
        self._objects: dict[tuple[int, int | None], DeviceObject] = {}
        self._names: set[str] = set()

    def add(self, part: Table) -> None:
        for table in part.tables("record") if self._canopen else []:
            for offset, counters in _repeats(table):
                index = (table.integer("index", 0x1000, 0xFFFF, required=True) or 0) + offset
                if index in self.records or len(self.records) >= MAX_OBJECTS:
                    table.report(
                        "", f"record {index:04X}h is defined twice, or there are more than {MAX_OBJECTS}."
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
            number = table.integer("number", 0, self._rules.max_number - offset, required=True)
        access = table.choice("access", ("ro", "rw", "wo"), required=True) or "ro"
        length = table.integer("length", 1, self._rules.max_length, required=True) or 16
        masked = not self._canopen and table.flag("masked")
        fields = tuple(
            read_field(entry, self._context, counters, length=length, access=access, masked=masked)
            for entry in table.tables("fields")
        )
        if len(fields) == 1 and not masked:
            _warn_of_missing_size(table.tables("fields")[0], fields[0], length)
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
            conditions=tuple(table.items("conditions", str, conditions())),
            masked=masked,
            scope=table.choice("scope", self._scopes),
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
            table.report("", f"{item.label} is defined twice. Remove one.")
        if len(self._objects) >= MAX_OBJECTS:
            table.report("", f"the list has more than {MAX_OBJECTS} objects.")
        if item.masked and item.length != 2:
            table.report("masked", "a masked object has length 2: the mask and the control byte.")
        if item.fields and not item.is_string and item.length > self._rules.max_unsplit_length:
            table.report(
                "length", f"{item.label} does not fit one CAN frame, and only a string can be split."
            )
        self._objects[item.number, item.subindex] = item
        for count, field in enumerate(item.fields):
            if field.name in self._names:
                table.report(
                    "fields", f"the name '{field.name}' is used twice. Each field needs its own name."
                )
            self._names.add(field.name)
            earlier = item.fields[:count]
            if fault := _multiplexing_fault(item, count):
                raise InputError(f"{field.name} {fault}", table.file.path, table.line("fields"))
            if any(
                _bits(field) & _bits(other) and not _never_together(item, field, other) for other in earlier
            ):
                table.report("fields", f"{field.name} overlaps another field. Check its 'byte' and 'bit'.")

    def finish(self, root: Table) -> tuple[DeviceObject, ...]:
        if not self._objects:
            root.report("", "the list has no [[object]].")
        # Sub-index 0 of a record is its highest sub-index, so the file need not say it.
        last = {item.number: item for _, item in sorted(self._objects.items()) if item.subindex}
        for index, item in last.items():
            record = self.records.setdefault(index, Record(item.name, item.description, is_array=False))
            name, about = f"{record.name}_entries", "Highest sub-index"
            count = Field(
                name, "uint", about, byte_order="little", minimum=0, maximum=255, default=item.subindex
            )
            self._objects.setdefault((index, 0), DeviceObject(index, 0, name, "ro", 1, (count,), about))
        return tuple(item for _, item in sorted(self._objects.items()))


def _warn_of_missing_size(table: Table, field: Field, length: int) -> None:
    is_placed = any(key in table for key in ("byte", "size", "bit", "bits"))
    if field.type in ("uint", "int") and field.size < length and not is_placed:
        table.report(
            "name",
            f"{field.name} takes only {field.size} of its object's {length} bytes. "
            f"Give its size, such as size = {min(length, 4)}.",
            "warning",
        )


def _bits(field: Field) -> int:
    """A field's bits in its object, with the first byte lowest."""
    own = (field.mask % 256**field.size).to_bytes(field.size, field.byte_order)
    return int.from_bytes(own, "little") << 8 * field.byte


def _multiplexing_fault(item: DeviceObject, position: int) -> str | None:
    field = item.fields[position]
    if not (field.multiplexer or field.multiplexer_values):
        return None
    selector = next((other for other in item.fields[:position] if other.name == field.multiplexer), None)
    if selector is None or selector.type not in ("uint", "int", "enum", "bool") or item.masked:
        return (
            "needs a multiplexer: an earlier uint, int, enum or bool field of an object that is not masked."
        )
    low, high = selector.raw_range
    if not field.multiplexer_values or not all(low <= raw <= high for raw in field.multiplexer_values):
        return f"needs multiplexer_values, a list of raw values of {selector.name} from {low} to {high}."
    return None


def _never_together(item: DeviceObject, *pair: Field) -> bool:
    """Whether some multiplexer has no value that selects both fields."""
    by_name = {field.name: field for field in reversed(item.fields)}
    allowed: dict[str, set[int]] = {}
    for field in pair:
        while name := field.multiplexer:
            values = set(field.multiplexer_values)
            allowed[name] = allowed.get(name, values) & values
            field = by_name[name]
    return not all(allowed.values())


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

"""The CANopen dictionary of a model, from its object list."""

from __future__ import annotations

import dataclasses

from eds_dbc.dictionary.datatypes import TYPES_BY_NAME
from eds_dbc.dictionary.importer import ImportedModel
from eds_dbc.dictionary.model import (
    Commissioning,
    DeviceInfo,
    Dictionary,
    DictionaryObject,
    Entry,
    NodeRelative,
    ObjectType,
    Value,
)
from eds_dbc.dictionary.pdo import MAX_PDOS, RPDO, TPDO, PdoKind, is_mapping
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import NODE_DEFAULT, Field
from fieldbus.objects.model import DeviceObject, ObjectList
from fieldbus.objects.vendors import conditions

_NO_DOWNLOAD = 0x1  # ObjFlags


def dictionary_of(model: Model) -> Dictionary:
    """What a model's EDS says: raw limits and defaults for its ratings, and nothing that the list lacks."""
    if isinstance(model, ImportedModel):
        return model.dictionary
    objects = model.objects
    dictionary = Dictionary(
        description=f"{objects.vendor} {model.name_with_ratings}",
        comments=(
            "Made by fieldbus-toolkit from the device's manual. This is not the vendor's file.",
            "Identity values that the manual does not give are left open: do not let a master check them.",
        ),
    )
    for item in objects:
        if item.number not in dictionary.objects:
            dictionary.objects[item.number] = _holder(item, objects)
        entry = _entry(item, objects)
        if item.name == "device_type" and item.is_string and entry.default is None:
            entry = dataclasses.replace(entry, default=model.name)
        dictionary.objects[item.number].entries[entry.subindex] = entry
    dictionary.device = DeviceInfo(
        vendor_name=objects.vendor,
        vendor_number=dictionary.number(0x1018, 1, 0),
        product_name=model.name,
        product_number=dictionary.number(0x1018, 2, 0),
        revision_number=dictionary.number(0x1018, 3, 0),
        bitrates=objects.bitrates,
        granularity=8 if any(item.writable and is_mapping(item.number) for item in objects) else 0,
        rpdo_count=_pdo_count(dictionary, RPDO),
        tpdo_count=_pdo_count(dictionary, TPDO),
    )
    return dictionary


def commissioned(dictionary: Dictionary, node: Commissioning) -> Dictionary:
    """The DCF of one node. It configures the COB-IDs alone, so that downloading it moves no output."""

    def configured(entry: Entry) -> Entry:
        if entry.value is not None or not isinstance(entry.default, NodeRelative):
            return entry
        return dataclasses.replace(entry, value=entry.configured(node.node_id or 0))

    objects = {
        index: dataclasses.replace(obj, entries={sub: configured(e) for sub, e in obj.entries.items()})
        for index, obj in dictionary.objects.items()
    }
    return dataclasses.replace(dictionary, objects=objects, commissioning=node)


def _pdo_count(dictionary: Dictionary, kind: PdoKind) -> int:
    return sum(0 <= index - kind.communication < MAX_PDOS for index in dictionary.objects)


def _holder(item: DeviceObject, objects: ObjectList) -> DictionaryObject:
    if (record := objects.records.get(item.number)) is None:
        return DictionaryObject(item.number, item.name, ObjectType.VAR)
    return DictionaryObject(
        item.number, record.name, ObjectType.ARRAY if record.is_array else ObjectType.RECORD
    )


def _entry(item: DeviceObject, objects: ObjectList) -> Entry:
    entry = Entry(
        item.number,
        item.subindex or 0,
        item.name,
        TYPES_BY_NAME["VISIBLE_STRING" if item.is_string else f"UNSIGNED{8 * item.length}"],
        _access(item, objects),
        mappable=item.pdo,
        flags=_NO_DOWNLOAD if item.writable and any(map(_acts_at_once, item.fields)) else 0,
        description=_description(item),
    )
    if len(item.fields) > 1:
        return entry
    field = item.fields[0]
    if field.type == "float":
        entry = dataclasses.replace(entry, type=TYPES_BY_NAME["REAL32"])
    elif field.signed and field.bits == 8 * item.length:
        entry = dataclasses.replace(entry, type=TYPES_BY_NAME[f"INTEGER{field.bits}"])
    if field.offset or (field.signed and field.bits != 8 * item.length):
        # An entry has neither an offset nor a sign inside it, so its description gives the scale.
        return entry
    low, high = _limits(field)
    return dataclasses.replace(
        entry,
        default=_default(field),
        low=low,
        high=high,
        unit=field.unit,
        factor=field.factor,
        choices=field.codes,
    )


def _acts_at_once(field: Field) -> bool:
    """Whether a master that downloads its default would switch or move something."""
    return bool(field.type == "action" or field.volatile or field.guard or field.set_value or field.selects)


def _access(item: DeviceObject, objects: ObjectList) -> str:
    if not (item.pdo and item.access == "rw"):
        return item.access
    # Masters take the direction of a mappable entry from its access type: rww is an output, rwr an input.
    place = item.number << 8 | (item.subindex or 0)
    mapped = (
        other.fields[0].default for other in objects if other.subindex and is_mapping(other.number, [RPDO])
    )
    return "rww" if any(isinstance(word, int) and word >> 8 == place for word in mapped) else "rw"


def _description(item: DeviceObject) -> str:
    sentences = [item.description or item.fields[0].description]
    if len(item.fields) > 1:
        sentences.append("Bits: " + ", ".join(f"{8 * f.byte + f.bit} {f.name}" for f in item.fields))
    for f in item.fields:
        if f.offset or f.signed or f.multiplexer:
            count = f"{f.bits} {'signed' if f.signed else 'unsigned'} bits"
            cases = " or ".join(map(str, f.multiplexer_values))
            when = f", while {f.multiplexer} is {cases}" if f.multiplexer else ""
            sentences.append(f"{f.name} = {count} * {f.factor:g} {f.offset:+g} {f.unit}".rstrip() + when)
    if item.conditions:
        sentences.append("To write, " + " and ".join(conditions()[name] for name in item.conditions))
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def _raw(field: Field, value: bool | float | str) -> Value:
    return value if field.type in ("string", "float") else field.to_raw(value)


def _default(field: Field) -> Value | None:
    if field.type == "uint" and (match := NODE_DEFAULT.fullmatch(str(field.default))):
        return NodeRelative(int(match[1], 16))
    value = field.factory_value()
    return None if value is None else _raw(field, value)


def _limits(field: Field) -> tuple[Value | None, Value | None]:
    if field.type == "bool":
        return 0, 1
    if field.type == "enum":
        return min(field.codes), max(field.codes)
    if field.type in ("action", "string") or field.maximum is None:
        return None, None
    low, high = _raw(field, field.minimum or 0), _raw(field, field.maximum)
    return (None, None) if (low, high) == field.raw_range else (low, high)

"""One field of an object list file."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.field import GUARDS, NODE_DEFAULT, RATING_UNITS, TYPES, ByteOrder, Field, Value
from fieldbus.objects.vendors import FieldType
from fieldbus.tomlfile import Table

NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")
MAX_CODES = 1024

_DEFAULT_FULL_SCALE = 0x6400
_SCALED_TYPES = ("percent", "uint", "int")


@dataclass
class ListContext:
    """What all fields of a list have in common, or refer to by name."""

    byte_order: ByteOrder
    codes: dict[str, dict[int, str]]
    vendor_types: dict[str, FieldType]
    off_values: tuple[Value, ...]


def fill(text: str, counters: Mapping[str, int]) -> str:
    """Put the counters of a repeat in for ``{n}``."""
    if "{" not in text:
        return text
    return re.sub(r"\{(\w+)\}", lambda match: str(counters.get(match[1], match[0])), text)


def read_name(table: Table, key: str, counters: Mapping[str, int], *, required: bool = True) -> str:
    name = fill(table.get(key, str, required=required) or "", counters).lower()
    if key in table and not NAME.fullmatch(name):
        table.report(
            key, f"{name!r} is not a valid name. Use up to 64 letters, digits and _, with a letter first."
        )
    return name


def read_codes(table: Table) -> dict[int, str]:
    if len(table.data) > MAX_CODES:
        raise InputError(f"a table has more than {MAX_CODES} codes.", table.file.path, table.line())
    codes = {}
    for key, name in table.data.items():
        if re.fullmatch(r"0[xX][0-9A-Fa-f]{1,8}|[0-9]{1,9}", key) and isinstance(name, str):
            codes[int(key, 16 if "x" in key.lower() else 10)] = name.strip()
        else:
            table.report(key, f'a code is a number with its name, such as 1 = "on", not {key!r}.')
    return codes


def read_field(
    table: Table, context: ListContext, counters: Mapping[str, int], *, length: int, access: str, masked: bool
) -> Field:
    kind = table.choice("type", (*TYPES, *context.vendor_types), required=True) or "uint"
    own_size, make = context.vendor_types.get(kind, (None, None))
    byte = table.integer("byte", 0, length - 1) or int(masked)
    fixed_size = {"string": length, "bytes": length, "percent": 2, "float": 4}.get(kind, own_size)
    size = (
        fixed_size or table.integer("size", 1, 4) or (min(length, 4) if context.byte_order == "little" else 1)
    )
    bit = None if fixed_size else table.integer("bit", 0, 31)
    bits = (None if fixed_size else table.integer("bits", 1, 32)) or (size * 8 if bit is None else 1)
    keys: dict[str, Any] = {
        "name": read_name(table, "name", counters),
        "type": kind,
        "description": fill(table.text("description"), counters),
        "byte": byte,
        "size": size,
        "bit": bit or 0,
        "bits": bits,
        "byte_order": context.byte_order,
        "readable": kind != "action" and "r" in access and not table.flag("write_only"),
        "writable": not table.flag("read_only") and "w" in access,
        "also": read_name(table, "also", counters, required=False) or None,
        "when": table.get("when", str),
        "volatile": table.flag("volatile"),
        "selects": table.flag("selects"),
        "guard": table.choice("guard", GUARDS),
        "assumed": table.text("assumed"),
        "off_values": context.off_values,
        "multiplexer": read_name(table, "multiplexer", counters, required=False) or None,
        "multiplexer_values": tuple(table.items("multiplexer_values", int)),
    }
    if byte + size > length or (bit or 0) + bits > size * 8:
        table.report(
            "byte", f"{keys['name']} reaches past the end of its bytes or its object ({length} bytes)."
        )
    field = make(table, keys) if make else Field(**keys | _type_keys(table, context, keys))
    for key, checked in (("default", _default), ("off_values", _off_values)):
        if (value := table.any(key)) is not None:
            try:
                field = dataclasses.replace(field, **{key: checked(field, value)})
            except InputError as error:
                table.report(key, f"bad {key}: {error}")
    table.finish()
    return field


def _type_keys(table: Table, context: ListContext, keys: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``Field`` that only some types have."""
    name, kind, bits = keys["name"], keys["type"], keys["bits"]
    if kind == "enum":
        if not (codes := _codes(table, context, name, bits)):
            table.report("codes", f'{name} needs codes, such as codes = {{ 0 = "off", 1 = "on" }}.')
        return {"codes": codes}
    if kind == "action":
        trigger = table.integer("trigger", 0, (1 << bits) - 1)
        return {"trigger": 1 if trigger is None else trigger}
    if kind not in _SCALED_TYPES:
        return {"unit": table.text("unit")} if kind == "float" else {}
    rating, reach = table.choice("of", RATING_UNITS), table.positive("reach") or 1
    is_set_value = table.get("set_value", bool)
    # In doubt a writable value of a rating is a set value, so that a plant's limits bind it.
    set_value = bool(rating) and keys["writable"] if is_set_value is None else is_set_value
    rated = {"rating": rating, "reach": reach, "set_value": set_value}
    if kind == "percent":
        top, counts = round(100 * reach, 9), table.integer("full_scale", 1, 0xFFFF) or _DEFAULT_FULL_SCALE
        return rated | {"unit": "%", "span": top, "counts": counts, "minimum": 0, "maximum": top}
    scale = _scale(table, name, bits, is_signed=kind == "int", unit=RATING_UNITS.get(rating or "", ""))
    return rated | scale | {"codes": _codes(table, context, name, bits)}


def _scale(table: Table, name: str, bits: int, *, is_signed: bool, unit: str) -> dict[str, Any]:
    """The factor, offset, unit and range of an integer."""
    factor, offset = Fraction(str(table.positive("factor") or 1)), table.get("offset", float) or 0
    if abs(offset) > 1e9:
        table.report("offset", f"offset = {offset:g} is out of range. Use -1e9 to 1e9.")
    unit = table.text("unit", unit)
    if factor != 1 and not unit:
        table.report("factor", f"{name} has a factor, so it needs a unit.")
    first = -(1 << bits - 1) if is_signed else 0
    bottom, top = (float(raw * factor + Fraction(str(offset))) for raw in (first, first + (1 << bits) - 1))
    low, high = table.get("min", float), table.get("max", float)
    low, high = bottom if low is None else low, top if high is None else high
    if not bottom <= low <= high <= top:
        table.report(
            "min" if low < bottom else "max",
            f"{name} needs {bottom:g} <= min <= max <= {top:g}, because its bits cannot hold more.",
        )
    scale = {"span": factor.numerator, "counts": factor.denominator, "offset": offset}
    return scale | {"unit": unit, "minimum": low or 0, "maximum": high}


def _codes(table: Table, context: ListContext, field_name: str, bits: int) -> dict[int, str]:
    name = table.any("codes")
    if not isinstance(name, str):
        codes = read_codes(table.table("codes"))
    elif (codes := context.codes.get(name.strip().lower(), {})) == {}:
        table.report("codes", f"there is no code table {name!r}.{did_you_mean(name, context.codes)}")
    if codes and max(codes) >> bits:
        table.report("codes", f"code {max(codes)} does not fit the {bits} bits of {field_name}.")
    return codes


def _default(field: Field, value: Any) -> Any:
    if field.type in _SCALED_TYPES and (value == "nominal" or NODE_DEFAULT.fullmatch(str(value))):
        return value
    if field.type == "percent" and value != 0:
        raise InputError('a percent value starts at 0 or "nominal".')
    return field.check(value)


def _off_values(field: Field, values: Any) -> Any:
    if not isinstance(values, list):
        raise InputError("they must be a list in [ ].")
    if field.guard != "switches_on" or field.name == "output":
        raise InputError('they are for a field with guard = "switches_on", other than output.')
    return tuple(map(field.check, values))

"""One field of an object list file."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.field import FULL_SCALE, GUARDS, NODE_DEFAULT, RATING_UNITS, TYPES, ByteOrder, Field
from fieldbus.objects.timeformat import RESOLUTIONS, TimeRange, range_mask
from fieldbus.tomlfile import Table

NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")

MAX_CODES = 1024

_FIXED_SIZES = {"percent": 2, "time": 2, "float": 4}


@dataclass
class Shared:
    """What the fields of a list refer to by name."""

    codes: dict[str, dict[int, str]] = dataclasses.field(default_factory=dict)
    times: dict[str, tuple[TimeRange, ...]] = dataclasses.field(default_factory=dict)
    byte_order: ByteOrder = "big"


def fill(text: str, counters: Mapping[str, int]) -> str:
    """Put the counters of a repeat in for ``{n}``."""
    return re.sub(r"\{(\w+)\}", lambda match: str(counters.get(match[1], match[0])), text)


def read_name(table: Table, key: str, counters: Mapping[str, int], *, required: bool = True) -> str:
    name = fill(table.get(key, str, required=required) or "", counters).lower()
    if key in table and not NAME.fullmatch(name):
        table.report(key, f"{name!r} is no name. Use up to 64 letters, digits and _, with a letter first.")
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


def read_times(formats: Table, key: str) -> tuple[TimeRange, ...]:
    ranges = []
    for table in formats.tables(key):
        mask = table.get("mask", int, required=True) or 0
        first, last, step = (
            round((table.positive(key, zero=True) or 0) * 1e6) for key in ("from", "to", "step")
        )
        table.finish()
        top = mask + last // RESOLUTIONS.get(mask, 1)
        if mask not in RESOLUTIONS or not step or first > last or top > 0xFFFF or range_mask(top) != mask:
            table.report(
                "mask", "a time range needs a mask of the time format, a step, and from <= to within it."
            )
        elif step % RESOLUTIONS[mask] or first % step:
            table.report(
                "step", "the step must be a multiple of the mask's resolution, and 'from' of the step."
            )
        else:
            ranges.append(TimeRange(mask, first, last, step))
    return tuple(sorted(ranges, key=lambda span: span.first))


def read_field(
    table: Table, shared: Shared, counters: Mapping[str, int], *, length: int, access: str, masked: bool
) -> Field:
    kind = table.choice("type", TYPES, required=True) or "uint"
    byte = table.integer("byte", 0, length - 1) or int(masked)
    fixed_size = length if kind == "string" else _FIXED_SIZES.get(kind)
    size = (
        fixed_size or table.integer("size", 1, 4) or (min(length, 4) if shared.byte_order == "little" else 1)
    )
    bit = None if fixed_size else table.integer("bit", 0, 31)
    bits = None if fixed_size else table.integer("bits", 1, 32)
    field = Field(
        name=read_name(table, "name", counters),
        type=kind,
        description=fill(table.text("description"), counters),
        byte=byte,
        size=size,
        bit=bit or 0,
        bits=bits or (size * 8 if bit is None else 1),
        byte_order=shared.byte_order,
        readable=kind != "action" and "r" in access and not table.flag("write_only"),
        writable=not table.flag("read_only") and "w" in access,
        also=read_name(table, "also", counters, required=False) or None,
        when=table.get("when", str),
        volatile=table.flag("volatile"),
        selects=table.flag("selects"),
        guard=table.choice("guard", GUARDS),
        assumed=table.text("assumed"),
        off_values=(False, "new", "stop", "none"),
    )
    if byte + size > length or field.bit + field.bits > size * 8:
        table.report(
            "byte", f"{field.name} reaches past the end of its bytes or its object ({length} bytes)."
        )
    field = _with_default(table, _with_meaning(table, shared, field))
    table.finish()
    return field


def _with_meaning(table: Table, shared: Shared, field: Field) -> Field:
    if field.type in ("percent", "uint"):
        return _with_scale(table, shared, field)
    if field.type == "enum":
        codes = _codes(table, shared, field)
        if not codes:
            table.report("codes", f'{field.name} needs codes, such as codes = {{ 0 = "off", 1 = "on" }}.')
        return dataclasses.replace(field, codes=codes)
    if field.type == "time":
        times = shared.times.get(table.choice("times", shared.times, required=True) or "", ())
        if not times:
            table.report("times", f"{field.name} needs a time format with at least one range.")
            return field
        low, high = times[0].first / 1e6, times[-1].last / 1e6
        return dataclasses.replace(field, times=times, unit="s", minimum=low, maximum=high)
    if field.type == "action":
        trigger = table.integer("trigger", 0, (1 << field.bits) - 1)
        return dataclasses.replace(field, trigger=1 if trigger is None else trigger)
    return dataclasses.replace(field, unit=table.text("unit")) if field.type == "float" else field


def _with_scale(table: Table, shared: Shared, field: Field) -> Field:
    rating = table.choice("of", RATING_UNITS)
    reach = table.positive("reach") or 1
    is_set_value = table.get("set_value", bool)
    # In doubt a writable value of a rating is a set value, so that a plant's limits bind it.
    set_value = bool(rating) and field.writable if is_set_value is None else is_set_value
    field = dataclasses.replace(field, rating=rating, reach=reach, set_value=set_value)
    if field.type == "percent":
        top = round(100 * reach, 9)
        return dataclasses.replace(field, unit="%", span=top, counts=FULL_SCALE, minimum=0, maximum=top)
    factor = Fraction(str(table.positive("factor") or 1))
    unit = table.text("unit", RATING_UNITS.get(rating or "", ""))
    if factor != 1 and not unit:
        table.report("factor", f"{field.name} has a factor, so it needs a unit.")
    top = float(((1 << field.bits) - 1) * factor)
    low, high = table.positive("min", zero=True) or 0, table.positive("max", zero=True)
    if not low <= (top if high is None else high) <= top:
        table.report("max", f"{field.name} needs min <= max <= {top:g}, which is all that its bits hold.")
    return dataclasses.replace(
        field,
        unit=unit,
        span=factor.numerator,
        counts=factor.denominator,
        minimum=low,
        maximum=top if high is None else high,
        codes=_codes(table, shared, field),
    )


def _codes(table: Table, shared: Shared, field: Field) -> dict[int, str]:
    name = table.any("codes")
    if not isinstance(name, str):
        codes = read_codes(table.table("codes"))
    elif (codes := shared.codes.get(name.strip().lower(), {})) == {}:
        table.report("codes", f"there is no code table {name!r}.{did_you_mean(name, shared.codes)}")
    if codes and max(codes) >> field.bits:
        table.report("codes", f"code {max(codes)} does not fit the {field.bits} bits of {field.name}.")
    return codes


def _with_default(table: Table, field: Field) -> Field:
    default = table.any("default")
    is_number = field.type in ("percent", "uint")
    if default is None or (is_number and (default == "nominal" or NODE_DEFAULT.fullmatch(str(default)))):
        return dataclasses.replace(field, default=default)
    try:
        if field.type == "percent" and default != 0:
            raise InputError('a percent value starts at 0 or "nominal".')
        return dataclasses.replace(field, default=field.check(default))
    except InputError as error:
        table.report("default", f"bad default: {error}")
        return field

"""The fields of a slave's process image: one for each byte or word, and the plant's own names on top."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import gsd
from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.field import Field

_WORDS = 0x40
_FLOAT_MAX = 3.4e38
_NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")
# These have a meaning for every device, or for every slave.
_RESERVED = re.compile(
    r"output|remote|regulation|alarm_active|alarms|diagnosis|consent|time|(slot|preset)\d+_(in|out|index)\d+"
)
_KEYS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(("at", "unit", "description", "byte_order"), (str,)),
    **dict.fromkeys(("bit", "bits"), (int,)),
    **dict.fromkeys(("signed", "float"), (bool,)),
    **dict.fromkeys(("scale", "offset", "min", "max"), (int, float)),
}
_KINDS = {str: "text in quotes", int: "a whole number", bool: "true or false", float: "a number"}


def default_fields(configuration: gsd.Configuration, presets: int) -> list[Field]:
    """``slot1_in0`` and so on. The first ``presets`` modules are not in the plant's list, and are ``preset1``..."""
    fields = []
    for position, placement in enumerate(configuration.placements, 1):
        stem = f"preset{position}" if position <= presets else f"slot{position - presets}"
        for direction, span in (("in", placement.inputs), ("out", placement.outputs)):
            byte = span.start
            for number, size in enumerate(_sizes(placement.module, direction)):
                what = f"{direction}put {'word' if size == 2 else 'byte'} {number}"
                fields.append(
                    Field(
                        f"{stem}_{direction}{number}",
                        "uint",
                        f"{placement.module.name.strip()}, {what}",
                        byte=byte,
                        size=size,
                        bits=8 * size,
                        writable=direction == "out",
                        volatile=True,
                    )
                )
                byte += size
    return fields


def _sizes(module: gsd.Module, direction: str) -> Iterator[int]:
    """1 for each byte and 2 for each word. A special identifier has its length byte for outputs first."""
    for identifier in module.identifiers:
        length = identifier.inputs if direction == "in" else identifier.outputs
        if length:
            is_compact = identifier.config[0] & 0x30
            place = 0 if is_compact else 2 if direction == "in" and identifier.outputs else 1
            size = 2 if identifier.config[place] & _WORDS else 1
            yield from [size] * (length // size)


def named_field(name: str, keys: object, defaults: Mapping[str, Field]) -> Field:
    """One entry of a plant's ``fields``. Raises ``InputError`` for any mistake in it."""
    if not _NAME.fullmatch(name):
        raise InputError("a name has up to 64 letters, digits and underscores, and begins with a letter.")
    if _RESERVED.fullmatch(name):
        raise InputError("this name is already in use. Choose another.")
    spec = _checked({"at": keys} if isinstance(keys, str) else keys)
    if (base := defaults.get(at := spec["at"].strip().lower())) is None:
        hint = did_you_mean(at, defaults) or " 'fieldbus objects' lists the names."
        raise InputError(f"the modules have no {at[:100]!r}.{hint}")
    field = _placed(dataclasses.replace(base, name=name), spec)
    stem = at.rstrip("0123456789")
    end = max(each.byte + each.size for each in defaults.values() if each.name.rstrip("0123456789") == stem)
    if field.byte + field.size > end:
        raise InputError(
            f"it needs {field.size} bytes from {at}, but the module has only {end - field.byte}."
        )
    if field.bits == 1 and not spec.keys() & {"signed", "scale", "offset", "unit", "min", "max"}:
        return dataclasses.replace(field, type="bool")
    return _limited(_scaled(field, spec), spec)


def _checked(keys: object) -> dict[str, Any]:
    if not isinstance(keys, Mapping) or "at" not in (spec := {str(key).lower(): keys[key] for key in keys}):
        raise InputError('it needs its place, as in { at = "slot1_in0", scale = 0.1 }.')
    for key, value in spec.items():
        if key not in _KEYS:
            raise InputError(
                f"unknown key {key[:100]!r}.{did_you_mean(key, _KEYS)} It takes {', '.join(_KEYS)}."
            )
        if type(value) not in _KEYS[key] or (not isinstance(value, str) and not abs(value) <= _FLOAT_MAX):
            raise InputError(f"'{key}' must be {_KINDS[_KEYS[key][-1]]}, not {str(value)[:100]!r}.")
    return spec


def _placed(field: Field, spec: Mapping[str, Any]) -> Field:
    bit, order = spec.get("bit", 0), spec.get("byte_order", "big").lower()
    bits = spec.get("bits", 32 if spec.get("float") else 1 if "bit" in spec else field.bits)
    if bit < 0 or bits < 1 or bit + bits > 64:
        raise InputError("'bit' counts from 0, 'bits' is at least 1, and both together are at most 64.")
    if spec.get("float") and (bit or bits not in (32, 64)):
        raise InputError("a float has 32 or 64 bits, and begins at bit 0.")
    if order not in ("big", "little"):
        raise InputError(f"byte_order is 'big' or 'little', not {order[:100]!r}.")
    if bit >= field.bits:
        raise InputError(f"{spec['at']} has the bits 0 to {field.bits - 1}, so there is no bit {bit}.")
    size = math.ceil((bit + bits) / field.bits) * field.size
    description = spec.get("description", field.description)
    return dataclasses.replace(
        field, size=size, bit=bit, bits=bits, byte_order=order, description=description
    )


def _scaled(field: Field, spec: Mapping[str, Any]) -> Field:
    scale, offset, is_float = spec.get("scale", 1), spec.get("offset", 0), spec.get("float")
    if abs(scale) < 1e-30:
        raise InputError("'scale' must not be 0.")
    is_scaled = scale != 1 or offset != 0
    return dataclasses.replace(
        field,
        type="float" if is_float else "int" if spec.get("signed") else "uint",
        unit=spec.get("unit", "").strip(),
        span=scale,
        offset=offset,
        whole=True,
        digits=None if not is_scaled else 7 if is_float and field.bits == 32 else 15,
    )


def _limited(field: Field, spec: Mapping[str, Any]) -> Field:
    if field.type == "float":
        most = min(_FLOAT_MAX, _FLOAT_MAX * abs(field.span) / 2)
        field = dataclasses.replace(field, minimum=-most, maximum=most)
    low, high = field.bounds
    minimum, maximum = spec.get("min", low), spec.get("max", high)
    if not low <= minimum <= maximum <= high:
        raise InputError(
            f"'min' and 'max' must lie in this order within what its bits hold, {low:g} to {high:g}."
        )
    if field.type != "float" and field.digits:  # the nearest count must not lie beyond a limit
        counts = sorted(round((end - field.offset) / field.span, 9) for end in (minimum, maximum))
        if math.ceil(counts[0]) > math.floor(counts[1]):
            raise InputError("no raw value lies between 'min' and 'max'.")
        inner = (field.from_raw(raw) for raw in (math.ceil(counts[0]), math.floor(counts[1])))
        minimum, maximum = sorted(map(float, inner))
    return dataclasses.replace(field, minimum=minimum, maximum=maximum)

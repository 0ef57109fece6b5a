"""Values as Modbus registers, and registers as values. No I/O."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence

from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value
from fieldbus_tools.bridge.adapter import from_single
from fieldbus_tools.modbus_map import MAX_EXACT, Register
from fieldbus_tools.served import REGULATIONS

#: What a register holds that has no meaning. Two of them are NaN.
UNUSED = b"\xff\xff"
_NAN = b"\x7f\xff\xff\xff"  # also for a client that takes the words in the wrong order
_FLOAT, _WORDS = struct.Struct(">f"), struct.Struct(">HH")


def float_bytes(number: float, low_first: bool) -> bytes:
    """What is not finite, or too large for 32 bits, becomes NaN."""
    data = _FLOAT.pack(number) if abs(number) < 3.4028235e38 else _NAN
    return data[2:] + data[:2] if low_first else data


def words_float(words: Sequence[int], *, low_first: bool) -> float:
    return float(_FLOAT.unpack(_WORDS.pack(*(reversed(words) if low_first else words)))[0])


def number_of(value: Value | None, field: Field | None = None) -> float:
    """A value as a number: 0 or 1 for a switch, the code for a name, and NaN for anything else."""
    if not isinstance(value, str):
        return math.nan if value is None else float(value)
    if field is None:
        return REGULATIONS.get(value, math.nan)
    return next((code for code, name in field.codes.items() if name == value), math.nan)


def value_of(number: float, register: Register, field: Field | None) -> Value:
    """What a client means by a number in a command register. Raises ``InputError`` if it has no meaning."""
    if not math.isfinite(number):
        raise InputError(f"{register.name} takes a number, not {number}.")
    if not register.is_float or (field and field.type in ("bool", "action")):
        if number not in (0, 1):
            raise InputError(f"{register.name} takes 0 or 1, not {number:g}.")
        return bool(number)
    if field and (field.is_whole or field.type == "enum") and number.is_integer():
        if abs(number) >= MAX_EXACT:
            raise InputError(f"{register.name}: a 32-bit float is exact only below {MAX_EXACT}.")
        return int(number)
    if 0 < abs(number) < 1e-30:
        raise InputError(f"{register.name} got {number:g}. Write a float, and check the word order.")
    return from_single(number)

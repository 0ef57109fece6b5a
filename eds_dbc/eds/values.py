"""Values as CiA 306 and CiA 311 spell them. Text with no single meaning raises ``ValueError``."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from eds_dbc.dictionary.datatypes import DataType
from eds_dbc.dictionary.model import NodeRelative, Value

Warn = Callable[[str], None]

_MAX_NUMBER_LENGTH = 200
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_HEX = re.compile(r"0x[0-9a-f]+")
_COMMENT = re.compile("[;#]|//")
#: Nearly all numbers in a file are written like this, and ``int(text, 0)`` reads them quickly.
PLAIN_NUMBER = re.compile("0x[0-9A-Fa-f]{1,16}|[1-9][0-9]{0,19}|0")


def without_comment(text: str) -> str:
    """A number or a keyword, without the remark that follows it."""
    return _COMMENT.split(text, maxsplit=1)[0].strip()


def _term(text: str, warn: Warn) -> int:
    if _HEX.fullmatch(text):
        return int(text, 16)
    if re.fullmatch("0[0-7]*", text):
        if int(text, 8) != int(text):
            warn(f"a leading zero makes it octal, so it is {int(text, 8)}")
        return int(text, 8)
    if re.fullmatch("[0-9]+", text):
        if text.startswith("0"):
            warn(f"it starts like an octal number but is not one, so it is read as {int(text)}")
        return int(text)
    if re.fullmatch("[0-9][0-9a-f ]*h", text):
        warn("write hexadecimal numbers with 0x")
        return int(text[:-1].replace(" ", ""), 16)
    if match := re.fullmatch("(0x[0-9a-f]+|[0-9]+)(u?ll?|u)", text):
        warn("write the number without C's suffix")
        return _term(match[1], warn)
    if re.fullmatch(r"[0-9]+\.0{1,2}", text):
        warn("write whole numbers without a decimal point")
        return int(text.partition(".")[0])
    raise ValueError("is not a whole number")


def parse_integer(text: str, warn: Warn) -> int | NodeRelative:
    """A decimal, hexadecimal or octal number, or a sum of those and ``$NODEID``, in lower case."""
    if PLAIN_NUMBER.fullmatch(text):
        return int(text, 0)
    if len(text) > _MAX_NUMBER_LENGTH:
        raise ValueError("is too long for a number")
    parts = [part.strip() for part in re.split("([+-])", text if text.startswith(("+", "-")) else "+" + text)]
    terms = list(zip(parts[1::2], parts[2::2], strict=True))
    numbers = [(sign, term) for sign, term in terms if (sign, term) != ("+", "$nodeid")]
    relative = len(terms) - len(numbers)
    # Without $NODEID, "1-4" is a range or a version more likely than a sum.
    if relative > 1 or (not relative and any(sign == "-" for sign, _ in numbers[1:])):
        raise ValueError("is not a whole number")
    total = sum(_term(term, warn) * (-1 if sign == "-" else 1) for sign, term in numbers)
    return NodeRelative(total) if relative else total


def _integer_of_type(text: str, data_type: DataType, warn: Warn) -> int | NodeRelative:
    if data_type.name == "BOOLEAN" and text in ("true", "false"):
        return int(text == "true")
    if data_type.name.startswith("TIME") and (time := re.fullmatch("([0-9]{1,5}) +([0-9]{1,8})", text)):
        return int(time[1]) << 32 | int(time[2])
    number = parse_integer(text, warn)
    span = 1 << (data_type.bits or 0)
    is_bit_pattern = data_type.kind == "signed" and _HEX.fullmatch(text)
    if is_bit_pattern and isinstance(number, int) and span // 2 <= number < span:
        return number - span
    return number


def shortest_real(number: float, data_type: DataType) -> float:
    """The number with the fewest digits that has the same bits: a REAL32 of 0.10000000149 gives 0.1."""
    if data_type.bits != 32 or not abs(number) < 3.4e38:
        return number
    rounded = (float(f"{number:.{digits}g}") for digits in range(6, 10))
    return next((each for each in rounded if data_type.pack(each) == data_type.pack(number)), number)


def _real(text: str, data_type: DataType) -> float:
    if len(text) > _MAX_NUMBER_LENGTH:
        raise ValueError("is too long for a number")
    if _HEX.fullmatch(text) and int(text, 16).bit_length() <= (data_type.bits or 0):
        return shortest_real(float(data_type.unpack(int(text, 16).to_bytes(8, "little"))), data_type)
    if _DECIMAL.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    raise ValueError("is not a number" + (" (the decimal mark is a point)" if "," in text else ""))


def _octets(text: str) -> bytes:
    digits = re.sub(r"0x|\s", "", text)
    try:
        return bytes.fromhex("00" if digits == "0" else digits)
    except ValueError:
        raise ValueError("is not a row of hexadecimal bytes") from None


def parse_value(text: str, data_type: DataType, warn: Warn = lambda remark: None) -> Value:
    """A value of the given type. It may lie outside the type's range."""
    if data_type.kind == "text":
        return text
    text = without_comment(text).lower()
    if data_type.is_integer:
        return _integer_of_type(text, data_type, warn)
    return _real(text, data_type) if data_type.kind == "real" else _octets(text)

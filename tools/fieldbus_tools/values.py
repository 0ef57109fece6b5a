"""Values as people type them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING

from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value

if TYPE_CHECKING:
    from fieldbus.objects.model import ObjectList

_ON, _OFF = ("on", "true", "yes", "1", "ein"), ("off", "false", "no", "0", "aus")
_TRUTH = dict.fromkeys(_ON, True) | dict.fromkeys(_OFF, False)
_PREFIXES = {"": "1", "k": "1e3", "K": "1e3", "m": "1e-3", "u": "1e-6", "\u00b5": "1e-6", "\u03bc": "1e-6"}
_SPELLINGS = {"Ohm": ("ohm", "ohms", "\u03c9"), "s": ("s", "sec")}
_LONG_TIMES = {"min": "60", "h": "3600"}
_NUMBER = re.compile(
    r"([-+]?(?:\d{1,20}(?:[.,]\d{0,20})?|[.,]\d{1,20})(?:[eE][-+]?\d{1,3})?)\s*(\D{0,8})", re.ASCII
)
_SECONDS = Field("the time", "uint", unit="s")


def parse_value(field: Field, text: str) -> Value:
    """``24``, ``24V``, ``24,5 V``, ``500mA``, ``50%`` (of the rating), ``on`` or a code's name."""
    if field.type == "string":
        return text
    text = text.strip().replace("\u00a0", " ")
    if field.type == "bytes":
        return parse_bytes([text]).hex(" ").upper() if text else ""
    if field.type in ("bool", "action"):
        if text.lower() not in _TRUTH:
            raise InputError(f"{field.name} must be on or off, not {text!r}.")
        return _TRUTH[text.lower()]
    if field.type == "enum":
        return int(text) if re.fullmatch("[0-9]{1,9}", text) else text
    if named := [code for code, name in field.codes.items() if name.lower() == text.lower()]:
        return field.from_raw(named[0]) if field.whole and field.type != "float" else named[0]
    if (field.is_whole or not (field.unit or field.whole)) and re.fullmatch("0[xX][0-9A-Fa-f]{1,16}", text):
        return int(text, 16)
    # A file's unit may hold digits, as 1/min does. Then only a space tells it from the number.
    bare = text.removesuffix(f" {field.unit}")
    match = _NUMBER.fullmatch(bare)
    if match is None or (bare != text and match[2]):
        raise InputError(
            f"{field.name} takes a number{f' in {field.unit}' if field.unit else ''}, not {text!r}."
        )
    digits, unit = match.groups()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", digits):
        plain, decimal = digits.replace(",", ""), f"{float(digits.replace(',', '.')):g}"
        raise InputError(f"{field.name}: {digits} could be {plain} or {decimal}. Write one of those.")
    number = Decimal(digits.replace(",", ".")) * _factor(field, unit.strip())
    is_exact = field.whole and field.is_whole and abs(number) < 2**65 and number == int(number)
    return int(number) if is_exact else float(number)


def _factor(field: Field, unit: str) -> Decimal:
    if unit in ("", field.unit):
        return Decimal(1)
    if unit == "%" and field.rating and field.maximum:
        return Decimal(str(round(field.maximum / field.reach, 9))) / 100
    if field.unit == "s" and unit.lower() in _LONG_TIMES:
        return Decimal(_LONG_TIMES[unit.lower()])
    for spelling in _SPELLINGS.get(field.unit, (field.unit.lower(),)) if field.unit else ():
        if unit.lower().endswith(spelling) and (prefix := unit[: -len(spelling)]) in _PREFIXES:
            return Decimal(_PREFIXES[prefix])
    raise InputError(
        f"{field.name} is {f'in {field.unit}' if field.unit else 'a plain number'}, not in {unit!r}."
    )


def parse_duration(text: str) -> float:
    """Seconds from ``1.5``, ``100ms``, ``10 min`` or ``2h``."""
    seconds = float(parse_value(_SECONDS, text))
    if not 0 <= seconds < 1e9:
        raise InputError(f"{text!r} is not a duration. Give one such as 100ms, 30s or 2h.")
    return seconds


def parse_bytes(words: Sequence[str]) -> bytes:
    """Hex bytes as manuals and tools print them."""
    data = b""
    for word in re.findall(r"[^\s,|:-]+", " ".join(words)):
        digits = re.sub(r"^(0x|([bwd]|dw)?#?16#)|h$", "", word.lower()).replace("_", "")
        if not re.fullmatch(r"[0-9a-f]|([0-9a-f]{2})+", digits):
            raise InputError(f"{word[:40]!r} is not a hex byte. Write bytes as in '55 01 47'.")
        data += bytes.fromhex(digits.zfill(2))
    if not data:
        raise InputError("there are no bytes to explain. Write them as in '55 01 47'.")
    return data


def spelling_for(objects: ObjectList, name: str) -> str:
    """A name as the user typed it, if the device's file knows it so, and else in lower case."""
    if name in ("consent", "self") and objects.own_name(name):  # Device.set has arguments of these names
        return name.upper()
    return name if objects.own_name(name) and objects.resolve_alias else name.lower()

"""Writing and parsing the card's replies. A reply that is not exactly as expected raises ``ValueError``."""

from __future__ import annotations

import enum
import math
import re
from collections.abc import Iterable

from fieldbus.ea.scpi.commands import error_text
from fieldbus.ea.scpi.syntax import NUMBER, parse_integer, parse_quantity, parse_switch
from fieldbus.errors import InputError
from fieldbus.objects.catalogue import find_model

_OWNERS = {"NONE": "none", "LOC": "local", "LOCAL": "local", "REM": "remote", "REMOTE": "remote"}
_VALUE = re.compile(rf"{NUMBER} ?[A-Z]{{0,4}}|#[HB][0-9A-F]+|ON|OFF", re.ASCII)
_ERROR = re.compile(r' *([+-]?\d{1,5})(?: *, *"[ !#-~]*")? *(?:[,;]|\Z)', re.ASCII)
_NOT_A_NUMBER = 9e37  # SCPI's stand-ins for infinity and NaN lie above this


class Shape(enum.Enum):
    """What kind of query a reply can answer. A reply says no more than this about its query."""

    VALUES = enum.auto()
    ERRORS = enum.auto()
    OWNER = enum.auto()
    IDENTITY = enum.auto()


def shape_of(reply: str) -> Shape | None:
    """The one shape that a reply has, or None if it is garbled."""
    parts = _parts(reply)
    if reply.upper() in _OWNERS:
        return Shape.OWNER
    if all(_VALUE.fullmatch(part) for part in parts):
        return Shape.VALUES
    if re.match(r'[+-]?\d+ *, *"', reply):
        return Shape.ERRORS
    has_name = any(re.match(r"[A-Z]", part) for part in parts)
    return Shape.IDENTITY if len(parts) >= 4 and has_name else None


def _parts(reply: str) -> list[str]:
    return [part.strip(" ").upper() for part in reply.split(",")]


def decimal(value: float) -> str:
    """A number with a decimal point and no exponent, which times must have."""
    whole, fraction = f"{value + 0.0:.6f}".split(".")
    return f"{whole}.{fraction.rstrip('0'):0<2}"


def format_quantity(value: float, unit: str) -> str:
    """Such as ``12.00 V``."""
    return f"{decimal(float(f'{value:.6g}'))} {unit if len(unit) == 1 else unit.upper()}"


def parse_quantities(reply: str, *units: str) -> list[float]:
    """One number for each unit. A number may lack its unit, but not have another."""
    pairs = zip(_parts(reply), units, strict=True)
    values = [parse_quantity(part or "?", unit, math.nan, math.nan) for part, unit in pairs]
    if not all(abs(value) < _NOT_A_NUMBER for value in values):
        raise ValueError(reply)
    return values


def parse_state(reply: str) -> bool:
    """On or off."""
    return parse_switch(reply.upper() or "?")


def parse_owner(reply: str) -> str:
    """``none``, ``local`` or ``remote``."""
    if reply.upper() not in _OWNERS:
        raise ValueError(reply)
    return _OWNERS[reply.upper()]


def parse_bytes(reply: str) -> bytes:
    """The data of a tunnelled object."""
    return bytes(parse_integer(part, 0, 255) for part in _parts(reply))


def format_errors(numbers: Iterable[int]) -> str:
    """Entries of the error queue, or that it is empty."""
    return ",".join(f'{number},"{error_text(number)}"' for number in list(numbers) or [0])


def parse_errors(reply: str) -> list[int]:
    """The numbers in the error queue, with or without their texts."""
    numbers: list[int] = []
    position = 0
    while not numbers or position < len(reply):
        match = _ERROR.match(reply, position)
        if match is None:
            raise ValueError(reply)
        numbers.append(int(match[1]))
        position = match.end()
    return [number for number in numbers if number]


def parse_identity(reply: str) -> dict[str, str]:
    """The answer to ``*IDN?``, by field name. The user's text comes first, and may hold commas."""
    parts = reply.split(",")
    place = next((n for n in reversed(range(1, min(len(parts) - 2, 20))) if _is_model(parts[n])), 2)
    told = [part.strip(" ") for part in parts[place - 1 : place + 3]]
    if len(told) < 4 or not all(part.isascii() and part.isprintable() for part in parts[place - 1 :]):
        raise ValueError(reply)
    names = ("manufacturer", "device_type", "serial_number", "firmware")
    return {"user_text": ",".join(parts[: place - 1]).strip(" "), **dict(zip(names, told, strict=True))}


def _is_model(name: str) -> bool:
    try:
        find_model(name)
    except InputError:
        return False
    return True

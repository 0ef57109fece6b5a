"""The VE3PUID's lines of text. The object list says which command carries which entry."""

from __future__ import annotations

import re
from dataclasses import dataclass

from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject, ObjectList

ERRORS = {
    1: "syntax error",
    2: "unknown instruction",
    3: "wrong mode",
    4: "a parameter is missing, extra or of the wrong type",
    5: "value out of range",
    6: "not enabled",
    7: "allowed only with the output off",
}
SYNTAX, INSTRUCTION, MODE, PARAMETER, RANGE, ENABLE, OFF = ERRORS

# Commands with no entry in the dictionary.
RESET = "DEV:RST"
CALIBRATION_DATE = "ID:DAT"

MAX_LINE = 64

_REQUEST = re.compile(r"([A-Z]+(?::[A-Z]+)?)(?:(\?)| ([0-9._]*))?")
_NUMBER = re.compile(r"[0-9]{1,5}(?:\.[0-9]{0,5})?|\.[0-9]{1,5}")
_ERROR = re.compile(r"CER0([1-7])")


@dataclass(frozen=True, slots=True)
class Request:
    """A query, or a command with its parameters."""

    command: str
    is_query: bool = False
    parameters: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.command + ("?" if self.is_query else f" {'_'.join(self.parameters)}".rstrip())


def parse_request(line: str) -> Request | None:
    """None where the syntax is wrong."""
    match = _REQUEST.fullmatch(line.upper()) if line.isascii() and len(line) <= MAX_LINE else None
    return match and Request(match[1], bool(match[2]), tuple(match[3].split("_")) if match[3] else ())


def parse_error(line: str) -> int | None:
    match = _ERROR.fullmatch(line)
    return int(match[1]) if match else None


def entries_of(objects: ObjectList) -> dict[str, list[DeviceObject | None]]:
    """For each command, the entry behind each of its parameters."""
    commands: dict[str, list[DeviceObject | None]] = {}
    for item in objects:
        if item.ascii:
            entries = commands.setdefault(item.ascii, [])
            entries += [None] * (item.ascii_position + 1 - len(entries))
            entries[item.ascii_position] = item
    # The third parameter of LIM:CFG is for a power limit that standard models lack.
    return commands | {name: [*entries, None] for name, entries in commands.items() if name == "LIM:CFG"}


def parse_number(text: str) -> float | None:
    """Up to five digits on each side of the point, of which three decimals count."""
    if not _NUMBER.fullmatch(text):
        return None
    whole, _, fraction = text.partition(".")
    return float(f"{whole or 0}.{fraction[:3] or 0}")


def format_parameter(field: Field, value: Value) -> str:
    """A value as the device takes it, and as it gives its settings back."""
    return f"{value:.3f}".rstrip("0").rstrip(".") if field.unit else str(field.to_raw(value))


def format_reply(item: DeviceObject, data: bytes) -> str:
    """An entry's bytes as the answer to a query."""
    field = item.fields[0]
    if item.is_string:
        return str(field.decode(data))
    if not field.unit:
        return str(int.from_bytes(data, "little"))
    if item.writable:
        return format_parameter(field, field.decode(data))
    return f"{field.decode(data):.{0 if field.unit == 'W' else 3}f}"


def parse_reply(item: DeviceObject, text: str) -> dict[str, Value] | None:
    """An entry's values from its part of an answer. None where that can be no answer for it."""
    field = item.fields[0]
    if item.is_string:
        return {field.name: text} if text and text.isascii() and text.isprintable() and text != "OK" else None
    if field.unit:
        number = parse_number(text)
        return None if number is None else {field.name: number}
    highest = 1 if field.type == "bool" and len(item.fields) == 1 else 256**item.length - 1
    if not re.fullmatch("[0-9]{1,10}", text) or int(text) > highest:
        return None
    return item.decode(int(text).to_bytes(item.length, "little"))

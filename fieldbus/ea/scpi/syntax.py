"""SCPI program messages as a device reads them: headers in any spelling, and their parameters."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

NUMBER = r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d{1,3})?"

_KEYWORD = re.compile(r"(\[?):?([*A-Za-z]+)")
_COMMAND = re.compile(r"(\*[A-Z]+|:?[A-Z]+(?::[A-Z]+)*)(\s?\?)?(.*)", re.DOTALL)
_QUANTITY = re.compile(rf"({NUMBER})\s*([A-Z]*)", re.ASCII)
_INTEGER = re.compile(r"\+?(\d{1,9})|#H([0-9A-F]{1,8})|#B([01]{1,32})", re.ASCII)
_PREFIXES = {"": 1.0, "K": 1e3, "M": 1e-3, "U": 1e-6}


class ScpiError(ValueError):
    """A command that the card refuses, with the number that it puts in its error queue."""

    def __init__(self, code: int):
        super().__init__(code)
        self.code = code


@dataclass(frozen=True, slots=True)
class Command:
    """One command of a message, under its name in the command map."""

    name: str
    is_query: bool = False
    arguments: tuple[str, ...] = ()


def spellings(pattern: str) -> Iterator[tuple[str, ...]]:
    """Every header that a pattern such as ``[SOURce:]VOLTage[:LEVel]`` stands for."""
    choices = [
        {_short(word), word.upper(), *([""] if optional else [])}
        for optional, word in _KEYWORD.findall(pattern)
    ]
    return (tuple(filter(None, words)) for words in itertools.product(*choices))


def short_form(pattern: str) -> str:
    """The shortest header of a pattern."""
    return ":".join(_short(word) for optional, word in _KEYWORD.findall(pattern) if not optional)


def _short(keyword: str) -> str:
    return keyword.rstrip("abcdefghijklmnopqrstuvwxyz")


def parse_message(message: str, headers: Mapping[tuple[str, ...], str]) -> Iterator[Command]:
    """The commands of one message, up to the first faulty one, which raises ``ScpiError``."""
    path: tuple[str, ...] = ()
    for text in filter(None, (part.strip() for part in message.split(";"))):
        if not (text.isascii() and text.replace("\t", " ").isprintable()):
            raise ScpiError(-101)
        match = _COMMAND.fullmatch(text.upper())
        if not match:
            raise ScpiError(-102)
        header, mark, rest = match.groups()
        words = tuple(header.lstrip(":").split(":"))
        # After a semicolon SCPI stays in the subsystem. Scripts often forget that, so the root counts too.
        if not header.startswith(":") and path + words in headers:
            words = path + words
        if words not in headers:
            raise ScpiError(-113)
        if rest and not rest[0].isspace():
            raise ScpiError(-103)
        arguments = tuple(argument.strip() for argument in rest.split(",")) if rest else ()
        if not all(arguments):
            raise ScpiError(-109)
        if not header.startswith("*"):
            path = words[:-1]
        yield Command(headers[words], bool(mark), arguments)


def parse_quantity(text: str, unit: str, low: float, high: float) -> float:
    """A ``<NRf+>[Unit]`` parameter. ``low`` and ``high`` are what MIN and MAX stand for."""
    if text in ("MIN", "MINIMUM"):
        return low
    if text in ("MAX", "MAXIMUM"):
        return high
    match = _QUANTITY.fullmatch(text)
    if not match:
        raise ScpiError(-141 if text[0].isalpha() else -120)
    number, suffix = match.groups()
    prefix = suffix.removesuffix(unit.upper())
    if suffix and (prefix == suffix or prefix not in _PREFIXES):
        raise ScpiError(-131)
    return float(number) * (1e6 if suffix == "MOHM" else _PREFIXES[prefix])


def parse_integer(text: str, low: int, high: int) -> int:
    """A whole number in decimal, ``#H`` or ``#B`` form."""
    match = _INTEGER.fullmatch(text.replace(" ", "") if text.startswith("#B") else text)
    if not match:
        raise ScpiError(-120)
    value = next(
        int(digits, base) for digits, base in zip(match.groups(), (10, 16, 2), strict=True) if digits
    )
    if not low <= value <= high:
        raise ScpiError(-222)
    return value


def parse_switch(text: str, off: str = "OFF") -> bool:
    """A ``<B0>`` parameter, or with ``off="ONCE"`` a ``<B2>``."""
    if text not in ("1", "ON", "0", off):
        raise ScpiError(-141 if text[0].isalpha() else -224)
    return text in ("1", "ON")

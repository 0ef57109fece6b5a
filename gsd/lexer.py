"""From a GSD file's text to statements, and from a statement's text to values."""

from __future__ import annotations

import re
from collections.abc import Iterator

from fieldbus.errors import InputError

MAX_STATEMENT_CHARACTERS = 65_536

_CODE = re.compile(r'(?:[^";]+|"[^"]*"?)*+')
_STATEMENT = re.compile(r"([\w.]++)\s*+(?:\(([^()]*+)\)\s*+)?(=?)\s*+(.*)")
_NUMBER = r"[-+]?(?:0[xX][0-9a-fA-F]{1,16}|[0-9]{1,20})"
_IS_NUMBER = re.compile(_NUMBER).fullmatch
_RANGE = re.compile(rf"({_NUMBER})\s*-\s*({_NUMBER})")


def logical_lines(text: str, path: str) -> Iterator[tuple[int, str]]:
    """Each line that says something, with its number: comments removed, continuation lines joined."""
    parts: list[str] = []
    start = size = 0
    in_string = False
    for line_number, line in enumerate(text.split("\n"), 1):
        code = _strip_comment('"' + line)[1:].rstrip() if in_string else _strip_comment(line).strip()
        if not parts:
            if not code:
                continue
            start, size = line_number, 0
        size += len(code) + 1
        if size > MAX_STATEMENT_CHARACTERS:
            raise InputError(
                f"the statement is longer than the limit of {MAX_STATEMENT_CHARACTERS} characters.",
                path,
                start,
            )
        if code.endswith("\\"):
            parts.append(code[:-1])
            in_string ^= code.count('"') % 2 == 1
        elif not parts:
            yield start, code
        elif code or in_string:
            yield start, "".join([*parts, code])
            parts, in_string = [], False
    if parts:
        raise InputError(
            "the file ends after a continuation mark (\\). It may have been cut off.", path, start
        )


def _strip_comment(line: str) -> str:
    if '"' not in line:
        return line.partition(";")[0]
    match = _CODE.match(line)
    assert match is not None
    return match[0]


def split(code: str) -> tuple[str, str | None, bool, str]:
    """``Text(3) = "x"`` as keyword, argument, whether an equals sign follows, and the rest."""
    match = _STATEMENT.fullmatch(code)
    if match is None:
        raise InputError(f"expected a keyword, found {shorten(code)}. A comment starts with ';'.")
    return match[1], match[2], bool(match[3]), match[4]


def shorten(text: str) -> str:
    """Text of the file, quoted for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...") if text else "nothing"


def number(text: str | None, low: int = 0, high: int = 0xFFFF) -> int:
    """A decimal or 0x number. Leading zeros do not mean octal."""
    text = (text or "").strip()
    if not _IS_NUMBER(text):
        raise InputError(f"expected a number such as 12 or 0x0C, found {shorten(text)}.")
    value = int(text, 16 if "x" in text or "X" in text else 10)
    if not low <= value <= high:
        raise InputError(f"{text} is outside {low} to {high}.")
    return value


def octets(text: str) -> bytes:
    """A list of bytes with commas between them."""
    items = text.rstrip(", \t").split(",")
    return bytes([number(item, 0, 0xFF) for item in items])


def span(text: str | None, low: int, high: int) -> range:
    """``3-7`` as a range, both ends included. A single number is a range of one."""
    match = _RANGE.fullmatch((text or "").strip())
    first, last = match.groups() if match else (text, text)
    values = range(number(first, low, high), number(last, low, high) + 1)
    if not values:
        raise InputError(f"the range {shorten(text or '')} ends before it starts.")
    return values


def spans(text: str, low: int, high: int) -> tuple[range, ...]:
    """``1-3`` or ``0,6,10`` as ranges."""
    return tuple(span(item, low, high) for item in text.rstrip(", \t").split(","))


def leading_string(text: str) -> tuple[str, str]:
    """The quoted text at the start, and what follows it."""
    if not text.startswith('"'):
        raise InputError(f"expected a text in double quotes, found {shorten(text)}.")
    end = text.find('"', 1)
    if end < 0:
        raise InputError(f"the text {shorten(text)} has no closing quote.")
    return text[1:end].strip(), text[end + 1 :].strip()


def string(text: str) -> str:
    """A quoted text that fills the rest of the statement. Quotes inside it are kept."""
    value, rest = leading_string(text)
    if rest.endswith('"'):
        return text[1:-1].strip()
    if rest:
        raise InputError(f"unexpected {shorten(rest)} after the text. A comment starts with ';'.")
    return value


def plain_value(text: str) -> int | str:
    """The value of a keyword whose type we do not know."""
    if _IS_NUMBER(text):
        return number(text, -(2**64), 10**20)
    return string(text) if text.startswith('"') and text.count('"') < 3 and text[-1] == '"' else text

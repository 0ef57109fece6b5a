"""From a GSD file's text to statements, and from a statement's text to values."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from fieldbus.errors import InputError
from gsd.spelling import STATION_KEYS, meant_keyword

MAX_STATEMENT_CHARACTERS = 65_536

_CODE = re.compile(r'(?:[^";]+|"[^"]*"?)*+')
_STATEMENT = re.compile(r"([\w.]++)\s*+(?:\(([^()]*+)\)\s*+)?(=?)\s*+(.*)")
_NUMBER = r"[-+]?(?:0[xX][0-9a-fA-F]{1,16}|[0-9]{1,20})"
_IS_NUMBER = re.compile(_NUMBER).fullmatch
_RANGE = re.compile(rf"({_NUMBER})\s*(?:-|\.\.+|\u2013)\s*({_NUMBER})")
_ODD_STATEMENT = re.compile(r'([^="(]{1,60}+)(?:\(([^()]*+)\)\s*+)?(=)\s*+(.*)')
_SPACED_TYPE = re.compile(r"(?i)((?:un)?signed\s++(?:8|16|32))\s++(\S++\s++\S.*)")
_STARTS_STATEMENT = re.compile(
    r"(?i)[\w.]++\s*+(?:\([^()]*+\)\s*+)?=|#|(?:End\w++|\w+_End|SlotDefinition)$|Bit(?:Area)?\s*+\(|(?:Un)?signed[0-9]"
)
_STARTS_LIST = re.compile(r"(?i)(Module)\s*+=|(?:Ext_)?User_Prm_Data(?:_Const)?\b")
_IS_LIST = re.compile(rf"[\s,]*+{_NUMBER}(?:[\s,]++{_NUMBER})*+[\s,\\]*+").fullmatch
_BETWEEN_BYTES = re.compile(r",[\s,]*+|\s++(?=0[xX])")
_BYTES_AT_END = re.compile(r"(.*?)\s*+(?<!\w)(0[xX][0-9a-fA-F]{1,2}\b.*)")
#: A keyword with a number, in any brackets or none.
_INDEXED = re.compile(
    r"(?i)(Ext_User_Prm_Data_(?:Ref|Const)|Text|Unit_Diag_Bit|Channel_Diag)"
    r"\s*+([(\[{]?)\s*+(0x[0-9a-f]++|[0-9]++)\s*+([)\]}]?)\s*+(?==)"
)
_LIKE_A_MODULE = re.compile(r'"[^"]*+"\s*+0[xX][0-9a-fA-FxX,\s]++')


class Statement(NamedTuple):
    """One logical line. ``key`` is the keyword in lower case, and ``mends`` tells of each slip that was mended."""

    key: str
    name: str
    argument: str | None
    assigns: bool
    value: str
    mends: list[str]


def logical_lines(text: str, path: str, warn: Callable[[int, str], None]) -> Iterator[tuple[int, str]]:
    """Each line that says something, with its number: comments removed, continuation lines joined.

    A backslash does not join a line that starts a statement of its own. Bytes and texts that go on in the next
    line are joined without one.
    """
    joined, start = "", 0
    in_string = marked = False
    for line_number, line in enumerate(text.split("\n"), 1):
        code = (_strip_comment(line) if ";" in line else line).strip()
        if not code and not (marked and in_string):
            continue
        if (in_string or marked or code[0] in ",0123456789") and _continues(joined, code, in_string, marked):
            if not marked:
                warn(line_number - 1, "the statement goes on in the next line, but there is no backslash.")
                joined += " " if in_string else ","
            if in_string:
                code = _strip_comment('"' + line)[1:].rstrip()
        else:
            if marked:
                warn(start, "the statement ends with a backslash, but the next line does not continue it.")
            if start:
                yield start, joined.rstrip()
            joined, start, in_string = "", line_number, False
        marked = code[-1:] == "\\"
        joined += code.rstrip("\\") if marked else code
        if '"' in code and code.count('"') % 2:
            in_string = not in_string
        if len(joined) > MAX_STATEMENT_CHARACTERS:
            message = f"the statement is longer than the limit of {MAX_STATEMENT_CHARACTERS} characters."
            raise InputError(message, path, start)
    if marked:
        warn(start, "the file ends after a continuation mark (\\). It may have been cut off.")
    if start:
        yield start, joined.rstrip()


def _continues(before: str, code: str, in_string: bool, marked: bool) -> bool:
    """Whether a line continues the statement ``before``. ``marked`` says that ``before`` ended with a backslash."""
    if in_string:
        closes = code.count('"') % 2 == 1
        if _STARTS_STATEMENT.match(code):
            return marked and (closes or (code.endswith("\\") and '"' not in code))
        return marked or closes
    if marked:
        return not _STARTS_STATEMENT.match(code)
    if not (head := _STARTS_LIST.match(before)) or not _IS_LIST(code):
        return False
    # One number alone after a module's line is its reference number, unless that line wants more.
    return not (head[1] and _IS_NUMBER(code)) or (before.endswith((",", '"')) and "x" in code.lower())


def _strip_comment(line: str) -> str:
    match = _CODE.match(line)
    assert match is not None
    return match[0]


def statement(code: str) -> Statement:
    """The statement in a logical line, with its keyword spelled correctly."""
    mends = []
    if (odd := _INDEXED.match(code)) and (odd[2], odd[4]) != ("(", ")"):
        mends.append(f"{shorten(odd[0].rstrip())} is read as {odd[1]}({odd[3]}).")
        code = f"{odd[1]}({odd[3]}){code[odd.end() :]}"
    name, argument, assigns, value = _split(code)
    if value and not assigns and argument is None and meant_keyword(code):
        name, value = code, ""
    meant = meant_keyword(name)
    if meant is None and name[0] in "Mm" and argument is None and _LIKE_A_MODULE.fullmatch(value):
        meant = "Module"
    if meant and meant.lower() != name.lower():
        mends.append(f"{shorten(name)} is read as {meant}.")
        name = meant
    elif not meant and " " in name:
        raise InputError(f"{shorten(name)} is not a keyword. A comment starts with ';'.")
    key = name.lower()
    if value and not assigns and (key in STATION_KEYS or key in ("ext_module_prm_data_len", "preset")):
        mends.append(f"expected '=' after {name}.")
        assigns = True
    if (quotes := value.count('"')) % 2:
        mends.append(f"the text {shorten(value)} has {'no closing' if quotes == 1 else 'a stray'} quote.")
    return Statement(key, name, argument, assigns, value, mends)


def _split(code: str) -> tuple[str, str | None, bool, str]:
    """``Text(3) = "x"`` as keyword, argument, whether an equals sign follows, and the rest."""
    match = _STATEMENT.fullmatch(code)
    if match is None or (match[4] and not match[3]):
        if spaced := _SPACED_TYPE.fullmatch(code):
            return spaced[1], None, False, spaced[2]
        if code[:1].isalnum():
            match = _ODD_STATEMENT.fullmatch(code) or match
    if match is None:
        raise InputError(f"expected a keyword, found {shorten(code)}. A comment starts with ';'.")
    return match[1].strip(), match[2], bool(match[3]), match[4]


def shorten(text: str) -> str:
    """Text of the file, quoted for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...") if text else "nothing"


@lru_cache(maxsize=1024)  # a file repeats a few small numbers thousands of times
def number(text: str | None, low: int = 0, high: int = 0xFFFF) -> int:
    """A decimal or 0x number. Leading zeros do not mean octal."""
    text = (text or "").strip()
    if not _IS_NUMBER(text):
        raise InputError(f"expected a number such as 12 or 0x0C, found {shorten(text)}.")
    value = int(text, 16 if "x" in text or "X" in text else 10)
    if not low <= value <= high:
        raise InputError(f"{text} is outside {low} to {high}.")
    return value


@lru_cache(maxsize=256)
def octets(text: str) -> bytes:
    """A list of bytes with commas between them. Between hexadecimal ones, a space is enough."""
    items = _BETWEEN_BYTES.split(text.partition("//")[0].replace("\\", " ").strip(", \t"))
    return bytes([number(item, 0, 0xFF) for item in items])


def span(text: str | None, low: int, high: int) -> range:
    """``3-7`` as a range, both ends included. A single number is a range of one."""
    match = _RANGE.fullmatch((text or "").strip())
    first, last = match.groups() if match else (text, text)
    values = range(number(first, low, high), number(last, low, high) + 1)
    if not values:
        raise InputError(f"the range {shorten(text or '')} ends before it starts.")
    return values


@lru_cache(maxsize=256)
def spans(text: str, low: int, high: int) -> tuple[range, ...]:
    """``1-3`` or ``0,6,10`` as ranges."""
    return tuple(span(item, low, high) for item in text.rstrip(", \t").split(","))


def leading_string(text: str) -> tuple[str, str]:
    """The name at the start, and the numbers that follow it. Hexadecimal ones end a name that lacks a quote."""
    if text.startswith('"') and (end := text.rfind('"', 0, text.find('" //') + 1 or None)) > 0:
        # Of three quotes, the last is stray if the numbers follow the second.
        first = text.find('"', 1)
        if _IS_LIST(numbers := text[first + 1 :].partition('"')[0].partition(";")[0]):
            return text[1:first].strip(), numbers.strip()
        return text[1:end].strip(), text[end + 1 :].partition(";")[0].strip()
    if match := _BYTES_AT_END.fullmatch(text[:2000]):
        return match[1].strip('" \t'), match[2].partition(";")[0]
    raise InputError(f"expected a text in double quotes, found {shorten(text)}.")


def string(text: str) -> str:
    """The text between the first quote and the last. Where one is missing, the statement's start or end counts."""
    first, last = text.find('"'), text.rfind('"')
    return (text[first + 1 : last] if first < last else text.replace('"', "")).strip()


def plain_value(text: str) -> int | str:
    """The value of a keyword whose type we do not know."""
    if _IS_NUMBER(text):
        return number(text, -(2**64), 10**20)
    return string(text) if text.startswith('"') else text

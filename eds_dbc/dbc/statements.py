"""Cuts the text of a DBC into statements, so that a stray quote or backslash harms only its own."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from fieldbus.errors import InputError

MAX_STATEMENTS = 500_000
MAX_STATEMENT_CHARACTERS = 1_000_000

#: Parts of patterns. A quote in a string is written ``\"``, and a backslash alone stands for itself.
STRING = r'"((?:[^"\\]++|\\"?+)*+)"'
NUMBER = r"[-+]?+(?:0[xX][0-9a-fA-F]{1,16}+|(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+)"
ID = r"(0[xX][0-9a-fA-F]{1,8}+|[0-9]{1,10}+)(?![0-9])"

KEYWORD = re.compile(
    r"(VERSION|FILTER|NS_DESC_|(?:NS|BS|BU|BO|SG|CM|BA|VAL|EV|CAT|SGTYPE)_|BO_TX_BU_|SG_MUL_VAL_|VAL_TABLE_"
    r"|BA_(?:DEF_(?:DEF_)?(?:REL_)?|REL_|(?:DEF_)?SGTYPE_)|SIG_(?:VALTYPE|GROUP|TYPE_REF)_|SIGTYPE_VALTYPE_"
    r"|(?:EV|ENVVAR)_DATA_|SGTYPE_VAL_|CAT_DEF_|BU_(?:SG|EV|BO)_REL_)(?!\w)"
)
_START = re.compile(rf"\n[^\S\n]*+{KEYWORD.pattern}")
_SYMBOLS = re.compile(r"NS_\s*+:?(?:[^\S\n]*+\w++(?=[\w \t]*+\n)|\s*+(?<=\s)[A-Z_]++[ \t]*+(?=\n))*+")
_STRING_OR_REMARK = re.compile(r'("(?:[^"\\]++|\\"?+)*+"?)|//[^\n]*+')
_STRING_END = re.compile(r'(?:[^"\\]++|\\"?+)*+"\s*+;')
#: A ``BO_`` line that has been made a remark.
REMARKED_MESSAGE = re.compile(r"(?:#|/\*|--)[ \t]*+BO_[ \t]++[0-9]")
_REMARKED_HEAD = re.compile(r"(?m)^[ \t]*+//(?=[ \t]*+BO_[ \t]++[0-9])")
_ONE_LINE = ("BO_", "SG_", "BU_", "BS_")


def always_match(pattern: re.Pattern[str], text: str, start: int = 0) -> re.Match[str]:
    """The match of a pattern that cannot fail here, since all but its keyword is optional."""
    match = pattern.match(text, start)
    assert match is not None
    return match


def number(text: str) -> int | float:
    """A text that matches ``NUMBER``. It is an integer if it is written as one."""
    if len(text) <= 21 and text.lstrip("+-").isdigit():
        return int(text)
    return int(text, 16) if "x" in text or "X" in text else float(text)


def finite(text: str) -> int | float | None:
    """As ``number``, but None for a number that no float can hold."""
    value = number(text)
    return value if math.isfinite(value) else None


def unescaped(text: str) -> str:
    """The content of a string."""
    return text.replace('\\"', '"')


def is_open(text: str) -> bool:
    """Whether a text ends inside a string."""
    return (text.count('"') - text.count('\\"')) % 2 == 1


def statements(text: str, path: str) -> Iterator[tuple[str, str, int]]:
    """The keyword, text and line of each statement, with all lines up to the next keyword.

    Remarks after ``//`` are removed. The first item has no keyword, and holds what precedes the first statement.
    A string runs over a line that starts with a keyword only if it then ends properly, with ``";``.
    """
    text = "\n" + text.rstrip("\0\x1a") + "\n"
    keyword, start, line = "", 0, 0
    for _ in range(MAX_STATEMENTS + 1):
        symbols = _SYMBOLS.match(text, start) if keyword == "NS_" else None
        following = _START.search(text, symbols.end() if symbols else start)
        end = following.start(1) if following else len(text)
        code = text[start:end]
        if keyword == "SG_" and "//" in code:  # the reader must see where a message's signals end
            code = _REMARKED_HEAD.sub("#", code)
        code = _without_remarks(code)
        if keyword and keyword not in _ONE_LINE and is_open(code) and (rest := _STRING_END.match(text, end)):
            following = _START.search(text, rest.end())
            end = following.start(1) if following else len(text)
            code = _without_remarks(text[start:end])
        if len(code) > MAX_STATEMENT_CHARACTERS and len(code.strip()) > MAX_STATEMENT_CHARACTERS:
            message = f"the statement is longer than the limit of {MAX_STATEMENT_CHARACTERS} characters."
            raise InputError(message, path, max(line, 1))
        yield keyword, code, line
        if following is None:
            return
        keyword, start, line = following[1], end, line + text.count("\n", start, end)
    raise InputError(f"the file has more than the limit of {MAX_STATEMENTS} statements.", path)


def _without_remarks(code: str) -> str:
    return _STRING_OR_REMARK.sub(r"\1", code) if "//" in code else code

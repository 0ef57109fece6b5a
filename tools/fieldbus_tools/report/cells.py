"""Text for a CSV cell."""

from __future__ import annotations

import re

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def as_text(text: str) -> str:
    """``text`` on one line, with an apostrophe in front if a spreadsheet would run it as a formula.

    Use it on text only: a negative number is no formula. Quoting is left to the CSV writer.
    """
    text = _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text

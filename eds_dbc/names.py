"""Any name or text, made fit for the Windows tools that read DBC, CAPL and EDS files."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

CODE_PAGE = "cp1252"

_SPELLINGS = str.maketrans({"\u03a9": "Ohm", "\u2126": "Ohm", "\u03bc": "µ", "≤": "<=", "≥": ">="})
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "ß": "ss"})
_BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_ILLEGAL = re.compile(r"[^A-Za-z0-9_]+")
LONGEST_IDENTIFIER = 120


def one_line(text: str) -> str:
    """The text on one line, in characters that the code page has."""
    if text.isascii() and text.isprintable():
        return text.strip()
    text = _BREAKS.sub(" ", unicodedata.normalize("NFC", text).translate(_SPELLINGS))
    return text.encode(CODE_PAGE, "replace").decode(CODE_PAGE).strip()


def windows_bytes(lines: Iterable[str]) -> bytes:
    """The lines as a Windows program would save them."""
    text = "\n".join([*lines, ""]).replace("\n", "\r\n")
    return text.encode("ascii" if text.isascii() else CODE_PAGE)  # ASCII's codec is far faster


def identifier(name: str) -> str:
    """The nearest C identifier."""
    name = _ILLEGAL.sub("_", name if name.isascii() else _unaccented(name))[:LONGEST_IDENTIFIER]
    return name if name.strip("_") and not name[0].isdigit() else f"n_{name}"


def unique_identifiers(names: Iterable[str]) -> list[str]:
    """One identifier for each name, distinct in any letter case. A name that is already legal keeps it.

    The others are numbered, so this is for the signals of one message. Names of devices need ``identifiers``.
    """
    names = list(names)
    wanted = [identifier(name) for name in names]
    taken: set[str] = set()
    result = [""] * len(names)
    for position in sorted(range(len(names)), key=lambda position: wanted[position] != names[position]):
        if wanted[position].lower() not in taken:
            result[position] = wanted[position]
            taken.add(wanted[position].lower())
    counters: dict[str, int] = {}
    for position, stem in enumerate(wanted):
        while not result[position]:
            count = counters[stem.lower()] = counters.get(stem.lower(), 1) + 1
            if f"{stem}_{count}".lower() not in taken:
                result[position] = f"{stem}_{count}"
                taken.add(result[position].lower())
    return result


def ascii_line(text: str) -> str:
    """The text on one line, in ASCII."""
    text = _BREAKS.sub(" ", text)
    if not text.isascii():
        text = _unaccented(text.translate(_SPELLINGS).replace("µ", "u").replace("°", "deg"))
    return text.encode("ascii", "replace").decode().strip()


def _unaccented(text: str) -> str:
    spelled = unicodedata.normalize("NFC", text).translate(_UMLAUTS)
    return "".join(c for c in unicodedata.normalize("NFKD", spelled) if not unicodedata.combining(c))

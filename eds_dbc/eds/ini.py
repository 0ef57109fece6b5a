"""The INI syntax of EDS and DCF files, keeping the line of every key."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from eds_dbc.eds.values import PLAIN_NUMBER, parse_integer, without_comment
from eds_dbc.report import Report, quoted
from fieldbus.errors import InputError

MAX_LINES = 2_000_000

_REMARK = re.compile(r"\s;")
_QUOTED = re.compile(r'"([^"]*)"\s*(?:[;#].*)?')
_SUB_SECTION = re.compile(r"([0-9a-f]{4})sub0*([0-9a-f]+)")
_LIKE_A_HEADER = re.compile(r"(?i)[({]?(?:0x)?[0-9a-f]{4}(?:sub[0-9a-f]{1,2})?[\])}]")
_HEX_MARK = re.compile(r"(?:(?<=^[0-9a-f]{4})h(?=sub|$)|(?<=^[0-9a-f]{4}sub)0x)")
_TYPE_SECTION = re.compile(r"[0-9a-f]{2}(?:sub[0-9a-f]+)?")  # [A0] for [00A0]


class Key(NamedTuple):
    """One ``name=text`` line."""

    name: str
    text: str
    line: int


@dataclass(slots=True)
class Section:
    """A group of keys, found whatever their letter case. An empty key counts as absent."""

    name: str
    line: int
    report: Report
    keys: dict[str, Key] = field(default_factory=dict)

    def get(self, name: str) -> Key | None:
        """The key of this name."""
        key = self.keys.get(name.lower())
        return key if key and key.text else None

    def line_of(self, name: str) -> int:
        """The line of a key, or else of the section."""
        key = self.keys.get(name.lower())
        return key.line if key else self.line

    def text(self, name: str) -> str:
        """A key's text."""
        key = self.keys.get(name.lower())
        return key.text if key else ""

    def number(self, name: str) -> int | None:
        """A key's whole number. Anything else is reported."""
        key = self.get(name)
        if key and PLAIN_NUMBER.fullmatch(key.text):
            return int(key.text, 0)
        if key is None or not (word := without_comment(key.text).lower()):
            return None
        if word in ("true", "false"):
            return int(word == "true")
        what = f"{key.name} {quoted(key.text)}"
        try:
            number = parse_integer(word, lambda remark: self.report.warning(key.line, f"{what}: {remark}."))
        except ValueError as error:
            self.report.error(key.line, f"{what} {error}.")
            return None
        if isinstance(number, int) and number >= 0:
            return number
        self.report.error(key.line, f"{what} must be a plain number, 0 or more.")
        return None

    def numbered(self) -> dict[int, Key]:
        """The keys of a list, whose names are decimal or hexadecimal numbers."""
        return {
            int(name, 16 if "x" in name else 10): key
            for name, key in self.keys.items()
            if re.fullmatch("[0-9]{1,6}|0x[0-9a-f]{1,4}", name)
        }

    def put(self, key: Key) -> None:
        """Add a key. Of two with one name the first counts, as on Windows."""
        first = self.keys.setdefault(key.name.lower(), key)
        if first is key:
            return
        again = f"{quoted(key.name)} is already in [{self.name}] on line {first.line}"
        if first.text.lower() == key.text.lower():
            self.report.warning(key.line, f"{again}. Remove one.")
        else:
            self.report.error(key.line, f"{again}, as {quoted(first.text)}, which is used. Remove one.")


def _value_text(text: str) -> str:
    text = text.strip()
    if match := _QUOTED.fullmatch(text):
        return match[1]
    return _REMARK.split(" " + text, maxsplit=1)[0].strip() if ";" in text else text


def _section_id(name: str) -> str:
    name = _HEX_MARK.sub("", "".join(name.lower().split()).removeprefix("0x"))
    if _TYPE_SECTION.fullmatch(name):
        name = "00" + name
    match = _SUB_SECTION.fullmatch(name) if len(name) < 20 else None
    return f"{match[1]}sub{match[2]}" if match else name


def parse_ini(text: str, report: Report) -> dict[str, Section]:
    """The sections by their names in lower case. A section that comes twice is merged."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"the file has more than the limit of {MAX_LINES} lines.", report.path)
    sections: dict[str, Section] = {}
    section = None
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        if not line or line.startswith((";", "#", "//")):
            continue
        if line[-1] in "])}" and _LIKE_A_HEADER.fullmatch(line):  # or its keys would join the entry before
            report.mended(
                number, f"{quoted(line)} is not a section header such as [1018]. We read it as one."
            )
            line = f"[{line.strip('(){}]')}]"
        if line.startswith("["):
            name, bracket, rest = line[1:].partition("]")
            if not bracket or without_comment(rest):
                report.error(number, f"{quoted(line)} is not a section header such as [1018].")
            section = sections.setdefault(_section_id(name), Section(name.strip()[:60], number, report))
            if section.line != number:
                report.warning(number, f"[{section.name}] already starts on line {section.line}.")
        elif not line.strip("\0\x1a"):
            continue
        elif section is None:
            report.warning(number, f"{quoted(line)} comes before the first section. Put ';' before it.")
        elif "=" in line:
            name, _, value = line.partition("=")
            section.put(Key(name.strip(), _value_text(value), number))
        else:
            report.error(number, f"{quoted(line)} is not 'key=value'. Put ';' before a comment.")
    return sections

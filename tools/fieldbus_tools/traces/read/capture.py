"""Captures of a serial or PROFIBUS line: hex text as terminals and analysers save it, or raw bytes."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from fieldbus_tools.traces.read.source import Source

_STAMP = re.compile(
    r"\s*[\[(]?\s*(?:(?:(?P<date>\d{4}-\d\d-\d\d)[ T]|(?P<german>\d\d\.\d\d\.\d{4}) )?"
    r"(?P<hours>\d\d?):(?P<minutes>\d\d):(?=\d\d(?:[.,]\d|[\s\])](?!:)))|(?=\d+\.\d|\d+,\d{3}))"
    r"(?P<seconds>\d{1,12}(?:[.,]\d{1,12})?)s?\s*[\])]?[\s:;,]"
)
_LABEL = re.compile(
    r"(?:[\s;,:]*(?:[<>=-]*[<>\u2190\u2192][<>=-]*|\[[^\]]{0,30}\]|(?![0-9a-f]+\b)[a-z][\w/-]{0,30}(?![\w/-]))){0,3}[\s;,:-]*",
    re.IGNORECASE,
)
_BYTES = re.compile(r"(?:(?:0x|\\x|\$)?[0-9a-f]{2}h?[\s,;:-]*+)++", re.IGNORECASE)
_NOT_DIGITS = re.compile(r"0x|[^0-9a-f]", re.IGNORECASE)
_COMMENT = re.compile(r"#|//|^\s*;|\s;\s|\s\||(?<=[0-9A-Fa-f]) (?= ++(?![0-9A-Fa-f]+(?:\s|$)))")
_DUMP_OFFSET = re.compile(r"[0-9a-f]{7}0(?:(?P<xxd>: )|  (?=[0-9a-f]{2}(?:\s|$)))", re.IGNORECASE)
_DAY = 86400


class Piece(NamedTuple):
    """Bytes from the line. ``time`` is NaN where the capture has none; only hex text has a ``line``."""

    time: float
    data: bytes
    line: int | None


def is_text(head: str) -> bool:
    """Whether a file that starts so is text at all."""
    return not re.search(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", head.rstrip("\0"))


def is_hex_text(head: str) -> bool:
    """Whether at least half of the first lines, comments apart, are hex bytes."""
    lines = [_parse(line) for line in head.split("\n", 200)[:200]]
    good = sum(1 for line in lines if line and line[1])
    return good > 0 and good >= lines.count(None)


def read_raw(source: Source) -> Iterator[Piece]:
    """The bytes as they are."""
    while block := source.read(min(source.block_bytes, 2**16)):
        yield Piece(math.nan, block, None)


def read_hex(source: Source) -> Iterator[Piece]:
    """The bytes of each line. A line without a time has that of the line before."""
    number, time, days, in_dump = 0, math.nan, 0, False
    for block in source.line_blocks():
        for line in block.decode(errors="replace").removesuffix("\n").split("\n"):
            number += 1
            in_dump = in_dump or bool(_DUMP_OFFSET.match(line))
            if in_dump and re.fullmatch(r"[0-9a-f]{8}\s*", line):  # hexdump ends with the length
                continue
            if (parsed := _parse(line)) is None:
                source.reading.skip(number, "it is not a row of hex bytes")
                continue
            stamp, data = parsed
            if stamp is not None:
                if stamp < _DAY and stamp + days * _DAY < time - _DAY / 2 < (days + 1) * _DAY:
                    days += 1  # a clock without a date has passed midnight
                time = stamp + days * _DAY
            if data:
                yield Piece(time, data, number)


def _parse(line: str) -> tuple[float | None, bytes] | None:
    line = line.strip("\0\x1a\r \t\xa0").replace("\xa0", " ")
    time = None
    if offset := _DUMP_OFFSET.match(line):
        line = line[offset.end() :].partition("  " if offset["xxd"] else "|")[0]
    elif stamp := _STAMP.match(line + " "):
        try:
            time, line = _seconds(stamp), line[stamp.end() :]
        except (ValueError, OSError):
            return None
    if not _COMMENT.split(line, 1)[0].strip():
        return time, b""
    label = _LABEL.match(line)
    line = _COMMENT.split(line[label.end() if label else 0 :], 1)[0]
    return (time, bytes.fromhex(_NOT_DIGITS.sub("", line))) if _BYTES.fullmatch(line) else None


def _seconds(stamp: re.Match[str]) -> float:
    seconds = float(stamp["seconds"].replace(",", "."))
    hours, minutes = int(stamp["hours"] or 0), int(stamp["minutes"] or 0)
    if date := stamp["date"] or "-".join(reversed((stamp["german"] or "").split("."))):
        return datetime.fromisoformat(date).replace(hour=hours, minute=minutes).timestamp() + seconds
    return round(hours * 3600 + minutes * 60 + seconds, 9)

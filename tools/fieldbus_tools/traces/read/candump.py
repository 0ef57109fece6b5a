"""candump's log (``-l``, ``-L``), and what it prints on the screen."""

from __future__ import annotations

import math
import re
from datetime import datetime

from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, MAX_EXTENDED_ID, REMOTE
from fieldbus_tools.traces.read.fields import TIME, spaced_bytes, time_of, time_places
from fieldbus_tools.traces.read.lines import BadLineError, Line, Places, TextFormat, make_frame

_LOGGED = re.compile(
    rb"\s*\(" + TIME + rb"\)\s+(?P<channel>\S+)\s+(?P<id>[0-9A-F]{1,8})#"
    rb"(?:(?P<remote>R\d?)|(?P<fd>#[0-9A-F](?P<fd_remote>R\d?)?)?(?P<data>(?:[0-9A-F]{2})*))"
    rb"(?:_[0-9A-F])?(?:\s+[RT])?\s*",
    re.IGNORECASE,
)
_PRINTED = re.compile(
    rb"\s*(?:\((?:" + TIME + rb"|(?P<date>\d{4}-\d\d-\d\d [\d:.]{8,18}))\)\s+)?(?P<channel>[^\s(]\S*)\s+"
    rb"(?:[RT]X\s+[B-]\s+[E-]\s+)?(?P<id>[0-9A-F]{3}|[0-9A-F]{8})\s+\[(?P<length>\d\d?)\]"
    rb"(?P<remote>\s+remote request)?",
    re.IGNORECASE,
)
_ERROR_FLAG = 0x20000000


def recognise(head: str) -> TextFormat | None:
    """The format, if ``head`` starts a candump file."""
    lines = head.encode().split(b"\n", 200)[:200]
    if any(map(_LOGGED.fullmatch, lines)):
        return TextFormat(_parse, states_length=False)
    return TextFormat(_parse) if any(map(_PRINTED.match, lines)) else None


def _parse(line: bytes) -> Line | None:
    if match := _LOGGED.fullmatch(line):
        data, at = bytes.fromhex((match["data"] or b"").decode()), max(match.start("data"), 0)
        flags = (REMOTE if match["remote"] or match["fd_remote"] else 0) | (FD if match["fd"] else 0)
        return _line(match, time_of(match), flags, data, at, 2)
    if match := _PRINTED.match(line):
        count = 0 if match["remote"] else int(match["length"])
        data, first, _ = spaced_bytes(line, match.end(), count)
        flags = (REMOTE if match["remote"] else 0) | (FD if len(match["length"]) == 2 else 0)
        return _line(match, _printed_time(match), flags, data, first if match["seconds"] else None, 3)
    if not line.strip() or line.lstrip().startswith((b"#", b";", b"//")):
        return None
    if dropped := re.search(rb"DROPCOUNT: dropped (\d+)", line):
        raise BadLineError(f"candump lost {dropped[1].decode()} frames here")
    raise BadLineError("it is not of the form '(time) channel ID#data'")


def _printed_time(match: re.Match[bytes]) -> float:
    try:
        if match["date"]:
            return datetime.fromisoformat(match["date"].decode()).timestamp()
    except (ValueError, OSError) as error:
        raise BadLineError(f"{match['date'].decode()!r} is no date") from error
    return time_of(match) if match["seconds"] else math.nan


def _line(match: re.Match[bytes], time: float, flags: int, data: bytes, at: int | None, stride: int) -> Line:
    can_id = int(match["id"], 16)
    if can_id & _ERROR_FLAG:
        return Line(time, make_frame(time, match["channel"], 0, ERROR, b""))
    if len(data) > 8 and not flags & FD:
        raise BadLineError(f"{len(data)} bytes are too many for a classic CAN frame")
    flags |= EXTENDED if len(match["id"]) > 3 else 0
    frame = make_frame(time, match["channel"], can_id & MAX_EXTENDED_ID, flags, data)
    if at is None or can_id != frame.can_id or not (times := time_places(match)):
        return Line(time, frame)
    return Line(time, frame, Places(*times, match.span("id"), at, stride))

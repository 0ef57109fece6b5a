"""PEAK's TRC files, versions 1.0 to 3.0."""

from __future__ import annotations

import re
from functools import partial

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import EXTENDED, FD, LENGTH_OF_DLC, REMOTE, Reading
from fieldbus_tools.traces.read.fields import TIME, spaced_bytes, time_of, time_places
from fieldbus_tools.traces.read.lines import BadLineError, Line, Places, TextFormat, error_line, make_frame

# Version 2 names its columns by letters. These are the same letters for the versions that do not.
_COLUMNS_OF_VERSION = {
    "1.0": "N,O,I,L,D",
    "1.1": "N,O,d,I,L,D",
    "1.2": "N,O,B,d,I,L,D",
    "1.3": "N,O,B,d,I,R,L,D",
    "2.0": "N,O,T,I,d,l,D",
}
_COLUMN_PATTERNS = {
    "N": rb"(?P<number>\d+)\)?",
    "O": TIME,
    "T": rb"(?P<type>DT|FD|FB|FE|BI|RR)",
    "B": rb"(?P<channel>\d+)",
    "I": rb"(?P<id>(?!FFFFFFFF)[0-9A-Fa-f]{1,8})",
    "d": rb"[RT]x",
    "L": rb"(?P<dlc>\d\d?)",
    "l": rb"(?P<length>\d\d?)",
}
_EVENT = re.compile(
    rb"\s*(?:\d+\)?\s+)?" + TIME + rb"\s+(?:(?P<bus>\d+)\s+)?"
    rb"(?:(?P<error>ER|Error)(?:\s+(?P<channel>\d+)\s+-)?|ST|EC|EV|Warng|FFFFFFFF)(?!\S)"
)
_FRAME_OF_VERSION_1 = re.compile(r"^[ \t]*\d+\)\s+\d+\s+[0-9A-F]{4}", re.MULTILINE)
_UNIX_ZERO_IN_DAYS = 25569


def recognise(head: str, reading: Reading) -> TextFormat | None:
    """The format, if ``head`` starts a PEAK trace."""
    settings = dict(re.findall(r"^[ \t]*;\$(\w+)=(\S+)", head, re.MULTILINE))
    if "FILEVERSION" not in settings and not _FRAME_OF_VERSION_1.search(head):
        return None
    version = settings.get("FILEVERSION", "1.0")
    letters = settings.get("COLUMNS", _COLUMNS_OF_VERSION.get(version, "")).split(",")
    if not ({"O", "I"} <= set(letters) and {"L", "l"} & set(letters) and len(set(letters)) == len(letters)):
        raise InputError(f"this TRC file of version {version} has no usable ';$COLUMNS=' line.", reading.path)
    columns = [_COLUMN_PATTERNS.get(letter, rb"\S+") for letter in letters if letter != "D"]
    pattern = re.compile(rb"\s*" + rb"\s+".join(columns) + rb"(?!\S)(?P<remote>\s+RTR)?")
    days = re.fullmatch(r"\d{1,6}(\.\d*)?", settings.get("STARTTIME", "").replace(",", "."))
    zero = round((float(days[0]) - _UNIX_ZERO_IN_DAYS) * 86400, 6) if days else 0.0
    return TextFormat(partial(_parse, pattern=pattern), ticks_a_second=1000, zero=zero)


def _parse(line: bytes, pattern: re.Pattern[bytes]) -> Line | None:
    if match := pattern.match(line):
        return _frame(line, match)
    if match := _EVENT.match(line):
        time, channel = time_of(match), match["bus"] or match["channel"] or b"1"
        return error_line(time, channel) if match["error"] else Line(time)
    if not line.strip() or line.lstrip().startswith(b";"):
        return None
    raise BadLineError("it does not have the columns that the header announces")


def _frame(line: bytes, match: re.Match[bytes]) -> Line:
    found, time = match.groupdict(), time_of(match)
    kind = found.get("type", b"DT")
    flags = REMOTE if kind == b"RR" or found["remote"] else 0 if kind == b"DT" else FD
    if flags == REMOTE:
        count = 0
    elif "length" in found:
        count = int(found["length"])
    else:
        count = LENGTH_OF_DLC[min(int(found["dlc"]), 15 if flags == FD else 8)]
    data, first, _ = spaced_bytes(line, match.end(), count)
    flags |= EXTENDED if len(match["id"]) > 4 else 0
    frame = make_frame(time, found.get("channel", b"1"), int(match["id"], 16), flags, data)
    counters = (match.span("number"),) if "number" in found else ()
    return Line(time, frame, Places(*time_places(match), match.span("id"), first, counters=counters))

"""Vector's ASC log, as CANalyzer, CANoe and python-can write it."""

from __future__ import annotations

import re
from datetime import datetime
from functools import partial

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import EXTENDED, FD, REMOTE, Reading
from fieldbus_tools.traces.read.clocks import Deltas
from fieldbus_tools.traces.read.fields import TIME, first_lines, spaced_bytes, time_of, time_places
from fieldbus_tools.traces.read.lines import BadLineError, Line, Places, TextFormat, error_line, make_frame

_START = rb"\s*+" + TIME + rb"\s++"
_CLASSIC = re.compile(
    _START
    + rb"(?P<channel>\d+)\s+(?P<id>\S+)\s+(?:Rx|Tx)\s+(?:(?P<remote>r)|d\s+(?P<dlc>[0-9A-F]{1,2}))(?!\S)",
    re.IGNORECASE,
)
_FD = re.compile(
    _START + rb"CANFD\s+(?P<channel>\d+)\s+(?:Rx|Tx)\s+(?P<id>[0-9A-F]{1,8})(?P<extended>x?)\s+"
    rb"(?:[^\s\d]\S*\s+)?[01]\s+[01]\s+[0-9A-F]{1,2}\s+(?P<length>\d\d?)(?!\S)",
    re.IGNORECASE,
)
_FD_FLAGS = re.compile(rb"\s+\d+\s+\d+\s+(?P<flags>[0-9A-F]{1,8})\s", re.IGNORECASE)
_ERROR = re.compile(_START + rb"(?P<fd>CANFD\s+)?(?P<channel>\d+)\s+(?:[RT]x\s+)?ErrorFrame", re.IGNORECASE)
_NUMBER = {16: re.compile(rb"([0-9A-F]{1,8})(x?)", re.I), 10: re.compile(rb"(\d{1,9})(x?)", re.I)}
_DIGITS = re.compile(rb"\d+")
_ID_AT_THE_END = re.compile(rb"\sID = (\d{1,9})(x?)(?!\S)")
# An event starts with a word, or with a channel and a word that cannot be an ID.
_EVENT = re.compile(
    _START
    + rb"(?!CANFD\b(?!\s+Start of)|C(?:A(?:NF?)?)?\s*$)(?:[^\s\d]|\d+\s+(?![0-9A-F]+x?(?:\s|$))(?!\S+\s+[RT]x\b)\S)"
    rb"|" + _START.replace(b"P<seconds>", b"P<s>").replace(b"P<fraction>", b"P<f>") + rb".*\sTxRq\b",
    re.IGNORECASE,
)
_HEADER = re.compile(
    rb"\s*(?:$|//|;|dat(?:e|um)\s|base\s|(?:no |keine )?intern|(?:begin|end)e?n?\s+trigger)", re.IGNORECASE
)
_BASE = re.compile(r"^[ \t]*base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?", re.IGNORECASE | re.MULTILINE)
_MOMENT = r"\s+\S+\s+(\S+)\s+(\d\d?)\s+(\d\d?):(\d\d):(\d\d)(?:[.,](\d+))?\s*([ap]m)?\s+(\d{4})"
_DATE = re.compile(r"^[ \t]*dat(?:e|um)" + _MOMENT, re.IGNORECASE | re.MULTILINE)
# python-can dates the header by the clock, and only this line by the frames.
_FIRST_BLOCK = re.compile(r"trigger\s?block" + _MOMENT + r"\s+0[.,]0+\s+start", re.IGNORECASE)
_MONTHS = r"(jan)|(feb)|(m(?:[^a].?|ae?)?r)|(apr)|(ma[iy])|(jun)|(jul)|(aug)|(sep)|(o[ck]t)|(nov)|(de[cz])"
_FD_REMOTE, _FD_FORMAT = 0x10, 0x1000


def recognise(head: str, reading: Reading) -> TextFormat | None:
    """The format, if ``head`` starts an ASC file."""
    header = _BASE.search(head)
    if not header:
        if not any(_CLASSIC.match(line) or _FD.match(line) for line in first_lines(head)):
            return None
        reading.notes.append("the file has no 'base' line: it was read as hex, with absolute times")
    base, deltas = _settings(header) if header else (16, False)
    reading.start = _start_time(head)
    return TextFormat(
        partial(_parse, base=base, deltas=deltas, path=reading.path, states_ids=" ID = " in head),
        clock=Deltas() if deltas else None,
        time_of_damaged=lambda line: time_of(match) if deltas and (match := re.match(_START, line)) else 0.0,
        may_be_cut=lambda line: base == 10 and bool(re.search(rb"\sd\s[\d\s]*\d \d\d?$", line[-80:])),
    )


def _settings(header: re.Match[str]) -> tuple[int, bool]:
    return 16 if header[1].lower() == "hex" else 10, (header[2] or "").lower().startswith("rel")


def _start_time(head: str) -> float | None:
    """The date of the trace's zero, in English or German, taken as this computer's local time."""
    if not (match := _FIRST_BLOCK.search(head) or _DATE.search(head)):
        return None
    name, day, hour, minute, second, fraction, half, year = match.groups()
    month = (found.lastindex or 0) if (found := re.match(_MONTHS, name, re.IGNORECASE)) else 0
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    try:
        start = datetime(int(year), month, int(day), hours, int(minute), int(second)).timestamp()
    except (ValueError, OSError):
        return None
    return start + float("0." + (fraction or "").zfill(3))  # python-can writes 5 ms as ".5"


def _parse(line: bytes, base: int, deltas: bool, path: str, states_ids: bool) -> Line | None:
    if match := _CLASSIC.match(line):
        return _classic(line, match, base, states_ids)
    if match := _ERROR.match(line):
        return error_line(time_of(match), match["channel"], FD if match["fd"] else 0)
    if match := _FD.match(line):
        return _flexible(line, match)
    if _EVENT.match(line) and (match := re.match(_START, line)):
        return Line(time_of(match))
    if (header := _BASE.match(line.decode("latin-1"))) and _settings(header) != (base, deltas):
        raise InputError("the file joins logs with different 'base' lines. Decode each part alone.", path)
    if _HEADER.match(line):
        return None
    raise BadLineError("it is not a complete frame, event or comment")


def _classic(line: bytes, match: re.Match[bytes], base: int, states_ids: bool) -> Line:
    time = time_of(match)
    count = 0 if match["remote"] else min(int(match["dlc"], 16), 8)
    data, first, end = spaced_bytes(line, match.end(), count, base)
    number, stated = _NUMBER[base].fullmatch(match["id"]), _ID_AT_THE_END.search(line, end)
    places = Places(*time_places(match), data=first, stride=3 if base == 16 else 4, decimal_id=base == 10)
    before_stated = [(end + 1, stated.start())] if stated and stated.start() > end else []
    # A name such as DCDC looks like hex. But none starts with a digit, or looks like a long extended ID.
    is_long = bool(number and number[2] and len(number[1]) > 5)
    is_no_name = is_long or match["id"][:1].isdigit()
    if number and (is_no_name or not stated or int(stated[1]) == int(number[1], base)):
        can_id, start = int(number[1], base), match.start("id")
        places = places._replace(can_id=(start, start + number.end(1)))
        if is_no_name or not states_ids:
            first_digit = [(start, start + 1)] if states_ids and not is_long else []
            places = places._replace(unread=[(min(end + 1, len(line)), len(line))], counters=first_digit)
        elif stated:
            places = places._replace(unread=before_stated, id_again=stated.span(1))
        else:  # only numbers may vary, so that no line with 'ID =' passes for this one
            places = places._replace(counters=[digits.span() for digits in _DIGITS.finditer(line, end)])
    elif number := stated:  # with a database attached, the message's name is in the place of its ID
        can_id, places = int(number[1]), places._replace(unread=before_stated)
    else:
        name = match["id"][:40].decode(errors="replace")
        raise BadLineError(f"it gives {name!r} and no ID. Log with numeric IDs")
    flags = (EXTENDED if number[2] else 0) | (REMOTE if match["remote"] else 0)
    return Line(time, make_frame(time, match["channel"], can_id, flags, data), places)


def _flexible(line: bytes, match: re.Match[bytes]) -> Line:
    """A CANFD line. It is in hex whatever the header says, and its flags tell a classic frame."""
    time = time_of(match)
    data, first, end = spaced_bytes(line, match.end(), int(match["length"]))
    flags = EXTENDED if match["extended"] else 0
    places = Places(*time_places(match), match.span("id"), first)
    if tail := _FD_FLAGS.match(line, end):
        bits = int(tail["flags"], 16)
        flags |= (FD if bits & _FD_FORMAT or len(data) > 8 else 0) | (REMOTE if bits & _FD_REMOTE else 0)
        counters = [number.span() for number in _DIGITS.finditer(line, end, tail.start("flags"))]
        places = places._replace(unread=[(tail.end(), len(line))], counters=counters)
    else:
        flags |= FD
    return Line(time, make_frame(time, match["channel"], int(match["id"], 16), flags, data), places)

"""BUSMASTER's log. A file may hold several sessions, each with its own date, time mode and number mode."""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import datetime
from functools import partial

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import EXTENDED, FD, MAX_STANDARD_ID, REMOTE, Column, Reading
from fieldbus_tools.traces.read.clocks import Clock, Deltas, TimeOfDay
from fieldbus_tools.traces.read.fields import first_lines, spaced_bytes, time_of, time_places
from fieldbus_tools.traces.read.lines import BadLineError, Line, Places, TextFormat, error_line, make_frame
from fieldbus_tools.traces.read.terminal import as_plain_text

_TIME = rb"\s*+(?P<hours>\d{1,5}):(?P<minutes>\d\d?):(?P<seconds>\d\d?)[:.](?P<fraction>\d{1,6})\s++"
_FRAME = re.compile(
    _TIME + rb"[RT]x\s+(?P<channel>\d{1,3})\s+(?P<hex>0x)?(?P<id>[0-9A-F]{1,10})\s+"
    rb"(?P<kind>[sx])(?:(?P<remote>r)|(?P<fd>-?fd))?\s+(?P<length>\d\d?)(?!\S)",
    re.IGNORECASE,
)
_ERROR = re.compile(_TIME + rb"(?:[RT]x\s+)?(?P<channel>\d{1,3})\s+(?:\S+\s+)?ERR", re.IGNORECASE)
_SETTING = re.compile(
    rb"\*\*\* ?(?:(?P<base>HEX|DEC)|(?P<mode>SYSTEM|ABSOLUTE|RELATIVE) MODE|PROTOCOL (?P<protocol>\w{1,20})"
    rb"|START DATE AND TIME (?P<date>[^*\n]{0,40})) ?\*\*\*"
)
_LAST_ERROR_ID = 0xFFFF  # it logs an error frame as a standard frame with an ID such as 0x2001


def recognise(head: str, reading: Reading) -> TextFormat | None:
    """The format, if ``head`` starts a BUSMASTER log."""
    head = head.replace("\xa0", " ")
    frames = list(filter(None, map(_FRAME.match, first_lines(head))))
    if not frames and not re.search(r"^\s*\*\*\*BUSMASTER", head, re.MULTILINE):
        return None
    if not re.search(r"\*\*\* ?(?:HEX|DEC) ?\*\*\*", head):
        reading.notes.append("the file has no ***HEX*** or ***DEC*** line: it was read as hex")
    # BUSMASTER counts tenths of a millisecond, in four digits. SavvyCAN writes milliseconds in their place.
    in_milliseconds = 2 * sum(len(match["fraction"]) < 4 for match in frames) > len(frames)
    sessions = _Sessions(reading, 3 if in_milliseconds else 4)
    return TextFormat(partial(_parse, base=16, decimals=4), sections=sessions.split)


class _Sessions:
    """Puts all sessions on one clock, whose zero is the start of the first."""

    def __init__(self, reading: Reading, decimals: int):
        self._reading, self._decimals = reading, decimals
        self._base, self._mode = 16, b"SYSTEM"
        self._date: datetime | None = None
        self._clock: Clock | None = None  # made at a session's first frame, when its header is complete
        self._last_time = 0.0
        self._connected: float | None = None  # the zero of the session before, if that was in absolute mode

    def split(self, text: bytes) -> Iterator[tuple[bytes, TextFormat]]:
        text, start = as_plain_text(text), 0
        for setting in _SETTING.finditer(text) if b"*" in text else ():
            line_start = text.rfind(b"\n", start, setting.start()) + 1
            if line_start > start and text.find(b"x", start, line_start) >= 0:  # as in Rx and Tx
                yield text[start:line_start], self._format()
                start = line_start
            self._take(setting)
        yield text[start:], self._format()

    def _take(self, setting: re.Match[bytes]) -> None:
        if setting["base"]:
            self._base = 16 if setting["base"] == b"HEX" else 10
        elif setting["mode"]:
            self._mode, self._clock = setting["mode"], None
        elif not setting["protocol"]:
            self._date, self._clock = _date(setting["date"]), None
            if self._date and self._reading.start is None:
                self._reading.start = self._date.timestamp() - self._last_time
        elif not setting["protocol"].startswith(b"CAN"):
            raise InputError(
                f"this is a BUSMASTER log of {setting['protocol'].decode()}. Log in its CAN menu instead.",
                self._reading.path,
            )

    def _format(self) -> TextFormat:
        return TextFormat(
            partial(_parse, base=self._base, decimals=self._decimals),
            clock=self._times,
            time_of_damaged=self._time_of_damaged,
            may_be_cut=lambda line: self._base == 10 and bool(re.search(rb" \d{3} \d\d?$", line[-8:])),
        )

    def _time_of_damaged(self, line: bytes) -> float:
        return time_of(match, self._decimals) if (match := re.match(_TIME, line)) else 0.0

    def _times(self, time: Column, is_frame: Column) -> Column:
        if not (self._clock or time.any() or is_frame.any()):
            return time
        self._clock = self._clock or self._new_clock(float(time[is_frame.argmax()]))
        time = self._clock(time, is_frame)
        if is_frame.any():
            self._last_time = float(time[is_frame][-1])
        return time

    def _new_clock(self, first: float) -> Clock:
        date, connected, self._connected = self._date, self._connected, None
        start = round(date.timestamp() - (self._reading.start or 0), 3) if date else self._last_time
        self._date = None
        if self._mode == b"RELATIVE":
            return Deltas(start)
        if self._mode == b"SYSTEM" and date:
            now = (date - date.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
            return TimeOfDay(start - now, now)
        if self._mode == b"SYSTEM":
            return TimeOfDay(start - first if start else 0.0, first)
        # Absolute times count from the connection, which may have lasted since the session before.
        runs_on = connected is not None and connected + first >= max(start - 1, self._last_time)
        zero = self._connected = connected if runs_on and connected is not None else start
        return lambda time, is_frame: (time + zero).round(7)


def _date(text: bytes) -> datetime | None:
    """Day:month:year hours:minutes:seconds:milliseconds, taken as this computer's local time."""
    try:
        day, month, year, hour, minute, second, *rest = map(int, re.findall(rb"\d+", text))
        date = datetime(year, month, day, hour, minute, second, 1000 * rest[0] if rest else 0)
        date.timestamp()
    except (ValueError, OSError, OverflowError):
        return None
    return date


def _parse(line: bytes, base: int, decimals: int) -> Line | None:
    if match := _FRAME.match(line):
        return _frame(line, match, base, decimals)
    if match := _ERROR.match(line):
        return error_line(time_of(match, decimals), match["channel"])
    if not line.strip() or line.lstrip().startswith((b"***", b"//", b"#", b";", b"```")):
        return None
    raise BadLineError("it is not of the form 'time Rx channel ID type length data'")


def _frame(line: bytes, match: re.Match[bytes], base: int, decimals: int) -> Line:
    time, decimal_id = time_of(match, decimals), base == 10 and not match["hex"]
    if decimal_id and not match["id"].isdigit():
        raise BadLineError(f"{match['id'].decode()!r} is not a decimal ID")
    can_id, is_extended = int(match["id"], 10 if decimal_id else 16), match["kind"] in b"xX"
    is_unmarked = not is_extended and can_id > MAX_STANDARD_ID
    may_be_error = is_unmarked and len(match["id"]) < 8
    if may_be_error and can_id <= _LAST_ERROR_ID:
        return error_line(time, match["channel"])
    data, first, end = spaced_bytes(line, match.end(), 0 if match["remote"] else int(match["length"]), base)
    if b":" in line[end:]:
        raise BadLineError("it runs into the next line")
    flags = EXTENDED * is_extended | (REMOTE if match["remote"] else 0)
    flags |= FD if match["fd"] or len(data) > 8 else 0
    frame = make_frame(time, match["channel"], can_id, flags, data)
    if may_be_error:
        return Line(time, frame)
    places = Places(*time_places(match), match.span("id"), first, 3 if base == 16 else 4, decimal_id)
    divisor = 10 ** max(decimals, len(match["fraction"]))
    return Line(time, frame, places._replace(divisor=divisor, id_tells_kind=is_unmarked))

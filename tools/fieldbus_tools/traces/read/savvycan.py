"""The CSV of SavvyCAN and of GVRET loggers: with or without the column ``Dir``, and with or without a header."""

from __future__ import annotations

import re
from dataclasses import dataclass

from fieldbus_tools.traces.frames import EXTENDED, FD, MAX_STANDARD_ID, Reading
from fieldbus_tools.traces.read.fields import first_lines, visible, wrong_length
from fieldbus_tools.traces.read.lines import BadLineError, Line, Places, TextFormat, error_line, make_frame

_HEADER = re.compile(rb'[\s"]*time ?stamp[^,;\t]{0,20}([,;\t])[ "]*id[ "]*\1[ "]*ext', re.IGNORECASE)
_OTHER_HEADER = re.compile(rb"(?:[^,\d]{2,40},){4}")
_ERROR_FLAG, _EXTENDED_FLAG = 0x20000000, 0x80000000
_BYTE = re.compile(rb"(?:0[xX])?[0-9A-Fa-f]{1,2}")
_AROUND_A_CELL = b' "\r'


def _row_pattern(delimiter: bytes) -> re.Pattern[bytes]:
    comma = rb'[ "]*+' + delimiter + rb'[ "]*+'
    cells = (
        rb'[ "]*+(?P<minus>-)?(?P<time>\d{1,18})(?:[.%b](?P<fraction>\d{1,18}))?' % b",".strip(delimiter),
        rb"(?:0x)?(?P<id>[0-9A-F]{1,8})",
        rb"(?:(?P<extended>true|wahr|1)|false|falsch|0)",
        rb"(?:[^\d,;\t]{0,20}%b)?(?P<bus>-?\d{1,3})" % comma,
        rb'(?P<length>\d\d?)[ "\r]*+(?:%b|$)' % delimiter,
    )
    return re.compile(comma.join(cells), re.IGNORECASE)


def recognise(head: str, reading: Reading) -> TextFormat | None:
    """The format, if ``head`` starts with the header or with rows of this form."""
    lines = first_lines(head)
    header = next(filter(None, map(_HEADER.match, lines[:50])), None)
    delimiter = header[1] if header else b","
    pattern = _row_pattern(delimiter)
    rows = list(filter(None, map(pattern.match, lines)))
    if header:
        titles = header.string.lower().split(delimiter)
        has_more = not re.fullmatch(rb"d\d+|", titles[-1].strip(_AROUND_A_CELL))
        before = frozenset(visible(line) for line in lines[: lines.index(header.string)])
        unit = re.search(rb"[(\[](m?s)[)\]]", titles[0])
        decimals = {b"s": 0, b"ms": 3}[unit[1]] if unit else 6
        fractions = [row["fraction"] for row in rows if row["fraction"]]
        if not unit and 2 * len(fractions) > len(rows) and any(digits.strip(b"0") for digits in fractions):
            decimals = 0
            reading.notes.append("the time stamps have decimals, so they were read as seconds")
        table = _Table(pattern, delimiter, decimals, has_more, before)
        return TextFormat(table.parse, may_be_cut=table.may_be_cut)
    table = _Table(pattern, delimiter, 6)
    if not rows or 2 * sum(map(table.is_whole, rows)) <= sum(bool(line.strip()) for line in lines):
        return None
    if not any(re.search(rb"(?i)true|false", row[0]) for row in rows):
        if _OTHER_HEADER.match(lines[0]):  # such as python-can's, whose rows look alike and count seconds
            return None
        table = _Table(pattern, delimiter, 3)
        reading.notes.append("the file has no header: it was read as a GVRET logger's, in milliseconds")
    return TextFormat(table.parse, may_be_cut=table.may_be_cut)


@dataclass(frozen=True)
class _Table:
    pattern: re.Pattern[bytes]
    delimiter: bytes
    decimals: int  # of a second, that the time stamps count
    has_more_columns: bool = False
    preamble: frozenset[bytes] = frozenset()

    def parse(self, line: bytes) -> Line | None:
        if match := self.pattern.match(line):
            return self._frame(line, match)
        is_blank = not line.strip(b',;\t" \r\xc2\xa0')
        is_header = _HEADER.match(line) or visible(line) in self.preamble
        if is_blank or is_header or line.startswith((b"#", b"```")):
            return None
        if re.search(rb"\d[.,]\d+E\+\d", line[:60]):
            raise BadLineError("a spreadsheet has rounded its time or its ID. Use the file as it was logged")
        raise BadLineError("it is not of the form 'time,ID,extended,bus,length,data'")

    def is_whole(self, row: re.Match[bytes]) -> bool:
        """Whether the row holds the bytes that it announces, and nothing but padding after them."""
        cells = self._cells(row)
        count = int(row["length"])
        return count <= len(cells) <= max(count, 8) and all(map(_BYTE.fullmatch, cells))

    def may_be_cut(self, line: bytes) -> bool:
        """Whether the last data byte has one digit and ends the line."""
        row = self.pattern.match(line)
        is_last = row is not None and 0 < int(row["length"]) == len(self._cells(row))
        return is_last and line[-2:-1] == self.delimiter

    def _cells(self, row: re.Match[bytes]) -> list[bytes]:
        rest = row.string[row.end() :].rstrip(self.delimiter + _AROUND_A_CELL)
        return [cell.strip(_AROUND_A_CELL) for cell in rest.split(self.delimiter)] if rest else []

    def _frame(self, line: bytes, row: re.Match[bytes]) -> Line:
        sign, decimal_digits = row["minus"] or b"", row["fraction"] or b""
        time = float(b"%b%b.%be-%d" % (sign, row["time"], decimal_digits, self.decimals))
        number, count, cells = int(row["id"], 16), int(row["length"]), self._cells(row)
        if number & _ERROR_FLAG:
            return error_line(time, row["bus"])
        if len(cells) < count:
            raise wrong_length(count, len(cells))
        for cell in cells[:count]:
            if not _BYTE.fullmatch(cell):
                raise BadLineError(f"{cell[:20].decode(errors='replace')!r} is not a data byte")
        data = bytes(int(cell, 16) for cell in cells[:count])
        end = row.end() + 3 * count
        written = line[row.end() : end].lower().rstrip(self.delimiter + b"\r")
        is_even = written == data.hex(self.delimiter).encode()
        is_padding = is_even and len(line) - end <= 3 * (8 - count) + 1  # old bytes may be left there
        if not (is_padding or self.has_more_columns) and any(len(cell) > 4 for cell in cells[count:]):
            raise BadLineError("it runs into the next line")
        is_marked = bool(row["extended"] or number & _EXTENDED_FLAG)
        flags = EXTENDED * is_marked | FD * (count > 8)
        frame = make_frame(time, row["bus"], number & ~_EXTENDED_FLAG, flags, data)
        start, stop = row.span("time")
        point = max(start, stop - self.decimals)
        fraction, decimals = (point, stop), self.decimals
        if decimal_digits and not self.decimals:
            fraction, decimals = row.span("fraction"), len(decimal_digits)
        elif decimal_digits.strip(b"0"):
            return Line(time, frame)
        places = Places(
            seconds=(start, point),
            fraction=fraction,
            can_id=row.span("id") if number == frame.can_id else (0, 0),
            data=row.end() if is_even else None,
            unread=((end, len(line)),) if is_padding and end < len(line) else (),
            divisor=(-1 if sign else 1) * 10**decimals,
            id_tells_kind=not is_marked and number > MAX_STANDARD_ID,
        )
        return Line(time, frame, places)

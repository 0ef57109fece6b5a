"""Text traces at speed, whatever their format.

A format supplies only a parser of one line, which also says where it found the time, the ID and the data.
That makes the line a template: every line that equals it outside those places is read in columns. A line that
fits no template goes through the parser, so both ways give the same frames and report the same damage.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fieldbus_tools.traces.frames import (
    ERROR,
    EXTENDED,
    MAX_CHANNELS,
    MAX_EXTENDED_ID,
    MAX_STANDARD_ID,
    Column,
    Frame,
    Frames,
    Reading,
    gather,
    rows_by_word,
)
from fieldbus_tools.traces.read import digits
from fieldbus_tools.traces.read.clocks import Clock
from fieldbus_tools.traces.read.source import Source

Span = tuple[int, int]

NOWHERE = (0, 0)

_MARGIN = 80  # around a block, so that a word read at its edge stays inside
_WIDEST_TEMPLATE = 512


class Places(NamedTuple):
    """Where a line holds what differs from one frame to the next."""

    minutes: Span = NOWHERE
    seconds: Span = NOWHERE
    fraction: Span = NOWHERE
    can_id: Span = NOWHERE  # nowhere if the ID is part of the template
    data: int | None = None  # None if the bytes are not evenly spaced, so that the line makes no template
    stride: int = 3  # see ``digits.data_bytes``
    decimal_id: bool = False
    unread: Sequence[Span] = ()  # any text may stand here
    counters: Sequence[Span] = ()  # digits whose value does not matter
    divisor: int = 0  # of the fraction, if its digits do not tell it; negative for a time with a minus sign
    id_tells_kind: bool = False  # only its value shows that the ID is extended
    id_again: Span = NOWHERE  # decimal digits that must give the same ID


class Line(NamedTuple):
    """A parsed line: a frame, or another event that has only a time. A comment parses to ``None``."""

    time: float
    frame: Frame | None = None
    places: Places = Places()


class BadLineError(ValueError):
    """A line is damaged; the message says how."""


@dataclass(frozen=True)
class TextFormat:
    """What the engine needs to know of a format."""

    parse: Callable[[bytes], Line | None]
    ticks_a_second: int = 1
    zero: float = 0.0  # is added to every time
    clock: Clock | None = None  # where a time depends on the lines before
    may_be_cut: Callable[[bytes], bool] = lambda line: False  # for a last line without its line end
    time_of_damaged: Callable[[bytes], float] = lambda line: 0.0  # with deltas, the later lines need it
    states_length: bool = True  # else a cut between two bytes leaves a frame that looks whole
    # Where the format can change within a file: cuts a block into runs of whole lines, each with its format.
    sections: Callable[[bytes], Iterator[tuple[bytes, TextFormat]]] | None = None


def make_frame(time: float, channel: bytes, can_id: int, flags: int, data: bytes) -> Frame:
    """A frame whose ID fits its kind. Some writers forget to mark an extended ID."""
    if not 0 <= can_id <= MAX_EXTENDED_ID:
        raise BadLineError(f"0x{can_id:X} is not a CAN ID")
    if len(data) > 64:
        raise BadLineError(f"{len(data)} bytes are too many for a CAN frame")
    flags |= EXTENDED if can_id > MAX_STANDARD_ID else 0
    return Frame(time, channel.decode(errors="replace"), can_id, flags, len(data), data)


def error_line(time: float, channel: bytes, flags: int = 0) -> Line:
    """A line that reports an error frame."""
    return Line(time, make_frame(time, channel, 0, ERROR | flags, b""))


def _sections(source: Source, form: TextFormat) -> Iterator[tuple[bytes, TextFormat]]:
    for block in source.line_blocks():
        for text, own in form.sections(block) if form.sections else [(block, form)]:
            if text:
                yield text, own


def read_lines(source: Source, whole: TextFormat) -> Iterator[Frames]:
    """All frames of a text trace."""
    first_line = 1
    for text, form in _sections(source, whole):
        block = _Block(text, form, source.reading, first_line)
        first_line += len(block.starts)
        frames, is_frame = block.read()
        if not (form.states_length or text.endswith(b"\n")) and is_frame[-1]:
            source.reading.notes.append(
                f"line {first_line - 1} has no line end, so its frame may be cut short"
            )
        if form.clock:
            frames = replace(frames, time=form.clock(frames.time, is_frame))
        elif form.zero or form.ticks_a_second != 1:
            frames = replace(frames, time=frames.time / form.ticks_a_second + form.zero)
        if is_frame.any():
            yield frames if is_frame.all() else frames[is_frame]


class _Template(NamedTuple):
    """One line that stands for many. Hours, and all but the last eight digits of seconds and ID, do not vary."""

    frame: Frame
    places: Places
    divisor: int = 1  # of the fraction; 0 for a line without a time
    fixed_seconds: int = 0
    fixed_id: int = 0
    least_id: int = 0
    most_id: int = 0


def _make_template(text: bytes, frame: Frame, places: Places) -> _Template | None:
    """None if the line has no evenly spaced data, or a time whose digits do not fit a 64-bit number."""
    divisor = places.divisor or 10 ** (places.fraction[1] - places.fraction[0])
    if places.data is None or abs(divisor) > 10**9 or abs(frame.time) >= min(2**62 / abs(divisor), 1e12):
        return None
    seconds, can_id = ((max(start, end - 8), end) for start, end in (places.seconds, places.can_id))
    places = places._replace(seconds=seconds, can_id=can_id)

    def number(span: Span, base: int = 10) -> int:
        return int(text[slice(*span)] or b"0", base)

    varying = 60 * number(places.minutes) + number(seconds) + number(places.fraction) / abs(divisor)
    has_time, extended = not math.isnan(frame.time), frame.flags & EXTENDED
    is_told = places.id_tells_kind or can_id[1] - can_id[0] < 8
    return _Template(
        frame,
        places,
        divisor=divisor if has_time else 0,
        fixed_seconds=round((frame.time if divisor > 0 else -frame.time) - varying) if has_time else 0,
        fixed_id=frame.can_id - number(can_id, 10 if places.decimal_id else 16),
        least_id=MAX_STANDARD_ID + 1 if extended and is_told else 0,
        most_id=MAX_EXTENDED_ID if extended else MAX_STANDARD_ID,
    )


def _fixed_bits(template: _Template, width: int) -> Column:
    """As words, the bits in which a line of this width must equal the template."""
    places, mask = template.places, bytearray(b"\xff" * width + bytes(-width % 8))
    data = digits.data_places(places.data or 0, template.frame.length, places.stride)
    for start, end in (places.can_id, *places.unread, *data):
        mask[start:end] = bytes(end - start)
    for start, end in (places.minutes, places.seconds, places.fraction, places.id_again, *places.counters):
        mask[start:end] = b"\xf0" * (end - start)  # all digits share their upper half
    return np.frombuffer(mask, "<u8")


class _Block:
    """Whole lines on their way to columns, one row a line."""

    def __init__(self, text: bytes, form: TextFormat, reading: Reading, first_line: int):
        self._form, self._reading, self._first_line = form, reading, first_line
        self._unfinished = not text.endswith(b"\n")
        self._text = b"".join((b" " * _MARGIN, text, b"\n" * self._unfinished, b" " * _MARGIN))
        self._ends = np.flatnonzero(np.frombuffer(self._text, np.uint8) == ord("\n"))
        self.starts = np.concatenate(([_MARGIN], self._ends[:-1] + 1))
        self._channels: dict[str, int] = {}
        self._templates = [_Template(Frame(0, "", 0, 0, 0, b""), Places())]  # for the lines that have none
        self._template_of = np.zeros(len(self.starts), np.intp)
        self._parsed: dict[int, Line | BadLineError | None] = {}

    def read(self) -> tuple[Frames, Column]:
        """A row for each line, and which of the rows are frames."""
        if not self._unfinished:
            widths = np.minimum(self._ends - self.starts + 1, _WIDEST_TEMPLATE).astype(np.uint16)
            order = np.argsort(widths, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(widths.take(order))) + 1):
                if len(rows) > 3 and widths[rows[0]] < _WIDEST_TEMPLATE:
                    self._find_templates(rows, int(widths[rows[0]]))
        self._unread = self._template_of == 0  # the lines that are left for the parser
        return self._read_singly(self._read_columns())

    def _line(self, row: int) -> bytes:
        return self._text[self.starts[row] : self._ends[row]]

    def _parse(self, row: int) -> Line | BadLineError | None:
        text = self._line(row)
        try:
            if b"\0" in text or b"\x1a" in text:
                return self._parse_damaged(text)
            line = self._form.parse(text)
            if line and line.frame:
                if self._unfinished and self._form.may_be_cut(text):
                    raise BadLineError("its last byte may have lost a digit")
                self._channel(line.frame.channel)
        except BadLineError as error:
            return error.with_traceback(None)
        return line

    def _parse_damaged(self, text: bytes) -> Line | None:
        text = text.lstrip(b"\0").rstrip(b"\x1a")
        if b"\0" in text:
            raise BadLineError("it breaks off in NUL bytes")
        line = self._form.parse(text)
        return line and line._replace(places=Places())

    def _channel(self, name: str) -> int:
        if name not in self._channels and len(self._channels) >= MAX_CHANNELS:
            raise BadLineError(f"it names a channel beyond the limit of {MAX_CHANNELS}")
        return self._channels.setdefault(name, len(self._channels))

    def _find_templates(self, rows: Column, width: int) -> None:
        """Sort lines of one width under templates, for as long as that is quicker than parsing each."""
        size = -(-width // 8) * 8
        words = gather(self._text, self.starts.take(rows), f"V{size}").view("<u8").reshape(len(rows), -1)
        words = np.ascontiguousarray(words.T)
        credit, tried = 50.0, 0
        while tried < len(rows) and credit > 0:
            row = int(rows[tried])
            line = self._parsed[row] = self._parse(row)
            tried += 1
            if not (isinstance(line, Line) and line.frame):
                continue
            if not (template := _make_template(self._line(row), line.frame, line.places)):
                continue
            mask = _fixed_bits(template, width)
            used = int(np.flatnonzero(mask)[-1]) + 1
            difference = words[:used] ^ words[:used, tried - 1 : tried]
            difference &= mask[:used, None]
            other = np.bitwise_or.reduce(difference, axis=0) != 0
            start, end = line.places.can_id
            for place in {start, end - 1} if end else ():  # a shorter ID leaves a space here
                other |= words[place // 8].view(np.uint8)[place % 8 :: 8] < ord("0")
            alike = rows[~other] if other.any() else rows
            self._template_of[alike] = len(self._templates)
            self._templates.append(template)
            credit += len(alike) / 8 - 1 - len(rows) / 4000
            other[:tried] = False
            left = np.flatnonzero(other)
            rows, words, tried = rows.take(left), words.take(left, axis=1), 0

    def _by_line(self, values: Sequence[int]) -> Column:
        """From a value for each template, one for each line; or a single one where all templates agree."""
        column = np.array(values, np.int64)
        return column[1:2] if len(set(values[1:])) == 1 else column.take(self._template_of)

    def _at(self, offsets: Sequence[int]) -> Column:
        """From an offset for each template, the place of each line in the text."""
        # A line without a template may be too short for the places of the others.
        places: Column = np.minimum(self.starts + self._by_line(offsets), len(self._text) - _MARGIN)
        return places

    def _number(self, spans: Sequence[Span], is_hex: bool = False) -> Column | int:
        """From a span for each template, the number that each line has there."""
        if not any(counts := [end - start for start, end in spans]):
            return 0
        read = digits.hexadecimal if is_hex else digits.decimal
        number, is_wrong = read(self._text, self._at([end for _, end in spans]), self._by_line(counts))
        self._unread |= is_wrong
        return number

    def _read_columns(self) -> Frames:
        examples = Frames.of([template.frame for template in self._templates], list(self._channels))
        columns = (examples.channel, examples.flags, examples.length)
        channel, flags, length = (column.take(self._template_of) for column in columns)
        return Frames(self._read_times(), channel, self._read_ids(), flags, length, self._read_data(length))

    def _read_times(self) -> Column:
        templates, ticks = self._templates, np.zeros(len(self.starts), np.int64)
        divisor = self._by_line([each.divisor for each in templates])
        ticks += self._by_line([each.fixed_seconds for each in templates])
        ticks += 60 * self._number([each.places.minutes for each in templates])
        ticks += self._number([each.places.seconds for each in templates])
        ticks *= np.abs(divisor)
        ticks += self._number([each.places.fraction for each in templates])
        return ticks / np.where(divisor, divisor, np.nan)

    def _read_ids(self) -> Column:
        templates, can_id = self._templates, np.zeros(len(self.starts), np.int64)
        places = [each.places for each in templates]
        can_id += self._by_line([each.fixed_id for each in templates])
        can_id += self._number([each.can_id if each.decimal_id else NOWHERE for each in places])
        can_id += self._number([NOWHERE if each.decimal_id else each.can_id for each in places], is_hex=True)
        if any(is_repeated := [each.id_again != NOWHERE for each in places]):
            differs = self._number([each.id_again for each in places]) != can_id
            self._unread |= differs & (self._by_line(is_repeated) != 0)
        self._unread |= can_id < self._by_line([each.least_id for each in templates])
        self._unread |= can_id > self._by_line([each.most_id for each in templates])
        return can_id.astype(np.uint32)

    def _read_data(self, length: Column) -> Column:
        places = [each.places for each in self._templates]
        start = self._at([each.data or 0 for each in places])
        words = np.zeros((len(length), 8 if length.max() > 8 else 1), np.uint64)
        for stride in {each.places.stride for each in self._templates if each.frame.length}:
            own = length * (self._by_line([each.stride for each in places]) == stride)
            for word, rows in enumerate(rows_by_word(own)):
                at, left = start[rows] + 8 * word * stride, own[rows] - 8 * word
                values, is_wrong = digits.data_bytes(self._text, at, left, stride)
                words[rows, word] |= values
                self._unread[rows] |= is_wrong
        return words

    def _read_singly(self, frames: Frames) -> tuple[Frames, Column]:
        frames.time[self._unread] = 0
        is_frame = ~self._unread
        found: dict[int, Frame] = {}
        for row in np.flatnonzero(self._unread).tolist():
            line = self._parsed[row] if row in self._parsed else self._parse(row)
            if isinstance(line, BadLineError):
                cut = "the last line is cut short: " if self._unfinished else ""
                self._reading.skip(self._first_line + row, f"{cut}{line}")
                frames.time[row] = self._form.time_of_damaged(self._line(row))
            elif line and line.frame:
                found[row] = line.frame
            elif line:
                frames.time[row] = line.time
                self._reading.other_events += 1
        rows, single = np.array(list(found), np.intp), Frames.of(list(found.values()), list(self._channels))
        frames, single = frames.widened(single.words.shape[1]), single.widened(frames.words.shape[1])
        for column, parsed in zip(frames.columns, single.columns, strict=True):
            column[rows] = parsed
        is_frame[rows] = True
        return replace(frames, channels=single.channels), is_frame

"""Text traces at speed, whatever their format.

A format supplies only a parser of one line, which also says where it found the time, the ID and the data.
That makes the line a template: every line that equals it outside those places is read in columns. What no
template takes goes through the parser, so both ways give the same frames and the same complaints.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fieldbus_tools.traces.frames import (
    EXTENDED,
    MAX_EXTENDED_ID,
    MAX_STANDARD_ID,
    TAIL_WORDS,
    Column,
    Frame,
    Frames,
    Reading,
    gather,
)
from fieldbus_tools.traces.read import digits
from fieldbus_tools.traces.read.source import Source

Span = tuple[int, int]
Clock = Callable[[Column, Column], Column]  # gets the times of all lines, and which of them are frames

_MARGIN = 80  # around a block, so that a word read at its edge stays inside
_WIDEST_TEMPLATE = 512
_MAX_CHANNELS = 1000


class Places(NamedTuple):
    """Where a line holds what differs from one frame to the next."""

    seconds: Span
    fraction: Span
    can_id: Span  # empty if the ID is part of the template
    data: int = 0
    stride: int = 3  # see ``digits.data_bytes``
    decimal_id: bool = False
    unread: tuple[Span, ...] = ()
    counters: tuple[Span, ...] = ()  # digits whose value does not matter
    divisor: int = 0  # of the fraction, if its digits do not tell it; negative for a time with a minus sign
    id_tells_kind: bool = False  # only its value shows that the ID is extended
    id_again: Span | None = None  # decimal digits that must give the same ID
    minutes: Span = (0, 0)


class Line(NamedTuple):
    """A parsed line: a frame, or another event that has only a time. A comment parses to ``None``."""

    time: float
    frame: Frame | None = None
    places: Places | None = None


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
    """A line's places as numbers. Hours and all but a field's last eight digits are part of the template."""

    seconds_end: int = 0
    seconds_count: int = 0
    seconds_high: int = 0
    minutes_end: int = 0
    minutes_count: int = 0
    fraction_end: int = 0
    fraction_count: int = 0
    divisor: int = 1  # 0 for a line without a time
    id_end: int = 0
    id_count: int = 0
    id_high: int = 0
    id_most: int = -1  # so that a line with no template passes no check
    id_least: int = 0
    decimal_id: int = 0
    again_end: int = 0
    again_count: int = 0
    data: int = 0
    stride: int = 0
    length: int = 0
    flags: int = 0
    channel: int = 0


class _Block:
    """Whole lines on their way to columns, one row a line."""

    def __init__(self, text: bytes, form: TextFormat, reading: Reading, first_line: int):
        self._form, self._reading, self._first_line = form, reading, first_line
        self._unfinished = not text.endswith(b"\n")
        self._text = b"".join((b" " * _MARGIN, text, b"\n" * self._unfinished, b" " * _MARGIN))
        self._ends = np.flatnonzero(np.frombuffer(self._text, np.uint8) == ord("\n"))
        self.starts = np.concatenate(([_MARGIN], self._ends[:-1] + 1))
        self._channels: dict[str, int] = {}
        self._templates = [_Template()]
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
        frames, bad = self._read_columns()
        return self._read_singly(frames, bad)

    def _line(self, row: int) -> bytes:
        return self._text[self.starts[row] : self._ends[row]]

    def _parse(self, row: int) -> Line | BadLineError | None:
        text = self._line(row)
        try:
            if b"\0" in text or b"\x1a" in text:
                return self._parse_damaged(text)
            line = self._form.parse(text)
            if line and line.frame and self._unfinished and self._form.may_be_cut(text):
                raise BadLineError("its last byte may have lost a digit")
            if line and line.frame:
                self._channel(line.frame.channel)
        except BadLineError as error:
            return error.with_traceback(None)
        return line

    def _parse_damaged(self, text: bytes) -> Line | None:
        text = text.lstrip(b"\0").rstrip(b"\x1a")
        if b"\0" in text:
            raise BadLineError("it breaks off in NUL bytes")
        line = self._form.parse(text)
        return line and line._replace(places=None)

    def _channel(self, name: str) -> int:
        if name not in self._channels and len(self._channels) >= _MAX_CHANNELS:
            raise BadLineError(f"it names a channel beyond the limit of {_MAX_CHANNELS}")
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
            if not (isinstance(line, Line) and line.frame and line.places):
                continue
            template, mask = self._make_template(self._line(row), line.frame, line.places, size)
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

    def _make_template(
        self, text: bytes, frame: Frame, places: Places, size: int
    ) -> tuple[_Template, Column]:
        seconds, can_id = ((max(start, end - 8), end) for start, end in (places.seconds, places.can_id))
        fraction, stride = places.fraction, places.stride
        again = places.id_again or (0, 0)
        mask = bytearray(b"\xff" * (len(text) + 1)).ljust(size, b"\0")
        for start, end in (can_id, *places.unread, *digits.data_places(places.data, len(frame.data), stride)):
            mask[start:end] = bytes(end - start)
        for start, end in (seconds, fraction, again, places.minutes, *places.counters):
            mask[start:end] = b"\xf0" * (end - start)  # all digits share their upper half
        extended = bool(frame.flags & EXTENDED)
        divisor = 0 if math.isnan(frame.time) else places.divisor or 10 ** (fraction[1] - fraction[0])
        read = int(text[slice(*seconds)] or b"0") + int(text[slice(*fraction)] or b"0") / abs(divisor or 1)
        read += 60 * int(text[slice(*places.minutes)] or b"0")
        is_told = places.id_tells_kind or can_id[1] - can_id[0] < 8
        template = _Template(
            seconds_end=seconds[1],
            seconds_count=seconds[1] - seconds[0],
            seconds_high=round((frame.time if divisor > 0 else -frame.time) - read) if divisor else 0,
            divisor=divisor,
            minutes_end=places.minutes[1],
            minutes_count=places.minutes[1] - places.minutes[0],
            fraction_end=fraction[1],
            fraction_count=fraction[1] - fraction[0],
            id_end=can_id[1],
            id_count=can_id[1] - can_id[0],
            id_high=frame.can_id - int(text[can_id[0] : can_id[1]] or b"0", 10 if places.decimal_id else 16),
            id_most=MAX_EXTENDED_ID if extended else MAX_STANDARD_ID,
            id_least=MAX_STANDARD_ID + 1 if extended and is_told else 0,
            decimal_id=places.decimal_id,
            again_end=again[1],
            again_count=again[1] - again[0],
            data=places.data,
            stride=stride,
            length=frame.length,
            flags=frame.flags,
            channel=self._channel(frame.channel),
        )
        return template, np.frombuffer(mask, "<u8")

    def _column(self, name: str) -> Column:
        """A field of each line's template; a single number where all templates agree."""
        values = np.array([getattr(template, name) for template in self._templates], np.int64)
        if name != "id_most" and len(values) > 1 and (values[1:] == values[1]).all():
            return values[1:2]
        return values.take(self._template_of)

    def _whole_column(self, name: str, dtype: type) -> Column:
        values: Column = np.array([getattr(template, name) for template in self._templates], dtype)
        return values.take(self._template_of)

    def _at(self, name: str) -> Column:
        # A line without a template may be too short for the others' places.
        places: Column = np.minimum(self.starts + self._column(name), len(self._text) - _MARGIN)
        return places

    def _read_columns(self) -> tuple[Frames, Column]:
        time, bad = self._read_times()
        can_id = self._read_ids(bad)
        length = self._whole_column("length", np.uint8)
        data = np.zeros(len(length), np.uint64)
        is_long = any(template.length > 8 for template in self._templates)
        tail = np.zeros((len(length), TAIL_WORDS), np.uint64) if is_long else None
        strides = {template.stride for template in self._templates if template.length}
        for stride in strides:
            own = length if len(strides) == 1 else length * (self._column("stride") == stride)
            values, wrong = digits.data_bytes(self._text, self._at("data"), own, stride)
            data |= values
            bad |= wrong
            if tail is not None and stride >= 0:
                self._read_tail(tail, bad, own, stride)
        channel, flags = self._whole_column("channel", np.uint16), self._whole_column("flags", np.uint8)
        return Frames(time, channel, can_id, flags, length, data, (), tail), bad

    def _read_tail(self, tail: Column, bad: Column, length: Column, stride: int) -> None:
        rows, start = np.arange(len(length)), self._at("data")
        for word in range(TAIL_WORDS):
            skipped = 8 * (word + 1)
            if len(rows := rows[length[rows] > skipped]):
                at, left = start[rows] + skipped * stride, length[rows] - skipped
                tail[rows, word], wrong = digits.data_bytes(self._text, at, left, stride)
                bad[rows] |= wrong

    def _read_times(self) -> tuple[Column, Column]:
        ticks, bad = digits.decimal(self._text, self._at("seconds_end"), self._column("seconds_count"))
        if (count := self._column("minutes_count")).any():
            minutes, wrong = digits.decimal(self._text, self._at("minutes_end"), count)
            ticks += 60 * minutes
            bad |= wrong
        end, count = self._at("fraction_end"), self._column("fraction_count")
        fraction, wrong = digits.decimal(self._text, end, np.minimum(count, 8))
        if (count > 8).any():
            high, too = digits.decimal(self._text, end - 8, np.maximum(count - 8, 0))
            fraction += high * 10**8
            wrong |= too
        divisor = self._column("divisor")
        ticks += self._column("seconds_high")
        ticks *= np.abs(divisor)
        ticks += fraction
        return ticks / np.where(divisor, divisor, np.nan), bad | wrong

    def _read_ids(self, bad: Column) -> Column:
        can_id = np.zeros(len(bad), np.int64)
        end, count, is_decimal = self._at("id_end"), self._column("id_count"), self._column("decimal_id")
        for kind in {template.decimal_id for template in self._templates[1:]}:
            read = digits.decimal if kind else digits.hexadecimal
            values, wrong = read(self._text, end, count * (is_decimal == kind))
            can_id += values
            bad |= wrong
        can_id += self._column("id_high")
        if (count := self._column("again_count")).any():
            end = self._at("again_end")
            again, wrong = digits.decimal(self._text, end, np.minimum(count, 8))
            if (count > 8).any():
                again += digits.decimal(self._text, end - 8, np.maximum(count - 8, 0))[0] * 10**8
            bad |= wrong | ((again != can_id) & (count > 0))
        bad |= can_id > self._column("id_most")
        bad |= can_id < self._column("id_least")
        return can_id.astype(np.uint32)

    def _read_singly(self, frames: Frames, bad: Column) -> tuple[Frames, Column]:
        frames.time[bad] = 0
        is_frame = ~bad
        found: dict[int, Frame] = {}
        for row in np.flatnonzero(bad).tolist():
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
        for name in ("time", "channel", "can_id", "flags", "length", "data"):
            getattr(frames, name)[rows] = getattr(single, name)
        is_frame[rows] = True
        tail = frames.tail
        if tail is None and single.tail is not None:
            tail = np.zeros((len(frames), TAIL_WORDS), np.uint64)
        if tail is not None:
            tail[rows] = 0 if single.tail is None else single.tail
        return replace(frames, channels=single.channels, tail=tail), is_frame

"""CAN frames in columns, and the account of what a reader could not use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Column = NDArray[Any]

EXTENDED, REMOTE, ERROR, FD = 1, 2, 4, 8
MAX_STANDARD_ID, MAX_EXTENDED_ID = 0x7FF, 0x1FFFFFFF
MAX_LISTED = 100
MAX_CHANNELS = 1000

LENGTH_OF_DLC = (0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64)
# By a frame's length, the bits of its first word that belong to it.
DATA_MASKS = np.array([(1 << 8 * min(length, 8)) - 1 for length in range(256)], np.uint64)


class Frame(NamedTuple):
    """One row of ``Frames``. ``data`` holds its ``length`` bytes."""

    time: float
    channel: str
    can_id: int
    flags: int
    length: int
    data: bytes


@dataclass(frozen=True, slots=True)
class Frames:
    """Frames in the order of the file.

    ``words`` holds the data as little-endian numbers, which are zero past ``length``. Each frame has one
    word, or eight if any frame is longer than eight bytes. ``channel`` is an index into ``channels``.
    """

    time: Column  # float64, seconds
    channel: Column  # uint16
    can_id: Column  # uint32
    flags: Column  # uint8
    length: Column  # uint8
    words: Column  # uint64, a row for each frame
    channels: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Column | slice) -> Frames:
        time, channel, can_id, flags, length, words = (column[rows] for column in self.columns)
        return Frames(time, channel, can_id, flags, length, words, self.channels)

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.time, self.channel, self.can_id, self.flags, self.length, self.words

    @property
    def data(self) -> Column:
        """The first word of each frame."""
        return self.words[:, 0]

    @classmethod
    def of(cls, frames: Sequence[Frame], channels: Sequence[str] = ()) -> Frames:
        """Columns from rows. Names in ``channels`` keep their index."""
        names = {name: index for index, name in enumerate(channels)}
        size = 64 if any(frame.length > 8 for frame in frames) else 8
        data = bytearray().join(frame.data.ljust(size, b"\0") for frame in frames)
        return cls(
            np.array([frame.time for frame in frames], np.float64),
            np.array([names.setdefault(frame.channel, len(names)) for frame in frames], np.uint16),
            np.array([frame.can_id for frame in frames], np.uint32),
            np.array([frame.flags for frame in frames], np.uint8),
            np.array([frame.length for frame in frames], np.uint8),
            np.frombuffer(data, "<u8").reshape(-1, size // 8),
            tuple(names),
        )

    def rows(self) -> list[Frame]:
        """Rows from columns."""
        payloads = np.ascontiguousarray(self.words, "<u8").view(f"V{8 * self.words.shape[1]}").ravel()
        columns = (column.tolist() for column in (*self.columns[:-1], payloads))
        return [
            Frame(time, self.channels[channel], can_id, flags, length, data[:length])
            for time, channel, can_id, flags, length, data in zip(*columns, strict=True)
        ]

    def widened(self, width: int) -> Frames:
        """The same frames with at least so many words each."""
        missing = width - self.words.shape[1]
        return replace(self, words=np.pad(self.words, ((0, 0), (0, missing)))) if missing > 0 else self

    def with_channel_names(self, name_of: Callable[[int], str] = str) -> Frames:
        """The same frames with ``channels``, where ``channel`` still holds the numbers of the file."""
        if len(self) and (self.channel == self.channel[0]).all():  # the usual case, and much quicker
            return replace(self, channel=np.zeros_like(self.channel), channels=(name_of(self.channel[0]),))
        is_used = np.bincount(self.channel) > 0
        index = (np.cumsum(is_used) - 1).astype(np.uint16)
        names = tuple(map(name_of, np.flatnonzero(is_used).tolist()))
        return replace(self, channel=index.take(self.channel), channels=names)


def rows_by_word(length: Column) -> list[Column | slice]:
    """For each column of ``Frames.words``, the frames that have data in it."""
    later = range(8, 64, 8) if length.max(initial=0) > 8 else ()
    return [slice(None), *(np.flatnonzero(length > skipped) for skipped in later)]


def tally(keys: Column) -> tuple[Column, Column]:
    """The distinct keys and how often each occurs. ``numpy.unique`` would first import ``numpy.ma``."""
    keys = np.sort(keys)
    ends = np.flatnonzero(np.append(keys[1:] != keys[:-1], len(keys) > 0))
    return keys.take(ends), np.diff(ends, prepend=-1)


def stretches(ends: Column, most: int) -> list[slice]:
    """Cut frames into stretches of about ``most`` rows. ``ends`` has the number of rows up to and with each frame."""
    total = int(ends[-1]) if len(ends) else 0
    size = total // (total // most + 1) + 1
    cuts = np.searchsorted(ends, np.arange(0, total, size), "right").tolist()
    return [slice(low, high) for low, high in pairwise([*cuts, len(ends)]) if low < high]


def gather(buffer: bytes | Column, offsets: Column | slice, dtype: str) -> Column:
    """The items of type ``dtype`` that start at the given byte offsets, aligned or not."""
    count = len(buffer) - np.dtype(dtype).itemsize + 1
    items: Column = np.ndarray((count,), dtype, buffer, strides=(1,))[offsets]
    return items


class Skipped(NamedTuple):
    """A part of a file that holds no trustworthy frame. Binary files have no ``line``."""

    line: int | None
    reason: str


@dataclass
class Reading:
    """What is known of one file so far."""

    path: str
    size: int = 0
    position: int = 0
    format: str = ""
    start: float | None = None  # the Unix time of the trace's zero, where its times count from there
    other_events: int = 0
    skipped_count: int = 0
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    remapped: set[str] = field(default_factory=set)  # devices whose PDOs were changed in this file

    def skip(self, line: int | None, reason: str, count: int = 1) -> None:
        """Count damaged parts, and list the first ones."""
        self.skipped_count += count
        self.skipped += [Skipped(line, reason)] * min(count, MAX_LISTED - len(self.skipped))

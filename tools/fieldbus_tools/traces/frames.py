"""CAN frames in columns, and the account of what a reader could not use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Column = NDArray[Any]

EXTENDED, REMOTE, ERROR, FD = 1, 2, 4, 8
MAX_STANDARD_ID, MAX_EXTENDED_ID = 0x7FF, 0x1FFFFFFF
MAX_LISTED = 100
TAIL_WORDS = 7  # a CAN FD frame has so many 64-bit words after its first

LENGTH_OF_DLC = (0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64)
# By a frame's length, the bits of ``Frames.data`` that belong to it.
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

    ``data`` is the first eight bytes as one little-endian number, zero past ``length``. ``tail`` holds the
    rest of CAN FD frames in the same way, and may be None if no frame has more than eight bytes.
    ``channel`` is an index into ``channels``.
    """

    time: Column  # float64, seconds
    channel: Column  # uint16
    can_id: Column  # uint32
    flags: Column  # uint8
    length: Column  # uint8
    data: Column  # uint64
    channels: tuple[str, ...]
    tail: Column | None = None  # uint64, TAIL_WORDS for each frame

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Column | slice) -> Frames:
        columns = (self.time, self.channel, self.can_id, self.flags, self.length, self.data)
        time, channel, can_id, flags, length, data = (column[rows] for column in columns)
        tail = None if self.tail is None else self.tail[rows]
        return Frames(time, channel, can_id, flags, length, data, self.channels, tail)

    @classmethod
    def of(cls, frames: Sequence[Frame], channels: Sequence[str] = ()) -> Frames:
        """Columns from rows. Names in ``channels`` keep their index."""
        names = {name: index for index, name in enumerate(channels)}
        tail = None
        if any(len(frame.data) > 8 for frame in frames):
            padded = bytearray().join(frame.data[8:64].ljust(8 * TAIL_WORDS, b"\0") for frame in frames)
            tail = np.frombuffer(padded, "<u8").reshape(-1, TAIL_WORDS)
        return cls(
            np.array([frame.time for frame in frames], np.float64),
            np.array([names.setdefault(frame.channel, len(names)) for frame in frames], np.uint16),
            np.array([frame.can_id for frame in frames], np.uint32),
            np.array([frame.flags for frame in frames], np.uint8),
            np.array([frame.length for frame in frames], np.uint8),
            np.array([int.from_bytes(frame.data[:8], "little") for frame in frames], np.uint64),
            tuple(names),
            tail,
        )

    def words(self) -> Column:
        """All data as a row of little-endian words for each frame: one word, or eight with a ``tail``."""
        return self.data[:, None] if self.tail is None else np.column_stack((self.data, self.tail))

    def rows(self) -> list[Frame]:
        """Rows from columns."""
        words = np.ascontiguousarray(self.words(), "<u8")
        payloads = words.view(f"V{8 * words.shape[1]}").ravel()
        columns = (self.time, self.channel, self.can_id, self.flags, self.length, payloads)
        return [
            Frame(time, self.channels[channel], can_id, flags, length, data[:length])
            for time, channel, can_id, flags, length, data in zip(*(c.tolist() for c in columns), strict=True)
        ]


def numbered_channels(numbers: Column) -> tuple[Column, tuple[str, ...]]:
    """``channel`` and ``channels`` for a file that numbers its channels."""
    if not len(numbers) or (numbers == numbers[0]).all():
        return np.zeros(len(numbers), np.uint16), tuple(map(str, numbers[:1].tolist()))
    present = np.bincount(numbers) > 0
    index = (np.cumsum(present) - 1).astype(np.uint16)
    return index.take(numbers), tuple(map(str, np.flatnonzero(present).tolist()))


def tally(keys: Column) -> tuple[Column, Column]:
    """The distinct keys and how often each occurs. ``numpy.unique`` would first import ``numpy.ma``."""
    keys = np.sort(keys)
    ends = np.flatnonzero(np.append(keys[1:] != keys[:-1], len(keys) > 0))
    return keys.take(ends), np.diff(ends, prepend=-1)


def gather(buffer: bytes | Column, offsets: Column | slice, dtype: str) -> Column:
    """The items of type ``dtype`` that start at the given byte offsets, aligned or not."""
    count = len(buffer) - np.dtype(dtype).itemsize + 1
    items: Column = np.ndarray((count,), dtype, buffer, strides=(1,))[offsets]
    return items


def tail_of(buffer: bytes | Column, offsets: Column, length: Column) -> Column | None:
    """``Frames.tail`` for data that start at these offsets. Seven more bytes must follow the last in the buffer."""
    if not len(rows := np.flatnonzero(length > 8)):
        return None
    tail = np.zeros((len(length), TAIL_WORDS), np.uint64)
    for word in range(TAIL_WORDS):
        skipped = 8 * (word + 1)
        rows = rows[length[rows] > skipped]
        tail[rows, word] = gather(buffer, offsets[rows] + skipped, "<u8") & DATA_MASKS[length[rows] - skipped]
    return tail


class Skipped(NamedTuple):
    """A part of a file that holds no frame that we can trust. Binary files have no ``line``."""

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
    remapped: set[str] = field(default_factory=set)  # devices that end it with other PDOs than the plant's

    def skip(self, line: int | None, reason: str) -> None:
        """Count a damaged part, and list the first ones."""
        self.skipped_count += 1
        if len(self.skipped) < MAX_LISTED:
            self.skipped.append(Skipped(line, reason))

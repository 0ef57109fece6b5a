"""The last step of each reader of a binary format."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fieldbus_tools.traces.frames import (
    DATA_MASKS,
    ERROR,
    EXTENDED,
    MAX_EXTENDED_ID,
    MAX_STANDARD_ID,
    REMOTE,
    Column,
    Frames,
    gather,
    rows_by_word,
)


class Headers(NamedTuple):
    """Frames as a binary file states them, each with the place of its data in a buffer.

    ``channel`` is a number. An extended frame needs no flag if its ID is long, or has bit 31 set.
    """

    time: Column
    channel: Column
    can_id: Column  # uint32
    flags: Column  # uint8
    length: Column  # uint8, at most 64
    data_at: Column

    def pick(self, rows: Column | slice) -> Headers:
        """Some of the frames."""
        return Headers(*(column[rows] for column in self))

    def frames(self, buffer: bytes) -> Frames:
        """The frames with their data. In the buffer, eight more bytes must follow the last data."""
        can_id = self.can_id * (self.flags & ERROR == 0)
        length = self.length * (self.flags & (REMOTE | ERROR) == 0)
        flags = self.flags | (can_id > MAX_STANDARD_ID) * np.uint8(EXTENDED)
        by_word = rows_by_word(length)
        words = np.zeros((len(length), len(by_word)), np.uint64)
        for word, rows in enumerate(by_word):
            data = gather(buffer, self.data_at[rows] + 8 * word, "<u8")
            data &= DATA_MASKS.take(length[rows] - 8 * word)
            words[rows, word] = data
        can_id = can_id & np.uint32(MAX_EXTENDED_ID)
        return Frames(self.time, self.channel.astype(np.uint16), can_id, flags, length, words)

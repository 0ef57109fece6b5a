"""A dictionary that is asked for a whole column of keys at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fieldbus_tools.traces.frames import Column

_BITS = 19
_SLOTS = 2**_BITS
MAX_KEYS = _SLOTS // 4  # are looked up at once, and may be known before that
_SPREAD = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)


class Lookup:
    """Maps pairs of 64-bit numbers to indices. A tag is never 0."""

    def __init__(self) -> None:
        self._tags, self._words = np.zeros(_SLOTS, np.uint64), np.zeros(_SLOTS, np.uint64)
        self._values = np.zeros(_SLOTS, np.intp)
        self._used: list[Column] = []
        self.size = 0

    def clear(self) -> None:
        """Forget all pairs."""
        for places in self._used:
            self._tags[places] = 0
        self._used, self.size = [], 0

    def find(self, tags: Column, words: Column, make: Callable[[int, int], int]) -> Column:
        """The value of each pair. ``make(tag, word)`` is called for each pair that is new or was forgotten."""
        if len(tags) > MAX_KEYS:
            parts = (slice(at, at + MAX_KEYS) for at in range(0, len(tags), MAX_KEYS))
            return np.concatenate([self.find(tags[part], words[part], make) for part in parts])
        if self.size > MAX_KEYS:
            self.clear()
        mixed = words >> np.uint64(29)
        mixed ^= words
        mixed += tags * _SPREAD[1]
        mixed *= _SPREAD[0]
        mixed >>= np.uint64(64 - _BITS)
        slots = mixed.view(np.int64)
        rows = np.flatnonzero(self._differs(slots, tags, words))
        while len(rows):
            self._fill(rows[self._tags.take(slots[rows]) == 0], slots, tags, words, make)
            rows = rows[self._differs(slots[rows], tags[rows], words[rows])]
            slots[rows] = (slots[rows] + 1) % _SLOTS
        values: Column = self._values.take(slots)
        return values

    def _differs(self, slots: Column, tags: Column, words: Column) -> Column:
        differs: Column = self._tags.take(slots) != tags
        differs |= self._words.take(slots) != words
        return differs

    def _fill(
        self, rows: Column, slots: Column, tags: Column, words: Column, make: Callable[[int, int], int]
    ) -> None:
        """Give each empty slot to one of the rows that ask for it."""
        self._values[slots[rows]] = rows
        winners = rows[self._values.take(slots[rows]) == rows]
        places = slots[winners]
        self._tags[places], self._words[places] = tags[winners], words[winners]
        self._values[places] = list(map(make, tags[winners].tolist(), words[winners].tolist()))
        self._used.append(places)
        self.size += len(winners)

"""Layouts of DBC messages as tables, and the extraction of whole columns by them.

A *kind* of frame is one device's message in one layout. It owns a run of *entries*, one for each of its signals.
An entry says in which word of the frame the signal lies, and how to shift, mask and scale it.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from eds_dbc.dbc.decoder import MESSAGE
from eds_dbc.dbc.model import Signal
from eds_dbc.dbc.signals import Bits, Layout, Number
from eds_dbc.dbc.sources import Match
from fieldbus_tools.traces.fast.lookup import Lookup
from fieldbus_tools.traces.frames import Column, stretches
from fieldbus_tools.traces.table import Dictionaries
from fieldbus_tools.traces.templates import GrowingColumns, Index, Signals

LARGEST_EXACT = 2**53  # a float holds every integer up to this
MOST_UNKNOWN_VALUES = 16  # that are named, of one multiplexer

_ALL_BITS = 2**64 - 1
_MOST_DENSE = 1024  # the raw numbers below this are looked up by index in a value table
_TABLE_TAG = 2**62
_ROWS_IN_CACHE = 2**16
# What an entry needs beyond shift, mask and scale.
_SPLIT, _FLOAT, _UNSIGNED_64, _SPARSE, _LARGE, _SINGLY = (1 << bit for bit in range(6))

_KIND = {
    **dict.fromkeys(("first", "count", "multiplexer", "stream"), np.intp),
    **{"device": np.int32, "highest": np.uint64, "is_short": np.bool_, "is_unknown": np.bool_},
}
_ENTRY = {
    **{"signal": np.intp, "name": np.int32, "slot": np.intp, "shift": np.uint64, "mask": np.uint64},
    **{"sign": np.int64, "factor": np.float64, "offset": np.float64},
    **{"table": np.uint64, "table_size": np.uint64, "lowest_sparse": np.uint64, "special": np.uint8},
}


class Payloads(NamedTuple):
    """The data of frames. ``words`` has each 64-bit word twice: read as little-endian, then as big-endian."""

    words: Column
    start: Column  # for each frame, the index of its first word

    @classmethod
    def of(cls, words: Column, start: Column) -> Payloads:
        """From little-endian words, and the index of each frame's first."""
        both = np.empty((len(words), 2), np.uint64)
        both[:, 0], both[:, 1] = words, words.byteswap()
        return cls(both.ravel(), 2 * start)

    def pick(self, rows: Column | slice) -> Payloads:
        """Some of the frames."""
        return Payloads(self.words, self.start[rows])

    def data(self, start: int, length: int) -> bytes:
        """The first bytes of the frame that has this ``start``."""
        return self.words[start : start + 2 * -(-length // 8) : 2].astype("<u8").tobytes()[:length]


class Values(NamedTuple):
    """A row for each signal of some frames. ``text`` indexes the table's texts, and past them ``more_texts``."""

    counts: Column  # of rows, for each frame
    time: Column
    entry: Column
    value: Column
    text: Column
    more_texts: Index[str]


class Stream(NamedTuple):
    """The frames of one message, from one sender to one receiver on one channel."""

    channel: str
    match: Match
    receiver: int


class Names(Dictionaries):
    """Also the numbers of signals and streams, and what the DBC files say of them."""

    def __init__(self, signals: Signals):
        super().__init__()
        self.events[MESSAGE] = 0
        self.non_numbers = [self.texts[text] for text in ("nan", "inf", "-inf")]
        self.signals = signals
        self.dbc_signals: dict[tuple[str, str], Signal] = {}  # by device and name
        self.streams: Index[Stream] = Index()
        self.matches: list[Match] = []  # by stream
        self.can_ids: list[int] = []  # by stream, the first that was seen
        self.unknown_values: dict[tuple[int, Bits], set[Number]] = {}  # by stream and multiplexer

    def stream(self, stream: Stream, can_id: int) -> int:
        """The number of a stream."""
        if (number := self.streams[stream]) == len(self.can_ids):
            self.can_ids.append(can_id)
            self.matches.append(stream.match)
        return number


class SignalTable:
    """Grows by the kinds of frames that are met. Kind 0 is a frame that no DBC knows."""

    def __init__(self, names: Names, wanted: Callable[[str, str], bool]):
        self.names, self._wanted = names, wanted
        self.kinds, self.entries = GrowingColumns(_KIND), GrowingColumns(_ENTRY)
        self.kinds.append(0, 0, 0, 0, 0, 0, False, False)
        self.entries.append(*[0] * len(_ENTRY))
        self.meanings: dict[int, tuple[int, Layout]] = {}  # by kind: stream and layout
        self._known: dict[tuple[int, Layout], int] = {}
        self._bits: dict[int, Bits] = {}  # by entry
        self._compiled: dict[Bits, tuple[float, ...]] = {}
        self._dense = array("i", [0])
        self._dense_column = np.zeros(1, np.int32)
        self._sparse: dict[int, dict[int, int]] = {}  # by raw number and table, the texts that are not dense
        self._sparse_raws = np.zeros(0, np.uint64)
        self._lookup = Lookup()  # of kinds by multiplexer value, and with _TABLE_TAG of sparse texts

    def kind(self, stream: int, layout: Layout) -> int:
        """The number of a kind. While a multiplexer is still to be read, that is its only entry."""
        if (stream, layout) not in self._known:
            first, match = self.entries.size, self.names.matches[stream]
            for bits in [layout.multiplexer] if layout.multiplexer else layout.signals:
                if layout.multiplexer or self._wanted(match.device, bits.name):
                    self._add_entry(match, bits)
            self._known[stream, layout] = self.kinds.size
            self.meanings[self.kinds.size] = stream, layout
            self.kinds.append(
                *(first, self.entries.size - first, first if layout.multiplexer else 0, stream),
                *(self.names.devices[match.device], _ALL_BITS, layout.is_short, bool(layout.unknown)),
            )
        return self._known[stream, layout]

    def _add_entry(self, match: Match, bits: Bits) -> None:
        self.names.dbc_signals.setdefault((match.device, bits.name), bits.signal)
        if bits not in self._compiled:
            self._compiled[bits] = self._compile(bits)
        self._bits[self.entries.size] = bits
        self.entries.append(self.names.signals[match.device, bits.name], *self._compiled[bits])

    def _compile(self, bits: Bits) -> tuple[float, ...]:
        signal, name = bits.signal, self.names.names[bits.name]
        last = bits.first + signal.length - 1
        if signal.big_endian:
            slot, shift = 2 * (last // 64) + 1, 63 - last % 64
        else:
            slot, shift = 2 * (bits.first // 64), bits.first % 64
        if signal.length > 64:
            return name, slot, 0, 0, 0, 1, 0, 0, 0, 0, _SINGLY
        factor, offset = bits.scale()
        special = _SPLIT * (shift + signal.length > 64) | _FLOAT * bits.is_float
        if bits.is_float:
            special |= _SINGLY * bool(signal.choices)
        else:
            special |= _UNSIGNED_64 * (signal.length == 64 and not bits.sign)
            largest = bits.mask * abs(factor) + abs(offset)
            special |= _LARGE * (type(factor) is int and largest >= LARGEST_EXACT)
        table, size, lowest = self._add_table(bits) if signal.choices and not bits.is_float else (0, 0, 0)
        sign = bits.sign if signal.length < 64 else 0
        special |= _SPARSE * bool(lowest)
        return name, slot, shift, bits.mask, sign, factor, offset, table, size, lowest, special

    def _add_table(self, bits: Bits) -> tuple[int, int, int]:
        """Enter a value table. Returns the start and size of its dense part, and the lowest number of the rest."""
        texts = {
            raw & bits.mask: self.names.texts[text or None]
            for raw, text in bits.signal.choices.items()
            if -bits.sign <= raw <= bits.mask - bits.sign
        }
        high = {raw: texts.pop(raw) for raw in list(texts) if raw >= _MOST_DENSE}
        table, size = len(self._dense), max(texts, default=-1) + 1
        self._dense.frombytes(bytes(self._dense.itemsize * (size + 1)))
        for raw, text in texts.items():
            self._dense[table + raw] = text
        for raw, text in high.items():
            self._sparse.setdefault(raw, {})[table | _TABLE_TAG] = text
        return table, size, min(high, default=0)

    def resolve(self, kind: Column, payloads: Payloads) -> None:
        """Read the multiplexers of these frames, and put each frame's complete kind in the place of its first."""
        rows = np.flatnonzero(self.kinds["multiplexer"].take(kind))
        while len(rows):
            own = kind.take(rows)
            entry, start = self.kinds["multiplexer"].take(own), payloads.start.take(rows)
            raw = self._bits_of(payloads.words, start, entry)
            split = np.flatnonzero(self.entries["special"].take(entry) & _SPLIT)
            self._join_split(raw, payloads.words, start, entry, split)
            np.minimum(raw, self.kinds["highest"].take(own), out=raw)
            kind[rows] = own = self._lookup.find(own.view(np.uint64), raw, self._choose)
            rows = rows[self.kinds["multiplexer"].take(own) != 0]

    def _choose(self, kind: int, word: int) -> int:
        stream, layout = self.meanings[kind]
        multiplexer = layout.multiplexer
        assert multiplexer is not None
        chosen = layout.choose(raw := multiplexer.number(word))
        if multiplexer in chosen.unknown:
            named = self.names.unknown_values.setdefault((stream, multiplexer), set())
            if len(named) < MOST_UNKNOWN_VALUES and math.isfinite(raw):
                named.add(raw)
            elif not (multiplexer.sign or multiplexer.is_float):  # from now on, all higher values are one
                highest = self.names.matches[stream].decoder.highest_case(multiplexer)
                self.kinds["highest"][kind] = min(highest + 1, _ALL_BITS)
        return self.kind(stream, chosen)

    def _bits_of(self, words: Column, start: Column, entry: Column) -> Column:
        place = self.entries["slot"].take(entry)
        place += start
        raw: Column = words.take(place)
        raw >>= self.entries["shift"].take(entry)
        raw &= self.entries["mask"].take(entry)
        return raw

    def _join_split(self, raw: Column, words: Column, start: Column, entry: Column, rows: Column) -> None:
        """Add the high bits of signals that reach into a second word: the next one, or if big-endian the one before."""
        slot, shift, mask = (self.entries[name].take(entry.take(rows)) for name in ("slot", "shift", "mask"))
        high = words.take(start.take(rows) + slot + np.where(slot & 1, -2, 2))
        raw[rows] |= (high << (np.uint64(64) - shift)) & mask

    def extract(self, kind: Column, time: Column, payloads: Payloads) -> Values:
        """The signals of frames whose kinds are complete."""
        counts = self.kinds["count"].take(kind)
        ends = np.cumsum(counts)
        if len(self._dense_column) < len(self._dense):
            self._dense_column = np.array(self._dense, np.int32)
        time = time.repeat(counts)
        entry, value, text = (np.empty(len(time), dtype) for dtype in (np.intp, np.float64, np.int32))
        values = Values(counts, time, entry, value, text, Index())
        before = self.kinds["first"].take(kind) - (ends - counts)
        with np.errstate(all="ignore"):
            for some in stretches(ends, _ROWS_IN_CACHE):
                rows, own = slice(ends[some.start] - counts[some.start], ends[some.stop - 1]), counts[some]
                np.add(before[some].repeat(own), np.arange(rows.start, rows.stop), out=entry[rows])
                self._compute(values, rows, payloads, payloads.start[some].repeat(own))
        return values

    def _compute(self, values: Values, rows: slice, payloads: Payloads, start: Column) -> None:
        entries, entry, value, text = self.entries, values.entry[rows], values.value[rows], values.text[rows]
        raw = self._bits_of(payloads.words, start, entry)
        special = np.flatnonzero((entries["special"] != 0).take(entry))
        flags = entries["special"].take(entry.take(special))
        needed = int(np.bitwise_or.reduce(flags))
        if needed & _SPLIT:
            self._join_split(raw, payloads.words, start, entry, special[flags & _SPLIT != 0])
        place = np.minimum(raw, entries["table_size"].take(entry))
        place += entries["table"].take(entry)
        self._dense_column.take(place.view(np.intp), out=text, mode="clip")
        sign = entries["sign"].take(entry)
        number = raw.view(np.int64) ^ sign
        number -= sign
        value[:] = number
        if needed & _UNSIGNED_64:
            own = special[flags & _UNSIGNED_64 != 0]
            value[own] = raw.take(own)
        if needed & _FLOAT:
            own = special[flags & _FLOAT != 0]
            word, is_double = raw.take(own), entries["mask"].take(entry.take(own)) == _ALL_BITS
            value[own] = np.where(is_double, word.view(np.float64), word.astype(np.uint32).view(np.float32))
        value *= entries["factor"].take(entry)
        value += entries["offset"].take(entry)
        if needed & _SPARSE:
            own = special[flags & _SPARSE != 0]
            own = own[raw.take(own) >= entries["lowest_sparse"].take(entry.take(own))]
            text[own] = self._sparse_texts(entries["table"].take(entry.take(own)), raw.take(own))
        if needed & _LARGE:
            own = special[flags & _LARGE != 0]
            own = own[np.maximum(np.abs(value.take(own)), np.abs(number.take(own))) >= LARGEST_EXACT]
            self._make_exact(values, rows.start + own, raw.take(own))
        if needed & _SINGLY:
            own = special[flags & _SINGLY != 0]
            self._read_singly(values, rows.start + own, payloads, start.take(own))
        if needed & _FLOAT:
            self._name_non_numbers(value, text, special[flags & _FLOAT != 0])

    def _sparse_texts(self, table: Column, raw: Column) -> Column:
        if len(self._sparse_raws) < len(self._sparse):
            self._sparse_raws = np.array(sorted(self._sparse), np.uint64)
        # A number that no table lists becomes 0, which is never sparse. So few different pairs are looked up.
        listed = raw * (self._sparse_raws.take(np.searchsorted(self._sparse_raws, raw), mode="clip") == raw)
        return self._lookup.find(
            table | _TABLE_TAG, listed, lambda tag, raw: self._sparse.get(raw, {}).get(tag, 0)
        )

    def _make_exact(self, values: Values, rows: Column, raw: Column) -> None:
        """An integer that no float holds gets its exact digits as text, unless a value table names it."""
        entry = values.entry[rows].tolist()
        scales = {each: (self._bits[each].sign, *self._bits[each].scale()) for each in set(entry)}
        exact = [
            ((word ^ sign) - sign) * factor + offset
            for word, (sign, factor, offset) in zip(raw.tolist(), map(scales.__getitem__, entry), strict=True)
        ]
        values.value[rows] = list(map(float, exact))
        values.text[rows] = [
            text
            or (self.names.text_code(str(number), values.more_texts) if abs(number) > LARGEST_EXACT else 0)
            for text, number in zip(values.text[rows].tolist(), exact, strict=True)
        ]

    def _read_singly(self, values: Values, rows: Column, payloads: Payloads, start: Column) -> None:
        for row, first in zip(rows.tolist(), start.tolist(), strict=True):
            bits = self._bits[values.entry[row]]
            value, text = bits.read(payloads.data(first, bits.needs))
            values.value[row] = math.nan if value is None else value
            values.text[row] = self.names.text_code(text or None, values.more_texts)

    def _name_non_numbers(self, value: Column, text: Column, rows: Column) -> None:
        rows = rows[~np.isfinite(value.take(rows))]
        nan, high, low = self.names.non_numbers
        text[rows] = np.where(np.isnan(value[rows]), nan, np.where(value[rows] > 0, high, low))
        value[rows] = math.nan

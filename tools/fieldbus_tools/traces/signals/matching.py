"""Which message of a DBC each frame of a trace carries."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eds_dbc.dbc.j1939 import CONNECTION_PGN, DATA_PGN, EVERYONE, Transport, destination_of, pgn_of
from eds_dbc.dbc.sources import Matcher, Source
from fieldbus_tools.traces.fast.lookup import Lookup
from fieldbus_tools.traces.frames import ERROR, EXTENDED, REMOTE, Column, Frames
from fieldbus_tools.traces.signals.compiled import Names, Payloads, SignalTable, Stream
from fieldbus_tools.traces.templates import Index

_MOST_ENTRIES = 200_000  # in a table, before a new one begins


class Messages(NamedTuple):
    """The DBC messages among some frames. A message of several packets has the ``position`` of its last."""

    table: SignalTable
    position: Column
    time: Column
    kind: Column
    payloads: Payloads

    def pick(self, rows: Column | slice) -> Messages:
        """Some of the messages."""
        position, time, kind = (column[rows] for column in (self.position, self.time, self.kind))
        return Messages(self.table, position, time, kind, self.payloads.pick(rows))


class MessageFinder:
    """Takes the frames of one file, in their order.

    Attributes:
        transports: What joins J1939 packets, for each channel that may have them.
        unknown_pgns: How many joined messages no DBC knows, by their PGN.
    """

    def __init__(self, names: Names, wanted: Callable[[str, str], bool]):
        self._names, self._wanted = names, wanted
        self._table, self._kind_of = SignalTable(names, wanted), Lookup()
        self._channels: Index[str] = Index()
        self._matchers: dict[int, tuple[str, Matcher]] = {}
        self.transports: dict[str, Transport] = {}
        self.unknown_pgns: Counter[int] = Counter()

    def use(self, channel: str, sources: Sequence[Source]) -> None:
        """Say which files describe a channel."""
        known = self._matchers.get(number := self._channels[channel])
        if known is None or known[1].sources != sources:
            same = (each for _, each in self._matchers.values() if each.sources == sources)
            self._matchers[number] = channel, (matcher := next(same, None) or Matcher(sources))
            self._kind_of.clear()
            if matcher.has_j1939:
                self.transports.setdefault(channel, Transport())

    def find(self, frames: Frames) -> tuple[Messages, Column]:
        """The messages, and for each frame whether it is one or a part of one."""
        if self._table.entries.size + self._table.kinds.size > _MOST_ENTRIES:
            self._table = SignalTable(self._names, self._wanted)
            self._kind_of.clear()
        kind = self._kinds(frames)
        is_known = kind != 0
        position, words = np.flatnonzero(is_known), frames.words
        kind, start, words = kind.take(position), position * words.shape[1], words.ravel()
        if self.transports and (joined := self._join(frames, is_known)):
            places, kinds, contents = zip(*joined, strict=True)
            sizes = np.array([len(data) // 8 for data in contents])
            order = np.argsort(position := np.append(position, places), kind="stable")
            start = np.append(start, len(words) + np.cumsum(sizes) - sizes).take(order)
            position, kind = position.take(order), np.append(kind, kinds).take(order)
            words = np.append(words, np.frombuffer(b"".join(contents), "<u8"))
        payloads = Payloads.of(words, start)
        return Messages(self._table, position, frames.time.take(position), kind, payloads), is_known

    def _kinds(self, frames: Frames) -> Column:
        channels = np.array([self._channels[name] + 1 << 16 for name in frames.channels], np.uint64)
        tags = channels.take(frames.channel)
        tags |= frames.flags.astype(np.uint16) << 8 | frames.length
        return self._kind_of.find(tags, frames.can_id.astype(np.uint64), self._new_kind)

    def _new_kind(self, tag: int, can_id: int) -> int:
        channel, flags, length = (tag >> 16) - 1, tag >> 8 & 0xFF, tag & 0xFF
        return 0 if flags & (REMOTE | ERROR) else self._kind(channel, can_id, bool(flags & EXTENDED), length)

    def _kind(self, number: int, can_id: int, extended: bool, length: int) -> int:
        channel, matcher = self._matchers[number]
        if (match := matcher.find(can_id, extended)) is None:
            return 0
        receiver = destination_of(can_id) if match.decoder.message.is_j1939 else EVERYONE
        stream = self._names.stream(Stream(channel, match, receiver), can_id)
        return self._table.kind(stream, match.decoder.first_layout(length))

    def _join(self, frames: Frames, is_known: Column) -> list[tuple[int, int, bytes]]:
        """Mark the J1939 packets as known. Returns the place, kind and padded data of each message they complete."""
        group = frames.can_id >> 8 & 0x3FF00
        is_packet = (group == CONNECTION_PGN) | (group == DATA_PGN)
        is_packet &= frames.flags & (EXTENDED | REMOTE | ERROR) == EXTENDED
        is_packet &= np.array([name in self.transports for name in frames.channels]).take(frames.channel)
        is_known |= is_packet
        places, joined = np.flatnonzero(is_packet), []
        for place, frame in zip(places.tolist(), frames[places].rows(), strict=True):
            if whole := self.transports[frame.channel].add(frame.time, frame.can_id, frame.data):
                can_id, data = whole
                if kind := self._kind(self._channels[frame.channel], can_id, True, len(data)):
                    joined.append((place, kind, data + bytes(-len(data) % 8)))
                else:
                    self.unknown_pgns[pgn_of(can_id)] += 1
        return joined

"""The steps of the pipeline that concern DBC files."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from eds_dbc.dbc.model import Message
from eds_dbc.dbc.sources import Matcher
from fieldbus.plant.model import Bus
from fieldbus_tools.traces.arrow import Batch
from fieldbus_tools.traces.dbc_choice import DbcChoice
from fieldbus_tools.traces.frames import ERROR, EXTENDED, Column, Frames, tally
from fieldbus_tools.traces.signals.matching import MessageFinder, Messages
from fieldbus_tools.traces.summary.messages import MessageSummary
from fieldbus_tools.traces.templates import Rows

_FEW_FRAMES = 4096


def _most_layouts(message: Message) -> int:
    """An upper bound of the combinations of its multiplexers."""
    cases = {signal.when for signal in message.signals if signal.when}
    return math.prod(count + 1 for count in Counter(name for name, _ in cases).values())


def _merged(first: list[Column], second: list[Column], before: Column) -> list[Column]:
    """The rows of two tables in one. ``before`` says for each row of the second how many of the first precede it."""
    is_first = np.ones(len(first[0]) + len(before), bool)
    is_first[second_places := before + np.arange(len(before))] = False
    first_places = np.flatnonzero(is_first)
    columns = [np.empty(len(is_first), column.dtype) for column in first]
    for column, one, other in zip(columns, first, second, strict=True):
        column[first_places], column[second_places] = one, other
    return columns


class SignalStage:
    """Decodes the DBC messages of one file, and adds what it learns to the summary."""

    def __init__(self, choice: DbcChoice, summary: MessageSummary):
        self._choice, self._summary = choice, summary
        self._finder = MessageFinder(summary.names, choice.is_wanted)

    def split(self, blocks: Iterator[Frames]) -> Iterator[Frames]:
        """The same frames. If almost each may have its own layout, they come in small blocks, to save memory."""
        messages = (message for source in self._choice.sources for message in source.messages)
        if all(_most_layouts(message) <= _FEW_FRAMES for message in messages):
            return blocks
        return (
            frames[at : at + _FEW_FRAMES] for frames in blocks for at in range(0, len(frames), _FEW_FRAMES)
        )

    def use(self, channel: str, bus: Bus | None) -> str | None:
        """Say which bus a channel is. Returns the names of its files, if it has any."""
        self._finder.use(channel, sources := self._choice.on(bus, channel))
        return ", ".join(source.path.name for source in sources) or None

    def fits(self, bus: Bus, frames: Frames) -> Column:
        """Which frames are messages of the files that only this bus has."""
        matcher = Matcher([each for each in self._choice.on(bus) if each not in self._choice.on(None)])
        keys = frames.can_id.astype(np.int64) << 1 | (frames.flags & EXTENDED != 0)
        distinct, _ = tally(keys)
        is_known = np.array([matcher.find(key >> 1, bool(key & 1)) is not None for key in distinct.tolist()])
        fits: Column = is_known.take(np.searchsorted(distinct, keys)) & (frames.flags & ERROR == 0)
        return fits

    def find(self, frames: Frames, is_free: Column) -> tuple[Messages, Column]:
        """The messages among the frames that no device of the plant has taken, and which frames stay unknown."""
        messages, is_known = self._finder.find(frames)
        if not (is_kept := is_free.take(messages.position)).all():
            self._summary.add_taken(messages.pick(~is_kept))
            messages = messages.pick(is_kept)
        return messages, is_free & ~is_known

    def complete(self, messages: Messages, end: float) -> None:
        """Read the multiplexers of the messages that the table will hold. Their frames go up to ``end``."""
        messages.table.resolve(messages.kind, messages.payloads)
        self._summary.add_messages(messages, end)

    def batch(self, messages: Messages, frames: slice, rows: Rows) -> Batch:
        """The signals of some frames of a block, and between them the ``rows`` of the plant's devices."""
        messages = messages.pick(slice(*np.searchsorted(messages.position, (frames.start, frames.stop))))
        table, names = messages.table, self._summary.names
        values = table.extract(messages.kind, messages.time, messages.payloads)
        self._summary.add_values(messages, values)
        zeros, device = np.zeros(len(values.entry), np.int32), table.kinds["device"].take(messages.kind)
        device = device.repeat(values.counts) if device.any() else zeros
        columns = [
            values.time,
            device,
            zeros,
            table.entries["name"].take(values.entry),
            values.value,
            values.text,
        ]
        if len(rows.entry):
            signals = np.bincount(messages.position - frames.start, values.counts, frames.stop - frames.start)
            before = np.cumsum(signals).astype(np.intp).take(rows.frame)
            columns = _merged(columns, names.columns(rows, values.more_texts), before)
        return names.batch(columns, values.more_texts)

    def close(self) -> None:
        """The file has ended."""
        self._summary.close(self._finder)

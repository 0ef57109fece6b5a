"""The steps of the pipeline that concern DBC files."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from eds_dbc.dbc.model import Message
from eds_dbc.dbc.sources import Matcher
from fieldbus.plant.model import Bus
from fieldbus_tools.traces.arrow import Batch
from fieldbus_tools.traces.dbc_choice import DbcChoice
from fieldbus_tools.traces.frames import ERROR, EXTENDED, Column, Frames, tally
from fieldbus_tools.traces.signals.matching import MessageFinder, Messages
from fieldbus_tools.traces.signals.rows import Batches
from fieldbus_tools.traces.summary.messages import MessageSummary
from fieldbus_tools.traces.templates import ROWS_AT_ONCE, Rows

_ROWS_IN_A_BATCH = ROWS_AT_ONCE * 3 // 4  # the last frame may pass this
_FEW_FRAMES = 4096


def _most_layouts(message: Message) -> int:
    """An upper bound of the combinations of its multiplexers."""
    cases = {signal.when for signal in message.signals if signal.when}
    return math.prod(count + 1 for count in Counter(name for name, _ in cases).values())


class SignalStage:
    """Decodes the DBC messages of one file, and adds what it learns to the summary."""

    def __init__(
        self, choice: DbcChoice, summary: MessageSummary, patterns: Sequence[str], *, with_refused: bool
    ):
        self._choice, self._summary = choice, summary
        self._finder = MessageFinder(summary.names, choice.is_wanted)
        self._batches = Batches(summary.names, patterns, with_refused=with_refused)

    def split(self, blocks: Iterator[Frames]) -> Iterator[Frames]:
        """The same frames; in small blocks if almost every frame may have a layout of its own, which takes room."""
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

    def batches(
        self, messages: Messages, others: Column, rows_of: Callable[[slice], Iterator[Rows]]
    ) -> Iterator[Batch]:
        """All rows of a block. ``rows_of`` makes those of the plant's devices, ``others`` for each frame."""
        counts = others.copy()
        np.add.at(counts, messages.position, messages.table.kinds["count"].take(messages.kind))
        ends = np.cumsum(counts)
        size = ends[-1] // (ends[-1] // _ROWS_IN_A_BATCH + 1) + 1
        cuts = np.searchsorted(ends, np.arange(0, ends[-1], size), "right").tolist()
        for low, high in pairwise([*cuts, len(ends)]):
            some = messages.pick(slice(*np.searchsorted(messages.position, (low, high))))
            values = some.table.extract(some.kind, some.payloads)
            self._summary.add_values(some, values)
            if rows := next(rows_of(slice(low, high)), None) if others[low:high].any() else None:
                yield self._batches.merged(
                    some, values, rows, (others[low:high] == 0).repeat(counts[low:high])
                )
            else:
                yield self._batches.alone(some, values)

    def close(self) -> None:
        """The file has ended."""
        self._summary.close(self._finder)

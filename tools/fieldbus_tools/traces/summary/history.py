"""What happened when: faults, and changes of state."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.lexicon import Rows
from fieldbus_tools.traces.remarks import Remark, Topic

KEPT_AT_EACH_END = 100
_MOST_TEXTS = 100  # for one topic; the rest are counted as one


class Moment(NamedTuple):
    """One line of the timeline."""

    time: float
    device: str
    remark: Remark


@dataclass
class Tally:
    """How often one thing was said."""

    count: int
    first: float
    last: float


@dataclass
class _Story:
    state: Remark | None = None
    count: int = 0
    start: list[Moment] = field(default_factory=list)
    end: deque[Moment] = field(default_factory=lambda: deque(maxlen=KEPT_AT_EACH_END))
    tallies: dict[Remark, Tally] = field(default_factory=dict)


class History:
    """Counts every fault, and keeps the first and the last moments of each topic."""

    def __init__(self) -> None:
        self._stories: defaultdict[Topic, _Story] = defaultdict(_Story)

    def add(self, rows: Rows) -> None:
        """Take the next rows."""
        lexicon = rows.lexicon
        places = rows.where(lexicon.rows["topic"] != 0)
        entry = rows.entry.take(places)
        topic = lexicon.rows["topic"].astype(np.min_scalar_type(len(lexicon.topics))).take(entry)
        order = np.argsort(topic, kind="stable")
        bounds = np.searchsorted(topic.take(order), np.arange(len(lexicon.topics) + 1)).tolist()
        said, remarks = lexicon.rows["remark"].take(entry).take(order), list(lexicon.remarks)
        for each, start, end in zip(lexicon.topics, bounds, bounds[1:], strict=False):
            if each is None or start == end:
                continue
            story, own = self._stories[each], said[start:end]
            new = np.arange(len(own))
            if each.is_state:
                first = remarks[own[0]]
                is_news = first != story.state and not (story.state is None and first and first.usual)
                new = np.flatnonzero(np.concatenate(([is_news], own[1:] != own[:-1])))
                story.state = remarks[own[-1]]
            if len(new):
                self.tell(each, rows.time.take(places.take(order.take(start + new))), own.take(new), remarks)

    def tell(self, topic: Topic, time: Column, said: Column, remarks: list[Remark | None]) -> None:
        """Add moments to a topic. ``said`` indexes ``remarks``."""
        story = self._stories[topic]
        story.count += len(time)
        room = KEPT_AT_EACH_END - len(story.start)
        last = slice(max(room, len(time) - KEPT_AT_EACH_END), None)
        for kept, part in ((story.start, slice(room)), (story.end, last)):
            pairs = zip(time[part].tolist(), said[part].tolist(), strict=True)
            kept.extend(Moment(at, topic.device, remark) for at, n in pairs if (remark := remarks[n]))
        counts = np.bincount(said)
        earliest, latest = np.full((2, len(counts)), np.nan)
        np.fmin.at(earliest, said, time)
        np.fmax.at(latest, said, time)
        for number in np.flatnonzero(counts).tolist():
            if (remark := remarks[number]) and remark.category != "state":
                if remark not in story.tallies and len(story.tallies) >= _MOST_TEXTS:
                    remark = Remark(remark.category, "others")
                tally = story.tallies.setdefault(remark, Tally(0, float(earliest[number]), 0))
                tally.count, tally.last = tally.count + int(counts[number]), float(latest[number])

    def tallies(self, device: str, category: str) -> list[tuple[str, Tally]]:
        """Each text of one category, with how often and when it was said."""
        stories = (story for topic, story in self._stories.items() if topic.device == device)
        return [
            (r.text, tally)
            for story in stories
            for r, tally in story.tallies.items()
            if r.category == category
        ]

    def moments(self) -> tuple[list[Moment], int]:
        """The moments that were kept, in order, and how many between them were not."""
        kept = [moment for story in self._stories.values() for moment in (*story.start, *story.end)]
        total = sum(story.count for story in self._stories.values())
        return sorted(kept, key=lambda moment: moment.time), total - len(kept)

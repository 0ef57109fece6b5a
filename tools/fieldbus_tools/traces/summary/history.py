"""What happened when: faults, and changes of state."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.remarks import Remark, Topic
from fieldbus_tools.traces.templates import Rows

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
class _Timeline:
    state: Remark | None = None
    count: int = 0
    start: list[Moment] = field(default_factory=list)
    end: deque[Moment] = field(default_factory=lambda: deque(maxlen=KEPT_AT_EACH_END))
    tallies: dict[Remark, Tally] = field(default_factory=dict)


class History:
    """Counts every fault, and keeps the first and the last moments of each topic."""

    def __init__(self) -> None:
        self._timelines: defaultdict[Topic, _Timeline] = defaultdict(_Timeline)

    def add(self, rows: Rows) -> None:
        """Take the next rows."""
        templates = rows.templates
        places = rows.where(templates.rows["topic"] != 0)
        entry = rows.entry.take(places)
        topic = templates.rows["topic"].astype(np.min_scalar_type(len(templates.topics))).take(entry)
        order = np.argsort(topic, kind="stable")
        bounds = np.searchsorted(topic.take(order), np.arange(len(templates.topics) + 1)).tolist()
        indices, remarks = templates.rows["remark"].take(entry).take(order), list(templates.remarks)
        for each, start, end in zip(templates.topics, bounds, bounds[1:], strict=False):
            if each is None or start == end:
                continue
            timeline, own = self._timelines[each], indices[start:end]
            new = np.arange(len(own))
            if each.is_state:
                first = remarks[own[0]]
                is_news = first != timeline.state and not (timeline.state is None and first and first.usual)
                new = np.flatnonzero(np.concatenate(([is_news], own[1:] != own[:-1])))
                timeline.state = remarks[own[-1]]
            if len(new):
                time = rows.time.take(places.take(order.take(start + new)))
                self.record(each, time, own.take(new), remarks)

    def record(self, topic: Topic, time: Column, indices: Column, remarks: list[Remark | None]) -> None:
        """Add moments to a topic. ``indices`` indexes ``remarks``."""
        timeline = self._timelines[topic]
        timeline.count += len(time)
        room = KEPT_AT_EACH_END - len(timeline.start)
        last = slice(max(room, len(time) - KEPT_AT_EACH_END), None)
        for kept, part in ((timeline.start, slice(room)), (timeline.end, last)):
            pairs = zip(time[part].tolist(), indices[part].tolist(), strict=True)
            kept.extend(Moment(at, topic.device, remark) for at, n in pairs if (remark := remarks[n]))
        counts = np.bincount(indices)
        earliest, latest = np.full((2, len(counts)), np.nan)
        np.fmin.at(earliest, indices, time)
        np.fmax.at(latest, indices, time)
        for number in np.flatnonzero(counts).tolist():
            if (remark := remarks[number]) and remark.category != "state":
                if remark not in timeline.tallies and len(timeline.tallies) >= _MOST_TEXTS:
                    remark = Remark(remark.category, "others")
                tally = timeline.tallies.setdefault(remark, Tally(0, float(earliest[number]), 0))
                tally.count, tally.last = tally.count + int(counts[number]), float(latest[number])

    def tallies(self, device: str, category: str) -> list[tuple[str, Tally]]:
        """Each text of one category, with how often and when it was said."""
        timelines = (timeline for topic, timeline in self._timelines.items() if topic.device == device)
        return [
            (r.text, tally)
            for timeline in timelines
            for r, tally in timeline.tallies.items()
            if r.category == category
        ]

    def moments(self) -> tuple[list[Moment], int]:
        """The moments that were kept, in order, and how many between them were not."""
        timelines = self._timelines.values()
        kept = [moment for each in timelines for moment in (*each.start, *each.end)]
        total = sum(each.count for each in timelines)
        return sorted(kept, key=lambda moment: moment.time), total - len(kept)

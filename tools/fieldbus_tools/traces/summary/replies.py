"""Pairs queries with their replies."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.templates import CONFIRMATION, QUERY, REFUSAL, REPLY, ROLES, WRITE, RowTemplates

Exchange = tuple[str, Hashable]  # a device and one of its objects

LATEST_REFUSAL = 1000  # frames from a write to the error that refuses it
LATEST_REPLY = 2.0  # seconds; what comes later answers something else


@dataclass
class Replies:
    """One device's queries. The times are in seconds, of the ``timed`` replies."""

    queries: int = 0
    answered: int = 0
    timed: int = 0
    total: float = 0.0
    shortest: float = math.inf
    longest: float = -math.inf


@dataclass
class _Requests:
    """What an error of one device may refer to."""

    latest: list[int] = field(default_factory=lambda: [-1] * len(ROLES))  # by role, the number of a frame
    asked: Exchange | None = None
    doubtful: int | None = None  # a write that was refused, if the query after it still gets its reply


class Pairing:
    """A reply answers the last query of its object. An error answers the last request to its device.

    A host may query right after a write. If both an error and the reply follow, the error is the write's.
    """

    def __init__(self) -> None:
        self.devices: defaultdict[str, Replies] = defaultdict(Replies)
        self._open: dict[Exchange, float] = {}
        self._past: defaultdict[str, _Requests] = defaultdict(_Requests)
        self._frames = 0

    def close(self) -> None:
        """A file has ended, so nothing answers its open queries."""
        self._open.clear()
        self._past.clear()

    def add(self, templates: RowTemplates, time: Column, meaning: Column) -> list[int]:
        """Take the next frames. Returns the writes that they refuse, counted back from their end."""
        first, self._frames = self._frames, self._frames + len(meaning)
        role = templates.meanings["role"].take(meaning)
        if not len(places := np.flatnonzero(role)):
            return []
        carried = np.array([templates.exchanges[key] for key in self._open], np.intp)
        exchange = templates.meanings["exchange"].take(meaning.take(places))
        role, time = role.take(places), time.take(places)
        refused = self._place_refusals(templates, exchange, role, places + first)
        keys = list(templates.exchanges)
        asked = np.bincount(exchange, role == QUERY, len(keys))

        exchange = np.concatenate((carried, exchange)).astype(np.min_scalar_type(len(keys)))
        order = np.argsort(exchange, kind="stable")
        exchange = exchange.take(order)
        role = np.concatenate((np.full(len(carried), QUERY, np.uint8), role)).take(order)
        time = np.concatenate((list(self._open.values()), time)).take(order)
        is_query, goes_on = role == QUERY, np.append(exchange[1:] == exchange[:-1], False)
        self._open = {keys[exchange[last]]: time[last] for last in np.flatnonzero(is_query & ~goes_on)}

        delay = np.diff(time)
        pairs = is_query[:-1] & goes_on[:-1] & ((role[1:] == REPLY) | (role[1:] == REFUSAL))
        pairs = np.flatnonzero(pairs & ~(delay > LATEST_REPLY))
        exchange, delay = exchange.take(pairs), delay.take(pairs)
        bounds = np.searchsorted(exchange, np.arange(len(keys) + 1)).tolist()
        for (device, _), count, start, end in zip(keys, asked.tolist(), bounds, bounds[1:], strict=False):
            if count or end > start:
                self._count(self.devices[device], int(count), delay[start:end])
        return [number - self._frames for number in refused]

    def _place_refusals(
        self, templates: RowTemplates, exchange: Column, role: Column, numbers: Column
    ) -> list[int]:
        """Move each error to the exchange of the query before it, or list the write before it."""
        keys = list(templates.exchanges)
        device = np.array([templates.devices[name] * len(ROLES) for name, _ in keys], "<u2").take(exchange)
        marks = (device + role).tobytes().decode("utf-16-le")  # a text is quick to search
        seen: dict[str, int] = {}
        refused: list[int] = []

        def refuse(write: int, place: int) -> None:
            if numbers[place] - write <= LATEST_REFUSAL:
                refused.append(write)

        def catch_up(name: str, end: int) -> _Requests:
            past, first, start = self._past[name], templates.devices[name] * len(ROLES), seen.get(name, 0)
            if past.doubtful is not None:
                found = [marks.find(chr(first + each), start, end) for each in (QUERY, REPLY)]
                if (place := min((each for each in found if each >= 0), default=None)) is not None:
                    if role[place] == REPLY and keys[exchange[place]] == past.asked:
                        refuse(past.doubtful, place)
                    past.doubtful = None
            for each in (QUERY, REPLY, WRITE, CONFIRMATION):
                if (place := marks.rfind(chr(first + each), start, end)) >= 0:
                    past.latest[each] = int(numbers[place])
                    past.asked = keys[exchange[place]] if each == QUERY else past.asked
            seen[name] = end
            return past

        for place in np.flatnonzero(role == REFUSAL).tolist():
            name = keys[exchange[place]][0]
            past = catch_up(name, place)
            query, write = past.latest[QUERY], past.latest[WRITE]
            exchange[place] = templates.exchanges[
                past.asked if past.asked and query > write else (name, "error")
            ]
            if write > max(query, past.latest[CONFIRMATION]):
                refuse(write, place)
            elif write > max(past.latest[each] for each in (REPLY, CONFIRMATION, REFUSAL)):
                past.doubtful = write
            past.latest[REFUSAL] = int(numbers[place])
        for name in {name for name, _ in keys}:
            catch_up(name, len(marks))
        return refused

    @staticmethod
    def _count(replies: Replies, queries: int, delay: Column) -> None:
        replies.queries += queries
        replies.answered += len(delay)
        if len(delay := delay[delay >= 0]):
            replies.timed += len(delay)
            replies.total += float(delay.sum())
            replies.shortest = min(replies.shortest, float(delay.min()))
            replies.longest = max(replies.longest, float(delay.max()))

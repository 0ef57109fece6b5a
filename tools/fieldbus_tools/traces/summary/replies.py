"""Pairs queries with their replies."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.lexicon import QUERY, REFUSAL, WRITE, Lexicon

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


class Pairing:
    """A reply answers the last query of its object. An error answers the last request to its device."""

    def __init__(self) -> None:
        self.devices: defaultdict[str, Replies] = defaultdict(Replies)
        self._open: dict[tuple[str, Hashable], float] = {}
        self._last: dict[str, tuple[str, Hashable] | int] = {}  # a query's exchange, or a write's number
        self._frames = 0

    def close(self) -> None:
        """A file has ended, so nothing answers its open queries."""
        self._open.clear()
        self._last.clear()

    def add(self, lexicon: Lexicon, time: Column, meaning: Column) -> list[int]:
        """Take the next frames. Returns the writes that they refuse, counted back from their end."""
        first, self._frames = self._frames, self._frames + len(meaning)
        role = lexicon.meanings["role"].take(meaning)
        if not len(places := np.flatnonzero(role)):
            return []
        carried = np.array([lexicon.exchanges[key] for key in self._open], np.intp)
        exchange = lexicon.meanings["exchange"].take(meaning.take(places))
        role, time = role.take(places), time.take(places)
        refused = self._place_refusals(lexicon, exchange, role, places + first)
        keys = list(lexicon.exchanges)
        asked = np.bincount(exchange, role == QUERY, len(keys))

        exchange = np.concatenate((carried, exchange)).astype(np.min_scalar_type(len(keys)))
        order = np.argsort(exchange, kind="stable")
        exchange = exchange.take(order)
        role = np.concatenate((np.full(len(carried), QUERY, np.uint8), role)).take(order)
        time = np.concatenate((list(self._open.values()), time)).take(order)
        is_query, goes_on = role == QUERY, np.append(exchange[1:] == exchange[:-1], False)
        self._open = {keys[exchange[last]]: time[last] for last in np.flatnonzero(is_query & ~goes_on)}

        delay = np.diff(time)
        pairs = is_query[:-1] & goes_on[:-1] & ~is_query[1:] & (role[1:] != WRITE) & ~(delay > LATEST_REPLY)
        pairs = np.flatnonzero(pairs)
        exchange, delay = exchange.take(pairs), delay.take(pairs)
        bounds = np.searchsorted(exchange, np.arange(len(keys) + 1)).tolist()
        for (device, _), count, start, end in zip(keys, asked.tolist(), bounds, bounds[1:], strict=False):
            if count or end > start:
                self._count(self.devices[device], int(count), delay[start:end])
        return [number - self._frames for number in refused]

    def _place_refusals(self, lexicon: Lexicon, exchange: Column, role: Column, numbers: Column) -> list[int]:
        """Move each error to the exchange of the query before it, or list the write before it."""
        keys = list(lexicon.exchanges)
        device = np.array([lexicon.devices[name] for name, _ in keys], "<u2").take(exchange)
        requests = np.where((role == QUERY) | (role == WRITE), device + np.uint16(1), 0).astype("<u2")
        marks = requests.tobytes().decode("utf-16-le")
        before: dict[str, int] = {}

        def last_request(name: str, end: int) -> tuple[str, Hashable] | int | None:
            if (found := marks.rfind(chr(lexicon.devices[name] + 1), before.get(name, 0), end)) >= 0:
                self._last[name] = keys[exchange[found]] if role[found] == QUERY else int(numbers[found])
            before[name] = end
            return self._last.get(name)

        refused = []
        for place in np.flatnonzero(role == REFUSAL).tolist():
            name = keys[exchange[place]][0]
            request = last_request(name, place)
            exchange[place] = lexicon.exchanges[request if isinstance(request, tuple) else (name, "error")]
            if isinstance(request, int) and numbers[place] - request <= LATEST_REFUSAL:
                refused.append(request)
        for name in {name for name, _ in keys}:
            last_request(name, len(marks))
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

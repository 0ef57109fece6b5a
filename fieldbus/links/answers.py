"""Noticing two devices at one address, by counting the answers to each query."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from fieldbus.errors import DeviceError, LinkError
from fieldbus.links.link import Link

#: Seconds within which a second device answers too. A device has 50 ms for its answer.
SECOND_ANSWER_TIME = 0.06
# Seconds after the last query of an object, from which its queries and answers are counted anew.
_MEMORY = 5.0
# Seconds between two probes that are made for equal double answers.
_PROBE_INTERVAL = 10.0
# So many queries in a row must draw differing answers, where the value can change by itself.
_CONFIRMATIONS = 3
# For so many queries after a double answer, the read-back of a switch-off listens for a second device.
_RECENT_QUERIES = 10
_MAX_COUNTS = 1024
_IDENTITY = frozenset(
    (
        *("device_type", "device_profile", "serial_number", "article_number", "firmware"),
        *("manufacturer", "vendor_id", "product_code", "revision_number"),
    )
)


@functools.lru_cache(maxsize=1024)
def is_constant(name: str) -> bool:
    """Whether one device always gives the same answer for this value."""
    return name in _IDENTITY or name.startswith("nominal_")


@dataclass(slots=True)
class _QueryCount:
    asked_at: float
    queries: int = 0
    answers: dict[int, int] = field(default_factory=dict)
    last: dict[int, tuple[float, bytes]] = field(default_factory=dict)


class _Counters:
    """The counters of all links of this program to one address. A bus does not show them each other's queries."""

    def __init__(self) -> None:
        self.members: tuple[AnswerCounter, ...] = ()


_counters: weakref.WeakValueDictionary[Hashable, _Counters] = weakref.WeakValueDictionary()
_counters_guard = threading.Lock()


class AnswerCounter:
    """Keeps ``double_answers`` and ``address_conflict`` of a link. Any thread may report queries and answers.

    A key names what was asked for, and ``describe`` puts it into words. ``query`` asks the device for a key.
    ``listen`` lets some seconds pass, and has all answers that come meanwhile reported.

    One device answers twice too, if the line doubles a telegram. Its measured values may then differ. So only
    differing answers for a constant prove a second device at once. For other values, we ask again.
    """

    def __init__(
        self,
        link: Link,
        describe: Callable[[Hashable], str],
        query: Callable[[Hashable], object],
        listen: Callable[[float], None],
    ):
        #: How long a second answer may take.
        self.window = SECOND_ANSWER_TIME
        #: The least time for which the first query of a connection is given to draw a second answer.
        self.first_window = 0.0
        self._link, self._describe, self._query, self._listen = link, describe, query, listen
        self._lock = threading.Lock()
        self._counts: dict[Hashable, _QueryCount] = {}
        self._peers = _Counters()
        self._peers.members = (self,)
        self._generation: int | None = None
        self._first_asked_at = 0.0
        self._queries = 0
        self._doubled_at = -_MAX_COUNTS
        self._is_suspicious = False
        self._differing: Hashable | None = None
        self._next_probe = 0.0
        self._collecting: tuple[Hashable, list[bytes]] | None = None

    def join(self, address: Hashable) -> None:
        """Share queries with this program's other links to the same address."""
        with _counters_guard:
            self._peers = _counters.setdefault(address, _Counters())
            self._peers.members += (self,)

    def leave(self) -> None:
        """The link is closed."""
        with _counters_guard:
            self._peers.members = tuple(each for each in self._peers.members if each is not self)

    def asking(self, key: Hashable) -> None:
        """This link is about to send a query."""
        generation = self._link.generation
        if self._generation != generation:
            with self._lock:
                self._counts.clear()  # another device may be there now
            self._generation, self._first_asked_at = generation, time.perf_counter()
        self._queries += 1
        for counter in self._peers.members:
            counter.asked(key)

    def asked(self, key: Hashable) -> None:
        """Any host has sent a query, so one more answer is due."""
        now = time.perf_counter()
        with self._lock:
            count = self._counts.get(key)
            if count is None or now - count.asked_at > _MEMORY:
                if len(self._counts) >= _MAX_COUNTS:
                    self._counts.clear()
                count = self._counts[key] = _QueryCount(now)
            count.asked_at = now
            count.queries += 1

    def answered(self, key: Hashable, data: bytes, *, constant: bool, part: int = 0) -> None:
        """An answer has come, or one numbered part of it."""
        now = time.perf_counter()
        if (collecting := self._collecting) and collecting[0] == key:
            collecting[1].append(data)
        with self._lock:
            count = self._counts.get(key)
            if count is None or now - count.asked_at > _MEMORY:
                return
            if (
                not (constant or part) and (answers := count.answers.get(0, 0)) < count.queries
            ):  # nearly always
                count.answers[0], count.last[0] = answers + 1, (now, data)
                return
            latest = now, data
            before_at, before = count.last.get(part, latest)
            count.last[part] = latest
            answers = count.answers.get(part, 0)
            is_double = answers >= count.queries
            if not is_double:
                count.answers[part] = answers + 1
            elif not part:
                self._link.double_answers += 1
                self._is_suspicious |= self._queries - self._doubled_at <= _CONFIRMATIONS
                self._doubled_at = self._queries
            if is_double and before != data:
                self._differing = key
        # An adapter that echoes our queries makes a second answer look asked for.
        if constant and before != data and (is_double or now - before_at < self.window):
            self.report_conflict(key)

    def report_conflict(self, key: Hashable) -> None:
        """Two answers to one query have differed."""
        self._link.address_conflict = self._link.address_conflict or (
            f"two devices answer at its address, and their replies for {self._describe(key)} differ. Give "
            "each device an address of its own, and connect again"
        )

    @property
    def _longest_wait(self) -> float:
        return max(2 * self.window, self.first_window)

    def _await_first_answers(self) -> None:
        self._listen(max(0.0, self._first_asked_at + self._longest_wait - time.perf_counter()))

    def all_answers(self, key: Hashable) -> list[bytes]:
        """If queries have lately been answered twice, ask for this key and return every answer. Else none."""
        self._await_first_answers()
        if self._queries - self._doubled_at > _RECENT_QUERIES:
            return []
        self._listen(self.window)  # for the second answers to earlier queries
        answers: list[bytes] = []
        self._collecting = key, answers
        try:
            for _ in range(2):  # the second answer may be lost
                answers.clear()
                self._query(key)
                deadline = time.perf_counter() + self._longest_wait
                while len(answers) < 2 and time.perf_counter() < deadline:
                    self._listen(self.window / 6)
                if len(answers) > 1:
                    break
        finally:
            self._collecting = None
        return answers

    def needs_probe(self) -> bool:
        """Whether double answers call for a probe before a write. It first waits for those to our first query."""
        self._await_first_answers()
        is_due = self._is_suspicious and time.perf_counter() > self._next_probe
        return not self._link.address_conflict and (is_due or self._differing is not None)

    def probe(self, constants: list[Hashable]) -> bool:
        """Ask for these keys, and listen. Returns whether answers came twice, more than once."""
        self._listen(self.window)
        with self._lock:
            self._counts.clear()  # a query whose answer was lost would hide a double answer
            doubtful, before = self._differing, self._link.double_answers
        for key in constants:
            self._ask_and_listen(key)
        is_doubled = self._link.double_answers - before >= min(2, len(constants) or 1)
        if doubtful is not None and not self._link.address_conflict and self._differs_again(doubtful):
            self.report_conflict(doubtful)
        self._is_suspicious, self._differing = False, None
        self._next_probe = time.perf_counter() + _PROBE_INTERVAL * is_doubled
        return is_doubled

    def _ask_and_listen(self, key: Hashable) -> None:
        with contextlib.suppress(DeviceError):  # a device need not have each of the objects
            for tries_left in range(self._link.retries, -1, -1):
                try:
                    self._query(key)
                    break
                except LinkError:
                    if not tries_left:
                        raise
        self._listen(self.window)

    def _differs_again(self, key: Hashable) -> bool:
        for _ in range(_CONFIRMATIONS):
            self._differing = None
            self._ask_and_listen(key)
            if self._differing != key:
                return False
        return True

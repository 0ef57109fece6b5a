"""What can go wrong between a host and a virtual device."""

from __future__ import annotations

import random
import threading
from collections import Counter, deque
from collections.abc import Callable, Collection

from fieldbus.errors import InputError

#: The faults that affect a reply.
KINDS = ("drop", "delay", "double", "corrupt")
#: The faults that affect a request, before the device hears it.
REQUEST_KINDS = ("drop_request", "delay_request", "double_request", "half_open")
ALL_KINDS = (*KINDS, *REQUEST_KINDS)

#: Gives the names of the fields that a request writes. It is called only if a fault waits for such a request.
Written = Callable[[], Collection[str]]


class Faults:
    """The faults of one device's requests and replies.

    Every reply takes ``reply_delay`` seconds. A late request or reply takes ``lateness`` seconds more, and
    holds up those behind it.
    """

    def __init__(self, reply_delay: float = 0.0):
        self.reply_delay = reply_delay
        self.lateness = 0.7
        #: While set, the device neither hears nor answers, as with its cable pulled.
        self.offline = False
        #: How often each fault has occurred.
        self.counts: Counter[str] = Counter()
        self.random = random.Random(0)
        #: Each makes one server's TCP connections half-open, and returns their number. Servers add them.
        self.half_openers: list[Callable[[], int]] = []
        self._rates: dict[str, float] = {}
        self._request_rates: dict[str, float] = {}
        self._next: deque[str | None] = deque()
        self._next_requests: dict[str | None, deque[str | None]] = {}
        self._lock = threading.Lock()

    def inject(self, kind: str, count: int = 1, *, after: int = 0, writing: str | None = None) -> None:
        """Apply a fault to the next replies or requests.

        Args:
            kind: For replies drop, delay, double or corrupt. For requests drop_request, delay_request,
                double_request or half_open.
            count: How many get the fault.
            after: How many to let pass first.
            writing: A field, such as "output". Only requests that write it count.

        Raises:
            InputError: The kind is unknown, or ``writing`` is given with a fault of replies.
        """
        _check(kind)
        if writing is not None and kind in KINDS:
            raise InputError(f"{kind} affects only replies. For a write, use {', '.join(REQUEST_KINDS)}.")
        with self._lock:
            queue = self._next if kind in KINDS else self._next_requests.setdefault(writing, deque())
            queue.extend([None] * after + [kind] * count)

    def at_random(self, seed: int = 0, **rates: float) -> None:
        """Apply faults to replies and requests at random.

        Args:
            seed: The seed of the random numbers.
            **rates: The chance of each kind of fault, such as ``drop=0.01, drop_request=0.01``.

        Raises:
            InputError: A kind is unknown, or a chance is impossible.
        """
        for kind in rates:
            _check(kind)
        groups = [{kind: rates[kind] for kind in rates if kind in kinds} for kinds in (KINDS, REQUEST_KINDS)]
        if not all(0 <= rate <= 1 for rate in [*rates.values(), *(sum(each.values()) for each in groups)]):
            raise InputError("each chance of a fault must be 0 to 1, and their sum must be at most 1.")
        self.random.seed(seed)
        self._rates, self._request_rates = groups

    def half_open(self) -> int:
        """Make the TCP connections to this device carry nothing and never close. A new connection works.

        Returns:
            The number of connections that were affected, which is 0 on a pty.
        """
        return sum(opener() for opener in self.half_openers)

    def clear(self) -> None:
        """Cancel all faults. A connection that is half-open stays half-open."""
        with self._lock:
            self._next.clear()
            self._next_requests.clear()
        self._rates, self._request_rates, self.offline = {}, {}, False

    def draw(self) -> str | None:
        """The fault that affects the next reply. Servers call this."""
        with self._lock:
            return self._draw(self._next, self._rates)

    def draw_for_request(self, written: Written = tuple) -> str | None:
        """Draw the fault of the next request. Servers call this, and lose the request for "half_open".

        Args:
            written: Gives the names of the fields that the request writes.

        Returns:
            The kind of fault, or None.
        """
        with self._lock:
            waiting = [name for name, queue in self._next_requests.items() if queue and name]
            aimed_at = next((name for name in waiting if name in written()), None)
            kind = self._draw(self._next_requests.get(aimed_at), self._request_rates)
        if kind == "half_open":
            self.half_open()
        return kind

    def _draw(self, injected: deque[str | None] | None, rates: dict[str, float]) -> str | None:
        if injected:
            kind = injected.popleft()
        elif rates:
            kind = self.random.choices([*rates, None], [*rates.values(), 1 - sum(rates.values())])[0]
        else:
            return None
        if kind:
            self.counts[kind] += 1
        return kind


def times_heard(fault: str | None) -> int:
    """How often a request with this fault reaches the device."""
    return {"drop_request": 0, "half_open": 0, "double_request": 2}.get(fault or "", 1)


def _check(kind: str) -> None:
    if kind not in ALL_KINDS:
        raise InputError(f"a fault is one of {', '.join(ALL_KINDS)}, not {kind!r}.")

"""What can go wrong with a virtual device's replies."""

from __future__ import annotations

import random
import threading
from collections import Counter, deque

from fieldbus.errors import InputError

KINDS = ("drop", "delay", "double", "corrupt")


class Faults:
    """Every reply takes ``reply_delay`` seconds. A ``delay`` fault adds ``lateness``, and holds up later replies."""

    def __init__(self, reply_delay: float = 0.0):
        self.reply_delay = reply_delay
        self.lateness = 0.7
        #: While set, the device neither hears nor answers, as with its cable pulled.
        self.offline = False
        #: How often each fault has struck.
        self.counts: Counter[str] = Counter()
        self.random = random.Random(0)
        self._rates: dict[str, float] = {}
        self._next: deque[str | None] = deque()
        self._lock = threading.Lock()

    def inject(self, kind: str, count: int = 1, *, after: int = 0) -> None:
        """Let ``after`` replies pass, then drop, delay, double or corrupt the next ``count``."""
        _check(kind)
        with self._lock:
            self._next.extend([None] * after + [kind] * count)

    def at_random(self, seed: int = 0, **rates: float) -> None:
        """Strike each reply with these chances, such as ``drop=0.01``."""
        for kind in rates:
            _check(kind)
        if not all(0 <= rate <= 1 for rate in [*rates.values(), sum(rates.values())]):
            raise InputError("the chances of faults are 0 to 1, and add up to 1 at most.")
        self.random.seed(seed)
        self._rates = rates

    def clear(self) -> None:
        """No more faults."""
        with self._lock:
            self._next.clear()
        self._rates, self.offline = {}, False

    def draw(self) -> str | None:
        """The fault that strikes the next reply. Servers call this."""
        with self._lock:
            if self._next:
                kind = self._next.popleft()
            elif rates := self._rates:
                kind = self.random.choices([*rates, None], [*rates.values(), 1 - sum(rates.values())])[0]
            else:
                return None
            if kind:
                self.counts[kind] += 1
            return kind


def _check(kind: str) -> None:
    if kind not in KINDS:
        raise InputError(f"a fault is one of {', '.join(KINDS)}, not {kind!r}.")

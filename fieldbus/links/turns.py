"""A lock for a shared line, at which a thread that switches an output off goes first."""

from __future__ import annotations

import threading

from fieldbus.links.priority import is_switching_off


class PriorityLock:
    """A reentrant lock for ``with``. While a thread that switches off waits for it, no other thread gets it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._depth = 0
        self._urgent: set[int] = set()
        self._urgent_served = threading.Condition()

    def __enter__(self) -> None:
        if is_switching_off():
            self._acquire_first()
        else:
            self._lock.acquire()
            while self._urgent and not self._depth:
                self._lock.release()
                with self._urgent_served:
                    self._urgent_served.wait_for(lambda: not self._urgent)
                self._lock.acquire()
        self._depth += 1

    def __exit__(self, *exception: object) -> None:
        self._depth -= 1
        self._lock.release()

    def _acquire_first(self) -> None:
        thread = threading.get_ident()
        try:
            self._urgent.add(thread)
            self._lock.acquire()
        finally:
            with self._urgent_served:
                self._urgent.discard(thread)
                self._urgent_served.notify_all()

"""Marks the thread that is switching an output off, so that a shared transport lets its telegrams go first."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from contextvars import ContextVar

_switching_off = ContextVar("switching_off", default=False)


@contextlib.contextmanager
def switching_off() -> Iterator[None]:
    """Give priority to all that this thread sends within the block."""
    token = _switching_off.set(True)
    try:
        yield
    finally:
        _switching_off.reset(token)


def is_switching_off() -> bool:
    """Whether this thread is switching an output off."""
    return _switching_off.get()


class PriorityLock:
    """A reentrant lock for ``with``. While a thread that switches off waits for it, no other thread gets it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._depth = 0
        self._urgent: set[int] = set()
        self._urgent_served = threading.Condition()

    def __enter__(self) -> None:
        if _switching_off.get():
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

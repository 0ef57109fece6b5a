"""One handle for all devices on a bus or a port."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import Generic, Protocol, TypeVar


class _Closable(Protocol):
    def close(self) -> None: ...


_T = TypeVar("_T", bound=_Closable)


class Shared(Generic[_T]):
    """Opens a thing for its first user and closes it after its last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # A lock lasts only while it is used, since its key may be a large object that has been closed.
        self._key_locks: MutableMapping[Hashable, threading.Lock] = weakref.WeakValueDictionary()
        self._open: dict[Hashable, _T] = {}
        self._users: dict[_T, tuple[Hashable, int]] = {}

    def _lock_of(self, key: Hashable) -> threading.Lock:
        # A lock for each key, so that a port that hangs in opening delays no other.
        with self._lock:
            return self._key_locks.setdefault(key, threading.Lock())

    def acquire(self, key: Hashable, open_it: Callable[[], _T]) -> _T:
        """Get the thing of a key, and count one more user of it.

        Args:
            key: What tells the things apart, such as the name of a port.
            open_it: Opens the thing, if it is not open yet. Its errors pass through.

        Returns:
            The thing. Give it back with ``release``.
        """
        with self._lock_of(key):
            if key not in self._open:
                self._open[key] = open_it()
            thing = self._open[key]
            self._users[thing] = key, self._users.get(thing, (key, 0))[1] + 1
            return thing

    def release(self, thing: _T) -> None:
        """Count one user of ``thing`` less, and call its ``close`` after the last."""
        with self._lock_of(self._users[thing][0]):
            key, count = self._users[thing]
            if count > 1:
                self._users[thing] = key, count - 1
                return
            del self._users[thing], self._open[key]
            thing.close()

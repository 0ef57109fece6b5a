"""Runs a generator on a thread of its own. NumPy, zlib and Arrow release the interpreter while they work."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")


@contextlib.contextmanager
def prefetch(items: Iterator[Item], depth: int = 2) -> Iterator[Iterator[Item]]:
    """The same items, made up to ``depth`` ahead of their use. None of them may be None."""
    pool = ThreadPoolExecutor(1, "fieldbus-decode")

    def take() -> Iterator[Item]:
        coming = deque(pool.submit(next, items, None) for _ in range(depth))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item

    try:
        yield take()
    finally:
        pool.shutdown(cancel_futures=True)
        if close := getattr(items, "close", None):
            close()

"""Marks the thread that is switching an output off, so that a shared transport lets its telegrams go first."""

from __future__ import annotations

import contextlib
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

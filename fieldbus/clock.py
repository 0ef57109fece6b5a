"""The time of day, finer than Windows gives it.

Before Python 3.13, ``time.time`` and ``time.monotonic`` step by 15.6 ms on Windows. So spans of time are measured
with ``time.perf_counter``, and timestamps come from ``unix_time``.
"""

from __future__ import annotations

import math
import time

# If the system's clock is behind ours by more than these seconds, it has been set back.
_TOLERANCE = 0.035
_offset = -math.inf


def unix_time() -> float:
    """Return the seconds since 1970. The time follows the system's clock, and goes on between its steps."""
    global _offset
    # A clock that steps is late by up to one step, so the greatest difference is nearest to the truth.
    system, counter = time.time(), time.perf_counter()
    offset = _offset
    if not 0 <= offset - (system - counter) <= _TOLERANCE:
        offset = _offset = system - counter
    return counter + offset


def monotonic_offset() -> float:
    """Return the seconds by which ``time.monotonic`` is ahead of ``time.perf_counter``."""
    return time.monotonic() - time.perf_counter()

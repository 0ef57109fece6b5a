"""How long work tells what it is doing, and how it is stopped."""

from __future__ import annotations

import threading
from collections.abc import Callable

#: Told what is being done, and the share of the work that is over, where that is known.
Progress = Callable[[str, float | None], None]


def quiet(text: str, share: float | None) -> None:
    """The ``Progress`` that shows nothing."""


def part_of(progress: Progress, number: int, count: int) -> Progress:
    """The progress of one of ``count`` equal parts of the work, counted from 0."""
    return lambda text, share: progress(text, (number + (share or 0)) / count)


class Stopped(KeyboardInterrupt):
    """The caller has set ``stop``. The work unwinds exactly as after Ctrl-C."""


def stoppable(progress: Progress, stop: threading.Event | None) -> Progress:
    """``progress``, but it raises ``Stopped`` once ``stop`` is set."""

    def report(text: str, share: float | None) -> None:
        progress(text, share)
        if stop and stop.is_set():
            raise Stopped

    return report

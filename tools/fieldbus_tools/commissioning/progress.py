"""How long work tells what it is doing."""

from __future__ import annotations

from collections.abc import Callable

#: Told what is being done, and the share of the work that is over, where that is known.
Progress = Callable[[str, float | None], None]


def quiet(text: str, share: float | None) -> None:
    """The ``Progress`` that shows nothing."""


def part_of(progress: Progress, number: int, count: int) -> Progress:
    """The progress of one of ``count`` equal parts of the work, counted from 0."""
    return lambda text, share: progress(text, (number + (share or 0)) / count)

"""Fewer points for a curve, with none of its peaks lost."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

_Point = TypeVar("_Point", bound=tuple[float, ...])


def thinned(points: Iterable[_Point], span_of: Callable[[_Point], object]) -> list[_Point]:
    """The first and the last point of each span, and those with its lowest and highest values.

    A point is its place on the x axis, followed by one or more values.
    """
    kept: list[_Point] = []
    for _, group in itertools.groupby(points, span_of):
        span = list(group)
        chosen = {0, len(span) - 1}
        for values in list(zip(*span, strict=True))[1:]:
            chosen |= {values.index(min(values)), values.index(max(values))}
        kept += [span[index] for index in sorted(chosen)]
    return kept

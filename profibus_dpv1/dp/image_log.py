"""The last images of a slave's inputs, with the moments at which they appeared."""

from __future__ import annotations

import time
from collections import deque
from typing import Generic, TypeVar

_Image = TypeVar("_Image")
_KEPT = 128


class ImageLog(Generic[_Image]):
    """One thread at a time calls ``note``. Any thread may call ``since``. A moment is a ``time.perf_counter``."""

    def __init__(self) -> None:
        self._changes: deque[tuple[float, _Image]] = deque(maxlen=_KEPT)
        self._seen_at = 0.0

    def note(self, image: _Image) -> None:
        """Take an image that has just been received. A new one has appeared between the last look and this one."""
        now = time.perf_counter()
        if not self._changes or image != self._changes[-1][1]:
            self._changes.append((((self._seen_at or now) + now) / 2, image))
        self._seen_at = now

    def since(self, moment: float, cycle: float) -> list[tuple[float, _Image]]:
        """The measurements after ``moment``, of a slave that renews its image every ``cycle`` seconds.

        An image that stays for longer is given twice: when it was first measured, and when it was last.
        """
        seen_at, changes = self._seen_at, list(self._changes)
        ends = [*(appeared for appeared, _ in changes[1:]), seen_at]
        return [
            (measured, image)
            for (first, image), end in zip(changes, ends, strict=False)
            for measured in sorted({first, max(first, end - cycle)})
            if measured > moment
        ]

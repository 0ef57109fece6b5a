"""Split strings and SDO transfers that never came to their end."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence

#: Seconds after which the next part belongs to another transfer.
LONGEST_PAUSE = 2.0


class Unfinished:
    """Counts them by device. Each key stands for one string or one SDO channel."""

    def __init__(self) -> None:
        self._last_part: dict[Hashable, float] = {}
        self._open: dict[Hashable, tuple[str, float]] = {}
        self._given_up: dict[str, tuple[int, float]] = {}

    def expire(self, key: Hashable, time: float) -> bool:
        """Give up the earlier parts if they are too old for a part that comes now. Returns whether they were."""
        if overdue := abs(time - self._last_part.get(key, time)) > LONGEST_PAUSE:
            self.give_up(key)
        return overdue

    def note(self, key: Hashable, time: float, kinds: Sequence[tuple[str, str]], is_padding: bool) -> None:
        """Take the devices and kinds of a frame's events. Padding may follow a string that is whole."""
        if not kinds or kinds[0][1] != "part":
            self._last_part.pop(key, None)
            self._open.pop(key, None)
            return
        self._last_part[key] = time
        if not is_padding:
            self._open.setdefault(key, (kinds[0][0], time))

    def give_up(self, key: Hashable) -> None:
        self._last_part.pop(key, None)
        if key in self._open:
            device, time = self._open.pop(key)
            count, first = self._given_up.get(device, (0, time))
            self._given_up[device] = count + 1, min(first, time)

    def notes(self) -> Iterator[str]:
        """At the end of a file: a sentence for each device."""
        for key in list(self._open):
            self.give_up(key)
        for device, (count, first) in sorted(self._given_up.items()):
            when = "" if math.isnan(first) else f", first at {first:.3f}"
            yield f"{device}: a split string or an SDO transfer was not completed, and gave no value ({count:,}x{when})"

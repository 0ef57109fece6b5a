"""Count, lowest value, highest value and last text of each signal in the table."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.templates import Index, Signals


class Ranges:
    """Serves the plant's devices and the DBC files alike.

    Attributes:
        signals: The number of each signal. Both decoders enter theirs here. One without a name is not reported.
        texts: The last text, by the number of the signal.
        table: Count, lowest value and highest value, each as a row with a column for each signal.
    """

    def __init__(self) -> None:
        self.signals: Signals = Index({("", ""): 0})
        self.texts: dict[int, str | None] = {}
        self.table = np.zeros((3, 0))

    def add(self, signal: Column, uses: Column, entry: Column, value: Column) -> None:
        """Take the next rows. ``signal`` and ``uses`` are by entry of a decoder, ``entry`` and ``value`` by row."""
        new = np.tile([[0.0], [np.inf], [-np.inf]], len(self.signals) - self.table.shape[1])
        count, low, high = self.table = np.hstack((self.table, new))
        count += np.bincount(signal, uses, len(count))
        for extreme, by_signal, start in ((np.fmin, low, np.inf), (np.fmax, high, -np.inf)):
            by_entry = np.full(len(signal), start)
            extreme.at(by_entry, entry, value)
            extreme.at(by_signal, signal, by_entry)

    def by_device(self, unit_of: Callable[[str, str], str]) -> defaultdict[str, dict[str, dict[str, Any]]]:
        """The ``values`` of each device in the summary."""
        values: defaultdict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
        rows = zip(self.signals.items(), *self.table.tolist(), strict=False)
        for ((device, name), number), count, low, high in sorted(rows):
            if count and name:
                values[device][name] = {
                    "count": int(count),
                    "min": low if math.isfinite(low) else None,
                    "max": high if math.isfinite(high) else None,
                    "unit": unit_of(device, name),
                    "text": self.texts.get(number),
                }
        return values

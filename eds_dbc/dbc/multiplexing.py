"""Bounds the multiplexing of a DBC before cantools unfolds it, which is exponential in its nesting."""

from __future__ import annotations

import re
from collections import defaultdict

from fieldbus.errors import InputError

MAX_CASES = 1_000_000
MAX_NESTING = 32

_RANGES = re.compile(r"SG_MUL_VAL_\s+([0-9]{1,10})\s+(\w+)\s+(\w+)(.*)", re.DOTALL)
_RANGE = re.compile(r"\b([0-9]+)\s*-\s*([0-9]+)")
_TABLE = re.compile(r"VAL_\s+([0-9]{1,10})\s+(\w+)")

_Signal = tuple[int, str]  # the message's number, and the name


class Multiplexing:
    """Counts the cases: a signal has one for each value of its multiplexer, in each case of that."""

    def __init__(self) -> None:
        #: The signals that are marked ``M``.
        self.multiplexers: set[_Signal] = set()
        self._parents: dict[_Signal, _Signal] = {}
        self._values: defaultdict[_Signal, int] = defaultdict(int)
        self._named_values: defaultdict[_Signal, int] = defaultdict(int)
        self._lines: dict[_Signal, int] = {}

    def note(self, statement: str, line: int) -> None:
        """Take in a statement of any kind."""
        if match := _RANGES.match(statement):
            signal = int(match[1]), match[2]
            self._parents[signal], self._lines[signal] = (signal[0], match[3]), line
            for low, high in _RANGE.findall(match[4]):
                self._values[signal] += max(0, int(high[:20]) - int(low[:20])) + 1
        elif (match := _TABLE.match(statement)) and (int(match[1]), match[2]) in self.multiplexers:
            self._named_values[int(match[1]), match[2]] += statement.count('"') // 2

    def check(self, path: str) -> None:
        """Raise ``InputError`` past a limit."""
        total = 0
        for signal, line in self._lines.items():
            cases, depth, above = 1 + self._named_values[signal], 0, signal
            while above in self._parents and depth <= MAX_NESTING:
                cases, depth, above = cases * self._values[above], depth + 1, self._parents[above]
            if depth > MAX_NESTING:
                message = f"the multiplexers form a circle, or nest past the limit of {MAX_NESTING} levels."
                raise InputError(message, path, line)
            if (total := total + cases) > MAX_CASES:
                raise InputError(f"the multiplexer ranges pass the limit of {MAX_CASES} cases.", path, line)

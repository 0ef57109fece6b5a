"""What can be wrong with the signals of a DBC. cantools' own check stops at the first fault of a message."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from cantools.database.can import Message, Signal

from eds_dbc.dbc.reader import DbcFile
from eds_dbc.report import Report


def _bits(signal: Signal, length: int) -> int | None:
    """The bits that a signal takes in a message of ``length`` bytes, or None if it passes the end."""
    is_intel = signal.byte_order == "little_endian"
    # A Motorola signal runs on from its top bit, when the bits of each byte are counted from the top.
    end = (signal.start if is_intel else signal.start ^ 7) + signal.length
    if end > 8 * length:
        return None
    ones = (1 << signal.length) - 1
    if is_intel:
        return ones << signal.start
    return int.from_bytes((ones << 8 * length - end).to_bytes(length, "big"), "little")


class _Layout:
    def __init__(self, dbc: DbcFile, message: Message, report: Report):
        self._dbc, self._message, self._report = dbc, message, report
        self._bits = {signal.name: _bits(signal, message.length) for signal in message.signals}
        self._placed: list[str] = []

    def _error(self, name: str, fault: str) -> None:
        self._report.error(self._dbc.line_of(self._message, name), f"the signal {name} {fault}.")

    def _place(self, name: str, taken: int) -> int:
        if (bits := self._bits[name]) is None:
            self._error(name, f"does not fit in the {self._message.length} bytes of {self._message.name}")
            return taken
        if bits & taken:
            other = next(other for other in reversed(self._placed) if (self._bits[other] or 0) & bits & taken)
            self._error(name, f"is overlapping {other} in {self._message.name}")
        self._placed.append(name)
        return taken | bits

    def check(self, tree: Sequence[Any], taken: int = 0) -> int:
        """Place the signals of cantools' multiplexer tree, and return all bits that they may take."""
        for node in tree:
            if not isinstance(node, Mapping):
                taken = self._place(node, taken)
                continue
            [(multiplexer, cases)] = node.items()
            before = taken = self._place(multiplexer, taken)
            for case in cases.values():
                taken |= self.check(case, before)
        return taken


def check_dbc(dbc: DbcFile, report: Report) -> None:
    """Add the findings on the layout and scaling of the signals."""
    for message in dbc.database.messages:
        _Layout(dbc, message, report).check(message.signal_tree or ())
        for signal in message.signals:
            line = dbc.line_of(message, signal.name)
            if signal.scale == 0:
                report.error(line, f"the signal {signal.name} has the factor 0.")
            if signal.minimum is not None and signal.maximum is not None and signal.minimum > signal.maximum:
                report.warning(line, f"the signal {signal.name} has its minimum above its maximum.")
            if signal.is_float and signal.length not in (32, 64):
                report.error(line, f"the signal {signal.name} is a float of {signal.length} bits.")

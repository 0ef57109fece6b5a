"""What can be wrong with the layout and scaling of the signals of a DBC."""

from __future__ import annotations

from collections import defaultdict

from eds_dbc.dbc.model import Message, Signal
from eds_dbc.dbc.reader import DbcFile
from eds_dbc.dbc.signals import Bits
from eds_dbc.report import Report


def _bits(signal: Signal, length: int) -> int | None:
    """The bits that a signal takes in a message of ``length`` bytes, or None if it passes the end."""
    place = Bits(signal, "")
    if place.needs > length:
        return None
    bits = place.mask << place.shift(length)
    return int.from_bytes(bits.to_bytes(length, "big"), "little") if signal.big_endian else bits


class _Layout:
    def __init__(self, message: Message, report: Report):
        self._message, self._report = message, report
        self._bits = {signal.name: _bits(signal, message.length) for signal in message.signals}
        self._placed: list[str] = []
        self._cases: defaultdict[str, defaultdict[int, list[Signal]]] = defaultdict(lambda: defaultdict(list))
        for signal in message.signals:
            if signal.when:
                for value in signal.when[1]:
                    self._cases[signal.when[0]][value].append(signal)

    def _error(self, signal: Signal, fault: str) -> None:
        self._report.error(signal.line, f"the signal {signal.name} {fault}.")

    def _place(self, signal: Signal, taken: int) -> int:
        if (bits := self._bits[signal.name]) is None:
            self._error(signal, f"does not fit in the {self._message.length} bytes of {self._message.name}")
            return taken
        if bits & taken:
            other = next(other for other in reversed(self._placed) if (self._bits[other] or 0) & bits & taken)
            self._error(signal, f"is overlapping {other} in {self._message.name}")
        self._placed.append(signal.name)
        return taken | bits

    def check(self, signals: list[Signal], taken: int = 0) -> int:
        """Place signals that are present together, and those that they select. Return all bits that they may take."""
        for signal in signals:
            before = taken = self._place(signal, taken)
            cases = self._cases[signal.name]
            for case in {tuple(map(id, case)): case for case in cases.values()}.values():
                taken |= self.check(case, before)
        return taken


def check_dbc(dbc: DbcFile, report: Report) -> None:
    """Add the findings on the layout and scaling of the signals."""
    for message in dbc.messages:
        _Layout(message, report).check([signal for signal in message.signals if not signal.when])
        for signal in message.signals:
            line = signal.line
            if signal.factor == 0:
                report.error(line, f"the signal {signal.name} has the factor 0.")
            if signal.minimum is not None and signal.maximum is not None and signal.minimum > signal.maximum:
                report.warning(line, f"the signal {signal.name} has its minimum above its maximum.")
            if signal.is_float and signal.length not in (32, 64):
                report.error(line, f"the signal {signal.name} is a float of {signal.length} bits.")

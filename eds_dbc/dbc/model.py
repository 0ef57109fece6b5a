"""What a DBC file describes, free of the format's rules for names and text."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

#: The bit with which a DBC marks a 29-bit ID.
EXTENDED = 1 << 31
NO_NODE = "Vector__XXX"


class Signal(NamedTuple):
    """One value in a message: ``raw * factor + offset``.

    ``start`` counts as a DBC does: it is the least significant bit of a little-endian signal, and the most
    significant bit of a big-endian one. ``when`` names a multiplexer of the same message, and the values
    of it for which this signal is present, in rising order. ``start_value`` is raw, and ``spn`` is the number
    that J1939 gives the signal. The writer ignores these two, ``receivers`` and ``line``.
    """

    name: str
    start: int
    length: int
    big_endian: bool = False
    signed: bool = False
    is_float: bool = False
    factor: float = 1
    offset: float = 0
    minimum: float | None = None
    maximum: float | None = None
    unit: str = ""
    comment: str = ""
    choices: Mapping[int, str] = MappingProxyType({})
    is_multiplexer: bool = False
    when: tuple[str, tuple[int, ...]] | None = None
    attributes: Mapping[str, int] = MappingProxyType({})
    start_value: float | None = None
    spn: int | None = None
    receivers: tuple[str, ...] = ()
    line: int = 0

    @property
    def multiplexer(self) -> str | None:
        """The name of the signal that decides whether this one is present."""
        return self.when[0] if self.when else None

    @property
    def cases(self) -> tuple[range, ...]:
        """The values of ``when``, joined into ranges."""
        ranges: list[range] = []
        for value in self.when[1] if self.when else ():
            first = ranges.pop().start if ranges and ranges[-1].stop == value else value
            ranges.append(range(first, value + 1))
        return tuple(ranges)


@dataclass(frozen=True, slots=True)
class Message:
    """One CAN identifier. Messages that share one ``signals`` tuple are written faster.

    ``cycle_time_ms`` is 0 if there is none. The writer ignores the fields after it.
    """

    name: str
    can_id: int
    length: int
    signals: tuple[Signal, ...] = ()
    senders: tuple[str, ...] = ()
    receivers: tuple[str, ...] = ()
    comment: str = ""
    extended: bool = False
    cycle_time_ms: float = 0
    is_fd: bool = False
    is_j1939: bool = False
    send_type: str = ""
    line: int = 0

    @property
    def number(self) -> int:
        """The ID as a DBC writes it."""
        return self.can_id | EXTENDED * self.extended


@dataclass(frozen=True, slots=True)
class Node:
    """A sender or receiver."""

    name: str
    comment: str = ""


@dataclass(frozen=True, slots=True)
class Database:
    """One bus. ``signal_attributes`` gives the largest value of each integer attribute that signals carry."""

    name: str
    nodes: tuple[Node, ...]
    messages: tuple[Message, ...]
    bitrate: int | None = None
    comment: str = ""
    signal_attributes: Mapping[str, int] = field(default_factory=dict)

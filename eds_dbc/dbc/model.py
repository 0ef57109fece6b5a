"""What a DBC file describes, free of the format's rules for names and text."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple


class Signal(NamedTuple):
    """One value in a message: ``raw * factor + offset``.

    ``start`` counts as a DBC does: it is the least significant bit of a little-endian signal, and the most
    significant bit of a big-endian one. ``when`` names a multiplexer of the same message, and the values
    of it for which this signal is present.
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


@dataclass(frozen=True, slots=True)
class Message:
    """One CAN identifier. Messages that share one ``signals`` tuple are written faster."""

    name: str
    can_id: int
    length: int
    signals: tuple[Signal, ...] = ()
    senders: tuple[str, ...] = ()
    receivers: tuple[str, ...] = ()
    comment: str = ""
    extended: bool = False
    cycle_time_ms: int = 0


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

"""The frames of one bus as events, one at a time, by any DBC files."""

from __future__ import annotations

import functools
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace

from eds_dbc.dbc.j1939 import TRANSPORT_PGNS, Transport, pgn_of
from eds_dbc.dbc.signals import Layout
from eds_dbc.dbc.sources import Match, Matcher, Source
from fieldbus.events import Event
from fieldbus.objects.model import ObjectList

MESSAGE = "message"  # the kind of event

_MOST_IDS = 2**14


@dataclass(frozen=True, slots=True)
class MessageEvent(Event):
    """A message of a DBC. ``text`` is its name, and ``values`` are in the DBC's units.

    Attributes:
        texts: The name that a value table gives to each value, and the hex digits of signals of more than 64 bits.
        layout: Its signals.
        doubts: What was not decoded, and why.
    """

    texts: Mapping[str, str] = field(default_factory=dict)
    layout: Layout | None = None
    doubts: tuple[str, ...] = ()

    def shown(self, objects: ObjectList | None = None) -> dict[str, str]:
        """Each value with its unit, or with its text."""
        values, texts, shown = self.values, self.texts, {}
        for bits in self.layout.signals if self.layout else ():
            if (name := bits.name) in values:
                number = f"{value:.10g}" if type(value := values[name]) is float else value
                shown[name] = f"{number} ({texts[name]})" if name in texts else f"{number}{bits.spaced_unit}"
            elif name in texts:
                shown[name] = texts[name]
        return shown

    def only(self, names: Container[str]) -> MessageEvent:
        """The same event with only these signals."""
        values = {name: value for name, value in self.values.items() if name in names}
        texts = {name: text for name, text in self.texts.items() if name in names}
        return replace(self, values=values, texts=texts)

    def __str__(self) -> str:
        start = len(self.text) + 1
        values = ", ".join([f"{name[start:]} = {value}" for name, value in self.shown().items()])
        return "; ".join((f"{self.kind} {self.text}{': ' if values else ''}{values}", *self.doubts))


class DbcDecoder:
    """Give it the data frames of one bus, in order.

    Attributes:
        transport: What joins J1939 messages of several packets.
    """

    def __init__(self, sources: Sequence[Source]):
        matcher = Matcher(sources)
        self.find = functools.lru_cache(_MOST_IDS)(matcher.find)
        self.transport, self._has_j1939 = Transport(), matcher.has_j1939

    def knows(self, can_id: int, extended: bool) -> bool:
        """Whether frames with this ID are messages, or packets of one."""
        return self.find(can_id, extended) is not None or self._is_packet(can_id, extended)

    def _is_packet(self, can_id: int, extended: bool) -> bool:
        return extended and self._has_j1939 and pgn_of(can_id) in TRANSPORT_PGNS

    def decode(self, time: float, can_id: int, extended: bool, data: bytes) -> list[MessageEvent] | None:
        """What a frame means. None if no DBC knows it, and nothing for a packet of a longer message."""
        match = self.find(can_id, extended)
        events = [_event(match, data)] if match else None
        if extended and self._is_packet(can_id, extended):
            events = events or []
            if (whole := self.transport.add(time, can_id, data)) and (match := self.find(whole[0], True)):
                events.append(_event(match, whole[1]))
        return events


def _event(match: Match, data: bytes) -> MessageEvent:
    layout = match.decoder.layout(data)
    doubts = _doubts(match, layout, data) if layout.unknown or layout.is_short or match.rivals else ()
    values, texts = layout.read(data)
    return MessageEvent(
        match.device, MESSAGE, match.decoder.message.name, values, None, b"", texts, layout, doubts
    )


def _doubts(match: Match, layout: Layout, data: bytes) -> tuple[str, ...]:
    doubts = [f"the DBC has no signals for {bits.name} = {bits.raw(data)}" for bits in layout.unknown]
    if layout.is_short:
        doubts.append(f"the frame is too short for some signals of {match.decoder.message.name}")
    if match.rivals:
        doubts.append(f"{match.title} is decoded, but {' and '.join(match.rivals)} has the same ID")
    return tuple(doubts)

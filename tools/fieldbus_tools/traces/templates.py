"""From events to the table's rows.

A trace repeats the same few events. Each is entered once, as a *meaning*: its rows, each with either a constant
or the place and scale of a number in the frame. A frame is then only the index of a meaning, and eight bytes.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fieldbus.events import Event
from fieldbus.objects.field import Value
from fieldbus.plant.frame_shapes import Scale
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.remarks import Remark, Topic, is_fault, is_from_host, remark_on

NOTHING = 0  # the meaning of a frame that belongs to no device of the plant
ROLES = NO_ROLE, QUERY, REPLY, WRITE, CONFIRMATION, REFUSAL = range(6)

_MOST_TUPLES = 20_000  # a tuple takes several times the room of a row in columns
_ROLES = {"query": QUERY, "reply": REPLY, "write": WRITE, "confirm": CONFIRMATION, "error": REFUSAL}
# Without values, these are only counted.
_NO_ROW = {"part", "token", "poll", "ack", "status", "exchange"}

Key = TypeVar("Key", bound=Hashable)


class Index(Generic[Key], dict[Key, int]):
    """Numbers its keys as they are first looked up."""

    def __missing__(self, key: Key) -> int:
        self[key] = len(self)
        return self[key]


Signals = Index[tuple[str, str]]  # by device and name
Scales = Mapping[tuple[str, str], Scale]  # by device and name

_CONSTANT = Scale(0, 0, 1, 1)
_MEANING = {"first": np.intp, "count": np.intp, "role": np.uint8, "exchange": np.intp}
_ROW = {
    **dict.fromkeys(("signal", "device", "event", "name", "text", "topic", "remark"), np.int32),
    **{"value": np.float64, "shift": np.uint64, "mask": np.uint64},
    **{"span": np.float64, "counts": np.float64, "sign": np.int64, "big_endian": np.intp},
    "refused": np.bool_,
}


class GrowingColumns:
    """A growing list of tuples, read as columns."""

    def __init__(self, types: Mapping[str, type]):
        self._columns: dict[str, Column] = {name: np.zeros(0, dtype) for name, dtype in types.items()}
        self._new: list[tuple[float, ...]] = []
        self.size = 0

    def append(self, *row: float) -> None:
        self._new.append(row)
        self.size += 1
        if len(self._new) > _MOST_TUPLES:
            self._absorb()

    def __getitem__(self, name: str) -> Column:
        if self._new:
            self._absorb()
        return self._columns[name]

    def _absorb(self) -> None:
        for (title, old), new in zip(self._columns.items(), zip(*self._new, strict=True), strict=True):
            self._columns[title] = np.concatenate((old, np.array(new, old.dtype)))
        self._new = []


class Rows(NamedTuple):
    """A stretch of the table. ``entry`` indexes ``templates.rows``, and ``frame`` the frames that gave the rows."""

    templates: RowTemplates
    time: Column
    frame: Column
    entry: Column
    value: Column

    def pick(self, places: Column) -> Rows:
        """Some of the rows."""
        return Rows(self.templates, *(column.take(places) for column in self[1:]))

    def where(self, wanted: Column) -> Column:
        """The places of the rows whose entry is wanted."""
        return np.flatnonzero(wanted.take(self.entry))


def _role(event: Event) -> int:
    role = _ROLES.get(getattr(event, "acts_as", event.kind), NO_ROLE)
    return NO_ROLE if role == REFUSAL and is_from_host(event) else role


def _content(event: Event) -> Hashable:
    """All of an event that gets into its rows."""
    text = event.text if is_fault(event) or not event.values else ""
    return event.device, event.kind, text, *event.values.items()


class RowTemplates:
    """The meanings seen so far. Events of devices that are not in ``only`` give no rows."""

    def __init__(self, signals: Signals, only: Collection[str] = ()):
        self.signals, self.only = signals, only  # the signal of a refused write has no name
        self.meanings, self.rows = GrowingColumns(_MEANING), GrowingColumns(_ROW)
        self.kinds: list[list[tuple[str, str]]] = []  # by meaning: device and kind of each event
        self.devices: Index[str] = Index()
        self.events: Index[str] = Index()
        self.names: Index[str] = Index()
        self.texts: Index[str | None] = Index({None: 0})
        self.topics: Index[Topic | None] = Index({None: 0})
        self.remarks: Index[Remark | None] = Index({None: 0})
        self.exchanges: Index[tuple[str, Hashable]] = Index()
        self._known: dict[Hashable, int] = {}
        self._writes: dict[int, tuple[Sequence[Event], Scales]] = {}
        self._refused: dict[int, int] = {}
        self.add([])

    def find(self, events: Sequence[Event]) -> int:
        """The meaning that is exactly these events."""
        key = tuple(map(_content, events))
        if key not in self._known:
            self._known[key] = self.add(events)
        return self._known[key]

    def refused(self, write: int) -> int:
        """The meaning of this write once the device has refused it: its rows hold no state of the device."""
        if write not in self._refused:
            twin = self.add(*self._writes[write], refused=True)
            self._refused |= {write: twin, twin: twin}
        return self._refused[write]

    def add(self, events: Sequence[Event], scales: Scales | None = None, *, refused: bool = False) -> int:
        """A new meaning. ``scales`` has the values to take from each frame."""
        if not events and self.kinds:
            return NOTHING
        events = [event for event in events if not self.only or event.device in self.only]
        scales = scales or {}
        first = self.rows.size
        for event in events:
            values: Mapping[str, Value | None] = event.values
            values = values or ({} if event.kind in _NO_ROW else {"": event.text or None})
            for number, (name, value) in enumerate(values.items()):
                self._add_row(event, name, value, scales.get((event.device, name)), number == 0, refused)
        role = _role(events[0]) if len(events) == 1 else NO_ROLE
        exchange = self.exchanges[events[0].device, events[0].object] if role else 0
        self.meanings.append(first, self.rows.size - first, role, exchange)
        self.kinds.append([(event.device, event.kind) for event in events])
        if role == WRITE:
            self._writes[self.meanings.size - 1] = events, scales
        return self.meanings.size - 1

    def _add_row(
        self, event: Event, name: str, value: Value | None, scale: Scale | None, is_first: bool, refused: bool
    ) -> None:
        number, text = (math.nan, value) if value is None or isinstance(value, str) else (float(value), None)
        if text is None and value is not None and not math.isfinite(number):
            number, text = math.nan, str(number)
        if text is None and is_first and is_fault(event):
            text = event.text
        topic, remark = remark_on(event, name, is_first, refused) or (None, None)
        self.rows.append(
            self.signals[event.device, "" if refused else name],
            *(self.devices[event.device], self.events[event.kind], self.names[name], self.texts[text]),
            *(self.topics[topic], self.remarks[remark], number),
            *(scale or _CONSTANT),
            refused,
        )

    def expand(self, time: Column, meaning: Column, data: Column) -> Rows:
        """The rows of these frames, in their order."""
        counts = self.meanings["count"].take(meaning)
        ends = np.cumsum(counts)
        frame = np.repeat(np.arange(len(ends)), counts)
        entry = ((self.meanings["first"] + self.meanings["count"]).take(meaning) - ends).take(frame)
        entry += np.arange(len(entry))
        value = self.rows["value"].take(entry)
        scaled = np.flatnonzero((self.rows["mask"] != 0).take(entry))
        own, place = entry.take(scaled), frame.take(scaled)
        place += (self.rows["big_endian"] * len(data)).take(own)
        value[scaled] = self._compute(np.concatenate((data, data.byteswap())).take(place), own)
        return Rows(self, time.take(frame), frame, entry, value)

    def _compute(self, words: Column, entry: Column) -> Column:
        rows = self.rows
        words >>= rows["shift"].take(entry)
        words &= rows["mask"].take(entry)
        raw = words.view(np.int64)
        if rows["sign"].any():
            sign = rows["sign"].take(entry)
            raw = (raw ^ sign) - sign
        value: Column = raw * rows["span"].take(entry)
        value /= rows["counts"].take(entry)
        return value

"""The live table: what each device last reported, and how long ago."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from eds_dbc.dbc.decoder import MessageEvent
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.objects.field import RATING_UNITS, Value
from fieldbus.objects.model import ObjectList
from fieldbus.plant.reader import read_plant
from fieldbus_tools.cli._output import printable
from fieldbus_tools.models import object_lists
from fieldbus_tools.traces.live.listeners import MonitorResult
from fieldbus_tools.traces.live.monitoring import Show
from fieldbus_tools.traces.remarks import MEASURED, is_fault, is_from_host

_SHOWN = (*MEASURED, *(f"{name}_percent" for name in MEASURED), "output", "remote", "regulation")
_SHOWN += ("nmt_state", "alarm_active", "alarms")
_MOST_LAYOUTS = 256  # of one message
_REDRAW_PERIOD = 0.25
_MOST_AT_THE_END = 200  # signals in the last table


@dataclass
class _Row:
    values: dict[str, tuple[Value, float]] = field(default_factory=dict)
    heard: float | None = None
    alarm: str = ""
    errors: int = 0
    last_error: str = ""


class LiveTable:
    """Shows only what devices report, never what they are told. What is older than ``stale`` says so."""

    def __init__(
        self,
        devices: Iterable[str],
        stale: float,
        clock: Callable[[], float] = time.perf_counter,
        described: Mapping[str, ObjectList] | None = None,
    ):
        # The lists of the devices that have a description file, and the last of their values by device and name.
        self._described = described or {}
        self._values: dict[tuple[str, str], tuple[Value, float]] = {}
        self._rows = {name: _Row() for name in devices}
        self._stale, self._clock = stale, clock
        # The last event of each layout of each message, by device and message.
        self._messages: dict[tuple[str, str], dict[object, tuple[MessageEvent, float]]] = {}

    def update(self, events: Iterable[tuple[float, Event]]) -> None:
        """Take what has just been heard."""
        now = self._clock()
        for _, event in events:
            if isinstance(event, MessageEvent):
                layouts = self._messages.setdefault((event.device, event.text), {})
                if layouts.pop(event.layout, None) is None and len(layouts) >= _MOST_LAYOUTS:
                    del layouts[next(iter(layouts))]
                layouts[event.layout] = event, now
                if event.device not in self._rows:
                    self._rows[event.device] = _Row()
                self._rows[event.device].heard = now
                continue
            kind, values = event.kind, event.values
            if event.device in self._described and (kind == "exchange" or not is_from_host(event)):
                self._values |= {(event.device, name): (value, now) for name, value in values.items()}
            if is_from_host(event):
                continue
            if (row := self._rows.get(event.device)) is None:
                if not values:
                    continue
                row = self._rows[event.device] = _Row()
            if kind == "emcy":
                row.alarm = event.text if values.get("error_code") else ""
            elif kind == "diagnosis":
                row.alarm = str(values.get("diagnosis", event.text)) if is_fault(event) else ""
            elif is_fault(event):
                row.errors, row.last_error = row.errors + 1, event.text
            if values or not is_fault(event):  # a malformed frame may be the host's
                row.heard = now
            for name in values.keys() & _SHOWN:
                row.values[name] = (values[name], now)

    def table(self, caption: str) -> Table:
        """The table as of now."""
        table = Table(
            caption=Text(f"{caption}; * marks a stale value, older than {self._stale:g} s"),
            caption_justify="left",
            box=None,
            pad_edge=False,
        )
        for title in ("Device", "Voltage", "Current", "Power", "State", "Age", "Alarms and errors"):
            is_number = title.lower() in (*MEASURED, "age")
            table.add_column(
                title, justify="right" if is_number else "left", no_wrap=is_number, overflow="fold"
            )
        now = self._clock()
        for name, row in self._rows.items():
            age = Text("never" if row.heard is None else f"{now - row.heard:.1f} s")
            measured = [self._measured(row, quantity, now) for quantity in MEASURED]
            table.add_row(Text(name), *measured, self._state(row, now), age, _trouble(row))
        return table

    def signals(self, most: int) -> Text:
        """A line for each of the first ``most`` values of described devices, cyclic outputs included, and DBC signals.

        The latest event of a message comes last, and counts.
        """
        shown = {
            f"{device}  {name}": (objects.field(name).show(value), when)
            for (device, name), (value, when) in self._values.items()
            if (objects := self._described[device]).own_name(name)
        }
        left = sorted(self._messages, reverse=True)
        while left and len(shown) <= most:
            for event, when in self._messages[left.pop()].values():
                shown |= {f"{event.device}  {name}": (text, when) for name, text in event.shown().items()}
        names, now = sorted(shown)[: max(most, 1)], self._clock()
        width = max(map(len, names), default=0)
        lines = [
            self._aged(printable(f"{name:<{width}}  {shown[name][0]}"), shown[name][1], now) for name in names
        ]
        if left or len(names) < len(shown):
            lines.append(Text("There are more signals. Choose some with -n."))
        return Text("\n", no_wrap=True, overflow="ellipsis", end="\n" if lines else "").join(lines)

    def _aged(self, text: str, when: float, now: float, style: str = "") -> Text:
        return Text(f"{text}*", "dim") if now - when > self._stale else Text(text, style)

    def _measured(self, row: _Row, quantity: str, now: float) -> Text:
        for name, unit in ((quantity, RATING_UNITS[quantity]), (f"{quantity}_percent", "%")):
            if name in row.values and not isinstance(value := row.values[name][0], str):
                return self._aged(f"{value:.2f} {unit}", row.values[name][1], now)
        return Text("-")

    def _state(self, row: _Row, now: float) -> Text:
        words = []
        for name, truths in (
            ("output", ("off", "ON")),
            ("regulation", ()),
            ("remote", ("local", "remote")),
            ("nmt_state", ()),
        ):
            if name in row.values:
                value, when = row.values[name]
                word = truths[bool(value)] if truths else printable(value)
                words.append(self._aged(word, when, now, "bold green" if word == "ON" else ""))
        return Text(", ").join(words)


def _trouble(row: _Row) -> Text:
    is_active = bool(row.alarm or row.values.get("alarm_active", (False, 0))[0])
    buffer = str(row.values.get("alarms", ("none", 0))[0])
    alarms = [text for text in (row.alarm, buffer) if text not in ("", "none")] or ["alarm"] * is_active
    parts = [Text(printable(text), "bold red" if is_active else "yellow") for text in alarms]
    if row.errors:
        parts.append(Text(printable(f"errors: {row.errors:,}, last {row.last_error}"), "yellow"))
    return Text("; ").join(parts)


@contextlib.contextmanager
def showing_table(result: MonitorResult, stale: float, plant: Path) -> Iterator[Show]:
    """Draw the table anew as events arrive, and once more at the end."""
    described = []
    with contextlib.suppress(InputError):  # a DBC alone needs no plant file
        entries = read_plant(plant)[0].devices.values()
        described = [each for each in entries if each.name in result.values and each.description_file]
    table, drawn = LiveTable(result.values, stale, described=object_lists(described)), 0.0
    with Live(auto_refresh=False) as live:

        def show(events: Iterable[tuple[float, Event]]) -> None:
            nonlocal drawn
            table.update(events)
            if time.perf_counter() - drawn > _REDRAW_PERIOD:
                room = live.console.height - len(result.values) - 5
                live.update(Group(table.table(str(result)), table.signals(room)), refresh=True)
                drawn = time.perf_counter()

        try:
            yield show
        finally:
            live.update(Group(table.table(str(result)), table.signals(_MOST_AT_THE_END)))

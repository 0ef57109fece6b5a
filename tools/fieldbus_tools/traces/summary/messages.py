"""The part of the summary that tells of DBC messages and their signals."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from eds_dbc.dbc.model import Message, Signal
from eds_dbc.dbc.signals import Bits
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.signals.compiled import Names, Values
from fieldbus_tools.traces.signals.matching import MessageFinder, Messages
from fieldbus_tools.traces.summary.curves import Curves
from fieldbus_tools.traces.summary.cycles import Cycles

MOST_PLOTS = 12

_ELECTRICAL = ("V", "A", "W", "kW")
_ON_EVENTS = re.compile("event|spontan|active|change|request|write", re.IGNORECASE)  # in a send type


def _cycle_time(message: Message) -> float | None:
    """In seconds, unless the message is also or only sent on events."""
    return None if _ON_EVENTS.search(message.send_type) else message.cycle_time_ms / 1000 or None


class MessageSummary:
    """Covers the chosen times and devices. Ranges and plots cover only the chosen signals.

    Attributes:
        names: The numbers of signals and streams, which the decoder shares.
        plotted: Device, name and unit of each signal that has a curve.
    """

    def __init__(self, is_chosen: Callable[[str], bool], curves: Curves | None, plots_any: bool):
        self.names = Names()
        self.plotted: list[tuple[str, str, str]] = []
        self._is_chosen, self._curves, self._plots_any = is_chosen, curves, plots_any
        self._cycles, self._end = Cycles(), math.nan
        self._ranges = np.zeros((3, 0))  # by signal: count, lowest and highest
        self._texts: dict[int, str] = {}
        self._streams = np.zeros((3, 0), np.int64)  # by stream: all frames, short ones, and the plant's
        self._unknown: Counter[tuple[int, Bits]] = Counter()
        self._transport: Counter[str] = Counter()
        self._unknown_pgns: Counter[int] = Counter()

    def add_taken(self, messages: Messages) -> None:
        """Count messages whose frames belong to a device of the plant."""
        self._count(2, messages.table.kinds["stream"].take(messages.kind))

    def add_messages(self, messages: Messages, end: float) -> None:
        """Take the next messages, whose kinds are complete, from frames that go up to the time ``end``."""
        kinds, self._end = messages.table.kinds, float(np.fmax(self._end, end))
        uses = np.bincount(messages.kind, minlength=kinds.size)
        self._count(0, kinds["stream"], uses)
        self._count(1, kinds["stream"], uses * kinds["is_short"])
        for kind in np.flatnonzero(uses * kinds["is_unknown"]).tolist():
            stream, layout = messages.table.meanings[kind]
            for bits in layout.unknown:
                self._unknown[stream, bits] += int(uses[kind])
        self._cycles.add(kinds["stream"].take(messages.kind), messages.time)

    def _count(self, row: int, stream: Column, weights: Column | None = None) -> None:
        size = max(len(self.names.streams), 1)
        self._streams = np.pad(self._streams, ((0, 0), (0, size - self._streams.shape[1])))
        self._streams[row] += np.bincount(stream, weights, size).astype(np.int64)

    def close(self, finder: MessageFinder) -> None:
        """A file has ended."""
        self._cycles.close(self._end)
        self._end = math.nan
        self._unknown_pgns.update(finder.unknown_pgns)
        for transport in finder.transports.values():
            self._transport.update(joined=transport.joined, unfinished=transport.unfinished)

    def add_values(self, messages: Messages, values: Values) -> None:
        """Take the signals of those messages."""
        kinds, entries = messages.table.kinds, messages.table.entries
        known = self._ranges.shape[1]
        new = np.tile([[0.0], [np.inf], [-np.inf]], len(self.names.signals) - known)
        count, low, high = self._ranges = np.hstack((self._ranges, new))
        uses = np.bincount(messages.kind, minlength=kinds.size).repeat(kinds["count"])
        signal = entries["signal"][1:]
        was_unseen = count == 0
        count += np.bincount(signal, uses, len(count))
        for extreme, by_signal, start in ((np.fmin, low, np.inf), (np.fmax, high, -np.inf)):
            by_entry = np.full(entries.size, start)
            extreme.at(by_entry, values.entry, values.value)
            extreme.at(by_signal, signal, by_entry[1:])
        self._add_texts(messages, values)
        if self._curves:
            self._choose_plots(np.flatnonzero(was_unseen & (count > 0)).tolist())
            self._add_curves(self._curves, messages, values)

    def _add_texts(self, messages: Messages, values: Values) -> None:
        """Keep the text of each signal's last value. Only the last message of each kind can hold one."""
        last = np.full(messages.table.kinds.size, -1)
        last[messages.kind] = np.arange(len(messages.kind))
        last = np.sort(last[last >= 0])
        counts = values.counts.take(last)
        rows = (np.cumsum(values.counts).take(last) - np.cumsum(counts)).repeat(counts) + np.arange(
            counts.sum()
        )
        signal, text = messages.table.entries["signal"].take(values.entry.take(rows)), values.text.take(rows)
        texts = [*self.names.texts, *values.more_texts]
        self._texts.update(zip(signal.tolist(), map(texts.__getitem__, text.tolist()), strict=True))

    def _choose_plots(self, new: list[int]) -> None:
        """Among the signals that are first seen, electrical ones and those that change come first."""
        if not new or len(self.plotted) >= MOST_PLOTS:
            return
        keys, (_, low, high) = list(self.names.signals), self._ranges
        units = {each: self.names.bits[each].signal.unit for each in new}
        fitting = [each for each in new if low[each] <= high[each] and (self._plots_any or units[each])]
        fitting.sort(key=lambda each: (bool(low[each] == high[each]), units[each] not in _ELECTRICAL))
        self.plotted += [(*keys[each], units[each]) for each in fitting[: MOST_PLOTS - len(self.plotted)]]

    def _add_curves(self, curves: Curves, messages: Messages, values: Values) -> None:
        curve_of = np.full(len(self.names.signals) + 1, -1)
        for device, name, _ in self.plotted:
            curve_of[self.names.signals[device, name]] = curves.number(device, name)
        curve_of = curve_of.take(messages.table.entries["signal"])
        rows = np.flatnonzero((curve_of >= 0).take(values.entry))
        time = messages.time.take(np.searchsorted(np.cumsum(values.counts), rows, "right"))
        curves.add_points(curve_of.take(values.entry.take(rows)), time, values.value.take(rows))

    def signal(self, device: str, name: str) -> Signal | None:
        """What the DBC says of a value in the table, if it is one of a DBC."""
        number = self.names.signals.get((device, name))
        return None if number is None else self.names.bits[number].signal

    def frames_by_device(self) -> Counter[str]:
        """How many messages each device has sent."""
        frames: Counter[str] = Counter()
        for stream, count in zip(self.names.streams, self._streams[0].tolist(), strict=False):
            if count and self._is_chosen(stream.match.device):
                frames[stream.match.device] += count
        return frames

    def values_by_device(self) -> dict[str, dict[str, dict[str, Any]]]:
        """Count, range, unit and last text of each signal."""
        values: defaultdict[str, dict[str, dict[str, Any]]] = defaultdict(dict)
        rows = zip(self.names.signals, self.names.bits, *self._ranges.tolist(), strict=False)
        for number, ((device, name), bits, count, low, high) in enumerate(rows):
            if count:
                values[device][name] = {
                    "count": int(count),
                    **{
                        "min": low if math.isfinite(low) else None,
                        "max": high if math.isfinite(high) else None,
                    },
                    **{"unit": bits.signal.unit, "text": self._texts.get(number) or None},
                }
        return values

    def as_dict(self) -> dict[str, Any]:
        """The messages, and what was not decoded."""
        messages, conflicts = [], []
        rows = zip(self.names.streams, self.names.can_ids, *self._streams.tolist(), strict=False)
        for number, (stream, can_id, frames, short, taken) in enumerate(rows):
            match, message = stream.match, stream.match.decoder.message
            place = {"channel": stream.channel, "id": can_id, "extended": message.extended}
            if taken:
                ignored = [match.title, *match.rivals]
                conflicts.append(
                    {**place, "frames": taken, "decoded": "a device of the plant", "ignored": ignored}
                )
            if frames and match.rivals:
                conflicts.append(
                    {**place, "frames": frames, "decoded": match.title, "ignored": [*match.rivals]}
                )
            if frames and self._is_chosen(match.device):
                cycle = self._cycles.of(number, nominal := _cycle_time(message))
                messages.append(
                    {"device": match.device, "name": message.name, **place, "frames": frames, "short": short}
                    | {"first": cycle.first, "last": cycle.last, "cycle_time": nominal}
                    | {"measured_cycle_time": cycle.measured, "cycle_time_off": cycle.is_off}
                    | {"pause": cycle.pause, "stopped": cycle.stopped}
                )
        return {
            "messages": sorted(messages, key=lambda each: (each["device"], each["name"], each["id"])),
            "unknown_multiplexers": self._unknown_multiplexers(),
            "conflicts": conflicts,
            "transport": {
                **{key: self._transport[key] for key in ("joined", "unfinished")},
                "unknown_pgns": [{"pgn": pgn, "messages": n} for pgn, n in self._unknown_pgns.most_common()],
            },
        }

    def _unknown_multiplexers(self) -> list[dict[str, Any]]:
        devices = [stream.match.device for stream in self.names.streams]
        return [
            {"device": devices[stream], "name": bits.name, "frames": frames}
            | {"values": sorted(self.names.unknown_values[stream, bits])}
            for (stream, bits), frames in self._unknown.most_common()
            if self._is_chosen(devices[stream])
        ]

    def notes(self) -> Iterable[str]:
        """Doubts about the table."""
        channels: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        for stream, count in zip(self.names.streams, self._streams[0].tolist(), strict=False):
            if count and self._is_chosen(stream.match.device):
                channels[stream.match.device, stream.match.decoder.message.name].add(stream.channel)
        if mixed := [(name, own) for (_, name), own in channels.items() if len(own) > 1]:
            (name, own), more = mixed[0], f" and {len(mixed) - 1} more" * (len(mixed) > 1)
            yield (
                f"the values of {name}{more} come from the channels {', '.join(sorted(own))}, and are mixed in "
                f"the table. To decode one channel only, write --dbc {min(own)}=FILE."
            )

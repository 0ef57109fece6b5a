"""The part of the summary that tells of DBC messages and their signals."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from eds_dbc.dbc.model import Message
from eds_dbc.dbc.signals import Bits
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.signals.compiled import Names, Stream, Values
from fieldbus_tools.traces.signals.matching import MessageFinder, Messages
from fieldbus_tools.traces.summary.curves import Curves
from fieldbus_tools.traces.summary.cycles import Cycles
from fieldbus_tools.traces.summary.ranges import Ranges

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
    """

    def __init__(
        self, is_chosen: Callable[[str], bool], ranges: Ranges, curves: Curves | None, plots_any: bool
    ):
        self.names, self._ranges = Names(ranges.signals), ranges
        self._is_chosen, self._curves, self._plots_any = is_chosen, curves, plots_any
        self._cycles, self._end = Cycles(), math.nan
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
        kinds, signal = messages.table.kinds, messages.table.entries["signal"]
        uses = np.append(0, np.bincount(messages.kind, minlength=kinds.size).repeat(kinds["count"]))
        was_seen = self._ranges.table[0] > 0
        self._ranges.add(signal, uses, values.entry, values.value)
        self._add_texts(messages, values)
        if self._curves:
            new = np.setdiff1d(signal[uses > 0], np.flatnonzero(was_seen))
            self._choose_plots(self._curves.chosen, new.tolist())
            self._curves.add(signal, values.entry, values.time, values.value)

    def _add_texts(self, messages: Messages, values: Values) -> None:
        """Keep the text of each signal's last value. Only the last message of each kind can hold one."""
        last = np.full(messages.table.kinds.size, -1)
        last[messages.kind] = np.arange(len(messages.kind))
        last = np.sort(last[last >= 0])
        counts = values.counts.take(last)
        rows = (np.cumsum(values.counts).take(last) - np.cumsum(counts)).repeat(counts)
        rows += np.arange(len(rows))
        signal, text = messages.table.entries["signal"].take(values.entry.take(rows)), values.text.take(rows)
        texts = [*self.names.texts, *values.more_texts]
        self._ranges.texts.update(zip(signal.tolist(), map(texts.__getitem__, text.tolist()), strict=True))

    def _choose_plots(self, chosen: dict[tuple[str, str], str], new: list[int]) -> None:
        """Among the signals that are seen for the first time, those that change and electrical ones come first."""
        keys, (_, low, high) = list(self.names.signals), self._ranges.table
        units = {each: self.names.dbc_signals[keys[each]].unit for each in new}
        fitting = [each for each in new if low[each] <= high[each] and (self._plots_any or units[each])]
        fitting.sort(key=lambda each: (bool(low[each] == high[each]), units[each] not in _ELECTRICAL))
        chosen |= {keys[each]: units[each] for each in fitting[: MOST_PLOTS - len(chosen)]}

    def _chosen_streams(self) -> list[tuple[Stream, int]]:
        """The streams of the chosen devices that have frames, each with their number."""
        counted = zip(self.names.streams, self._streams[0].tolist(), strict=False)
        return [
            (stream, count) for stream, count in counted if count and self._is_chosen(stream.match.device)
        ]

    def frames_by_device(self) -> Counter[str]:
        """How many messages each device has sent."""
        frames: Counter[str] = Counter()
        for stream, count in self._chosen_streams():
            frames[stream.match.device] += count
        return frames

    def as_dict(self) -> dict[str, Any]:
        """The messages, and what was not decoded."""
        messages, conflicts = [], []
        rows = zip(self.names.streams, self.names.can_ids, *self._streams.tolist(), strict=False)
        for number, (stream, can_id, frames, short, taken) in enumerate(rows):
            match, message = stream.match, stream.match.decoder.message
            place = {"channel": stream.channel, "id": can_id, "extended": message.extended}
            for count, decoded, ignored in (
                (taken, "a device of the plant", [match.title, *match.rivals]),
                (frames, match.title, [*match.rivals]),
            ):
                if count and ignored:
                    conflicts.append({**place, "frames": count, "decoded": decoded, "ignored": ignored})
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
        devices = [match.device for match in self.names.matches]
        return [
            {"device": devices[stream], "name": bits.name, "frames": frames}
            | {"values": sorted(self.names.unknown_values[stream, bits])}
            for (stream, bits), frames in self._unknown.most_common()
            if self._is_chosen(devices[stream])
        ]

    def notes(self) -> Iterable[str]:
        """Doubts about the table."""
        channels: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        for stream, _ in self._chosen_streams():
            channels[stream.match.device, stream.match.decoder.message.name].add(stream.channel)
        if mixed := [(name, own) for (_, name), own in channels.items() if len(own) > 1]:
            (name, own), more = mixed[0], f" and {len(mixed) - 1} more" * (len(mixed) > 1)
            yield (
                f"the values of {name}{more} come from the channels {', '.join(sorted(own))}, and are mixed in "
                f"the table. To decode one channel only, write --dbc {min(own)}=FILE."
            )

"""Gathers the summary while the table streams past."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import RATING_UNITS
from fieldbus.plant.values import model_of
from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, REMOTE, Column, Frames, Reading, tally
from fieldbus_tools.traces.identity import IDENTITY, contradiction
from fieldbus_tools.traces.options import DecodeOptions
from fieldbus_tools.traces.remarks import Remark, Topic
from fieldbus_tools.traces.summary.curves import Curves
from fieldbus_tools.traces.summary.history import History
from fieldbus_tools.traces.summary.ranges import Ranges
from fieldbus_tools.traces.summary.replies import Pairing
from fieldbus_tools.traces.table import Dictionaries
from fieldbus_tools.traces.templates import Rows, RowTemplates

if TYPE_CHECKING:
    from eds_dbc.dbc.model import Signal

MAX_UNKNOWN_IDS = 4096

_KINDS = {EXTENDED: "extended", REMOTE: "remote", FD: "FD"}
_ERROR_FRAME = Remark("error", "error frame")


class Summary:
    """The counts of frames cover whole files. The parts about devices cover only the chosen times and devices."""

    def __init__(self, options: DecodeOptions, *, with_curves: bool):
        self.files: list[Reading] = []
        self.channels: dict[str, str | None] = {}
        self.frames = self.rows = self.error_frames = self.unknown_frames = 0
        self.start = self.end = self._latest = math.nan
        self.zero: float | None = None  # the Unix time of the table's time 0, where the first file tells it
        self._steps_back, self._furthest_back = 0, 0.0
        self.history, self.pairing, self.ranges = History(), Pairing(), Ranges()
        self.curves = Curves(self.ranges.signals) if with_curves else None
        self.messages, self.dictionaries = None, Dictionaries()
        self.dbc_signals: dict[tuple[str, str], Signal] = {}  # by device and name
        if options.dbcs:
            from fieldbus_tools.traces.summary.messages import MessageSummary

            self.messages = MessageSummary(
                options.dbcs.is_chosen, self.ranges, self.curves, bool(options.names)
            )
            self.dictionaries, self.dbc_signals = self.messages.names, self.messages.names.dbc_signals
        # The models in a serial or PROFIBUS capture, where the devices themselves may have given them.
        self.models: dict[str, Model] = {}
        self._entries = options.plant.devices if options.plant else {}
        self._file_units: dict[str, dict[str, str]] = {}
        self._unknown: Counter[tuple[str, int, int]] = Counter()
        self._events: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def add_channel(self, name: str, bus: str | None) -> None:
        """Note a channel, and the bus that it was taken for."""
        if name in self.channels or len(self.channels) < MAX_UNKNOWN_IDS:
            self.channels[name] = bus or self.channels.get(name)

    def add_unknown(self, frames: Frames) -> None:
        """Count frames that no decoder knows."""
        if (is_error := frames.flags & ERROR != 0).any():
            errors, frames = frames[is_error], frames[~is_error]
            self.error_frames += len(errors)
            for number, name in enumerate(errors.channels):
                if len(time := errors.time[errors.channel == number]):
                    topic = Topic(f"channel {name}", "error frames", False)
                    self.history.record(topic, time, np.zeros(len(time), np.intp), [_ERROR_FRAME])
        self.unknown_frames += len(frames)
        keys = frames.channel.astype(np.int64) << 40 | frames.flags.astype(np.int64) << 32 | frames.can_id
        keys, counts = tally(keys)
        most = np.argsort(-counts, kind="stable")[:MAX_UNKNOWN_IDS]
        for number, count in zip(keys[most].tolist(), counts[most].tolist(), strict=True):
            key = (frames.channels[number >> 40], number & 0xFFFFFFFF, number >> 32 & 0xFF)
            if key in self._unknown or len(self._unknown) < MAX_UNKNOWN_IDS:
                self._unknown[key] += count

    def add_events(self, templates: RowTemplates, time: Column, meaning: Column) -> list[int]:
        """Take the next frames. Returns the writes that they refuse, counted back from their end."""
        if not len(time):
            return []
        self.start = float(np.fmin(self.start, np.fmin.reduce(time)))
        self.end = float(np.fmax(self.end, np.fmax.reduce(time)))
        counts = np.bincount(meaning)
        present = np.flatnonzero(counts)
        for index, count in zip(present.tolist(), counts[present].tolist(), strict=True):
            for device, kind in templates.kinds[index]:
                self._events[device][kind] += count
        self._add_steps_back(time)
        return self.pairing.add(templates, time, meaning)

    def _add_steps_back(self, time: Column) -> None:
        steps = np.diff(time, prepend=self._latest)
        back, self._latest = steps[steps < 0], time[-1]
        self._steps_back += len(back)
        self._furthest_back = max(self._furthest_back, -float(back.min(initial=0)))

    def add_rows(self, rows: Rows) -> None:
        """Take the rows of those frames."""
        if not len(rows.entry):
            return
        entries = rows.templates.rows
        self.ranges.add(
            entries["signal"], np.bincount(rows.entry, minlength=entries.size), rows.entry, rows.value
        )
        self._add_texts(rows)
        self.history.add(rows)
        if self.curves:
            self.curves.add(entries["signal"], rows.entry, rows.time, rows.value)

    def _add_texts(self, rows: Rows) -> None:
        """Keep the last text of each signal."""
        entries, texts = rows.templates.rows, list(rows.templates.texts)
        is_text = np.isnan(entries["value"]) & (entries["mask"] == 0)
        entry = rows.entry.take(rows.where(is_text & (entries["name"] != rows.templates.names.get("", -1))))
        last = np.full(len(self.ranges.signals), -1)
        last[entries["signal"].take(entry)] = entries["text"].take(entry)
        self.ranges.texts |= {signal: texts[last[signal]] for signal in np.flatnonzero(last >= 0).tolist()}

    def as_dict(self) -> dict[str, Any]:
        """The summary as plain data. What is not known is None."""
        skipped = [{"file": file.path, **each._asdict()} for file in self.files for each in file.skipped]
        order = {name: place for place, name in enumerate(self._entries)}
        sent = self.messages.frames_by_device() if self.messages else {}
        names = sorted(dict.fromkeys((*self._events, *sorted(sent))), key=lambda n: order.get(n, len(order)))
        values = self.ranges.by_device(self.unit)
        devices = {name: self._device(name, values[name]) for name in names}
        for name, count in sent.items():
            devices[name]["events"]["message"] = count
        return {
            "frames": self.frames,
            "rows": self.rows,
            "start": _known(self.start),
            "end": _known(self.end),
            "files": [{"path": file.path, "format": file.format} for file in self.files],
            "channels": self.channels,
            "error_frames": self.error_frames,
            "other_events": sum(file.other_events for file in self.files),
            "unknown_frames": self.unknown_frames,
            "unknown_ids": [
                {"channel": channel, "id": can_id, "kind": _kind(flags), "frames": count}
                for (channel, can_id, flags), count in self._unknown.most_common()
            ],
            "skipped": sum(file.skipped_count for file in self.files),
            "skipped_lines": skipped,
            "notes": [f"{file.path}: {note}" for file in self.files for note in file.notes]
            + [*self._idle_channels(), *self._contradictions(values), *self._disorder(), *self._remappings()]
            + [*(self.messages.notes() if self.messages else ())],
            "devices": devices,
            **({"dbc": self.messages.as_dict()} if self.messages else {}),
        }

    def _device(self, name: str, values: dict[str, Any]) -> dict[str, Any]:
        replies = self.pairing.devices[name]
        times = {
            "min": replies.shortest,
            "mean": replies.total / max(replies.timed, 1),
            "max": replies.longest,
        }
        faults = {
            f"{category}s": [
                {"text": text, "count": seen.count, "first": _known(seen.first), "last": _known(seen.last)}
                for text, seen in self.history.tallies(name, category)
            ]
            for category in ("error", "alarm", "problem")
        }
        entry = self._entries.get(name)
        model = self.models.get(name) or (entry.model if entry else None)
        return {
            "model": model.name if model else None,
            "ratings": model.ratings_text if model else None,
            "events": dict(self._events.get(name, Counter()).most_common()),
            "values": values,
            **faults,
            "queries": replies.queries,
            "unanswered": replies.queries - replies.answered,
            "reply_time": {key: round(time, 6) for key, time in times.items()} if replies.timed else None,
        }

    def unit(self, device: str, name: str) -> str:
        """The unit of a value in the table."""
        if signal := self.dbc_signals.get((device, name)):
            return signal.unit
        entry = self._entries.get(device)
        if entry and entry.model and name in entry.model.objects:
            return entry.model.objects.field(name).unit
        if entry and entry.description_file:
            if device not in self._file_units:
                objects = model.objects if (model := model_of(entry)) else ()
                self._file_units[device] = {f.name: f.unit for item in objects for f in item.fields}
            return self._file_units[device].get(name, "")
        if name.endswith("_percent"):
            return "%"
        return RATING_UNITS.get(name.removeprefix("nominal_").removesuffix("_set"), "")

    def _idle_channels(self) -> list[str]:
        return [
            f"channel {name} was not decoded. If it is a bus of the plant, add --channel {name}=BUS. "
            "Otherwise, name its plant file with -p, or its DBC with --dbc."
            for name, bus in self.channels.items()
            if bus is None
        ][:20]

    def _remappings(self) -> list[str]:
        return [
            f"{file.path} changes the PDOs of {', '.join(sorted(file.remapped))}, and the next trace is decoded "
            "with the usual ones. If it continues this one, its PDO values may be wrong."
            for file in self.files[:-1]
            if file.remapped
        ]

    def _disorder(self) -> list[str]:
        """The channels of one logger may be slightly out of order. That gives no note."""
        if self._furthest_back > 1:
            return [
                f"the time goes back by up to {self._furthest_back:.6g} s, so rows and plots overlap. Give several "
                "traces in their order, with --time unix if each counts from its own start."
            ]
        if self._steps_back > max(self.frames / 4, 10):
            return [
                "the time goes back again and again. The trace may have relative times. Log it with "
                "absolute times."
            ]
        return []

    def _contradictions(self, values: Mapping[str, dict[str, Any]]) -> list[str]:
        notes = [
            contradiction(entry, name, value)
            for entry in self._entries.values()
            for name, seen in values[entry.name].items()
            if name in IDENTITY
            for value in (seen["text"], seen["min"], seen["max"])
            if value is not None
        ]
        return list(dict.fromkeys(filter(None, notes)))


def _known(number: float) -> float | None:
    return None if math.isnan(number) else number


def _kind(flags: int) -> str:
    return " ".join(word for flag, word in _KINDS.items() if flags & flag) or "standard"

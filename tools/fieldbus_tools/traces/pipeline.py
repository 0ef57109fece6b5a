"""One file on its way from frames to Arrow batches."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fieldbus.errors import InputError
from fieldbus.plant.model import Bus, PlantFile
from fieldbus_tools.traces.arrow import Batch
from fieldbus_tools.traces.channels import ChannelMap
from fieldbus_tools.traces.fast.bus import BusDecoder
from fieldbus_tools.traces.frames import MAX_STANDARD_ID, Column, Frames, stretches
from fieldbus_tools.traces.options import DATES_BEGIN, DecodeOptions
from fieldbus_tools.traces.prefetch import prefetch
from fieldbus_tools.traces.read import CanTrace, Capture, open_trace
from fieldbus_tools.traces.summary.collect import Summary
from fieldbus_tools.traces.summary.replies import LATEST_REFUSAL
from fieldbus_tools.traces.table import wanted_rows
from fieldbus_tools.traces.templates import NOTHING, Index, RowTemplates

if TYPE_CHECKING:
    from fieldbus_tools.traces.signals.matching import Messages
    from fieldbus_tools.traces.signals.stage import SignalStage

_MOST_ENTRIES = 100_000  # in the templates, before new ones begin
_ROWS_IN_A_BATCH = 300_000  # the last frame may pass this
_TELEGRAMS_AT_ONCE = 2**14


class _Block(NamedTuple):
    """Frames whose meaning is known."""

    templates: RowTemplates
    time: Column
    meaning: Column
    data: Column
    messages: Messages | None


class Pipeline:
    """Decodes one file, and adds what it learns to the summary."""

    def __init__(self, path: Path, options: DecodeOptions, summary: Summary, with_refused: bool):
        self._with_refused = with_refused  # whether a write that the device refuses gets its rows
        self._waiting: deque[_Block] = deque()
        self._path, self._options, self._summary = path, options, summary
        self._templates = RowTemplates(summary.ranges.signals, options.devices)
        self._decoders: dict[str, BusDecoder] = {}
        self._first_time = math.nan
        self._signals: SignalStage | None = None
        if summary.messages and options.dbcs:
            from fieldbus_tools.traces.signals import stage

            self._signals = stage.SignalStage(options.dbcs, summary.messages)

    def batches(self) -> Iterator[Batch]:
        """The file's rows."""
        with open_trace(self._path, self._options.block_bytes) as trace:
            self._reading = trace.reading
            self._summary.files.append(trace.reading)
            yield from self._can(trace) if isinstance(trace, CanTrace) else self._capture(trace)
        yield from self._settled(keep=0)
        self._summary.pairing.close()
        if self._signals:
            self._signals.close()

    def _can(self, trace: CanTrace) -> Iterator[Batch]:
        plant, signals = self._options.plant, self._signals
        if plant is None and signals is None:
            raise InputError(
                "a CAN trace needs a plant file or a DBC. Give one with -p or --dbc, write a plant with "
                "'fieldbus init', or try --guess.",
                self._path,
            )
        channels = ChannelMap(plant or PlantFile(self._path, {}, {}), self._options.channels, self._is_ours)
        with prefetch(trace.blocks) as blocks:
            for frames in signals.split(blocks) if signals else blocks:
                channels.bind(frames)
                for name in frames.channels:
                    bus = channels.bound.get(name)
                    files = signals.use(name, bus) if signals else None
                    self._summary.add_channel(name, bus.name if bus else files)
                frames = replace(frames, time=self._on_the_chosen_clock(frames.time))
                meaning, messages = self._meanings(frames, channels), None
                is_unknown = meaning == NOTHING
                if signals:
                    messages, is_unknown = signals.find(frames, is_unknown)
                if len(unknown := np.flatnonzero(is_unknown)):
                    self._summary.add_unknown(frames[unknown])
                yield from self._rows(frames.time, meaning, frames.data, messages)
        if self._options.dbcs:
            places = [*self._summary.channels, *(bus.name for bus in channels.bound.values())]
            self._reading.notes += self._options.dbcs.unused(dict.fromkeys(places))
        for each in self._decoders.values():
            self._reading.notes += each.unfinished.notes()
            self._reading.remapped.update(*(decoder.remapped() for decoder in each.traffic.decoders))

    def _is_ours(self, bus: Bus, frames: Frames) -> Column:
        """Which frames have an ID of this bus."""
        is_used = np.zeros(MAX_STANDARD_ID + 2, bool)
        is_used[list(self._decoder(bus).traffic.ids)] = True
        ours: Column = is_used.take(frames.can_id, mode="clip") & (frames.flags == 0)
        return ours | self._signals.fits(bus, frames) if self._signals else ours

    def _decoder(self, bus: Bus) -> BusDecoder:
        if bus.name not in self._decoders and self._options.plant:
            self._decoders[bus.name] = BusDecoder(self._options.plant, bus)
        return self._decoders[bus.name]

    def _meanings(self, frames: Frames, channels: ChannelMap) -> Column:
        buses = [channels.bound.get(name) for name in frames.channels]
        buses = [bus if bus and self._decoder(bus).traffic.decoders else None for bus in buses]
        if buses[0] and len(set(buses)) == 1:
            return self._decoder(buses[0]).meanings(frames, self._templates)
        meaning = np.zeros(len(frames), np.intp)
        for bus in filter(None, dict.fromkeys(buses)):
            if len(rows := np.flatnonzero(np.array([each is bus for each in buses]).take(frames.channel))):
                meaning[rows] = self._decoder(bus).meanings(frames[rows], self._templates)
        return meaning

    def _capture(self, capture: Capture) -> Iterator[Batch]:
        from fieldbus_tools.traces.captures import capture_events

        events = capture_events(capture, self._options, self._summary.models)
        while some := list(itertools.islice(events, _TELEGRAMS_AT_ONCE)):
            time = self._on_the_chosen_clock(np.array([time for time, _ in some]))
            meaning = np.array([self._templates.find([event]) for _, event in some], np.intp)
            yield from self._rows(time, meaning, np.zeros(len(some), np.uint64))

    def _on_the_chosen_clock(self, time: Column) -> Column:
        clock, first = self._options.time, float(time[np.isnan(time).argmin()])
        if clock == "unix" and first < DATES_BEGIN:
            if self._reading.start is None:
                raise InputError("the trace has no date, so its times cannot be Unix times.", self._path)
            time, first = time + self._reading.start, first + self._reading.start
        if math.isnan(self._first_time):
            self._first_time = first
            zero = 0.0 if first > DATES_BEGIN else self._reading.start
            if zero is not None and len(self._summary.files) == 1:
                self._summary.zero = zero + (first if clock == "relative" else 0)
        return np.round(time - self._first_time, 6) if clock == "relative" else time

    def _bound(self, bound: float) -> float:
        """A limit of time on the table's clock. It may count from the first frame, or be a Unix time."""
        is_dated = self._first_time > DATES_BEGIN
        relative = self._options.time == "relative"
        if not DATES_BEGIN <= bound < math.inf:
            return bound + self._first_time if is_dated and not relative else bound
        if not is_dated and self._reading.start is None:
            raise InputError("the trace has no date, so give the times in seconds.", self._path)
        return bound - (0 if is_dated else self._reading.start or 0) - (self._first_time if relative else 0)

    def _rows(
        self, time: Column, meaning: Column, data: Column, messages: Messages | None = None
    ) -> Iterator[Batch]:
        options, summary, templates = self._options, self._summary, self._templates
        summary.frames += len(time)
        if options.start > -math.inf or options.end < math.inf:
            if math.isnan(self._first_time):
                raise InputError("the trace has no times, so --from and --to cannot be used.", self._path)
            start, end = self._bound(options.start), self._bound(options.end)
            kept = np.flatnonzero((time >= start) & (time <= end))
            time, meaning, data = time.take(kept), meaning.take(kept), data.take(kept)
            if messages is not None:
                messages = messages.pick((messages.time >= start) & (messages.time <= end))
                messages = messages._replace(position=np.searchsorted(kept, messages.position))
        if len(time):
            if self._signals and messages is not None:
                self._signals.complete(messages, float(np.fmax.reduce(time)))
            self._waiting.append(_Block(templates, time, meaning, data, messages))
        for back in summary.add_events(templates, time, meaning):
            self._refuse(back)
        yield from self._settled(keep=LATEST_REFUSAL)
        if templates.rows.size + templates.meanings.size > _MOST_ENTRIES:
            self._templates = RowTemplates(summary.ranges.signals, options.devices)
        yield ()  # so that progress shows where a filter leaves no row

    def _refuse(self, back: int) -> None:
        for templates, _, meaning, *_ in reversed(self._waiting):
            if -back <= len(meaning):
                meaning[back] = templates.refused(int(meaning[back]))
                return
            back += len(meaning)

    def _settled(self, keep: int) -> Iterator[Batch]:
        """The rows of the waiting blocks. The last ``keep`` frames wait on, since an error may refuse their writes."""
        waiting = sum(len(block.time) for block in self._waiting)
        while self._waiting and (waiting := waiting - len(self._waiting[0].time)) >= keep:
            yield from self._expanded(self._waiting.popleft())

    def _expanded(self, block: _Block) -> Iterator[Batch]:
        templates, time, meaning, data, messages = block
        summary, counts = self._summary, templates.meanings["count"].take(meaning)
        if messages:
            np.add.at(counts, messages.position, messages.table.kinds["count"].take(messages.kind))
        for frames in stretches(np.cumsum(counts), _ROWS_IN_A_BATCH):
            summary.add_rows(rows := templates.expand(time[frames], meaning[frames], data[frames]))
            rows = wanted_rows(rows, self._options.names, with_refused=self._with_refused)
            if self._signals and messages:
                batch = self._signals.batch(messages, frames, rows)
            else:
                texts = Index[str]()
                batch = summary.dictionaries.batch(summary.dictionaries.columns(rows, texts), texts)
            summary.rows += len(batch)
            yield batch

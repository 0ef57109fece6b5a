"""One file on its way from frames to Arrow batches."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fieldbus.errors import InputError
from fieldbus.plant.model import Bus
from fieldbus_tools.traces.arrow import Batch
from fieldbus_tools.traces.channels import ChannelMap
from fieldbus_tools.traces.fast.bus import BusDecoder
from fieldbus_tools.traces.frames import Column, Frames
from fieldbus_tools.traces.options import DATES_BEGIN, DecodeOptions
from fieldbus_tools.traces.prefetch import prefetch
from fieldbus_tools.traces.read import CanTrace, Capture, open_trace
from fieldbus_tools.traces.summary.collect import Summary
from fieldbus_tools.traces.summary.replies import LATEST_REFUSAL
from fieldbus_tools.traces.table import to_batch
from fieldbus_tools.traces.templates import NOTHING, RowTemplates

_MOST_ENTRIES = 100_000  # in the templates, before new ones begin
_TELEGRAMS_AT_ONCE = 2**14


class _Block(NamedTuple):
    """Frames whose meaning is known."""

    templates: RowTemplates
    time: Column
    meaning: Column
    data: Column


class Pipeline:
    """Decodes one file, and adds what it learns to the summary."""

    def __init__(self, path: Path, options: DecodeOptions, summary: Summary, for_wide: bool):
        self._for_wide = for_wide
        self._waiting: deque[_Block] = deque()
        self._waiting_frames = 0
        self._path, self._options, self._summary = path, options, summary
        self._templates = RowTemplates(options.devices)
        self._decoders: dict[str, BusDecoder] = {}
        self._first_time = math.nan

    def batches(self) -> Iterator[Batch]:
        """The file's rows."""
        with open_trace(self._path, self._options.block_bytes) as trace:
            self._reading = trace.reading
            self._summary.files.append(trace.reading)
            yield from self._can(trace) if isinstance(trace, CanTrace) else self._capture(trace)
        yield from self._settled(keep=0)
        self._summary.pairing.close()

    def _can(self, trace: CanTrace) -> Iterator[Batch]:
        if (plant := self._options.plant) is None:
            raise InputError(
                "a CAN trace needs a plant file. Give one with -p, write one with 'fieldbus init', or try --guess.",
                self._path,
            )
        channels = ChannelMap(plant, self._options.channels, lambda bus: self._decoder(bus).traffic.ids)
        with prefetch(trace.blocks) as blocks:
            for frames in blocks:
                channels.bind(frames)
                for name in frames.channels:
                    self._summary.add_channel(
                        name, channels.bound[name].name if name in channels.bound else None
                    )
                frames = replace(frames, time=self._on_the_chosen_clock(frames.time))
                meaning = self._meanings(frames, channels)
                if len(unknown := np.flatnonzero(meaning == NOTHING)):
                    self._summary.add_unknown(frames[unknown])
                yield from self._rows(frames.time, meaning, frames.data)
        for bus in self._decoders.values():
            self._reading.notes += bus.unfinished.notes()
            self._reading.remapped.update(*(decoder.remapped() for decoder in bus.traffic.decoders))

    def _decoder(self, bus: Bus) -> BusDecoder:
        if bus.name not in self._decoders and self._options.plant:
            self._decoders[bus.name] = BusDecoder(self._options.plant, bus)
        return self._decoders[bus.name]

    def _meanings(self, frames: Frames, channels: ChannelMap) -> Column:
        buses = [channels.bound.get(name) for name in frames.channels]
        if buses[0] and len(set(buses)) == 1:
            return self._decoder(buses[0]).meanings(frames, self._templates)
        meaning = np.zeros(len(frames), np.intp)
        for bus in filter(None, dict.fromkeys(buses)):
            if len(rows := np.flatnonzero(np.array([each is bus for each in buses]).take(frames.channel))):
                meaning[rows] = self._decoder(bus).meanings(frames[rows], self._templates)
        return meaning

    def _capture(self, capture: Capture) -> Iterator[Batch]:
        from fieldbus_tools.traces.captures import capture_events

        options = self._options
        bus = next(iter(options.channels.values()), None)
        events = capture_events(
            capture, options.plant, options.model, bus, options.devices, self._summary.models
        )
        while some := list(itertools.islice(events, _TELEGRAMS_AT_ONCE)):
            time = self._on_the_chosen_clock(np.array([time for time, _ in some]))
            meaning = np.array([self._templates.find([event]) for _, event in some], np.intp)
            yield from self._rows(time, meaning, np.zeros(len(some), np.uint64))

    def _on_the_chosen_clock(self, time: Column) -> Column:
        clock, first = (
            self._options.time,
            float(time[np.isnan(time).argmin()] if np.isnan(time[0]) else time[0]),
        )
        if clock == "unix" and first < DATES_BEGIN:
            if self._reading.start is None:
                raise InputError("the trace has no date, so its times cannot be Unix times.", self._path)
            time, first = time + self._reading.start, first + self._reading.start
        if math.isnan(self._first_time):
            self._first_time = first
        return np.round(time - self._first_time, 6) if clock == "relative" else time

    def _bound(self, bound: float) -> float:
        """A limit of time on the table's clock. It may count from the first frame, or be a Unix time."""
        is_dated = self._first_time > DATES_BEGIN
        relative = self._options.time == "relative"
        if bound < DATES_BEGIN:
            return bound + self._first_time if is_dated and not relative else bound
        if not is_dated and self._reading.start is None:
            raise InputError("the trace has no date, so give the times in seconds.", self._path)
        return bound - (0 if is_dated else self._reading.start or 0) - (self._first_time if relative else 0)

    def _rows(self, time: Column, meaning: Column, data: Column) -> Iterator[Batch]:
        options, summary, templates = self._options, self._summary, self._templates
        summary.frames += len(time)
        if options.start is not None or options.end is not None:
            if math.isnan(self._first_time):
                raise InputError("the trace has no times to choose by.", self._path)
            start = -math.inf if options.start is None else self._bound(options.start)
            end = math.inf if options.end is None else self._bound(options.end)
            kept = np.flatnonzero((time >= start) & (time <= end))
            time, meaning, data = time.take(kept), meaning.take(kept), data.take(kept)
        if len(time):
            self._waiting.append(_Block(templates, time, meaning, data))
        self._waiting_frames += len(time)
        for back in summary.add_events(templates, time, meaning):
            self._refuse(back)
        yield from self._settled(keep=LATEST_REFUSAL)
        if templates.rows.size + templates.meanings.size > _MOST_ENTRIES:
            self._templates = RowTemplates(options.devices)
        yield ()  # so that progress shows where a filter leaves no row

    def _refuse(self, back: int) -> None:
        for templates, _, meaning, _ in reversed(self._waiting):
            if -back <= len(meaning):
                meaning[back] = templates.refused(int(meaning[back]))
                return
            back += len(meaning)

    def _settled(self, keep: int) -> Iterator[Batch]:
        """The rows of all but the last ``keep`` frames or more, whose writes an error may yet refuse."""
        while self._waiting and self._waiting_frames - len(self._waiting[0].time) >= keep:
            templates, time, meaning, data = self._waiting.popleft()
            self._waiting_frames -= len(time)
            for rows in templates.expand(time, meaning, data):
                self._summary.add_rows(rows)
                batch = to_batch(rows, self._options.names, with_refused=not self._for_wide)
                self._summary.rows += len(batch)
                yield batch

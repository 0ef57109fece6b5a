"""Events from the bytes of a serial or PROFIBUS line."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Collection, Iterator
from typing import Protocol

from fieldbus import Plant
from fieldbus.ea.can.groups import common_objects
from fieldbus.ea.messages import MessageDecoder
from fieldbus.ea.serial.codec import Noise, Telegram, TelegramReader
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model, find_model, reported_model, series_names
from fieldbus.plant.model import PlantDevice
from fieldbus_tools.traces.buses import find_bus
from fieldbus_tools.traces.read import Capture
from profibus_dpv1.decoder import Decoder
from profibus_dpv1.dp import fdl

NOISE = "noise"

_SNIFFED_BYTES = 2**14
_SERIAL_SCHEMES = ("ea+serial", "ea+tcp")


class _LineDecoder(Protocol):
    def feed(self, data: bytes) -> Collection[Event]: ...
    def flush(self) -> Collection[Event]: ...
    def models(self) -> dict[str, Model]: ...


def capture_events(
    capture: Capture,
    plant: Plant | None,
    model: Model | None,
    bus: str | None,
    devices: Collection[str],
    models: dict[str, Model],
) -> Iterator[tuple[float, Event]]:
    """Each telegram with its time. Noise goes to the capture's account of what was skipped.

    At the end, ``models`` gets the model by which each device's values were scaled.
    """
    reading, first, size = capture.reading, [], 0
    while size < _SNIFFED_BYTES and (piece := next(capture.pieces, None)):
        first.append(piece)
        size += len(piece.data)
    decoder: _LineDecoder
    if _is_profibus(b"".join(piece.data for piece in first)[:_SNIFFED_BYTES], reading.path):
        reading.format = f"PROFIBUS, {reading.format}"
        decoder = _profibus_decoder(plant, model, bus)
    else:
        reading.format = f"EA serial, {reading.format}"
        decoder = _SerialDecoder(plant, model, devices)
    time, line = math.nan, None
    for piece in itertools.chain(first, capture.pieces, [None]):
        if piece:
            time, line = piece.time, piece.line
        for event in decoder.feed(piece.data) if piece else decoder.flush():
            if event.kind == NOISE:
                reading.skip(line, event.text)
            else:
                # DP-V1 has one request open at a time, and only its reply names the object.
                yield time, dataclasses.replace(event, object=None) if isinstance(decoder, Decoder) else event
    models.update(decoder.models())


def _is_profibus(head: bytes, path: str) -> bool:
    """Whose checksums fit more of the bytes. In a file of any other kind, a few fit by chance."""
    profibus = sum(
        len(raw) for telegram, raw in fdl.split(head) if isinstance(telegram, fdl.Frame | fdl.Token)
    )
    noise = [item for item in TelegramReader().feed(head, ended=True) if isinstance(item, Noise)]
    serial = len(head) - sum(len(item.data) for item in noise)
    if max(profibus, serial) <= len(head) // 20:
        raise InputError("this is no CAN trace that we know, and holds no EA or PROFIBUS telegrams.", path)
    return profibus > serial


def _profibus_decoder(plant: Plant | None, model: Model | None, bus: str | None) -> Decoder:
    if model or not (plant and any(each.type == "profibus" for each in plant.buses.values())):
        return Decoder(default=model)
    return Decoder.for_bus(plant, find_bus(plant, bus, "profibus"))


@functools.cache
def _any_ea_device() -> Model:
    """What all of EA's series have in common, in percent."""
    models = [model for name in series_names() if (model := find_model(name)).series_list.protocol == "ea"]
    return Model("", models[0].nominal, common_objects(models))


class _SerialDevice:
    """A device whose series and ratings, where they are unknown, are learnt from its own replies."""

    def __init__(self, name: str, model: Model | None):
        self.name = name
        self.model = model or _any_ea_device()
        self._messages = MessageDecoder(name, self.model.objects)

    def decode(self, telegram: Telegram) -> Event:
        event, model = self._messages.decode(telegram.message), self.model
        for name, value in event.values.items() if event.kind == "reply" else ():
            rating = name.removeprefix("nominal_")
            if name == "device_type" and not model.name:
                with contextlib.suppress(InputError):
                    model = reported_model(str(value)).rated(**model.nominal.known())
            elif rating != name and getattr(model.nominal, rating, 0) is None and 0 < float(value) < math.inf:
                model = model.rated(**{rating: float(value)})
        if model is not self.model and model.series_list.protocol == "ea":
            self.model, self._messages.objects = model, model.objects
        return event


class _SerialDecoder:
    """The line leads to the plant's one serial device; else, as behind a gateway, each node is a device."""

    def __init__(self, plant: Plant | None, model: Model | None, wanted: Collection[str]):
        self._reader, self._model = TelegramReader(), model
        entries = (
            [] if model or not plant else [entry for entry in plant.devices.values() if _may_be_ea(entry)]
        )
        entries = [entry for entry in entries if entry.name in wanted] or entries
        direct = [entry for entry in entries if entry.scheme in _SERIAL_SCHEMES] or entries
        self._devices: dict[int, _SerialDevice] = {}
        self._by_node: dict[int | None, list[PlantDevice]] = {}
        for entry in entries:
            self._by_node.setdefault(entry.node, []).append(entry)
        self._first: _SerialDevice | None = None
        if len(direct) == 1:
            self._first = _SerialDevice(direct[0].name, direct[0].model)
        elif not entries:
            self._first = _SerialDevice("device", model)
        self._first_is_taken = False

    def feed(self, data: bytes, ended: bool = False) -> list[Event]:
        return [
            Event("", NOISE, f"{len(item.data)} bytes are no telegram: {item.data[:12].hex(' ').upper()}")
            if isinstance(item, Noise)
            else self._device(item.node).decode(item)
            for item in self._reader.feed(data, ended=ended)
        ]

    def flush(self) -> list[Event]:
        return self.feed(b"", ended=True)

    def models(self) -> dict[str, Model]:
        return {device.name: device.model for device in self._devices.values()}

    def _device(self, node: int) -> _SerialDevice:
        if node not in self._devices:
            entries = self._by_node.get(node, [])
            if self._first and not (node and self._first_is_taken):  # node 0 is whoever listens
                self._devices[node] = self._first
                self._first_is_taken |= node != 0
            elif len(entries) == 1:
                self._devices[node] = _SerialDevice(entries[0].name, entries[0].model)
            else:
                self._devices[node] = _SerialDevice(f"node {node}", self._model)
        return self._devices[node]


def _may_be_ea(entry: PlantDevice) -> bool:
    return entry.model.series_list.protocol == "ea" if entry.model else entry.scheme in _SERIAL_SCHEMES

"""The telegrams in a capture of an EA serial line."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Collection
from typing import Self

from fieldbus.ea.can.groups import common_objects
from fieldbus.ea.messages import MessageDecoder
from fieldbus.ea.serial.codec import Noise, Telegram, TelegramReader, decode_telegram
from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model, models_of_protocol, reported_model
from fieldbus.plant.decoders import NOISE, GuessedAddress, LineDecoder, Remark, reported_ratings
from fieldbus.plant.model import Bus, PlantDevice, PlantFile

_SERIAL_SCHEMES = ("ea+serial", "ea+tcp")


@functools.cache
def _any_ea_device() -> Model:
    """What all of EA's series have in common, in percent."""
    models = models_of_protocol("ea")
    return Model("", models[0].nominal, common_objects(models))


class _SerialDevice:
    """A device whose series and ratings, where they are unknown, are learnt from its own replies."""

    def __init__(self, name: str, model: Model | None):
        self.name = name
        self.model = model or _any_ea_device()
        self._messages = MessageDecoder(name, self.model.objects)

    def decode(self, telegram: Telegram) -> Event:
        event, model = self._messages.decode(telegram.message), self.model
        if event.kind != "reply":
            return event
        if "device_type" in event.values and not model.name:
            with contextlib.suppress(InputError):
                model = reported_model(str(event.values["device_type"])).rated(**model.nominal.known())
        if (ratings := reported_ratings(event.values)).keys() - model.nominal.known().keys():
            model = model.rated(**ratings | model.nominal.known())
        if model is not self.model and model.series_list.protocol == "ea":
            self.model, self._messages.objects = model, model.objects
        return event


class EaSerialDecoder(LineDecoder):
    """If the plant has one serial device, the line leads to it. Otherwise each node is a device of its own."""

    name = "EA serial"

    def __init__(self, plant: PlantFile | None, model: Model | None, wanted: Collection[str]):
        self._reader, self._model = TelegramReader(), model
        entries = list(filter(_may_be_ea, plant.devices.values())) if plant and not model else []
        entries = [entry for entry in entries if entry.name in wanted] or entries
        direct = [entry for entry in entries if entry.scheme in _SERIAL_SCHEMES] or entries
        self._devices: dict[int, _SerialDevice] = {}
        self._entries = entries
        self._first: _SerialDevice | None = None
        if len(direct) == 1:
            self._first = _SerialDevice(direct[0].name, direct[0].model)
        elif not entries:
            self._first = _SerialDevice("device", model)
        self._first_is_taken = False

    @classmethod
    def for_line(
        cls, plant: PlantFile | None, bus: Bus | None, model: Model | None, devices: Collection[str] = ()
    ) -> Self:
        return cls(plant, model, devices)

    @classmethod
    def fitting_bytes(cls, data: bytes) -> int:
        items = TelegramReader().feed(data, ended=True)
        return len(data) - sum(len(item.data) for item in items if isinstance(item, Noise))

    @classmethod
    def guess(cls, device: str, events: Collection[str], names: Collection[str]) -> GuessedAddress:
        is_device = device.startswith(("device", "node ")) and "reply" in events
        return (device.replace(" ", ""), {"url": "ea+serial://PORT"}) if is_device else None

    @classmethod
    def explain(cls, data: bytes, model: Model | None, remark: Remark) -> list[Event]:
        found = TelegramReader().feed(data, ended=True)
        telegrams = [item for item in found if isinstance(item, Telegram)]
        if len(telegrams) < len(found):
            telegrams = [decode_telegram(data)]  # which says what is wrong
        if model is None:
            remark(
                "Without --model, values are in percent, and only the objects that all series share are "
                "decoded."
            )
        elif model.series_list.protocol != "ea":
            raise InputError(f"the {model.name} does not speak EA's serial protocol.")
        objects = (model or _any_ea_device()).objects
        decoders = {each.node: MessageDecoder(f"node {each.node}", objects) for each in telegrams}
        return [decoders[each.node].decode(each.message) for each in telegrams]

    def feed(self, data: bytes, ended: bool = False) -> list[Event]:
        return [
            Event("", NOISE, f"{len(item.data)} bytes are not a telegram: {item.data[:12].hex(' ').upper()}")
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
            entries = [entry for entry in self._entries if entry.node == node]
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

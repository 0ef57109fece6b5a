"""The devices that a command works on: a plant's, or some at URLs."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Self

from fieldbus.connecting import connect
from fieldbus.device.device import Device
from fieldbus.errors import InputError
from fieldbus.links.address import Trace
from fieldbus.plant.model import Plant, PlantDevice


class Targets:
    """Devices by their name in the plant or by URL; with no names, all of the plant. Each connects on use."""

    def __init__(self, plant: Plant | None, names: Sequence[str] = (), trace: Trace | None = None):
        self.plant = plant
        self.names = list(dict.fromkeys(names))
        self._trace = trace
        self._devices: dict[str, Device] = {}
        self._open = contextlib.ExitStack()
        for name in self.names:
            self.entry(name)
        if plant and not names:
            self.names = [name for name, entry in plant.devices.items() if entry.scheme]
        if not self.names:
            raise InputError("there is no device with a bus or a url.", plant.path if plant else None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._open.close()

    def entry(self, name: str) -> PlantDevice | None:
        """What the plant file says about a device. None for a URL."""
        if self.plant and (name in self.plant.devices or "://" not in name):
            return self.plant.device(name)
        return None

    def __getitem__(self, name: str) -> Device:
        if name not in self._devices:
            if self.plant and self.entry(name):
                trace = self._trace
                device = self.plant.connect(name, trace=trace and (lambda line: trace(f"{name} {line}")))
            else:
                device = connect(name, trace=self._trace)
            self._devices[name] = self._open.enter_context(device)
        return self._devices[name]

"""The devices that a command works on: a plant's, or some at URLs."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from fieldbus.connecting import Connector
from fieldbus.device.device import Device
from fieldbus.errors import InputError
from fieldbus.links.address import Trace
from fieldbus.plant.model import Plant, PlantDevice
from fieldbus.plant.reader import load_plant

DEFAULT_PLANT = Path("plant.toml")


def within_plant_file(connector: Connector, plant_path: Path) -> Connector:
    """A URL's connector, with the limits that a plant file gives to the device at that URL.

    The default file need not exist. Any other file that cannot be read stops every write but an off.
    """
    if plant_path == DEFAULT_PLANT and not plant_path.exists():
        return connector
    try:
        return connector.within(load_plant(plant_path))
    except InputError as error:
        return connector.blocked(f"the plant file may hold limits for it, and cannot be read. {error}")


class Targets:
    """Devices by their name in the plant or by URL; with no names, all of the plant. Each connects on use.

    A URL that reaches a device of ``plant``, or else of the file ``plant_path``, gets that device's limits.
    """

    def __init__(
        self,
        plant: Plant | None,
        names: Sequence[str] = (),
        trace: Trace | None = None,
        plant_path: Path | None = None,
    ):
        self._plant_path = plant_path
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

    def connector(self, name: str, *, with_limits: bool = True) -> Connector:
        """How to reach a device. To switch it off, no limits need be looked up."""
        trace = self._trace
        if self.plant and (entry := self.entry(name)):
            return Connector.of_entry(self.plant, entry, trace and (lambda line: trace(f"{name} {line}")))
        connector = Connector.of_url(name, trace)
        if with_limits and self.plant:
            return connector.within(self.plant)
        return (
            within_plant_file(connector, self._plant_path) if with_limits and self._plant_path else connector
        )

    def __getitem__(self, name: str) -> Device:
        if name not in self._devices:
            self._devices[name] = self._open.enter_context(self.connector(name).connect())
        return self._devices[name]

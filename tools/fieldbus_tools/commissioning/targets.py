"""The devices that a command works on: a plant's, or some at URLs."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from fieldbus import Device, Plant, load_plant
from fieldbus.connecting import Connector, named_trace
from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus.objects.catalogue import known_models
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.reader import require_plant_file

DEFAULT_PLANT = Path("plant.toml")

#: What a call works on: names in the plant, URLs or connected devices.
TargetList = str | Device | Iterable[str | Device]


def is_url(target: str) -> bool:
    return "://" in target


def plant_path(plant: Plant | StrPath) -> Path:
    return plant.path if isinstance(plant, Plant) else Path(plant)


def as_list(targets: TargetList) -> list[str | Device]:
    return [targets] if isinstance(targets, str | Device) else list(targets)


def needs_plant(targets: list[str | Device]) -> bool:
    """Whether only the plant file can say which devices are meant."""
    return not targets or any(isinstance(target, str) and not is_url(target) for target in targets)


def _within_plant_file(connector: Connector, path: Path) -> Connector:
    """A URL's connector, with the limits that a plant file gives to the device at that URL.

    The default file need not exist. Any other file that cannot be read stops every write but a switch-off.
    """
    if path == DEFAULT_PLANT and not path.exists():
        return connector
    try:
        return connector.within(load_plant(path))
    except InputError as error:
        return connector.blocked(
            f"the plant file may hold limits for this device, but it cannot be read. {error}"
        )


def _url_meant_by(target: str) -> str | None:
    """A URL for a TARGET that is a serial port, a model, or a URL without its slashes."""
    if re.fullmatch(r"COM\d+|/dev/\S+", target, re.IGNORECASE):
        return f"ea+serial://{target}"
    if broken := re.fullmatch(r"(\w+\+\w+|sim):/?(.+)", target):
        return f"{broken[1]}://{broken[2]}"
    if any(model.name.lower() == target.lower() for model in known_models()):
        return f'"sim://{target}" for a virtual device'
    return None


class Targets:
    """The devices of one call. Each connects on first use, and leaving the ``with`` closes those again.

    Args:
        targets: One or several of: a device's name in the plant, a URL, or a connected ``Device``, which keeps its
            own limits and stays open. With none, all devices of the plant that have a bus or a URL.
        plant: A ``Plant``, or the path of its file. A URL that reaches one of its devices gets that device's
            limits. URLs and connected devices alone need no plant file.
        trace: Called with one line for each telegram.
        names_in_trace: Whether the lines of a plant's device start with its name.

    Raises:
        InputError: The plant file is missing or wrong, it lacks a name, or there is no device.
    """

    def __init__(
        self,
        targets: TargetList = (),
        plant: Plant | StrPath = DEFAULT_PLANT,
        trace: Trace | None = None,
        *,
        names_in_trace: bool = True,
    ):
        given = as_list(targets)
        self.names = list(dict.fromkeys(item if isinstance(item, str) else item.name for item in given))
        self._devices = {item.name: item for item in given if not isinstance(item, str)}
        if any(self._devices[item.name] is not item for item in given if not isinstance(item, str)):
            raise InputError("two of these devices have the same name. Name them in a plant file.")
        self._trace, self._names_in_trace = trace, names_in_trace
        self._open = contextlib.ExitStack()
        self.plant = plant if isinstance(plant, Plant) else None
        self._plant_path = plant_path(plant)
        if self.plant is None and (
            needs_plant(given) or (self._devices and self._plant_path != DEFAULT_PLANT)
        ):
            require_plant_file(self._plant_path, "Or give a URL such as ea+serial://COM3 as TARGET.")
            self.plant = load_plant(self._plant_path)
        for name in self.names:
            self.entry(name)
        if self.plant and not given:
            self.names = [name for name, entry in self.plant.devices.items() if entry.scheme]
        if not self.names:
            raise InputError(
                "there is no device with a bus or a url. Add one of these keys.",
                self._plant_path,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._open.close()

    def entry(self, name: str) -> PlantDevice | None:
        """What the plant file says about a device. None for one that is not in it."""
        if self.plant and (name in self.plant.devices or not (is_url(name) or name in self._devices)):
            try:
                return self.plant.device(name)
            except InputError as error:
                if url := _url_meant_by(name):
                    error.add_note(f"For a device that is not in the plant file, give a URL, such as {url}.")
                raise
        return None

    def connector(self, name: str, *, with_limits: bool = True) -> Connector:
        """How to reach a device. To switch it off, no limits need be looked up."""
        if self.plant and (entry := self.entry(name)):
            trace = named_trace(name, self._trace) if self._names_in_trace else self._trace
            return Connector.of_entry(self.plant, entry, trace)
        connector = Connector.of_url(name, self._trace)
        if not with_limits:
            return connector
        return connector.within(self.plant) if self.plant else _within_plant_file(connector, self._plant_path)

    def __getitem__(self, name: str) -> Device:
        if name not in self._devices:
            self._devices[name] = self._open.enter_context(self.connector(name).connect())
        return self._devices[name]


def connector_of(target: str, plant: Path, trace: Trace | None, *, with_limits: bool = True) -> Connector:
    """How to reach a single target. A URL that reaches a device of the plant gets that device's limits."""
    return Targets(target, plant, trace, names_in_trace=False).connector(target, with_limits=with_limits)

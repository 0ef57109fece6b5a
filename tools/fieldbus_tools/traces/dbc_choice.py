"""The DBC files that the user has named, and the devices and signals that are wanted of them."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import translate
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from fieldbus.errors import InputError, did_you_mean
from fieldbus.files import StrPath, exists
from fieldbus.plant.model import Bus, PlantFile

if TYPE_CHECKING:
    from eds_dbc.dbc.sources import Source

_SENDER = re.compile(r"@0x[0-9A-F]{2}\Z")  # how a J1939 address follows a device's name


class DbcChoice:
    """Reads the files at once, so that a wrong one is refused before any work.

    Attributes:
        sources: Every file, once for each device that it describes.
        devices: The names that their values are filed under, without J1939 addresses.
    """

    def __init__(
        self, plant: PlantFile | None, files: Sequence[StrPath], devices: Sequence[str], names: Sequence[str]
    ):
        from eds_dbc.dbc.sources import Sources

        self._plant, self._chosen, self._patterns = plant, devices, names
        given = [_split(file) for file in files]
        self._for_one = [(channel, path) for channel, path in given if channel is not None]
        self._files = Sources(plant, [path for channel, path in given if channel is None])
        self.sources = self._files.everywhere(path for _, path in self._for_one)
        self.devices = list(dict.fromkeys(source.device for source in self.sources))
        self._on: dict[tuple[Bus | None, str | None], list[Source]] = {}

    def on(self, bus: Bus | None, channel: str | None = None) -> list[Source]:
        """The files for a channel of a trace, or for a bus."""
        if (bus, channel) not in self._on:
            own = [path for place, path in self._for_one if place == channel or (bus and place == bus.name)]
            self._on[bus, channel] = self._files.on(bus, own)
        return self._on[bus, channel]

    def unused(self, places: Collection[str]) -> list[str]:
        """A sentence for each file that is bound to none of these channels and buses."""
        known = ", ".join(list(places)[:20])
        return [
            f"{path.name} was not used, because there is no channel {own}. The channels are: {known}."
            for own, path in self._for_one
            if own not in places
        ]

    def check_device(self, name: str) -> None:
        """Raise ``InputError`` unless this is a DBC's device or the plant's."""
        known = list(dict.fromkeys([*(self._plant.devices if self._plant else ()), *self.devices]))
        if name not in known and _SENDER.sub("", name) not in self.devices:
            hint = did_you_mean(name, known) or f" There are: {', '.join(known[:20])}."
            raise InputError(f"there is no device {name!r}.{hint}")

    def is_chosen(self, device: str) -> bool:
        """Whether a device is wanted. A name without a J1939 address stands for all senders."""
        return not self._chosen or device in self._chosen or _SENDER.sub("", device) in self._chosen

    def is_wanted(self, device: str, name: str) -> bool:
        """Whether a signal is wanted."""
        return self.is_chosen(device) and (not self._patterns or name in self.wanted_names)

    @cached_property
    def signal_names(self) -> list[str]:
        """Every ``Message.Signal``."""
        return list(dict.fromkeys(name for source in self.sources for name in source.names()))

    @cached_property
    def wanted_names(self) -> set[str]:
        """The signals that fit one of the patterns."""
        return {name for pattern in self._patterns for name in self.fitting(pattern)}

    def fitting(self, pattern: str) -> list[str]:
        """The signals whose ``Message.Signal`` fits in any letter case, or else those whose own name fits exactly."""
        whole, part = re.compile(translate(pattern), re.IGNORECASE), re.compile(translate(pattern))
        return list(filter(whole.match, self.signal_names)) or [
            name for name in self.signal_names if part.match(name.partition(".")[2])
        ]


def _split(file: StrPath) -> tuple[str | None, Path]:
    """The channel and the path in ``CHANNEL=FILE``, unless a file has that whole name."""
    channel, mark, rest = os.fspath(file).partition("=")
    is_bound = mark and isinstance(file, str) and not exists(file)
    return (channel, Path(rest)) if is_bound else (None, Path(file))


def choose_dbcs(
    plant: PlantFile | None,
    files: StrPath | Iterable[StrPath],
    devices: Sequence[str] = (),
    names: Sequence[str] = (),
) -> DbcChoice | None:
    """The given files and those of the plant. None if there is none."""
    files = [files] if isinstance(files, str | os.PathLike) else list(files)
    entries = (*plant.buses.values(), *plant.devices.values()) if plant else ()
    if not files and not any(entry.keys.get("dbcs") for entry in entries):
        return None
    return DbcChoice(plant, files, devices, names)

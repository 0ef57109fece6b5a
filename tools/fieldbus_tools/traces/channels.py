"""Which of a trace's channels is which of the plant's buses."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from fieldbus.plant.model import Bus, PlantFile
from fieldbus_tools.traces.buses import find_bus, log_channel
from fieldbus_tools.traces.frames import Column, Frames


class ChannelMap:
    """Binds each channel to a bus when it first appears. No bus takes two channels unless it is told to.

    What the user or the plant says comes first, and then equal names. With several buses, channel 1 is the
    plant's first bus, and so on. A single bus takes the channel that has the most frames on its IDs.
    """

    def __init__(self, plant: PlantFile, given: Mapping[str, str], is_ours: Callable[[Bus, Frames], Column]):
        self._buses = [bus for bus in plant.buses.values() if bus.type == "can"]
        self._plant, self._is_ours, self._counts_from_zero = plant, is_ours, False
        chosen = {channel: find_bus(plant, name, "can") for channel, name in given.items()}
        stated = {
            bus.trace_channel: bus for bus in self._buses if bus.trace_channel and bus not in chosen.values()
        }
        self.bound: dict[str, Bus] = {**stated, **chosen}

    def bind(self, frames: Frames) -> None:
        """Bind the new channels among these frames, where that can be done."""
        for rule in (self._by_name, self._by_number, self._by_traffic):
            free = [bus for bus in self._buses if bus not in self.bound.values()]
            new = [name for name in frames.channels if name not in self.bound]
            for bus in free if new else ():
                if (channel := rule(bus, frames)) in new and channel not in self.bound:
                    self.bound[channel] = bus

    def _by_name(self, bus: Bus, frames: Frames) -> str | None:
        names = (bus.name, str(bus.options.get("channel")))
        return next((name for name in names if name in frames.channels and not name.isdigit()), None)

    def _by_number(self, bus: Bus, frames: Frames) -> str | None:
        self._counts_from_zero |= "0" in frames.channels  # as python-can's MF4 files do
        return str(log_channel(self._plant, bus) - self._counts_from_zero) if len(self._buses) > 1 else None

    def _by_traffic(self, bus: Bus, frames: Frames) -> str | None:
        if len(self._buses) > 1:
            return None
        counts = np.bincount(frames.channel[self._is_ours(bus, frames)])
        return frames.channels[int(counts.argmax())] if len(counts) else None

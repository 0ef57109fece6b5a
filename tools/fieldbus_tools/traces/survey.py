"""Which devices send on a CAN bus that has no plant file."""

from __future__ import annotations

import numpy as np

from fieldbus.plant.scans import TracedDevice, TraceSample
from fieldbus_tools.traces.frames import MAX_STANDARD_ID, Frames, tally
from fieldbus_tools.traffic import can_scans

_MOST_KEPT = 500  # identity frames of one ID
_MOST_CHANNELS = 64


class TraceSurvey:
    """Counts frames by ID, length and first byte, and keeps those that may hold a name or a rating."""

    def __init__(self) -> None:
        self.channels: dict[str, TraceSample] = {}

    def add(self, frames: Frames) -> None:
        """Take the next frames."""
        frames = frames[(frames.flags == 0) & (frames.length > 0) & (frames.can_id <= MAX_STANDARD_ID)]
        for number, name in enumerate(frames.channels):
            if len(own := frames[frames.channel == number]) and len(self.channels) < _MOST_CHANNELS:
                self._add(self.channels.setdefault(name, TraceSample()), own)

    def _add(self, channel: TraceSample, frames: Frames) -> None:
        first = frames.data.astype(np.uint8)
        keys, counts = tally(frames.can_id << 16 | frames.length.astype(np.uint32) << 8 | first)
        for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
            seen, shape = channel.counts[key >> 16], (key >> 8 & 0xFF, key & 0xFF)
            seen[shape] = seen.get(shape, 0) + count
        wanted = np.zeros(len(frames), bool)
        for kind in can_scans():
            wanted |= kind.may_identify(frames.can_id, frames.length, frames.data)
        frames = frames[wanted]
        for can_id in np.unique(frames.can_id).tolist():
            kept = channel.identity[can_id]
            if room := _MOST_KEPT - len(kept):
                kept += [frame.data for frame in frames[frames.can_id == can_id][:room].rows()]

    def devices(self, name: str) -> tuple[list[TracedDevice], dict[int, str]]:
        """The devices on a channel, and a sentence for each ID that is in doubt."""
        devices, doubts, taken = [], dict[int, str](), set[int]()
        for kind in can_scans():
            found, unexplained = kind.guess(self.channels[name], taken)
            devices += found
            doubts |= unexplained
        return devices, {can_id: text for can_id, text in doubts.items() if can_id not in taken}

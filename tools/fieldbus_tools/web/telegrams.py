"""The latest telegrams, in words."""

from __future__ import annotations

import contextlib
import heapq
import itertools
import threading
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

from fieldbus import Plant
from fieldbus.clock import unix_time
from fieldbus.links.canbus import CanHub
from fieldbus_tools.traffic import CanTraffic

SHOWN = 150

# What a link does not trace, since it answers no request of ours. True for what is worth a second look.
_UNTRACED = {
    **dict.fromkeys(("write", "broadcast", "nmt", "emcy"), True),
    **dict.fromkeys(("query", "broadcast_query", "sync", "rpdo", "tpdo", "heartbeat"), False),
}
_FROM_DEVICES = ("emcy", "tpdo", "heartbeat")


class Line(NamedTuple):
    number: int
    time: float
    device: str
    sender: str
    wire: str
    meaning: str
    routine: bool


class TelegramLog:
    """Polling is kept apart from commands and errors, so that it cannot push those out."""

    def __init__(self, plant: Plant):
        self._plant = plant
        self._lines: defaultdict[tuple[str, bool], deque[Line]] = defaultdict(lambda: deque(maxlen=SHOWN))
        self._numbers = itertools.count()
        self._commanded: set[str] = set()
        self._buses: set[str] = set()
        self._lock = threading.Lock()

    def trace(self, device: str, text: str) -> None:
        """Take a line of a link's trace."""
        wire, _, meaning = text[2:].partition("  ")
        is_routine = device not in self._commanded and not meaning.startswith(("error", "boot_up"))
        self._add(device, "panel" if text.startswith(">") else "device", wire, meaning, is_routine)

    @contextlib.contextmanager
    def commanding(self, device: str) -> Iterator[None]:
        """What passes meanwhile is no polling."""
        self._commanded.add(device)
        try:
            yield
        finally:
            self._commanded.discard(device)

    def listen_to(self, bus: str, hub: CanHub) -> None:
        """Also show what other hosts send to the plant's devices on this bus."""
        with self._lock:
            if bus in self._buses:
                return
            self._buses.add(bus)
        traffic = CanTraffic(self._plant, self._plant.buses[bus])

        def receive(can_id: int, data: bytes) -> None:
            for event in traffic.decode(can_id, data):
                if event.kind in _UNTRACED:
                    sender = "device" if event.kind in _FROM_DEVICES else "other host"
                    wire = f"{can_id:03X}#{data.hex().upper()}"
                    self._add(event.device, sender, wire, str(event), not _UNTRACED[event.kind])

        hub.subscribe(None, receive)

    def _add(self, device: str, sender: str, wire: str, meaning: str, routine: bool) -> None:
        with self._lock:
            line = Line(next(self._numbers), unix_time(), device, sender, wire, meaning, routine)
            self._lines[device, routine].append(line)

    def latest(self, device: str = "", *, routine: bool = True) -> list[Line]:
        """Newest first, of one device or of all."""
        with self._lock:
            kept = [
                line
                for (name, is_routine), lines in self._lines.items()
                if device in ("", name) and (routine or not is_routine)
                for line in lines
            ]
        return heapq.nlargest(SHOWN, kept)

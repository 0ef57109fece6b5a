"""All devices of a live plant, and those who are told of their states."""

from __future__ import annotations

import functools
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Self

from fieldbus import Plant
from fieldbus.errors import NoAnswerError
from fieldbus.links.reporting import log
from fieldbus_tools.live.bus_poller import poll_bus
from fieldbus_tools.live.device import LiveDevice
from fieldbus_tools.live.state import State, Subscriber


def require_all_off(left_on: Sequence[str]) -> None:
    """End a server that has failed to switch these devices off with an error that names them."""
    if left_on:
        raise NoAnswerError(
            f"{', '.join(left_on)} could not be switched off, and THE OUTPUT MAY STILL BE ON."
        )


class LivePlant(Mapping[str, LiveDevice]):
    """A plant's devices by name, polled from ``start`` (or ``with``) on. Polling changes nothing on them."""

    def __init__(
        self, plant: Plant, names: Sequence[str] = (), trace: Callable[[str, str], None] | None = None
    ):
        self.plant = plant
        self._subscribers: list[Subscriber] = []
        self._closing = threading.Event()
        entries = [plant.device(name) for name in names] or [e for e in plant.devices.values() if e.scheme]
        self._devices = {
            entry.name: LiveDevice(
                plant,
                entry,
                trace and functools.partial(trace, entry.name),
                self._notify,
                number / len(entries),
            )
            for number, entry in enumerate(entries)
        }

    def __getitem__(self, name: str) -> LiveDevice:
        return self._devices[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._devices)

    def __len__(self) -> int:
        return len(self._devices)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def subscribe(self, subscriber: Subscriber) -> None:
        """Have each new state passed on, from the thread that has polled. A subscriber must not block."""
        self._subscribers.append(subscriber)

    def _notify(self, state: State) -> None:
        for subscriber in tuple(self._subscribers):
            try:
                subscriber(state)
            except Exception as error:  # one subscriber must not keep the state from the others
                log.error("a subscriber failed on %s: %r", state.name, error)

    def start(self) -> None:
        """Start polling. This does not wait for any device."""
        for device in self.values():
            device.start()
        for bus in {device.entry.bus for device in self.values() if device.entry.bus}:
            arguments = [device for device in self.values() if device.entry.bus == bus], self._closing
            threading.Thread(
                target=poll_bus, args=arguments, name=f"fieldbus poll {bus}", daemon=True
            ).start()
        threading.Thread(target=self._watch, name="fieldbus live", daemon=True).start()

    def _watch(self) -> None:
        while not self._closing.wait(0.25):
            for device in self.values():
                device.check_age()

    def close(self, patience: float = 15.0) -> None:
        """Finish running commands and requests to switch off, and let go. The devices stay as they are."""
        self._closing.set()
        for device in self.values():
            device.stop()
        deadline = time.perf_counter() + patience
        for device in self.values():
            device.join(max(0.0, deadline - time.perf_counter()))

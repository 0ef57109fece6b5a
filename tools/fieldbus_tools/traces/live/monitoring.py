"""The Python call behind ``fieldbus monitor``."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from fieldbus import load_plant
from fieldbus.errors import InputError, LinkError
from fieldbus.events import Event
from fieldbus.files import StrPath
from fieldbus.plant.model import PlantDevice, PlantFile
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.traces.buses import find_bus
from fieldbus_tools.traces.identity import IDENTITY, contradiction
from fieldbus_tools.traces.live.listeners import Listener, MonitorResult, open_listener
from fieldbus_tools.traces.remarks import is_from_host
from fieldbus_tools.traffic import line_decoders

MAX_WAITING = 200_000  # frames: 25 s of a full 1 Mbit/s bus

Events = Sequence[tuple[float, Event]]
Show = Callable[[Iterable[tuple[float, Event]]], None]

_PERIOD = 0.05
_FLUSH_PERIOD = 0.5


class Monitor:
    """Keeps the bus drained while the screen or the disk is slow, and counts the frames that find no room."""

    def __init__(
        self, listener: Listener[Any], stop: threading.Event | None = None, most_waiting: int = MAX_WAITING
    ):
        self.listener, self._stop = listener, stop or threading.Event()
        self._most_waiting = most_waiting
        self._waiting: list[Any] = []
        self._lock, self._ended = threading.Lock(), threading.Event()
        self._failure: LinkError | None = None
        self._is_stopping = False

    def stop(self) -> None:
        """End the run after what has been received is shown and logged. Safe in a signal handler."""
        self._is_stopping = True

    def run(self, show: Show, duration: float | None = None) -> None:
        """Pass events to ``show`` until ``stop``, the end of ``duration``, or the bus's failure."""
        end = None if duration is None else time.monotonic() + duration
        thread = threading.Thread(target=self._listen, args=(end,), name="fieldbus monitor", daemon=True)
        thread.start()
        flushed, is_last = 0.0, False
        try:
            while not is_last:
                is_last = self._ended.wait(_PERIOD)
                with self._lock:
                    items, self._waiting = self._waiting, []
                show(self.listener.decode(items))
                if time.monotonic() - flushed > _FLUSH_PERIOD:
                    self.listener.flush()
                    flushed = time.monotonic()
        finally:
            self.stop()
            thread.join(2)
        if self._failure:
            raise self._failure

    def _listen(self, end: float | None) -> None:
        try:
            while not (self._is_stopping or self._stop.is_set()) and (end is None or time.monotonic() < end):
                items = self.listener.receive()
                with self._lock:
                    room = self._most_waiting - len(self._waiting)
                    self._waiting += items[:room]
                    self.listener.result.lost += len(items[room:])
        except LinkError as error:
            self._failure = error
        finally:
            self._ended.set()


def monitor(
    bus: str | None = None,
    plant: PlantFile | StrPath = "plant.toml",
    *,
    devices: str | Iterable[str] = (),
    duration: float | None = None,
    log: StrPath | None = None,
    acknowledge: bool = False,
    on_events: Callable[[Events, MonitorResult], None] | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
) -> MonitorResult:
    """Listen on a CAN bus or a PROFIBUS line of a plant, without sending, until ``duration`` or ``stop``.

    Args:
        bus: The name of the bus. It may be left out if the plant has only one.
        plant: The plant, or its file.
        devices: The devices whose events are wanted. By default all.
        duration: How long to listen, in seconds.
        log: A new file for all frames: ``.blf`` or ``.asc`` on CAN, and ``.txt`` on PROFIBUS.
        acknowledge: Acknowledge CAN frames. This is needed if the bus has only one other node.
        on_events: Called about 20 times a second with the new events, each as (time, event), and the result so far.
        progress: Called with each warning, and once the bus is open. The share is that of ``duration``.
        stop: Set it to end the call. What was received until then is still decoded and logged.

    Returns:
        The counts, and the last values of each device.

    Raises:
        InputError: The plant is wrong or lacks the bus or a device, or the log exists or cannot be written.
        LinkError: The bus cannot be opened, or has failed. The log is complete up to the failure.
    """
    plant = plant if isinstance(plant, PlantFile) else load_plant(plant)
    line = find_bus(plant, bus, *sorted({"can", *(kind.bus_type or "can" for kind in line_decoders())}))
    wanted = [devices] if isinstance(devices, str) else list(devices)
    for name in wanted:
        if plant.device(name).bus != line.name:
            raise InputError(f"{name} is not on {line.name}.", plant.path)
    warnings: list[str] = []
    unchecked, started = dict(plant.devices), time.monotonic()

    def say(text: str) -> None:
        progress(text, min((time.monotonic() - started) / duration, 1) if duration else None)

    def warn(text: str) -> None:
        warnings.append(text)
        say(f"warning: {text}")

    def take(events: Iterable[tuple[float, Event]]) -> None:
        chosen = [each for each in events if not wanted or each[1].device in wanted]
        for _, event in chosen:
            if event.values and event.device in result.values and not is_from_host(event):
                result.values[event.device].update(event.values)
                if problem := _contradiction(unchecked, event):
                    warn(problem)
        if on_events:
            on_events(chosen, result)

    try:
        path = None if log is None else Path(log)
        with contextlib.closing(open_listener(plant, line, path, warn, silent=not acknowledge)) as listener:
            result = listener.result
            result.warnings = warnings
            result.values = {name: {} for name in wanted or (entry.name for entry in plant.devices_on(line))}
            say(f"Listening on {line.name}.")
            Monitor(listener, stop).run(take, duration)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write: {error.strerror or error}.", log) from error
    return result


def _contradiction(unchecked: dict[str, PlantDevice], event: Event) -> str | None:
    """A warning if a reply shows that the device is not what the plant says. Each device gets only one."""
    for name in (
        IDENTITY.intersection(event.values) if event.kind == "reply" and event.device in unchecked else ()
    ):
        if problem := contradiction(unchecked[event.device], name, event.values[name]):
            del unchecked[event.device]
            return problem
    return None

"""The Python call behind ``fieldbus monitor``."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from eds_dbc.dbc.decoder import MessageEvent
from fieldbus import load_plant
from fieldbus.errors import InputError, LinkError, did_you_mean
from fieldbus.events import Event
from fieldbus.files import StrPath, cause_of
from fieldbus.plant.model import Bus, PlantFile
from fieldbus.plant.reader import require_plant_file
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.traces.buses import adapter_plant, find_bus
from fieldbus_tools.traces.dbc_choice import DbcChoice, choose_dbcs
from fieldbus_tools.traces.identity import IDENTITY, contradiction
from fieldbus_tools.traces.live.listeners import Listener, MonitorResult, open_listener
from fieldbus_tools.traces.remarks import is_from_host
from fieldbus_tools.traffic import line_decoders

MAX_WAITING = 200_000  # frames: 25 s of a full 1 Mbit/s bus

Events = Sequence[tuple[float, Event]]
Show = Callable[[Iterable[tuple[float, Event]]], None]

_MOST_DOUBTS = 20  # messages that get a warning
_PERIOD = 0.05
_FLUSH_PERIOD = 0.5


class Monitor:
    """Goes on receiving while the screen or the disk is slow, and counts the frames that are lost if too many wait."""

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
        end = None if duration is None else time.perf_counter() + duration
        thread = threading.Thread(target=self._listen, args=(end,), name="fieldbus monitor", daemon=True)
        thread.start()
        flushed, is_last = 0.0, False
        try:
            while not is_last:
                is_last = self._ended.wait(_PERIOD)
                with self._lock:
                    items, self._waiting = self._waiting, []
                show(self.listener.decode(items))
                if time.perf_counter() - flushed > _FLUSH_PERIOD:
                    self.listener.flush()
                    flushed = time.perf_counter()
        finally:
            self.stop()
            thread.join(2)
        if self._failure:
            raise self._failure

    def _listen(self, end: float | None) -> None:
        try:
            while not (self._is_stopping or self._stop.is_set()) and (
                end is None or time.perf_counter() < end
            ):
                items = self.listener.receive()
                with self._lock:
                    room = self._most_waiting - len(self._waiting)
                    self._waiting += items[:room]
                    self.listener.result.lost += len(items[room:])
        except LinkError as error:
            self._failure = error
        finally:
            self._ended.set()


class _LatestValues:
    """Keeps the result's values up to date, and warns once of each device or message that is in doubt."""

    def __init__(self, plant: PlantFile, warn: Callable[[str], None]):
        self._unchecked, self._warn = dict(plant.devices), warn
        self._doubted: set[tuple[str, str]] = set()

    def update(self, events: Events, result: MonitorResult) -> None:
        for _, event in events:
            if isinstance(event, MessageEvent):
                result.values.setdefault(event.device, {}).update(event.values)
                if event.doubts:
                    result.incomplete += 1
                    if len(self._doubted) < _MOST_DOUBTS and (event.device, event.text) not in self._doubted:
                        self._doubted.add((event.device, event.text))
                        self._warn(f"{event.device}: {'; '.join(event.doubts)}.")
            elif event.values and event.device in result.values and not is_from_host(event):
                result.values[event.device].update(event.values)
                if event.kind == "reply" and event.device in self._unchecked:
                    self._check_identity(event)

    def _check_identity(self, reply: Event) -> None:
        for name in IDENTITY.intersection(reply.values):
            if problem := contradiction(self._unchecked[reply.device], name, reply.values[name]):
                del self._unchecked[reply.device]
                self._warn(problem)
                return


def monitor(
    bus: str | None = None,
    plant: PlantFile | StrPath = "plant.toml",
    *,
    dbc: StrPath | Iterable[StrPath] = (),
    bitrate: int | None = None,
    devices: str | Iterable[str] = (),
    names: str | Iterable[str] = (),
    duration: float | None = None,
    log: StrPath | None = None,
    acknowledge: bool = False,
    on_events: Callable[[Events, MonitorResult], None] | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
) -> MonitorResult:
    """Listen on a CAN bus or a PROFIBUS line of a plant, without sending, until ``duration`` or ``stop``.

    Args:
        bus: The name of the bus. It may be left out if the plant has only one. With ``dbc``, it may be a CAN
            adapter instead, such as ``socketcan/can0``. No plant is read then.
        plant: The plant, or its file.
        dbc: DBC files to decode with, beside those of the plant.
        bitrate: The bit rate, where ``bus`` is an adapter.
        devices: The devices whose events are wanted. By default all.
        names: The DBC signals that are wanted, as ``Message.Signal``. ``*`` and ``?`` match. By default all.
        duration: How long to listen, in seconds.
        log: A new file for all frames: ``.blf`` or ``.asc`` on CAN, and ``.txt`` on PROFIBUS.
        acknowledge: Acknowledge CAN frames. This is needed if the bus has only one other node.
        on_events: Called about 20 times a second with the new events, each as (time, event), and the result so far.
        progress: Called with each warning, and once the bus is open. The share is that of ``duration``.
        stop: Set it to end the call. What was received until then is still decoded and logged.

    Returns:
        The counts, and the last values of each device.

    Raises:
        InputError: A file is wrong, a bus, device or signal is unknown, or the log exists or cannot be written.
        LinkError: The bus cannot be opened, or has failed. The log is complete up to the failure.
    """
    files = [dbc] if isinstance(dbc, str | os.PathLike) else list(dbc)
    plant, bus = _plant_for(bus, plant, bool(files), bitrate)
    line = find_bus(plant, bus, *sorted({"can", *(kind.bus_type or "can" for kind in line_decoders())}))
    if files and line.type != "can":
        raise InputError(f"a DBC describes a CAN bus, and {line.name} is not one.", plant.path)
    wanted = [devices] if isinstance(devices, str) else list(devices)
    patterns = [names] if isinstance(names, str) else list(names)
    dbcs = choose_dbcs(plant, files, wanted, patterns)
    sources = dbcs.on(line) if dbcs else []
    _check_choice(wanted, patterns, plant, line, dbcs)
    warnings: list[str] = []
    started = time.perf_counter()

    def say(text: str) -> None:
        progress(text, min((time.perf_counter() - started) / duration, 1) if duration else None)

    def warn(text: str) -> None:
        warnings.append(text)
        say(f"warning: {text}")

    def take(events: Iterable[tuple[float, Event]]) -> None:
        is_chosen = dbcs.is_chosen if dbcs else wanted.__contains__
        chosen = [each for each in events if not wanted or is_chosen(each[1].device)]
        if dbcs and patterns:
            chosen = list(_narrowed(chosen, dbcs))
        latest.update(chosen, result)
        if on_events:
            on_events(chosen, result)

    latest = _LatestValues(plant, warn)
    try:
        path = None if log is None else Path(log)
        with contextlib.closing(open_listener(plant, line, path, warn, not acknowledge, sources)) as listener:
            result = listener.result
            result.warnings = warnings
            everyone = [*(entry.name for entry in plant.devices_on(line)), *(each.device for each in sources)]
            result.values = {name: {} for name in wanted or everyone}
            say(f"Listening on {line.name}.")
            Monitor(listener, stop).run(take, duration)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write: {cause_of(error)}", log) from error
    return result


def _plant_for(
    bus: str | None, plant: PlantFile | StrPath, has_dbc: bool, bitrate: int | None
) -> tuple[PlantFile, str | None]:
    """The plant, or one that holds only the adapter that ``bus`` names; and the name of the bus in it."""
    is_adapter = bus is not None and "/" in bus
    if not isinstance(plant, PlantFile):
        if bus and is_adapter and has_dbc:
            return adapter_plant(bus, bitrate), None
        example = f"'fieldbus monitor {bus if is_adapter else 'socketcan/can0'} --dbc FILE'"
        require_plant_file(plant, f"Or name the CAN adapter and a DBC file, as in {example}.")
        plant = load_plant(plant)
    if is_adapter and bus not in plant.buses:
        raise InputError(
            f"the plant has no bus {bus!r}. To watch a CAN adapter without a plant, add --dbc FILE.",
            plant.path,
        )
    if bitrate:
        raise InputError(
            "the plant gives the bit rate. --bitrate is for an adapter that is named with --dbc."
        )
    return plant, bus


def _narrowed(events: Events, dbcs: DbcChoice) -> Iterator[tuple[float, Event]]:
    """The events of the plant's devices, and those of DBC messages with only the wanted signals."""
    for moment, event in events:
        if not isinstance(event, MessageEvent):
            yield moment, event
        elif not (dbcs.wanted_names.isdisjoint(event.values) and dbcs.wanted_names.isdisjoint(event.texts)):
            yield moment, event.only(dbcs.wanted_names)


def _check_choice(
    wanted: Sequence[str], patterns: Sequence[str], plant: PlantFile, bus: Bus, dbcs: DbcChoice | None
) -> None:
    if dbcs and (unused := dbcs.unused([bus.name])):
        raise InputError(unused[0])
    for pattern in patterns:
        if not (dbcs and dbcs.fitting(pattern)):
            raise InputError(
                f"no DBC has a signal {pattern!r}.{did_you_mean(pattern, dbcs.signal_names if dbcs else ())}"
            )
    for name in wanted:
        if dbcs and name not in plant.devices:
            dbcs.check_device(name)
        elif plant.device(name).bus != bus.name:
            raise InputError(f"{name} is not on {bus.name}.", plant.path)

"""Listening on a CAN bus or a serial line such as PROFIBUS, and logging what is heard."""

from __future__ import annotations

import abc
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Generic, TypeVar

import can

from eds_dbc.dbc.decoder import DbcDecoder
from eds_dbc.dbc.sources import Source
from fieldbus.clock import unix_time
from fieldbus.errors import InputError, LinkError
from fieldbus.events import Event
from fieldbus.files import exists
from fieldbus.links import can_adapter
from fieldbus.links.can_adapter import open_bus, setup_warnings, why_not_silent
from fieldbus.links.can_receiver import BusOffError, ReceiveErrors, Receiver
from fieldbus.links.canbus import bus_settings
from fieldbus.links.serialport import SerialPort
from fieldbus.objects.field import Value
from fieldbus.plant.decoders import NOISE
from fieldbus.plant.model import Bus, PlantFile
from fieldbus.plant.protocol import protocol_of
from fieldbus_tools.traces.buses import log_channel
from fieldbus_tools.traffic import CanTraffic, line_decoders

Item = TypeVar("Item")

_TICK = 0.05
_GATHER = 0.002  # seconds; waking up costs more than a frame, so a few may collect in the driver
_MOST_AT_ONCE = 1000


@dataclass
class MonitorResult:
    """What ``monitor`` has heard. While it runs, this is the state so far.

    Attributes:
        bus: The name of the bus.
        values: The last value of each name that each device has reported, in SI units or in those of its DBC.
        frames: All frames or telegrams that were decoded and logged.
        unknown: Those of them that belong to no device of the plant and to no DBC.
        damaged: Error frames, or bytes that are no telegram.
        lost: The frames that were dropped, because the caller or the log was too slow.
        receive_errors: How often the CAN adapter has reported an overrun or an error state.
        warnings: Doubts about the adapter's settings, devices that are not what the plant says, and what a DBC
            leaves open.
        incomplete: The frames that a DBC describes only in part: too short, with an unknown multiplexer value,
            or on an ID that two files claim.
    """

    bus: str
    values: dict[str, dict[str, Value]] = field(default_factory=dict)
    frames: int = 0
    unknown: int = 0
    damaged: int = 0
    lost: int = 0
    receive_errors: int = 0
    warnings: list[str] = field(default_factory=list)
    incomplete: int = 0

    def __str__(self) -> str:
        line = (
            f"{self.frames:,} frames, {self.unknown:,} unknown, {self.damaged:,} damaged, {self.lost:,} lost"
        )
        if self.incomplete:
            line += f", {self.incomplete:,} incomplete"
        if errors := self.receive_errors:
            line += f", {errors:,} receive error{'s' * (errors > 1)}"
        return line


class Listener(abc.ABC, Generic[Item]):
    """``receive`` runs on a thread of its own, and all else on the caller's."""

    def __init__(self, bus: Bus):
        self.result = MonitorResult(bus.name)

    @abc.abstractmethod
    def receive(self) -> list[Item]:
        """What has arrived, after waiting a moment at most."""

    @abc.abstractmethod
    def decode(self, items: Sequence[Item]) -> Iterator[tuple[float, Event]]:
        """Log and count these, and give their events with their times."""

    @abc.abstractmethod
    def flush(self) -> None:
        """Write all of the log so far to the disk."""

    @abc.abstractmethod
    def close(self) -> None:
        """Close the bus and the log."""


def open_listener(
    plant: PlantFile,
    bus: Bus,
    log: Path | None,
    warn: Callable[[str], None] = can_adapter.warn,
    silent: bool = True,
    sources: Sequence[Source] = (),
) -> Listener[Any]:
    """The listener for this kind of bus. An existing log is never overwritten.

    A CAN adapter is opened in its silent mode, unless ``silent`` is false. ``warn`` is told beforehand if it
    has none, or if its bit rate is in doubt. ``sources`` are the DBC files of a CAN bus.
    """
    endings = (".blf", ".asc") if bus.type == "can" else (".txt", ".hex", ".log")
    if log and log.suffix.lower() not in endings:
        raise InputError(f"the trace file of {bus.name} must end in {' or '.join(endings)}.", log)
    if log and exists(log):
        raise InputError("the trace file exists already. Choose another name, or delete it.", log)
    if bus.type != "can":
        return _LineListener(plant, bus, log)
    settings = {**bus_settings(protocol_of("can").bus_address(bus)), "listen_only": silent}
    for warning in setup_warnings(settings):
        warn(warning)
    # A socketcand server owns its adapter, so the silent mode is not ours to set.
    if silent and settings["interface"] != "socketcand" and (reason := why_not_silent(settings)):
        warn(reason)
    return _CanListener(plant, bus, log, settings, sources)


class _BlfLog(can.BLFWriter):
    def flush(self) -> None:
        """python-can writes its last block and the start time only at the end. A kill would lose them."""
        self._flush()
        end = self.file.tell()
        self.file.seek(0)
        self._write_header(end)
        self.file.seek(end)
        self.file.flush()


class _AscLog(can.ASCWriter):
    def flush(self) -> None:
        self.file.flush()


def _open_can_log(path: Path) -> _BlfLog | _AscLog:
    return _BlfLog(path, compression_level=1) if path.suffix.lower() == ".blf" else _AscLog(path)


class _CanListener(Listener[can.Message]):
    def __init__(
        self,
        plant: PlantFile,
        bus: Bus,
        log: Path | None,
        settings: can_adapter.Settings,
        sources: Sequence[Source],
    ):
        super().__init__(bus)
        self._dbc = DbcDecoder(sources) if sources else None
        self._traffic, self._channel = CanTraffic(plant, bus), log_channel(plant, bus) - 1
        self._settings, self._errors = settings, ReceiveErrors(settings)
        self._open()
        self._failure: Exception | None = None
        try:
            self._log = _open_can_log(log) if log else None
        except OSError:
            self._bus.shutdown()
            raise

    def _open(self) -> None:
        self._bus = open_bus(self._settings)
        self._receiver = Receiver(self._bus, self._settings, self._errors)

    def receive(self) -> list[can.Message]:
        if isinstance(self._failure, BusOffError):
            self._failure = None
            self._bus.shutdown()
            self._open()
        if self._failure:
            raise LinkError(f"{self.result.bus} dropped: {self._failure}.") from self._failure
        time.sleep(_GATHER)
        messages: list[can.Message] = []
        try:
            while len(messages) < _MOST_AT_ONCE:
                if (message := self._receiver.receive(0 if messages else _TICK)) is None:
                    break
                messages.append(message)
        except Exception as error:  # each vendor's driver has its own
            self._failure = error
        return messages

    def decode(self, items: Sequence[can.Message]) -> Iterator[tuple[float, Event]]:
        self.result.frames += len(items)
        self.result.receive_errors = self._errors.total
        if self._log:
            for message in items:
                message.channel = self._channel
                self._log.on_message_received(message)
        for message in items:
            if message.is_error_frame:
                self.result.damaged += 1
            elif message.is_remote_frame or (events := self._events(message)) is None:
                self.result.unknown += 1
            else:
                for event in events:
                    yield message.timestamp, event

    def _events(self, message: can.Message) -> Sequence[Event] | None:
        """The plant's devices come first, and then the DBC files. None for a frame that neither knows."""
        can_id, extended, data = message.arbitration_id, message.is_extended_id, bytes(message.data)
        if not (extended or message.is_fd) and (events := self._traffic.decode(can_id, data)):
            return events
        return self._dbc.decode(message.timestamp, can_id, extended, data) if self._dbc else None

    def flush(self) -> None:
        if self._log:
            self._log.flush()

    def close(self) -> None:
        try:
            if self._log:
                self._log.stop()
        finally:
            self._bus.shutdown()


class _LineListener(Listener[tuple[float, bytes]]):
    """Empty data stands for a pause on the line. The log is hex text, one telegram a line."""

    def __init__(self, plant: PlantFile, bus: Bus, log: Path | None):
        super().__init__(bus)
        if "port" not in bus.options or not bus.bitrate:
            raise bus.error("port", f"{bus.name} needs a port and a baudrate to be watched.")
        kind = next((kind for kind in line_decoders() if kind.bus_type == bus.type), None)
        if kind is None:
            raise bus.error("type", f"{bus.name} cannot be watched, because its protocol has no decoder.")
        self._decoder = kind.for_line(plant, bus, None)
        self._port = SerialPort(bus.options["port"], bus.bitrate, kind.parity, tick=0.005)
        self._last_byte: float | None = None
        try:
            self._log = log.open("x", encoding="ascii") if log else None
        except OSError:
            self._port.close()
            raise

    def receive(self) -> list[tuple[float, bytes]]:
        if data := self._port.read(4096):
            self._last_byte = time.perf_counter()
        elif self._last_byte is None or time.perf_counter() - self._last_byte < _TICK:
            return []
        else:
            self._last_byte = None
        return [(unix_time(), data)]

    def decode(self, items: Sequence[tuple[float, bytes]]) -> Iterator[tuple[float, Event]]:
        for moment, data in items:
            for event in self._decoder.feed(data) if data else self._decoder.flush():
                if self._log:
                    stamp = datetime.fromtimestamp(moment).isoformat(" ", "milliseconds")
                    self._log.write(f"{stamp} {event.raw.hex(' ').upper()}\n")
                self.result.damaged += event.kind == NOISE
                self.result.frames += event.kind != NOISE
                if event.kind not in ("token", "status", "poll"):
                    yield moment, event

    def flush(self) -> None:
        if self._log:
            self._log.flush()

    def close(self) -> None:
        self._port.close()
        if self._log:
            self._log.close()

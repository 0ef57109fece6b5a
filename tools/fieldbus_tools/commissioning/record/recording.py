"""Polls each device on a thread of its own, so that a dead one delays no other."""

from __future__ import annotations

import contextlib
import logging
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from fieldbus import Device
from fieldbus.errors import FieldbusError, InputError, NotSupportedError
from fieldbus.objects.field import Field
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.record.logs import CsvLog, check_log_path, open_log
from fieldbus_tools.commissioning.record.meter import SUMS, Meter
from fieldbus_tools.commissioning.traits import is_alarm_buffer, is_foreign

DEFAULT_NAMES = ("voltage", "current", "power", "output")
# Samples further apart than this, beyond their interval, have a gap between them: the computer slept.
_LONGEST_SILENCE = 5.0
_TICK = 0.25

_log = logging.getLogger("fieldbus")


@dataclass
class Channel:
    """One device's share of a recording. A gap is a run of samples that could not be taken."""

    device: Device
    names: list[str]
    meter: Meter = field(default_factory=Meter)
    samples: int = 0
    gaps: int = 0
    in_gap: bool = False


def _type_of(value: Field) -> type:
    if value.type in ("enum", "string"):
        return str
    is_whole = value.type == "uint" and not value.unit and value.size < 8
    return bool if value.type == "bool" else int if is_whole else float


def _readable(device: Device, name: str) -> bool:
    if not device.can_read(name):
        return False
    if is_alarm_buffer(device, name):
        raise InputError(f"{name} is read on request, since reading may clear it. Record alarm_active.")
    return True


class Recording:
    """Checks the names when it is made. ``run`` only reads, and writes one row for each device and sample."""

    def __init__(self, devices: Sequence[Device], names: Sequence[str] = (), interval: float = 1.0):
        if not interval >= 0.001:
            raise InputError("the interval must be 1 ms or more.")
        self._interval = interval
        self._stopping = threading.Event()
        self._failures: list[BaseException] = []
        self.channels = [Channel(device, []) for device in devices]
        values: dict[str, type] = {}
        for name in dict.fromkeys(names or DEFAULT_NAMES):
            having = [
                c for c in self.channels if (names or not is_foreign(c.device)) and _readable(c.device, name)
            ]
            if names and not having:
                devices[0].read(name)  # says why not
            for channel in having:
                channel.names.append(name)
            if kinds := {_type_of(channel.device.field(name)) for channel in having}:
                values[name] = kinds.pop() if len(kinds) == 1 else str if str in kinds else float
        self.channels = [channel for channel in self.channels if channel.names]
        if not self.channels:
            raise NotSupportedError("no device has the usual values. Name what to record with --field.")
        first, last = (
            {"time": datetime, "elapsed": float, "device": str},
            dict.fromkeys(SUMS, float) | {"gap": str},
        )
        if taken := values.keys() & (first | last).keys():
            raise InputError(f"{min(taken)} is a column of every recording. Name that entry by its index.")
        self._columns = first | values | last

    def run(
        self,
        path: Path,
        duration: float = math.inf,
        *,
        overwrite: bool = False,
        german: bool = False,
        progress: Progress = quiet,
    ) -> None:
        """Record until ``duration`` is over, or until Ctrl-C, which is a normal end."""
        check_log_path(path, overwrite)
        log = open_log(path, self._columns, german)
        started = time.monotonic()
        threads = [
            threading.Thread(target=self._poll, args=(channel, log, started, duration), daemon=True)
            for channel in self.channels
        ]
        try:
            with contextlib.suppress(KeyboardInterrupt):
                for thread in threads:
                    thread.start()
                while any(thread.is_alive() for thread in threads) and not self._stopping.wait(_TICK):
                    log.secure()
                    share = (
                        min((time.monotonic() - started) / duration, 1) if 0 < duration < math.inf else None
                    )
                    progress(f"{sum(channel.samples for channel in self.channels)} samples", share)
        finally:
            self._stopping.set()
            log.close()
        if self._failures:
            raise self._failures[0]

    def _poll(self, channel: Channel, log: CsvLog, started: float, duration: float) -> None:
        count, last = 0, time.time()
        try:
            while (due := count * self._interval) <= duration + 1e-9:
                if self._stopping.wait(max(started + due - time.monotonic(), 0)):
                    return
                for row in self._sample(channel, started, last):
                    log.add(row)
                last = time.time()
                # A link that is slower than the interval misses beats, and keeps the rhythm.
                count = max(count + 1, math.floor((time.monotonic() - started) / self._interval))
        except BaseException as error:
            if not self._stopping.is_set():
                self._failures.append(error)
                self._stopping.set()

    def _sample(self, channel: Channel, started: float, last: float) -> list[dict[str, object]]:
        device, rows = channel.device, []
        summed = () if is_foreign(device) else SUMS.values()
        try:
            values, reason = device.read_available(*dict.fromkeys([*channel.names, *summed])), ""
        except FieldbusError as error:
            values, reason = {}, str(error)
        elapsed, now = time.monotonic() - started, time.time()
        stamp = {
            "time": datetime.fromtimestamp(now, UTC),
            "elapsed": round(elapsed, 3),
            "device": device.name,
        }
        if not reason and not channel.in_gap and now - last > self._interval + _LONGEST_SILENCE:
            rows.append(stamp | self._gap(channel, f"no sample was taken for {now - last:.0f} s"))
        if reason:
            return [stamp | self._gap(channel, reason)]
        channel.in_gap = False
        channel.samples += 1
        channel.meter.add(elapsed, {name: values[name] for name in summed if name in values})
        return [*rows, stamp | {name: values.get(name) for name in channel.names} | channel.meter.totals]

    def _gap(self, channel: Channel, reason: str) -> dict[str, object]:
        if not channel.in_gap and not self._stopping.is_set():
            channel.gaps += 1
            _log.warning("%s has a gap: %s", channel.device.name, reason)
        channel.in_gap = True
        channel.meter.interrupt()
        return {"gap": reason}

"""Polls each device on a thread of its own, so that a dead one delays no other."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from fieldbus import Device, Plant
from fieldbus.errors import FieldbusError, InputError, NotSupportedError
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus.links.reporting import log
from fieldbus.objects.field import Field
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.commissioning.progress import Progress, quiet, stoppable
from fieldbus_tools.commissioning.recording.logs import CsvLog, check_log_path, open_log
from fieldbus_tools.commissioning.recording.meter import SUMS, Meter, with_power
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, TargetList, Targets

DEFAULT_NAMES = ("voltage", "current", "power", "output")
# Samples further apart than this, beyond their interval, have a gap between them: the computer slept.
_LONGEST_SILENCE = 5.0
_TICK = 0.25


@dataclass(frozen=True)
class Recorded:
    """What was recorded of one device.

    Attributes:
        samples: The number of rows with values.
        gaps: How often a run of samples could not be taken.
        totals: ``charge_ah`` and ``energy_wh``, where the device measures what they need.
    """

    samples: int
    gaps: int
    totals: dict[str, float]


def record(
    targets: TargetList = (),
    *,
    output: StrPath,
    plant: Plant | StrPath = DEFAULT_PLANT,
    names: Sequence[str] = (),
    interval: float = 1.0,
    duration: float = math.inf,
    excel: Literal["de"] | None = None,
    overwrite: bool = False,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
    trace: Trace | None = None,
) -> dict[str, Recorded]:
    """Log values with time stamps, Ah and Wh. This only reads. Ctrl-C and ``stop`` are a normal end.

    A sample that could not be taken is a row with no values and the reason in ``gap``.

    Args:
        targets: Names in the plant, URLs or connected devices. With none, the whole plant.
        output: The ``.csv`` or ``.parquet`` file. It stays readable if the program is killed.
        plant: A ``Plant``, or the path of its file.
        names: What to record. By default voltage, current, power and output.
        interval: Seconds between two samples.
        duration: Seconds after which it ends.
        excel: ``"de"`` writes the CSV for German Excel.
        overwrite: Replace the file if it exists.
        progress: Told the number of samples, and the share of ``duration`` that is over.
        stop: Set it, from any thread, to end the recording.
        trace: Called with one line for each telegram.

    Returns:
        The counts and the sums of each device, by its name.

    Raises:
        InputError: A name, an argument or the plant file is wrong, or the file exists or cannot be written.
        LinkError: A device did not answer at the start.
    """
    path = Path(output)
    if excel not in (None, "de") or (excel and path.suffix.lower() != ".csv"):
        raise InputError("--excel is for a .csv file, and takes 'de'.")
    check_output(path, Path(plant.path if isinstance(plant, Plant) else plant))
    check_log_path(path, overwrite)
    with Targets(targets, plant, trace) as devices:
        wanted = [names] if isinstance(names, str) else names
        recorder = Recorder([devices[name] for name in devices.names], wanted, interval)
        recorder.run(open_log(path, recorder.columns, bool(excel)), duration, stoppable(progress, stop))
    return {c.device.name: Recorded(c.samples, c.gaps, dict(c.meter.totals)) for c in recorder.channels}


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
    if device.is_alarm_buffer(name):
        raise InputError(f"{name} is read on request, since reading may clear it. Record alarm_active.")
    return True


class Recorder:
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
                c for c in self.channels if (names or c.device.has_output) and _readable(c.device, name)
            ]
            if names and not having:
                devices[0].read(name)  # says why not
            for channel in having:
                channel.names.append(name)
            if kinds := {_type_of(channel.device.field(name)) for channel in having}:
                values[name] = kinds.pop() if len(kinds) == 1 else str if str in kinds else float
        self.channels = [channel for channel in self.channels if channel.names]
        if not self.channels:
            raise NotSupportedError("no device has the usual values. Name what to record with --name.")
        first, last = (
            {"time": datetime, "elapsed": float, "device": str},
            dict.fromkeys(SUMS, float) | {"gap": str},
        )
        if taken := values.keys() & (first | last).keys():
            raise InputError(f"{min(taken)} is a column of every recording. Name that entry by its index.")
        self.columns = first | values | last

    def run(self, file: CsvLog, duration: float, progress: Progress) -> None:
        """Record until ``duration`` is over, or until Ctrl-C, which is a normal end. Then close the file."""
        started = time.monotonic()
        threads = [
            threading.Thread(target=self._poll, args=(channel, file, started, duration), daemon=True)
            for channel in self.channels
        ]
        try:
            with contextlib.suppress(KeyboardInterrupt):
                for thread in threads:
                    thread.start()
                progress("0 samples", 0 if duration < math.inf else None)
                while any(thread.is_alive() for thread in threads) and not self._stopping.wait(_TICK):
                    file.secure()
                    share = (
                        min((time.monotonic() - started) / duration, 1) if 0 < duration < math.inf else None
                    )
                    progress(f"{sum(channel.samples for channel in self.channels)} samples", share)
        finally:
            self._stopping.set()
            file.close()
        if self._failures:
            raise self._failures[0]

    def _poll(self, channel: Channel, file: CsvLog, started: float, duration: float) -> None:
        count, last = 0, time.time()
        try:
            while (due := count * self._interval) <= duration + 1e-9:
                if self._stopping.wait(max(started + due - time.monotonic(), 0)):
                    return
                for row in self._sample(channel, started, last):
                    file.add(row)
                last = time.time()
                # A link that is slower than the interval misses beats, and keeps the rhythm.
                count = max(count + 1, math.floor((time.monotonic() - started) / self._interval))
        except BaseException as error:
            if not self._stopping.is_set():
                self._failures.append(error)
                self._stopping.set()

    def _sample(self, channel: Channel, started: float, last: float) -> list[dict[str, object]]:
        device, rows = channel.device, []
        summed = [*SUMS.values(), *["voltage"] * (not device.can_read("power"))] if device.has_output else []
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
        channel.meter.add(elapsed, with_power({name: values[name] for name in summed if name in values}))
        return [*rows, stamp | {name: values.get(name) for name in channel.names} | channel.meter.totals]

    def _gap(self, channel: Channel, reason: str) -> dict[str, object]:
        if not channel.in_gap and not self._stopping.is_set():
            channel.gaps += 1
            log.warning("%s has a gap: %s", channel.device.name, reason)
        channel.in_gap = True
        channel.meter.interrupt()
        return {"gap": reason}

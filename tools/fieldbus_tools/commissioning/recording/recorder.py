"""Polls each device on a thread of its own, so that a dead one delays no other."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from fieldbus import Device, Plant
from fieldbus.clock import unix_time
from fieldbus.device.sampling import Sampler
from fieldbus.errors import FieldbusError, InputError
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus.links.reporting import log
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.commissioning.progress import Progress, quiet, stoppable
from fieldbus_tools.commissioning.recording.columns import Columns
from fieldbus_tools.commissioning.recording.logs import CsvLog, check_log_path, open_log
from fieldbus_tools.commissioning.recording.meter import SUMS, Meter, with_power
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, TargetList, Targets

# Samples further apart than this, beyond their interval, have a gap between them: the computer slept.
_LONGEST_SILENCE = 5.0
_TICK = 0.25
# Seconds for which the start waits for the messages of a device that is only listened to.
_FIRST_WAIT = 1.0


@dataclass(frozen=True)
class Recorded:
    """What was recorded of one device.

    Attributes:
        samples: The number of rows with values.
        gaps: How often a run of samples could not be taken.
        totals: ``charge_ah`` and ``energy_wh``, where the device measures what they need.
        units: The unit of each of its columns that has one.
    """

    samples: int
    gaps: int
    totals: dict[str, float]
    units: dict[str, str] = field(default_factory=dict)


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

    A sample that could not be taken is a row with no values and the reason in ``gap``. A single value that
    is refused or stale leaves only its own cell empty, and ``gap`` then names it.

    Args:
        targets: Names in the plant, URLs or connected devices. With none, the whole plant.
        output: The ``.csv`` or ``.parquet`` file. It stays readable if the program is killed.
        plant: A ``Plant``, or the path of its file.
        names: What to record. By default voltage, current, power and output, and each device's plant key
            ``values``. A device with a description file and without that key gives its default names.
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
        listed = {name: entry.values for name in devices.names if (entry := devices.entry(name))}
        recorder = Recorder([devices[name] for name in devices.names], wanted, interval, listed)
        recorder.run(open_log(path, recorder.columns, bool(excel)), duration, stoppable(progress, stop))
    return {
        c.device.name: Recorded(c.samples, c.gaps, dict(c.meter.totals), c.units) for c in recorder.channels
    }


@dataclass
class Channel:
    """One device's share of a recording. A gap is a run of samples that could not be taken."""

    device: Device
    names: list[str]
    #: The values that are read one by one, by their columns.
    sampled: dict[str, str]
    units: dict[str, str]
    sampler: Sampler
    missing: set[str] = field(default_factory=set)
    meter: Meter = field(default_factory=Meter)
    samples: int = 0
    gaps: int = 0
    in_gap: bool = False


def _some_of(columns: Sequence[str]) -> str:
    return ", ".join(columns[:5]) + (f" and {len(columns) - 5} more" if columns[5:] else "")


class Recorder:
    """Checks the names when it is made. ``run`` only reads, and writes one row for each device and sample.

    ``listed`` gives each device's plant key ``values``, which counts if there are no ``names``.
    """

    def __init__(
        self,
        devices: Sequence[Device],
        names: Sequence[str] = (),
        interval: float = 1.0,
        listed: Mapping[str, Sequence[str]] | None = None,
    ):
        if not interval >= 0.001:
            raise InputError("the interval must be 1 ms or more.")
        self._interval = interval
        self._stopping = threading.Event()
        self._failures: list[BaseException] = []
        columns = Columns(devices, names, listed or {})
        self.columns = columns.types
        self.channels = [
            Channel(
                each.device, each.names, each.sampled, each.units, Sampler(each.device, each.sampled.values())
            )
            for each in columns.shares
        ]
        for channel in self.channels:
            if channel.sampled:
                channel.sampler.read(wait=_FIRST_WAIT, requests=0)

    def run(self, file: CsvLog, duration: float, progress: Progress) -> None:
        """Record until ``duration`` is over, or until Ctrl-C, which is a normal end. Then close the file."""
        started = time.perf_counter()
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
                        min((time.perf_counter() - started) / duration, 1)
                        if 0 < duration < math.inf
                        else None
                    )
                    progress(f"{sum(channel.samples for channel in self.channels)} samples", share)
        finally:
            self._stopping.set()
            file.close()
        if self._failures:
            raise self._failures[0]

    def _poll(self, channel: Channel, file: CsvLog, started: float, duration: float) -> None:
        count, last = 0, unix_time()
        try:
            while (due := count * self._interval) <= duration + 1e-9:
                if self._stopping.wait(max(started + due - time.perf_counter(), 0)):
                    return
                for row in self._sample(channel, started, last):
                    file.add(row)
                last = unix_time()
                # A link that is slower than the interval misses beats, and keeps the rhythm.
                count = max(count + 1, math.floor((time.perf_counter() - started) / self._interval))
        except BaseException as error:
            if not self._stopping.is_set():
                self._failures.append(error)
                self._stopping.set()

    def _sample(self, channel: Channel, started: float, last: float) -> list[dict[str, object]]:
        device, rows = channel.device, []
        summed = [*SUMS.values(), *["voltage"] * (not device.can_read("power"))] if device.has_output else []
        try:
            values, reason = device.read_available(*dict.fromkeys([*channel.names, *summed])), ""
            cells = self._sampled_cells(channel)
        except FieldbusError as error:
            values, cells, reason = {}, {}, str(error)
        elapsed, now = time.perf_counter() - started, unix_time()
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
        return [
            *rows,
            stamp | {name: values.get(name) for name in channel.names} | cells | channel.meter.totals,
        ]

    def _sampled_cells(self, channel: Channel) -> dict[str, object]:
        """The fresh values, and in ``gap`` what is missing. Raises the reason if the device has given nothing."""
        found = channel.sampler.read() if channel.sampled else {}
        if not channel.names and (failure := channel.sampler.failure):
            raise failure.with_traceback(None)
        samples = {column: found[name] for column, name in channel.sampled.items()}
        cells: dict[str, object] = {column: each.value for column, each in samples.items() if not each.stale}
        errors = {column: str(each.error) for column, each in samples.items() if each.stale}
        if new := [column for column in errors if column not in channel.missing]:
            log.warning("%s has no %s: %s", channel.device.name, _some_of(new), errors[new[0]])
        channel.missing = set(errors)
        return cells | (
            {"gap": f"no {_some_of(list(errors))}: {next(iter(errors.values()))}"} if errors else {}
        )

    def _gap(self, channel: Channel, reason: str) -> dict[str, object]:
        if not channel.in_gap and not self._stopping.is_set():
            channel.gaps += 1
            log.warning("%s has a gap: %s", channel.device.name, reason)
        channel.in_gap = True
        channel.meter.interrupt()
        return {"gap": reason}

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

from fieldbus import Plant
from fieldbus.clock import unix_time
from fieldbus.device.sampling import Sampler
from fieldbus.errors import FieldbusError, InputError
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus.links.reporting import log
from fieldbus_tools.commissioning.progress import Progress, quiet, stoppable
from fieldbus_tools.commissioning.recording.columns import Columns, Share
from fieldbus_tools.commissioning.recording.logs import CsvLog, check_log_path, open_log
from fieldbus_tools.commissioning.recording.meter import SUMS, Meter, with_power
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, TargetList, Targets, plant_path
from fieldbus_tools.report.words import listed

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
    check_log_path(path, excel, overwrite, plant_path(plant))
    if not interval >= 0.001:
        raise InputError("the interval must be 1 ms or more.")
    with Targets(targets, plant, trace) as devices:
        wanted = [names] if isinstance(names, str) else names
        planned = {name: entry.values for name in devices.names if (entry := devices.entry(name))}
        columns = Columns([devices[name] for name in devices.names], wanted, planned)
        pollers = [_Poller(share, interval) for share in columns.shares]
        file = open_log(path, columns.types, bool(excel))
        _Recorder(file, interval, duration).run(pollers, stoppable(progress, stop))
    return {each.share.device.name: each.summary() for each in pollers}


class _Recorder:
    """Writes one row for each device and sample."""

    def __init__(self, file: CsvLog, interval: float, duration: float):
        self._file, self._interval, self._duration = file, interval, duration
        self._started = time.perf_counter()
        self._stopping = threading.Event()
        self._failures: list[BaseException] = []

    def run(self, pollers: Sequence[_Poller], progress: Progress) -> None:
        """Record until ``duration`` is over, or until Ctrl-C, which is a normal end. Then close the file."""
        threads = [threading.Thread(target=self._poll, args=(each,), daemon=True) for each in pollers]
        try:
            with contextlib.suppress(KeyboardInterrupt):
                for thread in threads:
                    thread.start()
                progress("0 samples", self._share_done())
                while any(thread.is_alive() for thread in threads) and not self._stopping.wait(_TICK):
                    self._file.secure()
                    progress(f"{sum(poller.samples for poller in pollers)} samples", self._share_done())
        finally:
            self._stopping.set()
            self._file.close()
        if self._failures:
            raise self._failures[0]

    def _share_done(self) -> float | None:
        elapsed = time.perf_counter() - self._started
        return min(elapsed / self._duration, 1) if 0 < self._duration < math.inf else None

    def _poll(self, poller: _Poller) -> None:
        count, started = 0, self._started
        try:
            while (due := count * self._interval) <= self._duration + 1e-9:
                if self._stopping.wait(max(started + due - time.perf_counter(), 0)):
                    return
                for row in poller.sample(started, self._stopping):
                    self._file.add(row)
                # A link that is slower than the interval leaves samples out. The later ones keep their times.
                count = max(count + 1, math.floor((time.perf_counter() - started) / self._interval))
        except BaseException as error:
            if not self._stopping.is_set():
                self._failures.append(error)
                self._stopping.set()


class _Poller:
    """Takes the samples of one device. A gap is a series of samples that could not be taken."""

    def __init__(self, share: Share, interval: float):
        self.share, self._device, self._interval = share, share.device, interval
        self.samples = self._gaps = 0
        self._is_in_gap = False
        self._sampled_at = math.inf
        self._missing: set[str] = set()
        self._meter, self._sampler = Meter(), Sampler(share.device, share.sampled.values())
        if share.sampled:
            self._sampler.read(wait=_FIRST_WAIT, requests=0)

    def summary(self) -> Recorded:
        return Recorded(self.samples, self._gaps, dict(self._meter.totals), self.share.units)

    def sample(self, started: float, stopping: threading.Event) -> list[dict[str, object]]:
        """The row of one sample. A row for a gap comes before it if the computer was in sleep mode."""
        device, names = self._device, self.share.names
        summed = [*SUMS.values(), *["voltage"] * (not device.can_read("power"))] if device.has_output else []
        try:
            values, failure = device.read_available(*dict.fromkeys([*names, *summed])), ""
            cells = self._sampled_cells()
        except FieldbusError as error:
            values, cells, failure = {}, {}, str(error)
        elapsed, now = time.perf_counter() - started, unix_time()
        silence, self._sampled_at = now - self._sampled_at, now
        stamp = {
            "time": datetime.fromtimestamp(now, UTC),
            "elapsed": round(elapsed, 3),
            "device": device.name,
        }
        rows: list[dict[str, object]] = []
        if failure or (not self._is_in_gap and silence > self._interval + _LONGEST_SILENCE):
            reason = failure or f"no sample was taken for {silence:.0f} s"
            if not self._is_in_gap and not stopping.is_set():
                self._gaps += 1
                log.warning("%s has a gap: %s", device.name, reason)
            self._meter.interrupt()
            rows.append(stamp | {"gap": reason})
        self._is_in_gap = bool(failure)
        if not failure:
            self.samples += 1
            self._meter.add(elapsed, with_power({name: values[name] for name in summed if name in values}))
            rows.append(stamp | {name: values.get(name) for name in names} | cells | self._meter.totals)
        return rows

    def _sampled_cells(self) -> dict[str, object]:
        """The fresh values, and in ``gap`` what is missing. Raises the reason if the device has given nothing."""
        found = self._sampler.read() if self.share.sampled else {}
        if not self.share.names and (failure := self._sampler.failure):
            raise failure.with_traceback(None)
        samples = {column: found[name] for column, name in self.share.sampled.items()}
        cells: dict[str, object] = {column: each.value for column, each in samples.items() if not each.stale}
        errors = {column: str(each.error) for column, each in samples.items() if each.stale}
        if new := [column for column in errors if column not in self._missing]:
            log.warning("%s has no %s: %s", self._device.name, listed(new, 5), errors[new[0]])
        self._missing = set(errors)
        if errors:
            cells["gap"] = f"no {listed(list(errors), 5)}: {next(iter(errors.values()))}"
        return cells

"""The record of a run. A thread of its own writes it, so that no disk can delay an off."""

from __future__ import annotations

import math
import queue
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from fieldbus.clock import unix_time
from fieldbus.errors import InputError
from fieldbus_tools.commissioning.profile.channel import ACTUAL, Channel, Reading
from fieldbus_tools.commissioning.profile.conditions import number_of
from fieldbus_tools.commissioning.profile.supervisor import Supervisor
from fieldbus_tools.commissioning.recording.logs import open_log
from fieldbus_tools.commissioning.recording.meter import SUMS

#: Seconds that one write to the disk may take.
LONGEST_WRITE = 30.0
_SECURE_EVERY = 0.5

_FIRST: dict[str, type] = {"time": datetime, "elapsed": float, "cycle": int, "step": int, "device": str}
_USUAL: dict[str, type] = {**dict.fromkeys(ACTUAL, float), "output": bool}
_LAST: dict[str, type] = dict.fromkeys([*SUMS, *(f"step_{name}" for name in SUMS)], float)

_Row = dict[str, object]


class RunLog:
    """Writes a row for each reading, or one in each ``interval`` and the first and the last of each step."""

    def __init__(self, path: Path, supervisor: Supervisor, interval: float, german: bool):
        self.path, self._supervisor, self._interval = path, supervisor, interval
        watched = [name for channel in supervisor.channels.values() for name in channel.needed]
        self._headings = {name: f"device_{name}" if name in _FIRST | _LAST else name for name in watched}
        columns = _FIRST | _USUAL | {h: _USUAL.get(h, float) for h in self._headings.values()} | _LAST
        self._file = open_log(path, columns, german)
        self._rows: queue.SimpleQueue[_Row | None] = queue.SimpleQueue()
        self._written: dict[Channel, tuple[int, float]] = {}
        self._held_back: dict[Channel, _Row] = {}
        self._busy_since = math.inf
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._write, name="fieldbus record", daemon=True)
        self._thread.start()
        supervisor.listeners.append(self._add)

    def _add(self, channel: Channel, reading: Reading) -> None:
        if time.perf_counter() - self._busy_since > LONGEST_WRITE:
            self._fail(self._stalled())
        if self._failure:
            self._supervisor.fail(self._failure)
            return
        row = self._row(channel, reading)
        step, moment = self._written.get(channel, (-1, 0.0))
        if step == channel.step and reading.answered - moment < self._interval:
            self._held_back[channel] = row
            return
        if (before := self._held_back.pop(channel, None)) and step != channel.step:
            self._rows.put(before)
        self._written[channel] = channel.step, reading.answered
        self._rows.put(row)

    def _row(self, channel: Channel, reading: Reading) -> _Row:
        timeline, values = self._supervisor.timeline, reading.values
        cycle, step = timeline.place(channel.step)
        return {
            "time": datetime.fromtimestamp(unix_time(), UTC),
            "elapsed": round(max(reading.answered - (timeline.started or 0), 0.0), 3),
            "cycle": cycle,
            "step": step,
            "device": channel.device.name,
            **{self._headings[name]: number_of(each, values[name]) for name, each in channel.needed.items()},
            **{name: values[name] for name in _USUAL if name in values},
            **channel.totals,
            **{f"step_{name}": value for name, value in channel.sums.get(channel.step, {}).items()},
        }

    def _write(self) -> None:
        secured = 0.0
        try:
            try:
                while (row := self._rows.get()) is not None:
                    self._busy_since = time.perf_counter()
                    self._file.add(row)
                    if self._busy_since - secured >= _SECURE_EVERY:
                        self._file.secure()
                        secured = time.perf_counter()
                    self._busy_since = math.inf
            except BaseException as error:
                self._fail(error)
            self._file.close()
        except OSError as error:
            self._fail(InputError(f"cannot write the file: {error.strerror}.", self.path))
        except BaseException as error:
            self._fail(error)

    def _stalled(self) -> InputError:
        return InputError(
            f"cannot write the file: the disk has not answered for {LONGEST_WRITE:g} s.", self.path
        )

    def _fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self._supervisor.fail(self._failure)

    def close(self) -> None:
        """Write what is left. Raises the error that has kept any row from the file."""
        while self._held_back:
            self._rows.put(self._held_back.pop(next(iter(self._held_back))))
        self._rows.put(None)
        while self._thread.is_alive():
            if time.perf_counter() - self._busy_since > LONGEST_WRITE:
                raise self._failure or self._stalled()
            self._thread.join(0.1)
        if self._failure:
            raise self._failure

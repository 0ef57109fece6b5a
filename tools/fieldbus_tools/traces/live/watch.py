"""Keeps the bus drained while the screen or the disk is slow, and counts what that costs."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from fieldbus.errors import LinkError
from fieldbus.events import Event
from fieldbus_tools.traces.live.listeners import Listener

MAX_WAITING = 200_000  # frames: 25 s of a full 1 Mbit/s bus

Show = Callable[[Iterable[tuple[float, Event]]], None]

_PERIOD = 0.05
_FLUSH_PERIOD = 0.5


class Watch:
    """One run of the monitor. ``lost`` counts the frames for which there was no room."""

    def __init__(self, listener: Listener[Any], most_waiting: int = MAX_WAITING):
        self.listener, self.lost = listener, 0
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
        listener = threading.Thread(target=self._listen, args=(end,), name="fieldbus monitor", daemon=True)
        listener.start()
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
            listener.join(2)
        if self._failure:
            raise self._failure

    def _listen(self, end: float | None) -> None:
        try:
            while not self._is_stopping and (end is None or time.monotonic() < end):
                items = self.listener.receive()
                with self._lock:
                    room = self._most_waiting - len(self._waiting)
                    self._waiting += items[:room]
                    self.lost += len(items[room:])
        except LinkError as error:
            self._failure = error
        finally:
            self._ended.set()

    def counts(self) -> str:
        """One line of totals."""
        listener = self.listener
        line = f"{listener.frames:,} frames, {listener.unknown:,} unknown, "
        line += f"{listener.damaged:,} damaged, {self.lost:,} lost"
        if errors := listener.receive_errors:
            line += f", {errors:,} receive error{'s' * (errors > 1)}"
        return line

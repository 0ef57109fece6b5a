"""Whose frame goes to a CAN adapter next, and when. No I/O."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque
from collections.abc import Iterator

_BITS_WITHOUT_DATA = 47  # an 11-bit frame and the pause after it, without stuff bits
_FRAMES_AHEAD = 6  # enough to keep the wire busy, and fewer than the 10 that Linux holds
_OFF_FRAMES_AHEAD = 8
_LONGEST_BACKLOG = 1500  # bits
_STUFFING = 1.1
_REPLY_LENGTH = 7
_MOST_RESERVED = 64  # replies; a dead device never uses its share


class Pacer:
    """Estimates when the wire will have carried our frames, so that only a few wait in the adapter.

    A long queue in the adapter would use up the time for replies, and would delay a switch-off. Where a full
    queue ``loses_frames`` without an error, the estimate must not be too low. It then includes stuff bits, and
    counts a reply as soon as its request is sent.
    """

    def __init__(self, bitrate: int, loses_frames: bool = False):
        self._bit_time = (_STUFFING if loses_frames else 1.0) / bitrate
        self._free_at = self._sent_at = 0.0
        self._durations = [(_BITS_WITHOUT_DATA + 8 * length) * self._bit_time for length in range(65)]
        self._reply_time = self._durations[_REPLY_LENGTH] if loses_frames else 0.0
        self._reserved = 0.0

    def delay(self, length: int, is_off: bool) -> float:
        """Seconds until a frame with so many data bytes may go to the adapter. It may be negative."""
        ahead = _OFF_FRAMES_AHEAD if is_off else _FRAMES_AHEAD
        return (
            self._free_at
            - time.perf_counter()
            - (ahead - 1) * (self._durations[length] + self._reply_time / 2)
        )

    def sent(self, length: int) -> None:
        """The adapter has taken a frame."""
        self._sent_at = time.perf_counter()
        self._free_at = max(self._free_at, self._sent_at) + self._durations[length] + self._reply_time
        self._reserved = min(self._reserved + self._reply_time, _MOST_RESERVED * self._reply_time)

    def heard(self, length: int) -> None:
        """Another node's frame was on the wire, and has delayed those of ours that were waiting."""
        counted = min(self._reserved, self._durations[length])
        self._reserved -= counted
        if self._free_at > time.perf_counter():
            latest = self._sent_at + _LONGEST_BACKLOG * self._bit_time
            self._free_at = max(self._free_at, min(self._free_at + self._durations[length] - counted, latest))


class SendOrder:
    """Lets threads send in the order of their arrival, and those that switch off before all others."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._offs: deque[threading.Event] = deque()
        self._others: deque[threading.Event] = deque()
        #: How many threads wait.
        self.waiting_count = 0

    @contextlib.contextmanager
    def waiting(self, is_off: bool) -> Iterator[threading.Event]:
        """Join the line. The event is set while this thread is the first; a switch-off can clear it again."""
        line, turn = self._offs if is_off else self._others, threading.Event()
        try:
            with self._lock:
                line.append(turn)
                self._call_first()
            yield turn
        finally:
            with self._lock:
                if turn in line:
                    line.remove(turn)
                self._call_first()

    def _call_first(self) -> None:
        self.waiting_count = len(self._offs) + len(self._others)
        if self._offs and self._others:
            self._others[0].clear()
        if line := self._offs or self._others:
            line[0].set()

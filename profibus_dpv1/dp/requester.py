"""The master's side of FDL: one request at a time, with retries, on a line that has no other master."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Protocol

from fieldbus.errors import LinkError, NoAnswerError
from fieldbus.links.connection import Connection
from profibus_dpv1.dp.fdl import (
    BITS_PER_CHARACTER,
    FCB,
    FCV,
    REQUEST,
    Ack,
    Frame,
    Framer,
    Noise,
    Request,
    Telegram,
    Token,
)

Tap = Callable[[bool, bytes], None]
"""Sees all bytes on the line, a telegram at a time. The flag is true for those that we sent."""

_SYNC_BITS = 33
_LONGEST_FRAME = 255
_LISTEN_ROUNDS = 4


class Line(Protocol):
    """A serial port, as far as a master needs it."""

    def close(self) -> None:
        """Let go of the port."""

    def write(self, data: bytes) -> None:
        """Send, or raise ``LinkError``."""

    def read(self, timeout: float) -> bytes:
        """What has arrived, waiting up to ``timeout`` seconds for the first byte."""


class OtherMasterError(LinkError):
    """Another master uses the line. Our master does not pass the token, so it must not send."""


class Requester:
    """Sends requests and matches their replies. Safe to share between threads.

    ``slot_time`` is how long, in seconds, a reply may take to begin. The line must be silent for
    ``listen_time`` before the first request, and again after a drop or another master.
    """

    def __init__(
        self,
        line: Line,
        name: str,
        address: int,
        baudrate: int,
        slot_time: float,
        retries: int = 2,
        listen_time: float = 0.3,
    ):
        self.name = name
        self.address = address
        self.baudrate = baudrate
        self.slot_time = slot_time
        self.taps: list[Tap] = []
        self._line = line
        self._bit = 1 / baudrate
        self._retries = retries
        self._lock = threading.RLock()
        self._framer = Framer()
        self._next_count: dict[int, int] = {}
        self._probed: set[int] = set()
        self._statuses: dict[int, str] = {}
        self._unsettled = False
        self._sent: list[Frame] = []
        self._listen_time = listen_time
        self._is_ours = False

    @property
    def connection(self) -> Connection | None:
        """The TCP connection in use, if the line leads to a device server."""
        return getattr(self._line, "connection", None)

    def label(self, station: int) -> str:
        """What messages call a station."""
        return f"station {station} on {self.name}"

    def listen(self) -> None:
        """Send nothing and wait for silence. Raises ``OtherMasterError`` if there is none."""
        with self._lock:
            for _ in range(_LISTEN_ROUNDS):
                if not list(self._receive(self._listen_time)):
                    self._is_ours = True
                    return
        raise OtherMasterError(
            f"{self.name} is never silent, so nothing was sent. Another master may be running at another "
            "baud rate, or the line lacks its termination."
        )

    def close(self) -> None:
        """Close the line."""
        with self._lock:
            self._line.close()

    def reopen(self) -> None:
        """Connect anew, if the line is a network connection."""
        with self._lock:
            if reopen := getattr(self._line, "reopen", None):
                reopen()

    def broadcast(self, destination: int, dsap: int, ssap: int, data: bytes) -> None:
        """Send a request that nobody answers."""
        with self._lock:
            self._send(Frame(destination, self.address, REQUEST | Request.SDN_HIGH, data, dsap, ssap))

    def probe(self, station: int, seconds: float) -> None:
        """Ask for a station's FDL status, for ``take_status``. A reply after ``seconds`` still counts."""
        with self._lock:
            self._next_count.pop(station, None)
            was_answered_late = station in self._statuses
            frame = Frame(station, self.address, REQUEST | Request.FDL_STATUS)
            self._probed.add(station)
            for _ in self._receive(self._send(frame) + seconds):
                if station in self._statuses:
                    break
            self._unsettled = was_answered_late

    def take_status(self, station: int) -> str | None:
        """The station's type, if it has answered a probe since the last call."""
        with self._lock:
            return self._statuses.pop(station, None)

    def request(
        self,
        station: int,
        dsap: int | None = None,
        ssap: int | None = None,
        data: bytes = b"",
        function: Request = Request.SRD_HIGH,
    ) -> Frame | Ack:
        """Send and wait for the reply. A retry keeps the frame count bit, so the slave acts only once."""
        with self._lock:
            # The count is removed until the reply comes. After an interruption we cannot know what the slave saw,
            # and a stale bit would make it take the next request for a retry and ignore it.
            count = self._next_count.pop(station, FCB)
            self._probed.discard(station)
            frame = Frame(station, self.address, REQUEST | count | function, data, dsap, ssap)
            noise = None
            for attempt in range(self._retries + 1):
                wait = self._send(frame, settle=attempt == 0) + self.slot_time
                self._unsettled = True
                for telegram in self._receive(wait):
                    if isinstance(telegram, Noise):
                        noise = telegram
                    elif isinstance(telegram, Frame | Ack) and _answers(telegram, frame):
                        self._next_count[station] = FCV | (count & FCB ^ FCB)
                        self._unsettled = attempt > 0
                        return telegram
        if noise:
            raise LinkError(
                f"{self.label(station)} gave no readable reply: {noise.reason}. "
                "Check the termination, and that no two stations share the address."
            )
        raise self.silence(station)

    def silence(self, station: int) -> NoAnswerError:
        """The error for a station that does not answer."""
        return NoAnswerError(
            f"{self.label(station)} does not answer. Check its address, its power, the cable and the "
            "termination."
        )

    @contextlib.contextmanager
    def _watching_for_a_drop(self) -> Iterator[None]:
        try:
            yield
        except LinkError:
            self._is_ours = False
            raise

    def _send(self, frame: Frame, settle: bool = True) -> float:
        """Discard what is still arriving, and send. Returns the seconds that the bytes need on the line."""
        if not self._is_ours:
            self.listen()
        # A reply that missed its slot may still come, and an acknowledgement does not say whose it is.
        for _ in self._receive(self.slot_time if settle and self._unsettled else _SYNC_BITS * self._bit):
            pass
        self._unsettled = False
        raw = frame.to_bytes()
        self._sent = [*self._sent[-7:], frame]
        with self._watching_for_a_drop():
            self._line.write(raw)
        for tap in self.taps:
            tap(True, raw)
        return len(raw) * BITS_PER_CHARACTER * self._bit

    def _receive(self, seconds: float) -> Iterator[Telegram]:
        """What others send within this time. A frame that has begun by then may end."""
        deadline = time.perf_counter() + seconds
        latest = deadline + self.slot_time + _LONGEST_FRAME * BITS_PER_CHARACTER * self._bit
        while True:
            left = deadline - time.perf_counter()
            with self._watching_for_a_drop():
                data = self._line.read(max(left, self.slot_time if self._framer.pending else 0))
            now = time.perf_counter()
            is_over = now >= latest or (now >= deadline and not data)
            yield from self._sift(self._framer.feed(data) + (self._framer.flush() if is_over else []))
            if is_over:
                return

    def _sift(self, telegrams: list[tuple[Telegram, bytes]]) -> list[Telegram]:
        kept = []
        for telegram, raw in telegrams:
            if telegram in self._sent:
                continue  # a two-wire adapter hears itself
            for tap in self.taps:
                tap(False, raw)
            if _is_from_a_master(telegram, [each for each, _ in telegrams]):
                assert isinstance(telegram, Frame | Token)
                self._is_ours = False
                raise OtherMasterError(
                    f"master {telegram.source} is active on {self.name}. The toolkit's master cannot share "
                    "a line, because it does not pass the token. Stop the other master, or go through its "
                    "PLC with s7://."
                )
            if isinstance(telegram, Frame) and telegram.source in self._probed and not telegram.data:
                self._statuses[telegram.source] = telegram.station_type
            kept.append(telegram)
        return kept


def _is_from_a_master(telegram: Telegram, neighbours: list[Telegram]) -> bool:
    if isinstance(telegram, Token):  # it has no checksum, so one amid noise proves nothing
        return not any(isinstance(each, Noise) for each in neighbours)
    return isinstance(telegram, Frame) and telegram.is_request


def _answers(reply: Frame | Ack, request: Frame) -> bool:
    if isinstance(reply, Ack):
        return True
    if (reply.source, reply.destination) != (request.destination, request.source):
        return False
    is_bare = not reply.data and reply.dsap is None
    return is_bare or (reply.dsap, reply.ssap) == (request.ssap, request.dsap)

"""Receiving from a CAN adapter. An error of the bus is counted; only the loss of the adapter ends it."""

from __future__ import annotations

import errno
import re
import time
from collections import Counter
from typing import TYPE_CHECKING

from fieldbus.errors import IMPORTING
from fieldbus.links import socketcan
from fieldbus.links.can_adapter import Settings, adapter_name, error_number, is_network, warn

if TYPE_CHECKING:
    import can

_BUS_OFF = re.compile(r"bus.?off", re.IGNORECASE)
_BUS_ERROR = re.compile(r"overrun|overflow|too late|warning|passive|heavy|light|coupling", re.IGNORECASE)
_LASTING = 1.0  # seconds of errors with no good read between them
_REPEAT_PAUSE = 0.005
_WARNING_PERIOD = 10.0
# From linux/can/error.h: the class of an error frame is in its ID, and the controller's state in its second byte.
_CONTROLLER_CLASS, _BUS_OFF_CLASS = 0x04, 0x40
_CONTROLLER_STATES = {0x03: "overrun", 0x0C: "error warning limit reached", 0x30: "error passive"}


class BusOffError(ConnectionError):
    """The controller has left the bus, and returns only when the adapter is opened again."""


class ReceiveErrors:
    """Counts an adapter's receive errors by their text, and warns of each text at most every ten seconds."""

    def __init__(self, settings: Settings):
        self.counts: Counter[str] = Counter()
        self.total = 0
        self._name = adapter_name(settings)
        self._warned: dict[str, float] = {}

    def add(self, text: str) -> None:
        """Count one error."""
        self.counts[text] += 1
        self.total += 1
        if time.perf_counter() - self._warned.get(text, float("-inf")) > _WARNING_PERIOD:
            self._warned[text] = time.perf_counter()
            warn(f"{self._name}: receive error {self.total:,}, and frames may be missing: {text}")


class Receiver:
    """Reads one open bus."""

    def __init__(self, bus: can.BusABC, settings: Settings, errors: ReceiveErrors):
        with IMPORTING:
            import can

        self._bus, self._settings, self._errors = bus, settings, errors
        self._driver_error = can.CanError
        self._interface = settings.get("interface")
        self._failing_since: float | None = None
        self._silent_since: float | None = None
        self._spins = 0

    def receive(self, timeout: float) -> can.Message | None:
        """The next frame, or None after ``timeout`` seconds or an error of the bus.

        Raises ``BusOffError`` if bus-off lasts, and the driver's own error if the adapter is gone.
        """
        try:
            frame = self._bus.recv(timeout)
        except self._driver_error as error:
            self._count_or_raise(error)
            return None
        self._failing_since = None
        if frame is None:
            if timeout and self._interface == "socketcand":
                self._notice_closed_connection(timeout)
            return None
        self._silent_since = None
        if frame.is_error_frame and self._interface == "socketcan":
            self._count_error_frame(frame)
        return frame

    def _count_or_raise(self, error: Exception) -> None:
        text, number = str(error), error_number(error)
        if is_network(self._settings) or number in (errno.ENODEV, errno.ENXIO, errno.EBADF):
            raise error
        if self._failing_since is None:
            self._failing_since = time.perf_counter()
        elif time.perf_counter() - self._failing_since < _LASTING or _BUS_ERROR.search(text):
            time.sleep(_REPEAT_PAUSE)  # some drivers report a lasting state at once, on every read
        else:
            raise BusOffError(text) if _BUS_OFF.search(text) else error
        if number == errno.ENETDOWN:
            text = socketcan.down_message(str(self._settings.get("channel")), self._settings.get("bitrate"))
        self._errors.add(text)

    def _count_error_frame(self, frame: can.Message) -> None:
        if frame.arbitration_id & _BUS_OFF_CLASS:
            command = socketcan.restart_command(str(self._settings.get("channel")))
            self._errors.add(f"bus-off. If the interface does not restart by itself: {command}")
        elif frame.arbitration_id & _CONTROLLER_CLASS and len(frame.data) > 1:
            for mask, text in _CONTROLLER_STATES.items():
                if frame.data[1] & mask:
                    self._errors.add(text)

    def _notice_closed_connection(self, timeout: float) -> None:
        """python-can's socketcand client takes a closed connection for silence, and spins until its timeout."""
        before, now = self._silent_since, time.thread_time()
        self._silent_since = now
        self._spins = self._spins + 1 if before is not None and now - before > timeout / 20 else 0
        if self._spins >= 3:
            raise ConnectionError("the server has closed the connection")

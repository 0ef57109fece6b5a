"""Remote control for work that may switch an output on, and must not leave it on by accident."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator

from fieldbus.device.device import Device
from fieldbus.errors import DeviceError, FieldbusError, SafetyError
from fieldbus_tools.commissioning.traits import peek

#: Seconds for which switching off is tried again, in case a lost link comes back.
PATIENCE = 5.0

_log = logging.getLogger("fieldbus")


class Control:
    """Set ``live`` before anything that may switch the output on. ``tidy`` follows each switching off."""

    def __init__(self, device: Device):
        self.device = device
        self.live = False
        self.tidy: Callable[[], object] = lambda: None
        self._gave_up = False

    def switch_off(self) -> None:
        self.device.switch_off()
        self.live = False
        self.tidy()

    def check_still_on(self) -> None:
        """Refuse to go on once the output has dropped out, as it does on an alarm."""
        state = self.device.read_available("output", "alarm_active")
        if self.live and state.get("output") is False:
            why = "an alarm is active" if state.get("alarm_active") else "it may have an alarm"
            raise DeviceError(f"{self.device.name}'s output went off by itself: {why}. Read its alarms.")

    def rescue(self, error: BaseException) -> None:
        """Switch off after ``error``, and say how that went. A Ctrl-C meanwhile takes effect afterwards."""
        deadline = time.monotonic() + PATIENCE
        try:
            self._insist(error, deadline)
        except KeyboardInterrupt:
            self._insist(error, deadline)
            raise

    def _insist(self, error: BaseException, deadline: float) -> None:
        name = self.device.name
        while self.live and not self._gave_up:
            try:
                self.switch_off()
            except Exception as failure:
                if not self.live:
                    _log.warning("%s was switched off, but then: %s", name, failure)
                elif not isinstance(failure, DeviceError | SafetyError) and time.monotonic() < deadline:
                    time.sleep(0.2)
                else:
                    warning = f"{name} could not be switched off, and ITS OUTPUT MAY STILL BE ON: {failure}"
                    error.add_note(warning)
                    _log.error(warning)
                    self._gave_up = True
            else:
                _log.warning("%s was switched off.", name)


@contextlib.contextmanager
def in_control(device: Device) -> Iterator[Control]:
    """Like ``Device.remote``, but it waits a while for a lost link, and says that it has switched off."""
    control, failure = Control(device), None
    try:
        with device.remote() if device.can_write("remote") else contextlib.nullcontext():
            try:
                yield control
            except BaseException as error:
                failure = error
                control.rescue(error)
    except FieldbusError:
        if failure is None:
            raise
    if failure is not None:
        raise failure


@contextlib.contextmanager
def afterwards(put_back: Callable[[], object], what: str) -> Iterator[None]:
    """Call ``put_back`` however the block ends. If both fail, the block's error is the one raised."""

    def insist() -> None:
        try:
            put_back()
        except KeyboardInterrupt:
            put_back()
            raise

    try:
        yield
    except BaseException:
        try:
            insist()
        except FieldbusError as failure:
            _log.warning("%s could not be put back: %s", what, failure)
        raise
    insist()


def require_writable(device: Device) -> None:
    if device.mismatch:
        raise SafetyError(f"{device.name} is not written to: {device.mismatch}.")


def require_off(device: Device, doing: str) -> None:
    require_writable(device)
    if peek(device, "output"):
        raise SafetyError(f"{device.name}: {doing} needs the output off. Switch it off first.")


def check_no_alarm(device: Device) -> None:
    if peek(device, "alarm_active"):
        raise DeviceError(f"{device.name} has an active alarm. Read its alarms, and acknowledge them.")


def own_window(device: Device, name: str) -> tuple[float, float]:
    """The bounds that the device's own limits put on a set value such as ``voltage_set``."""
    prefix = f"{name.removesuffix('_set')}_limit_"
    try:
        found = device.read_available(*(prefix + part for part in ("low", "high", "mode")))
    except DeviceError:  # an option that is not unlocked
        found = {}
    mode = found.get(prefix + "mode", "both")
    low = found.get(prefix + "low", 0.0) if mode in ("low", "both") else 0.0
    return low, found.get(prefix + "high", math.inf) if mode in ("high", "both") else math.inf

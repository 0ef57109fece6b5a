"""What whole operations share."""

from __future__ import annotations

import time
from collections.abc import Callable

from fieldbus.device.device import BaseDevice
from fieldbus.errors import DeviceError, InputError, NotSupportedError, SafetyError


class Operation:
    """Something that takes several messages, in the order and under the conditions of its manual.

    Args:
        device: The device that it works on.
        in_family: False for an operation of another family than the device's, which then refuses every call.
    """

    #: What messages call it, and a writable field that only the series with it have. A subclass sets both.
    title = ""
    required_field = ""

    def __init__(self, device: BaseDevice, *, in_family: bool = True):
        self._owner = device
        self._in_family = in_family

    @property
    def _is_offered(self) -> bool:
        return self._in_family and self.required_field in self._owner.model.objects

    @property
    def available(self) -> bool:
        """Whether the series has this, and the link reaches it."""
        return self._is_offered and self._owner.can_write(self.required_field)

    @property
    def device(self) -> BaseDevice:
        """The device that it works on. Raises ``NotSupportedError`` unless the operation is ``available``."""
        device = self._owner
        if not self._is_offered:
            raise NotSupportedError(f"{device.name}: the {device.model.series} has no {self.title}.")
        if not self.available:
            raise NotSupportedError(f"{device.name}: {device.link.title} cannot reach the {self.title}.")
        return device

    def _require_off(self, doing: str) -> None:
        if self.device.get("output"):
            raise SafetyError(f"{self._owner.name}: {doing} needs the output off. Switch it off first.")

    def _in_range(self, what: str, number: int, low: int, high: int) -> None:
        if type(number) is not int or not low <= number <= high:
            raise InputError(f"{self._owner.name}: {what} must be {low} to {high}, not {number!r}.")

    def _wait(self, is_done: Callable[[], object], doing: str, seconds: float = 10) -> None:
        deadline = time.perf_counter() + seconds
        while not is_done():
            if time.perf_counter() > deadline:
                raise DeviceError(f"{self._owner.name} did not finish {doing} within {seconds:g} s.")
            time.sleep(0.05)

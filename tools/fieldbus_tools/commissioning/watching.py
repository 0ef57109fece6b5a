"""Compares a device with the state that our work has put it in."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping

from fieldbus import Device
from fieldbus.errors import DeviceError
from fieldbus.objects.field import Value

_STATE = ("output", "remote", "alarm_active")
# A limit moves its set value a little later. So a value that differs is read once more, after this time.
_SETTLE_SECONDS = 0.15


class UnexpectedStateError(DeviceError):
    """A device has left the state that we put it in: by a trip, a restart, an operator or another program."""


class ExpectedState:
    """What a device should be doing. It starts from the present state, so make it after taking control."""

    def __init__(self, device: Device):
        self._device = device
        self._restarts = device.link.restarts
        state = device.read_available(*_STATE)
        self._is_remote = device.can_write("remote")
        self._had_alarm = bool(state.get("alarm_active"))
        #: Whether the output should be on. None for a device that has none.
        self.output: bool | None = state.get("output")
        #: From this ``time.perf_counter`` on, the output may go off because the device's own program is over.
        self.may_go_off_from = math.inf
        #: The values that we have written, and that should still be in force.
        self.values: dict[str, Value] = {}

    def note_written(self, written: Mapping[str, Value]) -> None:
        """Expect these values from now on, and allow for what they do to the earlier ones."""
        device, objects = self._device, self._device.model.objects
        if any(device.field(name).selects and self.values.get(name) != written[name] for name in written):
            # The same names now mean the values of another bank, step or level.
            fields = {name: device.field(name) for name in self.values}
            self.values = {
                name: self.values[name]
                for name, field in fields.items()
                if field.selects or not (field.set_value or objects.object_of(field.name).scope)
            }
        self.values |= written
        playback = device.family.playback(device)
        for name in self.values.keys() & map(playback.set_value_limited_by, written):
            low, high = playback.own_limits(name)
            self.values[name] = min(max(float(self.values[name]), low), high)

    def check_state(self) -> None:
        """Read the output, the remote control and the alarm flag.

        Raises:
            UnexpectedStateError: One of them is not as we left it, or the device has restarted.
        """
        device = self._device
        state = device.read_available(*_STATE)
        is_on, has_alarm = state.get("output"), state.get("alarm_active")
        if device.link.restarts != self._restarts:
            fault = f" has restarted{', and its output is on' * bool(is_on)}. Check its mains supply."
        elif self._is_remote and state.get("remote") is False:
            fault = (
                f" is no longer in remote control{', and its output is on' * bool(is_on)}. "
                "It has restarted, or an operator or another program has taken over."
            )
        elif self.output is False and is_on:
            fault = (
                "'s output came on without a command. Check whether another program writes to it, and "
                "whether Auto ON is enabled."
            )
        elif self.output and is_on is False and time.perf_counter() < self.may_go_off_from:
            why = "an alarm is active" if has_alarm else "it may have an alarm"
            fault = f"'s output went off by itself: {why}. Read its alarms."
        elif has_alarm and not self._had_alarm:
            fault = " has an active alarm. Read its alarms, and acknowledge them."
        elif device.mismatch:
            fault = f" is not written to any more: {device.mismatch}."
        else:
            self._had_alarm = bool(has_alarm)
            return
        raise UnexpectedStateError(device.name + fault)

    def changes(self) -> dict[str, str]:
        """Read the values back. For each one that differs, its name and the difference in words."""
        device = self._device
        if not (names := list(self._differing(list(self.values)))):
            return {}
        time.sleep(_SETTLE_SECONDS)
        return {
            name: f"{name} is {device.field(name).show(value)}, not {device.field(name).show(self.values[name])}"
            for name, value in self._differing(names).items()
        }

    def _differing(self, names: list[str]) -> dict[str, Value]:
        present = self._device.read_available(*names) if names else {}
        return {name: found for name, found in present.items() if not self._agrees(name, found)}

    def _agrees(self, name: str, found: Value) -> bool:
        field, expected = self._device.field(name), self.values[name]
        if isinstance(expected, float) and isinstance(found, int | float):
            return math.isclose(expected, found, rel_tol=1e-9, abs_tol=self._device.link.resolution(field))
        return expected == found

    def check_values(self) -> None:
        """Raise ``UnexpectedStateError`` if a value that we have written has changed."""
        if changes := self.changes():
            self.check_state()  # this names a restart, which is the better explanation
            raise UnexpectedStateError(
                f"{self._device.name} no longer holds what was written to it: {'; '.join(changes.values())}. "
                "Another program has written to it, or it has restarted."
            )

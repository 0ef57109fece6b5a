"""What the page can ask of one device."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from fieldbus import Device
from fieldbus.clock import unix_time
from fieldbus.device.results import Written
from fieldbus.errors import InputError, SafetyError
from fieldbus.objects.alarm import Alarm
from fieldbus.objects.field import Field, Value
from fieldbus_tools.live import SET_VALUES, LiveDevice, State
from fieldbus_tools.values import parse_value
from fieldbus_tools.web import cards
from fieldbus_tools.web.telegrams import TelegramLog

MAX_ALARMS = 50

Answer = dict[str, Any]
_T = TypeVar("_T")


class Controls:
    """All work runs on the device's own thread. The caller checks whether the panel may write."""

    def __init__(self, live: LiveDevice, log: TelegramLog):
        self.live = live
        #: Whether the output is on because the panel has switched it on.
        self.switched_on = False
        #: Counts the requests to switch off. Each cancels the requests to switch on that were confirmed before it.
        self.times_off = 0
        #: The alarms as last read, followed by those that the device has deleted since.
        self.alarms: list[Answer] = []
        self._forgotten: list[Answer] = []
        self._log = log

    def notice(self, state: State) -> None:
        """Take a new reading. An output that an alarm holds off may come back by Auto ON."""
        if "output" in state.fresh and not (state.values["output"] or state.values.get("alarm_active")):
            self.switched_on = False

    def _submit(self, work: Callable[[Device], _T]) -> Future[_T]:
        def logged(device: Device) -> _T:
            with self._log.commanding(self.live.name):
                return work(device)

        return self.live.submit(logged)

    def read(self, names: Sequence[str]) -> Answer:
        def work(device: Device) -> Answer:
            if any(device.is_alarm_buffer(name) for name in names):
                raise InputError(
                    "reading this would delete the alarms. Press 'Read alarms', which keeps them."
                )
            return {"values": _shown(device, device.read(*names)), "time": unix_time()}

        return self._submit(work).result()

    def set(self, texts: Mapping[str, str]) -> Answer:
        def work(device: Device) -> Answer:
            self._require_allowed(texts)
            if not self.live.is_supply_or_load:
                fields = {name: device.field(self.live.served.name_of(name)) for name in texts}
                values = {name: parse_value(fields[name], text) for name, text in texts.items()}
                return _report(self.live.write_listed(device, values), fields)
            fields = {name: device.field(name) for name in texts}
            if risky := [name for name, field in fields.items() if cards.may_switch_on(field)]:
                raise InputError(f"{risky[0]} can switch the output. Use the overview, or 'fieldbus set'.")
            return _write(device, {name: parse_value(fields[name], text) for name, text in texts.items()})

        return self._submit(work).result()

    def _require_allowed(self, names: Iterable[str]) -> None:
        if refusal := self.live.served.refusal(names):
            raise SafetyError(refusal)

    def _require_supply_or_load(self) -> None:
        if not self.live.is_supply_or_load:
            raise InputError(
                f"{self.live.name} is not a supply or a load. The panel writes only the names in its 'writable'."
            )

    def switch_on(self, seen: Mapping[str, object], times_off: int) -> Answer:
        """Switch on, if the set values are still those that the user has agreed to."""

        def work(device: Device) -> Answer:
            self._require_supply_or_load()
            self._require_allowed(["output"])
            present = device.read_available(*SET_VALUES)
            if present != seen:
                now = ", ".join(f"{name} = {text}" for name, text in _shown(device, present).items())
                raise SafetyError(f"{device.name} was not switched on: its set values have changed to {now}.")
            # In this order: a panel that is closing counts up first, and then looks at what is on.
            self.switched_on |= not device.peek("output")
            if times_off != self.times_off:
                raise SafetyError(
                    f"{device.name} was not switched on: a request to switch off arrived in the meantime."
                )
            return _write(device, {"output": True})

        return self._submit(work).result()

    def switch_off(self) -> Future[Answer]:
        """Ahead of all else, and even if the device seems dead. This does not wait."""
        answer: Future[Answer] = Future()

        def finish(call: Future[None]) -> None:
            if error := call.exception():
                answer.set_exception(error)
                return
            self.switched_on = False
            confirmed = self.live.device is None or self.live.device.can_read("output")
            message = "is off" if confirmed else "was sent the off command, but cannot confirm it"
            answer.set_result({"message": message, "confirmed": confirmed})

        self.times_off += 1
        self.live.switch_off(self._log.commanding(self.live.name)).add_done_callback(finish)
        return answer

    def release(self) -> Answer:
        self._require_supply_or_load()
        return self._submit(lambda device: _write(device, {"remote": False})).result()

    def read_alarms(self) -> Answer:
        def work(device: Device) -> Answer:
            alarms = device.alarms()
            self._keep(alarms, forgotten=device.forgets_alarms)
            return {"message": "" if alarms else "The device has no stored alarm."}

        return self._submit(work).result()

    def acknowledge(self) -> Answer:
        def work(device: Device) -> Answer:
            self._require_supply_or_load()
            if device.can_write("acknowledge_alarms"):
                self._require_allowed(["acknowledge_alarms"])
                device.set(remote=True)
            known = len(device.alarm_history)
            try:
                device.acknowledge()
            finally:  # it may fail after the device has forgotten them
                history = device.alarm_history
                self._keep(history[: len(history) - known], forgotten=True)
            return {"message": "Acknowledged. An alarm whose cause remains stays active."}

        return self._submit(work).result()

    def _keep(self, alarms: list[Alarm], *, forgotten: bool) -> None:
        read = [dataclasses.asdict(alarm) | {"time": unix_time()} for alarm in alarms]
        self.alarms = (read + self._forgotten)[:MAX_ALARMS]
        if forgotten:
            self._forgotten = self.alarms


def _shown(device: Device, values: Mapping[str, Value]) -> dict[str, str]:
    return {name: device.field(name).show(value) for name, value in values.items()}


def _write(device: Device, values: Mapping[str, Value]) -> Answer:
    control = {"remote": True} if device.can_write("remote") else {}
    written = device.set(consent=False, **{**control, **values})
    return _report(written, {name: device.field(name) for name in values})


def _report(written: Written, fields: Mapping[str, Field]) -> Answer:
    shown = {name: fields[name].show(value) for name, value in written.values.items() if name in fields}
    unconfirmed = [name for name in written.unconfirmed if name in fields]
    words = [
        f"{name} = {text}" + " (sent, but unconfirmed)" * (name in unconfirmed)
        for name, text in shown.items()
    ]
    return {"message": ", ".join(words), "confirmed": not unconfirmed}

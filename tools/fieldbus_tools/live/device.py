"""Commands to one device of a live plant. A request to switch off goes ahead of all else."""

from __future__ import annotations

import _thread
import contextlib
import functools
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, InvalidStateError
from typing import Any, TypeVar

from fieldbus import Device, Plant
from fieldbus.connecting import switch_off_entry
from fieldbus.device.device import ONLY_OFF_WAS_WRITTEN
from fieldbus.device.results import Written
from fieldbus.device.switching_off import MAY_BE_ON, asks_off
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, SafetyError, UnconfirmedError
from fieldbus.links.address import Trace
from fieldbus.links.link import DoubtfulRefusalError
from fieldbus.objects.field import SET_VALUES, Value
from fieldbus.plant.model import PlantDevice
from fieldbus_tools.live.state import Subscriber
from fieldbus_tools.live.worker import DeviceWorker

# Seconds for which a request to switch off waits for its turn, before it is also sent beside the running work.
_OFF_WAIT = 0.1
_T = TypeVar("_T")


def _is_slow_to_switch_on(device: Device, request: Mapping[str, object]) -> bool:
    """Whether seconds would pass before the output comes on, and its step can be sent as a request of its own."""
    others = request.keys() - {"remote", "output"}
    return (
        device.link.is_cyclic
        and all(request.get(name) in (True,) for name in ("remote", "output"))
        and all(name in SET_VALUES and device.can_read(name) for name in others)
    )


def _goes_off_without_control(device: Device) -> bool:
    try:
        device.set(output=False)
    except FieldbusError as error:  # a device in local control refuses even when its output is off
        return isinstance(error, DeviceError) and MAY_BE_ON not in str(error) and device.can_read("output")
    return True


def only_switches_off(values: Mapping[str, object]) -> bool:
    """Whether a command asks for nothing but to switch off."""
    return values.get("output") in (False,) and values.keys() <= {"output", "remote"}


class LiveDevice(DeviceWorker):
    """One device of a ``LivePlant``."""

    def __init__(
        self, plant: Plant, entry: PlantDevice, trace: Trace | None, notify: Subscriber, phase: float
    ):
        super().__init__(entry, lambda: plant.connect(entry.name, trace=trace), notify, phase)
        self._switch_off_unconnected = functools.partial(switch_off_entry, plant, entry, trace)
        self._overtaking = threading.Lock()

    def set(
        self,
        values: Mapping[str, object],
        *,
        consent: bool = False,
        after: Future[None] | None = None,
        on_off: Callable[[], object] = lambda: None,
    ) -> Future[Written]:
        """Take remote control and write, as ``Device.set`` does.

        Whether the device is writable at all is checked by the caller. A list of writable names is enforced here.

        If ``values`` ask to switch off, that goes ahead of all else, whatever is beside it, and ``on_off`` is
        called once it has worked. All other values wait for ``after``, and fail with its error.
        """

        def write() -> Written:
            self._wait_for(after)
            return self._write(values, consent)

        def switch_off_and_write() -> Written:
            self._switch_off(is_misspelt=values.get("output") not in (False,))
            on_off()
            rest = {
                name: value for name, value in values.items() if name != "output" or value not in (False,)
            }
            is_unwritable = self.device is None or self.device.mismatch
            if rest in ({}, {"remote": True}) or (is_unwritable and rest == {"remote": False}):
                return Written({"output": False, **self._take_control()})
            try:
                if not only_switches_off(values):
                    self._wait_for(after)
                written = self._write(rest, consent)
            except FieldbusError as error:
                is_untouched = not isinstance(error, DeviceError | LinkError)
                if not hasattr(error, "__notes__") or not is_untouched:
                    error.add_note(
                        ONLY_OFF_WAS_WRITTEN if is_untouched else "The output has been switched off."
                    )
                raise
            return Written({"output": False, **written.values}, written.unconfirmed)

        return self._submit_off(switch_off_and_write) if self.asks_off(values) else self._submit(write, False)

    def asks_off(self, values: Mapping[str, object]) -> bool:
        """Whether a command switches off. In a described device, a value named ``output`` is like any other."""
        return self.is_supply_or_load and asks_off(values)

    def only_switches_off(self, values: Mapping[str, object]) -> bool:
        """Whether a command to this device asks for nothing but to switch off."""
        return self.is_supply_or_load and only_switches_off(values)

    def refusal(self, values: Mapping[str, object]) -> str | None:
        """Why the plant's list of writable names forbids a command, or None. Switching off is never forbidden."""
        return self.served.refusal(name for name in values if not self.asks_off({name: values[name]}))

    def write_listed(self, device: Device, values: Mapping[str, object]) -> Written:
        """Write to a described device, from its own thread. The plant's ``writable`` stands for the consent."""
        if refusal := self.served.refusal(values):
            raise SafetyError(refusal)
        request = self.served.request(values)
        written, keys = device.set(consent=True, **request), dict(zip(request, values, strict=True))
        held = {keys.get(name, name): value for name, value in written.values.items()}
        return Written(held, tuple(keys.get(name, name) for name in written.unconfirmed))

    def _take_control(self) -> Mapping[str, Value]:
        """As every command does. The output is off by now, so this is no reason for the command to fail."""
        with contextlib.suppress(FieldbusError):
            if self.device and not self.device.mismatch and self.device.can_write("remote"):
                return self.device.set(remote=True).values
        return {}

    def _write(self, values: Mapping[str, object], consent: bool) -> Written:
        device = self._connected()
        if not values:
            raise InputError(f"{self.name}: the command has no values.")
        if not self.is_supply_or_load:
            return self.write_listed(device, values)
        if refusal := self.served.refusal(values):
            raise SafetyError(refusal)
        for name in values:  # before ``consent`` could pass for a value's name
            device.field(name)
        request = {**({"remote": True} if device.can_write("remote") else {}), **values}
        device.check(**request)
        if not _is_slow_to_switch_on(device, request):
            return device.set(consent=consent, **request)
        del request["output"]
        before = device.set(consent=consent, **request)
        if self._off_waits():
            raise SafetyError(f"{self.name}: not switched on, because a request to switch off followed.")
        return Written({**before.values, **device.set(consent=consent, output=True).values})

    def switch_off(self, within: contextlib.AbstractContextManager[object] | None = None) -> Future[None]:
        """Switch the output off, ahead of all else, even if the device has never been identified.

        The context ``within`` is entered for as long as that takes.
        """

        done: Future[None] = Future()
        done.set_running_or_notify_cancel()

        def finish(error: BaseException | None = None) -> None:
            with contextlib.suppress(InvalidStateError):  # the first result counts
                done.set_exception(error) if error else done.set_result(None)

        def work() -> None:
            with within or contextlib.nullcontext():
                self._switch_off()
            finish()  # now, since the poll that follows may take seconds

        self._submit_off(work, finish).add_done_callback(lambda queued: finish(queued.exception()))
        return done

    def _switch_off(self, *, is_misspelt: bool = False) -> None:
        """A misspelt request, such as the text "off", takes remote control only from an output that stays on."""
        # A switch-off that has overtaken this command must not cancel the next one.
        with self._overtaking:
            if self.device is None:
                self._switch_off_unconnected()
            elif not (is_misspelt and _goes_off_without_control(self.device)):
                self.device.switch_off()

    def _submit_off(self, work: Callable[[], _T], confirm: Callable[[], None] = lambda: None) -> Future[_T]:
        future = self._submit(work, True)
        # Thread.start would wait for the new thread, and so delay the request to the next device.
        _thread.start_new_thread(self._overtake, (future, confirm))
        return future

    def _overtake(self, queued: Future[Any], confirm: Callable[[], None]) -> None:
        """Switch off beside slow work. The queued request still follows, since a command may yet switch on.

        If it only waits for a poll, ``confirm`` is called as soon as the output has read back off.
        """
        while True:
            time.sleep(_OFF_WAIT)
            with self._overtaking:
                if not self.device or queued.running() or queued.done():
                    return
                is_next = self._is_next(queued)
                try:
                    self.device.switch_off(patience=0)
                except (LinkError, UnconfirmedError, DoubtfulRefusalError):
                    continue  # a request or a reply was lost
                except FieldbusError:
                    return  # the queued request reports the refusal
            if is_next:
                confirm()
            return

    def join(self, timeout: float) -> None:
        """After ``stop``, wait for the running work. A mere try to connect is not waited for."""
        if self._thread.is_alive() and (self.device or self._off_waits() or self._overtaking.locked()):
            self._thread.join(timeout)

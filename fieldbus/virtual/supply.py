"""A virtual power supply for any object list that uses the common names."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Mapping

from fieldbus.errors import InputError
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Value, nominal_fields
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import Clock, RefusalError, VirtualDevice
from fieldbus.virtual.circuit import Regulator


class GenericSupply(VirtualDevice):
    """A supply on a resistor. It starts in local control with its output off.

    Of these names it uses those that the list has: ``output``, ``remote``, ``voltage_set``, ``current_set``,
    ``power_set``, ``voltage``, ``current``, ``power``, ``regulation``, ``device_type``, ``serial_number``,
    ``nominal_*``, ``alarm_active`` and ``acknowledge_alarms``. Each ``bool`` field of the object ``alarms``
    is an alarm. Every other field keeps what is written to it.

    Args:
        model: Its object list and ratings.
        clock: Gives the time in seconds.
        serial_number: What it reports as its serial number.
    """

    def __init__(self, model: Model, clock: Clock = time.perf_counter, serial_number: int = 1):
        self._is_local = False
        self._causes: set[str] = set()
        self._latched: set[str] = set()
        super().__init__(model, clock, serial_number)
        self._store_known(**nominal_fields(model.nominal))
        fields = [field for item in self.objects if item.name == "alarms" for field in item.fields]
        self._alarm_bits = {f.name: f.bit for f in fields if f.type == "bool" and f.name != "alarm_active"}

    def raise_alarm(self, alarm: str | int = "") -> None:
        """Switch the output off, and refuse to switch it on until the alarm is cleared and acknowledged.

        Args:
            alarm: The name or the bit of a field of the object ``alarms``. By default it is the first.

        Raises:
            InputError: The list has that object, but no such field in it.
        """
        names = [name for name, bit in self._alarm_bits.items() if alarm in ("", name, bit)]
        if self._alarm_bits and not names:
            known = ", ".join(self._alarm_bits)
            raise InputError(f"the {self.model.series} has no alarm {alarm!r}. It has: {known}.")
        with self.lock:
            self._causes.update(names[:1] or ["alarm_active"])
            self._latched |= self._causes
            self._store_known(output=False)
            self._notify("alarm")

    def clear_alarm(self) -> None:
        """Take away the causes of all alarms. Where the list has ``acknowledge_alarms``, they show until then."""
        with self.lock:
            self._causes.clear()
            if "acknowledge_alarms" not in self.objects:
                self._latched.clear()

    def power_cycle(self) -> None:
        """Cut the mains and bring it back. The device is then off and in local control."""
        with self.lock:
            self._latched = set(self._causes)
            self._store_known(output=False, remote=False)
            self._notify("boot")

    def _set_local(self, is_local: bool) -> None:
        self._is_local = is_local
        if is_local:
            self._store_known(remote=False)

    def _check_control(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        if self._is_local:
            raise RefusalError("local", "its front panel has control")
        if not self._value("remote", True) and "remote" not in values:
            raise RefusalError("not_remote")

    def _apply(self, values: Mapping[str, Value]) -> None:
        if values.get("output") and self._latched:
            raise RefusalError("not_enabled", "an alarm is active")
        if values.get("acknowledge_alarms"):
            self._latched = set(self._causes)
        for name, value in values.items():
            self._store(name, value)

    def _regulator(self) -> Regulator:
        amps, watts = (abs(self._value(f"{name}_set", math.inf)) for name in ("current", "power"))
        return Regulator(False, self._value("voltage_set"), amps, watts)

    def _live_values(self) -> dict[str, Value]:
        volts = self._value("voltage_set") if self._value("output") else 0.0
        live = dataclasses.replace(self._regulator(), volts=abs(volts)).on_resistor(self._load)
        live |= {name: math.copysign(float(live[name]), volts or 1) for name in ("voltage", "current")}
        live |= self._on_battery()
        codes = self.objects.field("regulation").codes if "regulation" in self.objects else {}
        if live["regulation"] not in codes.values():
            del live["regulation"]
        alarms = {name: name in self._latched for name in self._alarm_bits}
        return live | alarms | {"alarm_active": bool(self._latched)}

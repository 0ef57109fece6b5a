"""What EA's supplies and loads have in common: remote and local, alarms, and error codes."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from fieldbus.ea import codes
from fieldbus.ea.catalogue import CATALOGUE
from fieldbus.ea.link import refusal as refusal_error
from fieldbus.ea.messages import Message, error_message
from fieldbus.ea.timeformat import TimeField
from fieldbus.errors import FieldbusError, InputError, did_you_mean
from fieldbus.objects.alarm import Alarm
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Value, nominal_fields
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import Clock, Reason, RefusalError, VirtualDevice

ERROR_CODES: dict[Reason, int] = {
    "no_object": 0x07,
    "too_long": 0x08,
    "too_short": 0x08,
    "read_only": 0x09,
    "write_only": 0x09,
    "not_remote": 0x09,
    "local": 0x0F,
    "too_high": 0x30,
    "too_low": 0x31,
    "bad_time": 0x32,
    "output_on": 0x33,
    "function_inactive": 0x34,
    "function_data": 0x36,
    "slave": 0x37,
}
_OTHER_REFUSAL = 0x38
_OVERTEMPERATURE = 2
_POWER_ADJUSTMENT = ("power_set", "power_limit_high")


def error_code(refusal: RefusalError) -> int:
    """EA's code for a refusal."""
    return ERROR_CODES.get(refusal.reason, _OTHER_REFUSAL)


class VirtualEa(VirtualDevice):
    answers_writes = False
    probe_series = CATALOGUE.fallback_series
    _reasons: ClassVar[Mapping[str, Reason]] = {
        "output_off": "output_on",
        "function_transfer": "function_data",
        "function_active": "function_inactive",
        "function_inactive": "function_data",
    }

    def __init__(self, model: Model, clock: Clock, serial_number: int):
        #: "free", or "local" or "external" to lock a host out, as the panel and the IF-A1 can.
        self.panel = "free"
        #: False makes it a model without power adjustment, which lacks the power set value and its limit.
        self.power_adjustment = True
        #: The most bytes of a string, as on firmware whose strings are shorter than the object list says.
        self.string_length: int | None = None
        self._buffer: list[Alarm] = []
        self._causes: dict[int, Alarm] = {}
        self._waits_to_come_on = False
        super().__init__(model, clock, serial_number)
        self._store_known(**nominal_fields(model.nominal))
        self._store_known(
            manufacturer="Simulated", firmware="V0.00 virtual", article_number="0", card_type="virtual"
        )

    @property
    def standing_alarms(self) -> list[Alarm]:
        """The alarms whose causes remain, oldest first. Unlike a read of the buffer, this changes nothing."""
        return list(self._causes.values())

    def answer(self, message: Message) -> Message | None:
        """The reply to a query, or the error for a refused message. A write that is taken gets no answer."""
        try:
            if message.kind == "query":
                return Message("reply", message.number, self.read(message.number))
            self.write(message.number, None, message.data)
        except RefusalError as refusal:
            return error_message(error_code(refusal))
        return None

    def error_for_host(self, label: str, what: str, refusal: RefusalError) -> FieldbusError:
        return refusal_error(label, what, error_code(refusal))

    def gives_length(self, item: DeviceObject, length: int) -> bool:
        """Whether a query may ask for so many bytes of an object. A string may be asked for with fewer."""
        if item.is_string:
            return length <= min(item.length, self.string_length or item.length)
        return length == item.length

    def written_by(self, message: Message) -> list[str]:
        """The names of the fields that a message writes."""
        return self.fields_written(message.number, None, message.data) if message.kind == "write" else []

    def raise_alarm(self, alarm: str | int = "OV") -> None:
        by_name = {name.upper(): code for code, name in codes.alarm_names().items() if code}
        code = alarm if isinstance(alarm, int) else by_name.get(alarm.upper())
        if code is None or not 1 <= code <= 255:
            raise InputError(f"EA has no alarm {alarm!r}.{did_you_mean(str(alarm), by_name)}")
        with self.lock:
            self.advance()
            self._begin_alarm(code)

    def clear_alarm(self) -> None:
        with self.lock:
            self.advance()
            for code in list(self._causes):
                self._end_alarm(code)
            if self._waits_to_come_on:
                self._store("output", True)
                self._waits_to_come_on = False

    def _begin_alarm(self, code: int, kind: str = "alarm") -> None:
        if code in self._causes:
            return
        entry = dataclasses.replace(codes.alarm(code), kind=kind, active=kind != "notification")
        self._causes[code] = entry
        # A full buffer keeps its two oldest entries.
        self._buffer = [entry, *self._buffer[1 - codes.ALARM_BUFFER_ENTRIES :]]
        if kind == "alarm":
            comes_back = code == _OVERTEMPERATURE and self._value("auto_on_after_overheating")
            self._waits_to_come_on = bool(comes_back and self._value("output"))
            self._store_known(output=False)
        self._notify("alarm")

    def _end_alarm(self, code: int) -> None:
        if self._causes.pop(code, None):
            self._buffer = [
                dataclasses.replace(e, active=False) if e.code == code else e for e in self._buffer
            ]
            self._notify("alarm")

    def _empty_buffer(self) -> None:
        self._buffer = [entry for entry in reversed(self._causes.values()) if entry.active]
        self._notify("alarm")

    def power_cycle(self) -> None:
        with self.lock:
            self.advance()
            comes_back = self._value("output") and self._value("auto_on_after_power_on")
            self._buffer, self._causes, self._since, self._waits_to_come_on = [], {}, {}, False
            self._store_known(output=False, remote=False, function_manager=False, function_transfer=False)
            self._store_known(output=bool(comes_back))
            self._evaluate(0)
            self._notify("boot")

    def _set_local(self, is_local: bool) -> None:
        self.panel = "local" if is_local else "free"
        if is_local:
            self._store_known(remote=False)

    def _find(self, number: int, subindex: int | None) -> DeviceObject:
        item = super()._find(number, subindex)
        if not self.power_adjustment and item.name in _POWER_ADJUSTMENT:
            raise RefusalError("no_object", "this model has no power adjustment")
        return item

    def _check_access(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        self._find(item.number, item.subindex)
        longest = self.string_length or item.length
        if item.is_string and any(len(str(text)) > longest for text in values.values()):
            raise RefusalError("too_long")
        super()._check_access(item, values)

    def _check_control(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        is_external = self.panel == "external" and not self._value("remote") and "remote" not in values
        if self.panel == "local" or is_external:
            raise RefusalError("local", "its front panel or its analogue interface has control")
        if not self._value("remote", True) and values.keys() != {"remote"}:
            raise RefusalError("not_remote")

    def _decode_written(self, field: Field, item: DeviceObject, data: bytes) -> Value:
        if isinstance(field, TimeField) and not field.has_right_mask(field.raw(data)):
            raise RefusalError("bad_time")
        return super()._decode_written(field, item, data)

    def _apply(self, values: Mapping[str, Value]) -> None:
        if values.get("output") and any(entry.kind == "alarm" for entry in self._causes.values()):
            raise RefusalError("not_enabled", "an alarm is active")
        if values.get("acknowledge_alarms"):
            self._empty_buffer()
        if "output" in values:
            self._waits_to_come_on = False
        for name, value in values.items():
            self._store(name, value)

    @abstractmethod
    def _operating_point(self) -> dict[str, Value]: ...

    def _live_values(self) -> dict[str, Value]:
        in_control = self._value("remote") and self.panel != "local"
        return {
            **self._operating_point(),
            "control_location": "remote" if in_control else self.panel,
            "analog_control": self.panel == "external" and not in_control,
            "alarm_active": any(entry.kind == "alarm" for entry in [*self._buffer, *self._causes.values()]),
            "auto_on_armed": self._waits_to_come_on,
        }

    def _compose(self, item: DeviceObject) -> bytes:
        if item.is_string:
            return super()._compose(item)[: self.string_length]
        return codes.encode_alarms(self._buffer) if item.name == "alarms" else super()._compose(item)

    def _was_read(self, item: DeviceObject) -> None:
        if item.clears_on_read and self._buffer:
            self._buffer = []
            self._notify("alarm")

"""A device's memory and its rules of access, from its object list."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

from fieldbus.errors import DeviceError
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import CONDITIONS, DeviceObject
from fieldbus.objects.timeformat import range_mask
from fieldbus.virtual.faults import Faults

Clock = Callable[[], float]
Reason = Literal[
    "no_object",
    "no_subindex",
    "too_long",
    "too_short",
    "read_only",
    "write_only",
    "not_remote",
    "local",
    "slave",
    "too_high",
    "too_low",
    "bad_value",
    "crossed",
    "bad_time",
    "output_on",
    "wrong_mode",
    "not_enabled",
    "function_inactive",
    "function_data",
    "unavailable",
]

_SLICE = 0.005
_MAX_SLICES = 500


class RefusalError(DeviceError):
    """A virtual device says no. Each server has its own code for the ``reason``."""

    def __init__(self, reason: Reason, detail: str = ""):
        super().__init__(f"the virtual device refuses: {detail or reason.replace('_', ' ')}", meaning=reason)
        self.reason = reason


class VirtualDevice(ABC):
    """A simulated device. ``get`` and ``put`` act as a host would; ``poke`` acts as a hand at the panel.

    ``load`` is the ohms across a supply's output. Time is what ``clock`` says, so a test can make it jump.
    """

    def __init__(self, model: Model, clock: Clock, serial_number: int):
        self.model = model
        self.objects = model.objects
        self.faults = Faults()
        #: How often the output has come on, for whatever reason.
        self.times_switched_on = 0
        #: Called with "boot" after a restart, and with "alarm" when an alarm comes or goes.
        self.listeners: list[Callable[[str], None]] = []
        #: Called with the values of each write that the device has taken, while its lock is held.
        self.write_listeners: list[Callable[[Mapping[str, Value]], None]] = []
        self.lock = threading.RLock()
        self._clock = clock
        self._now = clock()
        self._load = 100 * (model.nominal.voltage or 1) / (model.nominal.current or 1)
        self._has_changed = True
        self._decoded: dict[str, Any] = {}
        self._since: dict[str, float] = {}
        self._memory = {item: bytearray(0 if item.is_string else item.length) for item in self.objects}
        self._to_factory(self.objects)
        self._store_known(device_type=model.name, serial_number=serial_number)

    @property
    def load(self) -> float:
        """The ohms on a supply's output."""
        return self._load

    @load.setter
    def load(self, ohms: float) -> None:
        with self.lock:
            self.advance()
            self._load = max(ohms, 1e-9)
            self._evaluate(0)

    def get(self, name: str) -> Any:
        """A field's value, as a host reads it."""
        item, field = self.objects.places(name)[0]
        return field.decode(self.read(item.number, item.subindex))

    def put(self, **values: Value) -> None:
        """Write fields one by one, as a host does: the device may refuse."""
        for name, value in values.items():
            item, field = self.objects.places(name)[0]
            with self.lock:
                self._check_access(item, {field.name: value})
                self._take({field.name: self._in_range(field, value)})

    def poke(self, **values: Value) -> None:
        """Change values with no regard for access."""
        with self.lock:
            self.advance()
            for name, value in values.items():
                self._store(name, value)
            self._evaluate(0)

    def second_program(self, **values: Value) -> None:
        """Write as another program does: take remote control, write these fields, and leave the device remote.

        Raises ``RefusalError`` where the device refuses, as when its panel is in Local.
        """
        with self.lock:
            self.put(**({} if self._value("remote", True) else {"remote": True}) | values)

    def front_panel(self, *, local: bool | None = None, **values: Value) -> None:
        """Act as an operator at the front panel.

        ``local=True`` takes control away from the host, and ``local=False`` lets the host take it again.
        ``values`` are what the operator then sets, such as ``voltage_set=60, output=True``.
        Raises ``RefusalError`` for values while the device is in remote control, since its knobs are locked then.
        """
        with self.lock:
            self.advance()
            if local is not None:
                self._set_local(local)
            if values and self._value("remote"):
                raise RefusalError(
                    "wrong_mode", "the front panel is locked in remote control. Press Local first"
                )
            for name, value in values.items():
                field = self.objects.field(name)
                if not field.writable or name == "remote":
                    raise RefusalError("read_only")
                self._take({field.name: self._in_range(field, value)})

    def read(self, number: int, subindex: int | None = None) -> bytes:
        """An object's bytes."""
        with self.lock:
            item = self._find(number, subindex)
            if not item.readable:
                raise RefusalError("write_only")
            self.advance()
            if not item.writable:
                self._check_conditions(item)
            data = self._compose(item)
            self._was_read(item)
            return data

    def write(self, number: int, subindex: int | None, data: bytes) -> None:
        """Take an object's bytes, or refuse them whole."""
        with self.lock:
            item = self._find(number, subindex)
            if not item.writable:
                raise RefusalError("read_only")
            if not item.fits(data):
                raise RefusalError("too_long" if len(data) > item.length else "too_short")
            fields = _fields_written(item, data)
            self._check_access(item, {field.name: field.decode(data) for field in fields})
            self._take(
                {field.name: self._in_range(field, _decode_strictly(field, item, data)) for field in fields}
            )

    def fields_written(self, number: int, subindex: int | None, data: bytes) -> list[str]:
        """The names of the fields that ``write`` would change with these arguments."""
        item = self.objects.at(number, subindex)
        return [field.name for field in _fields_written(item, data)] if item and data else []

    def advance(self) -> None:
        """Catch up with the clock."""
        with self.lock:
            start, elapsed = self._now, self._clock() - self._now
            if not (self._has_changed or self._since or self._counts_time()):
                self._now += elapsed
                return
            self._has_changed = False
            slices = min(math.ceil(elapsed / _SLICE), _MAX_SLICES) if self._is_changing() else 1
            for count in range(1, slices + 1):
                self._now = start + elapsed * count / slices
                self._evaluate(elapsed / slices)

    @abstractmethod
    def raise_alarm(self, alarm: str | int) -> None:
        """Let an alarm strike, by its name or code. It stands until ``clear_alarm``."""

    @abstractmethod
    def clear_alarm(self) -> None:
        """Take away the causes of all alarms."""

    @abstractmethod
    def power_cycle(self) -> None:
        """Cut the mains and bring it back."""

    @abstractmethod
    def _set_local(self, is_local: bool) -> None: ...

    @abstractmethod
    def _check_access(self, item: DeviceObject, values: Mapping[str, Value]) -> None: ...

    @abstractmethod
    def _apply(self, values: Mapping[str, Value]) -> None:
        """Act on a write that is within its ranges, or refuse it."""

    @abstractmethod
    def _live_values(self) -> dict[str, Value]:
        """The fields that are measured or worked out, not stored."""

    @abstractmethod
    def _evaluate(self, elapsed: float) -> None:
        """React to the present state, ``elapsed`` seconds after the last look."""

    @abstractmethod
    def _holds(self, condition: str) -> bool: ...

    def _is_changing(self) -> bool:
        """Whether the state moves by itself, so that time has to pass in slices."""
        return False

    def _counts_time(self) -> bool:
        """Whether time matters even though no value has been stored and no delay is running."""
        return self._is_changing()

    def _was_read(self, item: DeviceObject) -> None:  # noqa: B027 (most reads change nothing)
        pass

    def _find(self, number: int, subindex: int | None) -> DeviceObject:
        item = self.objects.at(number, subindex)
        if item is None:
            raise RefusalError("no_subindex" if subindex and self.objects.at(number, 0) else "no_object")
        return item

    def _take(self, values: Mapping[str, Value]) -> None:
        self._apply(values)
        self._evaluate(0)
        for listener in self.write_listeners:
            listener(values)

    def _check_conditions(self, item: DeviceObject) -> None:
        for condition in item.conditions:
            if not self._holds(condition):
                raise RefusalError(_REASONS[condition], CONDITIONS[condition])

    def _in_range(self, field: Field, value: Value) -> Value:
        if field.minimum is not None and field.maximum is not None and not isinstance(value, str):
            if value > field.maximum * (1 + 1e-12):
                raise RefusalError("too_high")
            if not value >= field.minimum:
                raise RefusalError("too_low")
        if field.type == "enum" and value not in field.codes.values():
            raise RefusalError("too_high")
        return value

    def _compose(self, item: DeviceObject) -> bytes:
        data = self._memory[item]
        if item.is_string:
            return bytes(data + b"\0")[: item.length] if item.subindex is None else bytes(data)
        data, live = bytearray(data), self._live_values()
        for field in item.fields:
            value = live.get(field.name)
            if value is None and field.also and not field.writable:
                value = live[field.also] if field.also in live else self._value(field.also)
            if value is not None:
                field.put(data, min(max(field.to_raw(value), 0), (1 << field.bits) - 1))
            if item.masked and field.writable:
                data[0] |= field.mask
        return bytes(data)

    def _value(self, name: str, absent: Value = 0) -> Any:
        """A stored value, or ``absent`` where the list has none such."""
        with self.lock:
            if name not in self._decoded:
                if name not in self.objects:
                    return absent
                item, field = self.objects.places(name)[0]
                self._decoded[name] = field.decode(self._memory[item])  # type: ignore[arg-type]
            return self._decoded[name]

    def _note_change(self) -> None:
        """Call this after each change of the memory."""
        self._has_changed = True
        self._decoded.clear()

    def _store(self, name: str, value: Value) -> None:
        item, field = self.objects.places(name)[0]
        if name == "output" and value and not self._value("output"):
            self.times_switched_on += 1
        if item.is_string:
            self._memory[item][:] = str(value).encode("latin-1", "replace")[: item.length]
        elif field.type != "action":
            field.put(self._memory[item], field.to_raw(value))
        self._note_change()

    def _store_known(self, **values: Value) -> None:
        for name, value in values.items():
            if name in self.objects:
                self._store(name, value)

    def _to_factory(self, items: Iterable[DeviceObject]) -> None:
        for item in items:
            self._memory[item][:] = bytes(0 if item.is_string else item.length)
            self._note_change()
            for field in item.fields:
                if (value := field.factory_value()) is not None:
                    self._store(field.name, value)

    def _copy(self, items: Iterable[DeviceObject]) -> dict[DeviceObject, bytearray]:
        return {item: bytearray(self._memory[item]) for item in items}

    def _put_back(self, copy: Mapping[DeviceObject, bytearray]) -> None:
        self._memory.update({item: bytearray(data) for item, data in copy.items()})
        self._note_change()

    def _has_lasted(self, name: str, is_true: bool, delay: float) -> bool:
        """Whether something has been true for ``delay`` seconds."""
        if not is_true:
            self._since.pop(name, None)
            return False
        return self._now - self._since.setdefault(name, self._now) >= delay - 1e-9

    def _notify(self, event: str) -> None:
        for listener in self.listeners:
            listener(event)


_REASONS: dict[str, Reason] = {
    "output_off": "output_on",
    "resistance_option": "unavailable",
    "function_transfer": "function_data",
    "function_active": "function_inactive",
    "function_inactive": "function_data",
    "cv_mode": "unavailable",
    "remote": "not_remote",
    "not_config": "wrong_mode",
    "off_in_sequence": "output_on",
    "off_in_auto": "output_on",
}


def _fields_written(item: DeviceObject, data: bytes) -> list[Field]:
    return [field for field in item.fields if field.writable and (not item.masked or data[0] & field.mask)]


def _decode_strictly(field: Field, item: DeviceObject, data: bytes) -> Value:
    value = field.decode(data)
    if field.type == "string":
        return value
    raw = field.raw(data)
    if field.type == "bool" and raw > 1:
        raise RefusalError("too_high")
    if field.type == "action" and not item.masked and not value:
        raise RefusalError("bad_value")
    if field.type == "time":
        micro = None if isinstance(value, str) else round(value * 1e6)
        is_within = micro is not None and field.times[0].first <= micro <= field.times[-1].last
        fitting = [span.mask for span in field.times if micro and span.first <= micro < span.last + span.step]
        if micro is None or (is_within and range_mask(raw) not in fitting):
            raise RefusalError("bad_time")
    return value


def supply_point(
    volts: float, amps: float, watts: float, ohms: float, inner: float = 0.0
) -> dict[str, Value]:
    """Where a supply settles on a resistor: at the tightest of its limits."""
    currents = {"CR" if inner else "CV": volts / (ohms + inner), "CC": amps, "CP": math.sqrt(watts / ohms)}
    regulation = min(currents, key=currents.__getitem__)
    current = currents[regulation]
    voltage = volts if regulation == "CV" else current * ohms if ohms < math.inf else 0.0
    return {"voltage": voltage, "current": current, "power": voltage * current, "regulation": regulation}

"""A device's memory and its rules of access, from its object list."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from fieldbus.errors import DeviceError, FieldbusError, NotSupportedError
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject
from fieldbus.objects.vendors import conditions
from fieldbus.virtual.battery import VirtualBattery
from fieldbus.virtual.circuit import Regulator, actual_values
from fieldbus.virtual.faults import Faults

Clock = Callable[[], float]
#: Why a device refuses. All devices have no_object, no_subindex, too_long, too_short, read_only, write_only,
#: too_high, too_low and bad_value. Most have not_remote, local, output_on, wrong_mode, not_enabled and unavailable.
Reason = str

_SLICE = 0.005
_MAX_SLICES = 500


class RefusalError(DeviceError):
    """A virtual device refuses a read or a write.

    Args:
        reason: One word, such as "not_remote" or "too_high". A server turns it into its protocol's error code.
        detail: The reason in words, where the one word is not enough.
    """

    def __init__(self, reason: Reason, detail: str = ""):
        self.detail = detail or reason.replace("_", " ")
        super().__init__(f"the virtual device refuses: {self.detail}", meaning=reason)
        self.reason = reason


class VirtualDevice(ABC):
    """A simulated device. ``get`` and ``put`` act as a host would, and ``poke`` changes values directly.

    ``virtual_device`` makes the one that fits a model. For a device of your own, start from ``GenericSupply``.

    Args:
        model: Its object list and ratings.
        clock: Gives the time in seconds. A test can pass a clock that jumps.
        serial_number: What it reports as its serial number.

    Attributes:
        faults: What goes wrong between it and its hosts.
        lock: Held while its state is read or changed.
    """

    #: Whether it answers a write that it takes. If not, a host cannot notice that a write was lost.
    answers_writes = True
    #: A series whose list can ask it for its type. None means its own.
    probe_series: str | None = None
    #: The reason with which it refuses when a condition of an object does not hold.
    _reasons: ClassVar[Mapping[str, Reason]] = {"output_off": "output_on", "remote": "not_remote"}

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
        self._battery: VirtualBattery | None = None
        self._has_changed = True
        self._decoded: dict[str, Any] = {}
        # Multiplexed fields share their bits, so their values are kept here and not in the object's memory.
        self._multiplexed: dict[str, int] = {}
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

    @property
    def battery(self) -> VirtualBattery | None:
        """The battery on its terminals. It takes the place of a supply's resistor or a load's source."""
        return self._battery

    @battery.setter
    def battery(self, battery: VirtualBattery | None) -> None:
        with self.lock:
            self._regulator()  # a device with no output refuses here
            self.advance()
            if self._battery:
                self._battery.operating_point(self, None)
            self._battery = battery
            self._on_battery()

    def get(self, name: str) -> Any:
        """Read a field as a host does.

        Args:
            name: The field's name.

        Returns:
            Its value in real units. A multiplexed field gives its value even while another one is selected.

        Raises:
            NotSupportedError: The list has no such field.
            RefusalError: The device refuses the read.
        """
        item, field = self.objects.places(name)[0]
        data = self.read(item.number, item.subindex)
        return field.decode(data) if item.carries(field, data) else self._value(name)

    def put(self, **values: Value) -> None:
        """Write fields one by one, as a host does.

        Args:
            **values: The values in real units, by field name.

        Raises:
            NotSupportedError: The list has no such field.
            RefusalError: The device refuses a value. Those before it stay written.
        """
        for name, value in values.items():
            item, field = self.objects.places(name)[0]
            with self.lock:
                self._check_access(item, {field.name: value})
                self._take({field.name: self._in_range(field, value)})

    def poke(self, **values: Value) -> None:
        """Change values with no regard for access rights or ranges.

        Args:
            **values: The values in real units, by field name.

        Raises:
            NotSupportedError: The list has no such field.
        """
        with self.lock:
            self.advance()
            for name, value in values.items():
                self._store(name, value)
            self._evaluate(0)
            self._on_battery()

    def second_program(self, **values: Value) -> None:
        """Write as another program does: take remote control, write these fields, and leave the device remote.

        Args:
            **values: The values in real units, by field name.

        Raises:
            RefusalError: The device refuses, as when its panel is in Local.
        """
        with self.lock:
            self.put(**({} if self._value("remote", True) else {"remote": True}) | values)

    def front_panel(self, *, local: bool | None = None, **values: Value) -> None:
        """Act as an operator at the front panel.

        Args:
            local: True takes control away from the host, and False lets the host take it again.
            **values: What the operator then sets, such as ``voltage_set=60, output=True``.

        Raises:
            RefusalError: A value is refused, or the device is in remote control, which locks its knobs.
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
        """Read an object, as a server does for a host.

        Args:
            number: The object's number, or its index.
            subindex: Its sub-index, or None where the protocol has none.

        Returns:
            The object's bytes.

        Raises:
            RefusalError: There is no such object, or it cannot be read now.
        """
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
        """Write an object, as a server does for a host.

        Args:
            number: The object's number, or its index.
            subindex: Its sub-index, or None where the protocol has none.
            data: The object's bytes.

        Raises:
            RefusalError: The device refuses the write. Nothing has changed then.
        """
        with self.lock:
            item = self._find(number, subindex)
            if not item.writable:
                raise RefusalError("read_only")
            if not item.fits(data):
                raise RefusalError("too_long" if len(data) > item.length else "too_short")
            fields = _fields_written(item, data)
            self._check_access(item, {field.name: field.decode(data) for field in fields})
            self._take({f.name: self._in_range(f, self._decode_written(f, item, data)) for f in fields})

    def fields_written(self, number: int, subindex: int | None, data: bytes) -> list[str]:
        """Tell what a write is aimed at, without carrying it out.

        Args:
            number: The object's number, or its index.
            subindex: Its sub-index, or None where the protocol has none.
            data: The object's bytes.

        Returns:
            The names of the fields that ``write`` would change.
        """
        item = self.objects.at(number, subindex)
        return [field.name for field in _fields_written(item, data)] if item and data else []

    def advance(self) -> None:
        """Catch up with the clock."""
        with self.lock:
            start, elapsed = self._now, self._clock() - self._now
            if not (self._has_changed or self._since or self._battery or self._counts_time()):
                self._now += elapsed
                return
            self._has_changed = False
            slices = min(math.ceil(elapsed / _SLICE), _MAX_SLICES) if self._is_changing() else 1
            for count in range(1, slices + 1):
                self._now = start + elapsed * count / slices
                self._evaluate(elapsed / slices)
            self._on_battery()

    @abstractmethod
    def raise_alarm(self, alarm: str | int) -> None:
        """Raise an alarm. It stays active until ``clear_alarm``.

        Args:
            alarm: The alarm's name or code.

        Raises:
            InputError: The device has no such alarm.
        """

    @abstractmethod
    def clear_alarm(self) -> None:
        """Take away the causes of all alarms."""

    @abstractmethod
    def power_cycle(self) -> None:
        """Cut the mains and bring it back."""

    def reset(self) -> None:  # noqa: B027 (few devices have such a command)
        """Restart as on a host's command. A device that has no such command does nothing."""

    def choose_variant(self, **options: Any) -> None:  # noqa: B027 (most devices have no variants)
        """Behave as a variant of the model.

        Args:
            **options: The options of ``fieldbus sim`` that choose one. A device ignores those that it lacks.
        """

    def error_for_host(self, label: str, what: str, refusal: RefusalError) -> FieldbusError:
        """Turn a refusal into the error that a link to the real device would raise.

        Args:
            label: What messages call the device.
            what: What was refused, such as "to write object 50 (voltage_set)".
            refusal: What ``read`` or ``write`` has raised.

        Returns:
            The error for the host.
        """
        return DeviceError(f"{label} refused {what}: {refusal.detail}.", None, refusal.meaning)

    @abstractmethod
    def _set_local(self, is_local: bool) -> None: ...

    def _check_access(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        """Refuse a write that the device does not take in its present state."""
        self.advance()
        if not item.writable:
            raise RefusalError("read_only")
        self._check_control(item, values)
        self._check_conditions(item)

    def _check_control(self, item: DeviceObject, values: Mapping[str, Value]) -> None:  # noqa: B027
        """Refuse a write while the host is not in control."""

    @abstractmethod
    def _apply(self, values: Mapping[str, Value]) -> None:
        """Act on a write that is within its ranges, or refuse it."""

    def _live_values(self) -> dict[str, Value]:
        """The fields that are measured or worked out, not stored."""
        return {}

    def _evaluate(self, elapsed: float) -> None:  # noqa: B027 (a device that only stores values has nothing to do)
        """React to the present state, ``elapsed`` seconds after the last look."""

    def _holds(self, condition: str) -> bool:
        """Whether a condition that an object names, such as ``output_off``, is met now."""
        return condition != "output_off" or not self._value("output")

    def _regulator(self) -> Regulator:
        """The limits that it holds while its output is on."""
        raise NotSupportedError(f"the simulated {self.model.name} has no output to put on a battery.")

    def _on_battery(self) -> dict[str, Value]:
        """Tell the battery of the present limits, and return the actual values. Empty with no battery."""
        if self._battery is None:
            return {}
        return self._battery.operating_point(self, self._regulator() if self._value("output") else None)

    def _supply_point(self, regulation_when_off: str) -> dict[str, Value]:
        """The actual values of a supply, on its battery or else on its resistor."""
        if self._value("output") and not self._battery:
            return self._regulator().on_resistor(self._load)
        return actual_values(0.0, 0.0, regulation_when_off) | self._on_battery()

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
        self._on_battery()
        for listener in self.write_listeners:
            listener(values)

    def _check_conditions(self, item: DeviceObject) -> None:
        for condition in item.conditions:
            if not self._holds(condition):
                raise RefusalError(self._reasons.get(condition, "unavailable"), conditions()[condition])

    def _decode_written(self, field: Field, item: DeviceObject, data: bytes) -> Value:
        value = field.decode(data)
        if field.type == "bool" and field.raw(data) > 1:
            raise RefusalError("too_high")
        is_no_number = isinstance(value, str) and field.maximum is not None
        if is_no_number or (field.type == "action" and not item.masked and not value):
            raise RefusalError("bad_value")
        return value

    def _in_range(self, field: Field, value: Value) -> Value:
        if field.minimum is not None and field.maximum is not None and not isinstance(value, str):
            if value > field.maximum + abs(field.maximum) * 1e-12:
                raise RefusalError("too_high")
            if not value >= field.minimum - abs(field.minimum) * 1e-12:
                raise RefusalError("too_low")
        if field.type == "enum" and value not in field.codes.values():
            raise RefusalError("too_high")
        return value

    def _compose(self, item: DeviceObject) -> bytes:
        data = self._memory[item]
        if item.is_string:
            ends_with_nul = item.subindex is None and item.fields[0].type == "string"
            return bytes(data + b"\0" * ends_with_nul)[: item.length]
        data, live = bytearray(data), self._live_values()
        for field in item.fields:
            if field.multiplexer:
                if not item.carries(field, bytes(data)):
                    continue
                field.put(data, self._multiplexed.get(field.name, 0))
            value = live.get(field.name)
            if value is None and field.also and not field.writable:
                value = live[field.also] if field.also in live else self._value(field.also)
            if value is not None:
                low, high = field.raw_range
                field.put(data, min(max(field.to_raw(value), low), high))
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
                self._decoded[name] = (
                    field.from_raw(self._multiplexed.get(field.name, 0) % (1 << field.bits))
                    if field.multiplexer
                    else field.decode(bytes(self._memory[item]))
                )
            return self._decoded[name]

    def _note_change(self) -> None:
        """Call this after each change of the memory."""
        self._has_changed = True
        self._decoded.clear()

    def _store(self, name: str, value: Value) -> None:
        item, field = self.objects.places(name)[0]
        if name == "output" and value and not self._value("output"):
            self.times_switched_on += 1
        if field.type == "bytes":
            self._memory[item][:] = bytes.fromhex(str(value))
        elif field.multiplexer:
            self._multiplexed[field.name] = field.to_raw(value)
        elif item.is_string:
            self._memory[item][:] = str(value).encode("latin-1", "replace")[: item.length]
        elif field.type != "action":
            field.put(self._memory[item], field.to_raw(value))
        self._note_change()
        if name == "output":
            self._on_battery()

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
                elif field.offset and field.bounds[0] <= 0 <= field.bounds[1]:
                    self._store(field.name, 0)  # raw 0 would be a set value that nobody has asked for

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


def _fields_written(item: DeviceObject, data: bytes) -> list[Field]:
    carried = [field for field in item.fields if field.writable and item.carries(field, data)]
    return [field for field in carried if not item.masked or data[0] & field.mask]

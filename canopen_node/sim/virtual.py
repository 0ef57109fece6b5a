"""A virtual device for any node that an EDS, a DCF or an XDD describes."""

from __future__ import annotations

import re
import time
from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from canopen_node import codec
from canopen_node.description import place_of
from canopen_node.sim.parameters import ERROR_HISTORY, ERROR_REGISTER, ParameterRules
from canopen_node.sim.start_values import start_value
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.dictionary.model import Entry, resolve
from fieldbus.errors import InputError
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import Clock, RefusalError, VirtualDevice

_ALL, _COMMUNICATION = range(0x10000), range(0x1000, 0x2000)
# What a sub-index of 1010h and 1011h covers. Those from 4 up are the manufacturer's.
_STORED_AREAS = {0: _ALL, 1: _ALL, 2: _COMMUNICATION, 3: range(0x6000, 0xA000)}
_MANUFACTURER_AREA = range(0x2000, 0x6000)
_SIGNATURES = {codec.STORE: b"save", codec.RESTORE: b"load"}
_DETAIL_BYTES = 5
_MOST_WAITING_EMERGENCIES = 10_000


class RaisedEmergency(NamedTuple):
    """An emergency that a test has asked for. Code 0 ends all errors."""

    code: int
    data: bytes = b""
    register: int | None = None


class VirtualNode(VirtualDevice):
    """A CANopen node that holds the entries of its description file. ``virtual_device("drive.eds")`` makes one.

    It checks each write against the file and CiA 301, but it has no application: an entry keeps its value until
    a host writes it or ``poke`` changes it. Every call takes an entry's field, its name in the file, or its
    address, as in ``poke(**{"6401sub1": 2.5})``.

    Args:
        model: The model that was imported from the file.
        clock: Gives the time in seconds. The timers of a served node follow the real time.
        serial_number: Its serial number, where the file gives none.

    Attributes:
        dictionary: The content of the file.
        node_id: The number that stands for ``$NODEID``. It is set when the node is served.
        nmt_state: ``pre_operational``, ``operational`` or ``stopped``.
    """

    def __init__(self, model: Model, clock: Clock = time.perf_counter, serial_number: int = 1):
        self.dictionary = dictionary_of(model)
        self.node_id = self.dictionary.node_id or 1
        self.nmt_state = codec.NmtState.PRE_OPERATIONAL.text
        self._serial_number = serial_number
        self._entries = {(entry.index, entry.subindex): entry for entry in self.dictionary.entries()}
        self._items = {place: item for item in model.objects if (place := place_of(item)) in self._entries}
        self._rules = ParameterRules(self.dictionary, self.raw_number)
        # What the next reset loads in place of the file's value. None stands for the factory's default.
        self._stored: dict[Place, bytes | None] = {}
        self._changes: set[Place] = set()
        self._emergencies: deque[RaisedEmergency] = deque(maxlen=_MOST_WAITING_EMERGENCIES)
        super().__init__(model, clock, serial_number)

    def raise_emergency(self, code: int, data: bytes = b"", *, register: int | None = None) -> None:
        """Send an EMCY, and note it in the error register and the error history. A stopped node sends none.

        Args:
            code: The error code, such as 0x4210. Code 0 does what ``clear_alarm`` does.
            data: Up to five bytes for the manufacturer's part.
            register: The bits that it sets in the error register. By default they follow from the code.

        Raises:
            InputError: The code has more than 16 bits, the register more than 8, or the data is too long.
        """
        if code not in range(0x10000) or (register or 0) not in range(0x100) or len(data) > _DETAIL_BYTES:
            raise InputError(
                "an emergency has a code of 0 to 0xFFFF, a register of 0 to 0xFF, and up to 5 bytes of data."
            )
        self._emergencies.append(RaisedEmergency(code, bytes(data), register))
        self._notify("change")

    def raise_alarm(self, alarm: str | int = 0x1000) -> None:
        """As ``raise_emergency``, with no data.

        Args:
            alarm: The error code, as a number or as text such as ``0x4210`` or ``4210h``.

        Raises:
            InputError: It is no error code.
        """
        if isinstance(alarm, str):
            if not (match := re.fullmatch("(?:0x)?([0-9a-f]{1,4})h?", alarm.strip().lower())):
                raise InputError(f"the alarm of a CANopen node is a code such as 0x4210, not {alarm!r}.")
            alarm = int(match[1], 16)
        self.raise_emergency(alarm)

    def clear_alarm(self) -> None:
        """End all errors. If there were any, the node sends the EMCY with code 0."""
        self.raise_emergency(0)

    def power_cycle(self) -> None:
        """Restart, as ``reset`` does."""
        self.reset()

    def reset(self) -> None:
        """Restart. Writable entries get their stored values, and read-only ones keep what ``poke`` gave them."""
        self._restart(_ALL)

    def put(self, **values: Value) -> None:
        """Write entries one by one, as a host does.

        Args:
            **values: The values in real units, by name or address.

        Raises:
            InputError: A value does not fit its entry's type.
            NotSupportedError: The node has no such entry.
            RefusalError: The node refuses a value. Those before it stay written.
        """
        for name, value in values.items():
            item, field = self.objects.places(name)[0]
            self.write(item.number, item.subindex, self._encode(item, field, value))

    def poke(self, **values: Value) -> None:
        """Change entries, read-only ones too, with no regard for their limits. Event-driven TPDOs report it.

        Args:
            **values: The values in real units, by name or address.

        Raises:
            InputError: A value does not fit its entry's type. Nothing has changed then.
            NotSupportedError: The node has no such entry.
        """
        targets = [(*self.objects.places(name)[0], value) for name, value in values.items()]
        changes = {place_of(item): self._encode(item, field, value) for item, field, value in targets}
        with self.lock:
            for place, data in changes.items():
                self.set_raw(place, data)

    def get(self, name: str) -> Value:
        """Give the present value of an entry. Unlike a host, a test can see a write-only one too.

        Args:
            name: The entry's name or address.

        Returns:
            Its value in real units. Bytes come as hex.

        Raises:
            NotSupportedError: The node has no such entry.
        """
        item, field = self.objects.places(name)[0]
        return field.decode(self._compose(item))

    def write(self, number: int, subindex: int | None, data: bytes) -> None:
        """Write an entry, as the SDO server does for a host.

        Args:
            number: The index.
            subindex: The sub-index.
            data: The entry's bytes.

        Raises:
            RefusalError: The node refuses the write. Nothing has changed then.
        """
        with self.lock:
            item = self._find(number, subindex or 0)
            place = place_of(item)
            entry = self._entries[place]
            if not entry.writable:
                raise RefusalError("read_only")
            if not item.fits(data):
                raise RefusalError("too_long" if len(data) > item.length else "too_short")
            if number in _SIGNATURES:
                self._store_or_restore(place, data)
                return
            # Some files have a default beyond their limits, so the present value is always taken.
            if entry.type.size and data != self._memory[item]:
                self._check_limits(entry, data)
                self._rules.check(place, int.from_bytes(data, "little"))
            if place == (ERROR_HISTORY, 0):
                self._load_places(other for other in self._entries if other[0] == ERROR_HISTORY)
            self.set_raw(place, data)
            for listener in self.write_listeners:
                listener(item.decode(data))

    # For the node's CANopen stack.

    def assign_node_id(self, node_id: int) -> None:
        """Take this ``node_id``. Entries that have been changed keep their values."""
        with self.lock:
            unchanged = [p for p, item in self._items.items() if self._memory[item] == self._start_value(p)]
            self.node_id = node_id
            self._load_places(unchanged)

    def raw_number(self, place: Place) -> int | None:
        """Return the unsigned number at ``place``, an index with a sub-index, or None if there is no such entry."""
        item = self._items.get(place)
        return None if item is None else int.from_bytes(self._memory[item][:8], "little")

    def set_raw(self, place: Place, data: bytes) -> None:
        """Put ``data`` in the entry at ``place``, with no check."""
        with self.lock:
            self._memory[self._items[place]] = bytearray(data)
            self._note_change()
            is_first = not self._changes
            self._changes.add(place)
            if is_first:
                self._notify("change")

    def take_changes(self) -> set[Place]:
        """Return the places of the entries that have been written since the last call."""
        with self.lock:
            changes, self._changes = self._changes, set()
            return changes

    def take_emergencies(self) -> list[RaisedEmergency]:
        """Return the emergencies that have been raised since the last call."""
        with self.lock:
            return [self._emergencies.popleft() for _ in range(len(self._emergencies))]

    def reset_communication(self) -> None:
        """As ``reset``, for the entries from 1000h to 1FFFh alone."""
        self._restart(_COMMUNICATION)

    def _restart(self, area: range) -> None:
        with self.lock:
            self._load_places(
                place
                for place, entry in self._entries.items()
                if place[0] in area and (entry.writable or place[0] in (ERROR_REGISTER[0], ERROR_HISTORY))
            )
            self._emergencies.clear()
            self._notify("boot")

    # Its memory.

    def _start_value(self, place: Place) -> bytes:
        entry, stored = self._entries[place], self._stored.get(place)
        if stored is not None:
            return stored
        if place == codec.SERIAL_NUMBER and entry.type.size == 4 and entry.configured(1) is None:
            return (self._serial_number % 2**32).to_bytes(4, "little")
        return start_value(self.dictionary, entry, self.node_id, is_factory=place in self._stored)

    def _load_places(self, places: Iterable[Place]) -> None:
        for place in places:
            self._memory[self._items[place]] = bytearray(self._start_value(place))
        self._note_change()

    def _store_or_restore(self, place: Place, data: bytes) -> None:
        index, subindex = place
        if data != _SIGNATURES[index]:
            raise RefusalError("not_stored", f"it takes the signature {_SIGNATURES[index].decode()!r} only")
        area = _STORED_AREAS.get(subindex, _MANUFACTURER_AREA)
        for other, item in self._items.items():
            if item.number in area and item.number != ERROR_HISTORY and self._entries[other].writable:
                self._stored[other] = bytes(self._memory[item]) if index == codec.STORE else None

    def _check_limits(self, entry: Entry, data: bytes) -> None:
        value = entry.type.unpack(data)
        if not isinstance(value, int | float):
            return
        if entry.type.name == "BOOLEAN" and value > 1:
            raise RefusalError("too_high")
        low, high = (_as_on_wire(entry, resolve(limit, self.node_id)) for limit in (entry.low, entry.high))
        field = self._items[entry.index, entry.subindex].fields[0]
        if low is not None and high is not None and None in (field.minimum, field.maximum):
            return  # the importer has found that these limits bind nothing
        if high is not None and value > high:
            raise RefusalError("too_high")
        if low is not None and value < low:
            raise RefusalError("too_low")
        if value != value and (low, high) != (None, None):
            raise RefusalError("bad_value", "NaN is within no limits")

    def _encode(self, item: DeviceObject, field: Field, value: object) -> bytes:
        kind = self._entries[place_of(item)].type
        try:
            if item.is_string and isinstance(value, bytes | bytearray):
                return bytes(value)
            if item.is_string and isinstance(value, str):
                return bytes.fromhex(value) if kind.kind == "bytes" else kind.pack(value)
            if isinstance(value, int | float) and not item.is_string:
                raw = field.to_raw(value)
                if kind.kind == "real":
                    return raw.to_bytes(item.length, "little")
                if not field.is_whole or raw == value:
                    return kind.pack(raw)
        except (ValueError, OverflowError, InputError):
            pass
        raise InputError(f"{field.name} = {value!r} does not fit its type, {kind.name}.")

    def _find(self, number: int, subindex: int | None) -> DeviceObject:
        if (item := self._items.get((number, subindex or 0))) is None:
            raise RefusalError("no_subindex" if number in self.dictionary.objects else "no_object")
        return item

    def _compose(self, item: DeviceObject) -> bytes:
        return bytes(self._memory[item])

    def _to_factory(self, items: Iterable[DeviceObject]) -> None:
        self._load_places(map(place_of, items))

    def _store_known(self, **values: Value) -> None:
        """An entry that has a common name, such as ``device_type``, means something else here."""

    def _value(self, name: str, absent: Value = 0) -> Value:
        return absent

    def _set_local(self, is_local: bool) -> None:
        raise InputError("a node that is simulated from a file has no front panel.")

    def _check_access(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        """``write`` has the checks."""

    def _apply(self, values: Mapping[str, Value]) -> None:
        self.poke(**values)

    def _evaluate(self, elapsed: float) -> None:
        """Nothing changes with time."""


def _as_on_wire(entry: Entry, limit: object) -> float | None:
    """A REAL32 that is written at its limit of 0.1 is not quite 0.1."""
    if not isinstance(limit, int | float):
        return None
    return float(entry.type.unpack(entry.type.pack(limit))) if entry.type.kind == "real" else limit

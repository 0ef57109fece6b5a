"""A simulated device that sends the messages of a DBC."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping

from fieldbus.device.family import Family
from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import Clock, RefusalError, VirtualDevice


class VirtualSender(VirtualDevice):
    """Holds a value for each signal, from its start value in the DBC. ``poke`` changes them.

    A value beyond what the bits of its signal hold is sent as the nearest one that fits.
    """

    def __init__(self, model: Model, clock: Clock, serial_number: int):
        self._raws: dict[str, int] = {}
        #: The signals that have been set, each with the running number of its last change.
        self._set_at: dict[str, int] = {}
        self._changes = itertools.count(1)
        self._rounds: dict[int, Iterator[dict[str, int]]] = {}
        self._stopped: set[int] = set()
        #: The numbers of the objects whose values have changed since their last frame.
        self.changed: set[int] = set()
        super().__init__(model, clock, serial_number)

    def stop(self, *messages: str) -> None:
        """Stop sending messages, as a device with a fault does.

        Args:
            *messages: Their names in the DBC. By default, all.

        Raises:
            InputError: There is no such message.
        """
        self._stopped |= self._numbers(messages)

    def resume(self, *messages: str) -> None:
        """Send stopped messages again.

        Args:
            *messages: Their names in the DBC. By default, all.

        Raises:
            InputError: There is no such message.
        """
        self._stopped -= self._numbers(messages)

    def _numbers(self, messages: tuple[str, ...]) -> set[int]:
        known = {item.name.partition(" ")[0]: item.number for item in self.objects}
        for name in messages:
            if name not in known:
                raise InputError(f"{self.model.name} has no message {name!r}.{did_you_mean(name, known)}")
        return {known[name] for name in messages or known}

    def next_frame(self, item: DeviceObject) -> bytes | None:
        """The data of a message, or None while it is stopped. Its multiplexers take their values in turn."""
        with self.lock:
            self.changed.discard(item.number)
            if item.number in self._stopped:
                return None
            if item.number not in self._rounds:
                always_there = (field for field in item.fields if field.multiplexer is None)
                self._rounds[item.number] = itertools.cycle(_selections(item, always_there))
            return self._encode(item, next(self._rounds[item.number]))

    def _encode(self, item: DeviceObject, selection: Mapping[str, int]) -> bytes:
        data = bytearray(item.length)
        present = [
            field
            for field in item.fields
            if field.multiplexer is None or selection.get(field.multiplexer) in field.multiplexer_values
        ]
        # Where signals overlap, the one that was set last wins.
        for field in sorted(
            present, key=lambda field: (field.name in selection, self._set_at.get(field.name, 0))
        ):
            field.put(data, selection.get(field.name, self._raws.get(field.name, 0)))
        return bytes(data)

    def get(self, name: str) -> Value:
        """The value that it sends for the signal ``name``. Raises ``NotSupportedError`` if there is none such."""
        field = self.objects.field(name)
        return field.from_raw(self._raws.get(field.name, 0) % (1 << field.bits))

    def _store(self, name: str, value: Value) -> None:
        item, field = self.objects.places(name)[0]
        if isinstance(value, str):
            codes = {text.lower(): code for code, text in field.codes.items()}
            if value.lower() not in codes:
                raise InputError(f"{field.name} has no value {value!r}.{did_you_mean(value, codes)}")
            raw = codes[value.lower()]
        else:
            raw = field.to_raw(value) if field.span else 0
        low, high = field.raw_range
        self._set_at[field.name] = next(self._changes)
        self._raws[field.name] = min(max(raw, low), high)
        self.changed.add(item.number)

    def _compose(self, item: DeviceObject) -> bytes:
        return self._encode(item, {name: self._raws.get(name, 0) for name in item.multiplexers})

    def raise_alarm(self, alarm: str | int) -> None:
        """Raise ``InputError`` for any ``alarm``, since a DBC knows no alarms."""
        raise InputError(f"{self.model.name} has no alarms. Set one of its signals.")

    def clear_alarm(self) -> None:
        """Do nothing, since a DBC knows no alarms."""

    def power_cycle(self) -> None:
        """Give every signal its start value, and send all messages."""
        with self.lock:
            self._raws.clear()
            self._set_at.clear()
            self._stopped.clear()
            self._to_factory(self.objects)

    def _set_local(self, is_local: bool) -> None:
        pass

    def _check_access(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        raise RefusalError("read_only")

    def _apply(self, values: Mapping[str, Value]) -> None:
        raise RefusalError("read_only")


def _selections(item: DeviceObject, fields: Iterable[Field]) -> list[dict[str, int]]:
    """Values for the multiplexers among ``fields``, so that together they show every signal below them."""
    rounds, multiplexers = [], item.multiplexers
    for selector in (field for field in fields if field.name in multiplexers):
        dependents = [field for field in item.fields if field.multiplexer == selector.name]
        values = sorted({value for field in dependents for value in field.multiplexer_values})
        # Of the values that select the same signals, one is enough.
        cases = {tuple(f for f in dependents if value in f.multiplexer_values): value for value in values}
        turns = [
            {selector.name: value, **below}
            for selected, value in cases.items()
            if selector.raw_range[0] <= value <= selector.raw_range[1]
            for below in _selections(item, selected)
        ]
        if turns:
            rounds.append(turns)
    return [
        {name: value for turns in rounds for name, value in turns[turn % len(turns)].items()}
        for turn in range(max(map(len, rounds), default=1))
    ]


class DbcFamily(Family):
    """The family of a list that was imported from a DBC."""

    def virtual_device(
        self, model: Model, clock: Clock, serial_number: int, system_link: tuple[int, int] | None
    ) -> VirtualSender:
        return VirtualSender(model, clock, serial_number)

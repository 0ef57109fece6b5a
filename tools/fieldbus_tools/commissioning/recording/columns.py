"""Which columns a recording has, and which device fills which."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from fieldbus import Device
from fieldbus.errors import InputError, NotSupportedError
from fieldbus.objects.field import Field
from fieldbus.plant.values import own_name, polled_names, unknown_name
from fieldbus_tools.commissioning.recording.meter import SUMS

DEFAULT_NAMES = ("voltage", "current", "power", "output")

_FIRST: dict[str, type] = {"time": datetime, "elapsed": float, "device": str}
_LAST: dict[str, type] = {**dict.fromkeys(SUMS, float), "gap": str}


@dataclass(eq=False)
class Share:
    """One device's columns.

    Attributes:
        names: The values that are read together. Each is its own column.
        sampled: The values that are read one by one, by their columns.
        units: The unit of each of its columns that has one.
    """

    device: Device
    names: list[str] = field(default_factory=list)
    sampled: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)


class Columns:
    """The columns for ``names``. With none, for the usual values and for what ``listed`` gives each device.

    Attributes:
        types: The type of each column, in their order.
        shares: The devices that have something to record.

    Raises:
        InputError: A name is unknown or cannot be recorded, or there is nothing to record.
    """

    def __init__(self, devices: Sequence[Device], names: Sequence[str], listed: Mapping[str, Sequence[str]]):
        self.shares = [Share(device) for device in devices]
        self._kinds: dict[str, set[type]] = {}
        self._units: dict[str, str] = {}
        for name in dict.fromkeys(names or DEFAULT_NAMES):
            self._add_named(name, is_asked_for=bool(names))
        for share in () if names else self.shares:
            self._add_listed(share, listed.get(share.device.name, ()))
        self.shares = [share for share in self.shares if share.names or share.sampled]
        if not self.shares:
            raise NotSupportedError(
                "no device has voltage, current, power or output. Name the values to record with --name."
            )
        if taken := self._kinds.keys() & (_FIRST | _LAST).keys():
            raise InputError(f"{min(taken)} is a column of every recording. Name that entry by its index.")
        values: dict[str, type] = {
            column: next(iter(kinds)) if len(kinds) == 1 else str if str in kinds else float
            for column, kinds in self._kinds.items()
        }
        self.types = _FIRST | values | _LAST

    def _add_named(self, name: str, *, is_asked_for: bool) -> None:
        described = [share for share in self.shares if share.device.model.objects.needs_consent]
        having = [
            share
            for share in self.shares
            if share not in described
            and (is_asked_for or share.device.has_output)
            and _readable(share.device, name)
        ]
        for share in having:
            share.names.append(name)
            self._claim(share, name, name)
        for share in described if is_asked_for else ():
            if (own := own_name(share.device.model.objects, name)) and share.device.can_get(own):
                having.append(share)
                self._add_sampled(share, own if own.lower() == name.lower() else name, own)
        if is_asked_for and not having:
            self.shares[0].device.read(name)  # says why not

    def _add_listed(self, share: Share, listed: Sequence[str]) -> None:
        device, objects = share.device, share.device.model.objects
        for name in polled_names(objects, listed):
            if own_name(objects, name) is None:
                raise InputError(
                    f"{device.name}: {unknown_name(objects, name)} Correct 'values' in the plant file."
                )
            if not (device.can_get(name) if objects.needs_consent else _readable(device, name)):
                raise InputError(
                    f"{device.name}: {name} cannot be read. Remove it from 'values' in the plant file."
                )
            if name not in share.names:
                self._add_sampled(share, f"{device.name}.{name}" if name in _FIRST | _LAST else name, name)

    def _add_sampled(self, share: Share, column: str, name: str) -> None:
        """Devices share a column only if their values have the same unit."""
        unit = share.device.field(name).unit
        if self._units.get(column, unit) != unit:
            column = f"{share.device.name}.{column}"
        share.sampled[column] = name
        self._claim(share, column, name)

    def _claim(self, share: Share, column: str, name: str) -> None:
        value = share.device.field(name)
        self._kinds.setdefault(column, set()).add(_type_of(value))
        self._units.setdefault(column, value.unit)
        if value.unit:
            share.units[column] = value.unit


def _type_of(value: Field) -> type:
    if value.type in ("enum", "string", "bytes"):
        return str
    is_whole = value.type == "uint" and value.is_whole and not value.unit and value.size < 8
    return bool if value.type == "bool" else int if is_whole else float


def _readable(device: Device, name: str) -> bool:
    if not device.can_read(name):
        return False
    if device.is_alarm_buffer(name):
        raise InputError(f"{name} is read on request, since reading may clear it. Record alarm_active.")
    return True

"""The dictionary of a simulated node, as its CANopen stack sees it."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping

from canopen_node import codec
from canopen_node.description import Description, place_of
from canopen_node.sim.parameters import COB_ID, EXTENDED_ID_BITS, SYNC_PRODUCER, TRANSMISSION, kind_of
from canopen_node.sim.start_values import ON_COMMAND
from canopen_node.sim.virtual import RaisedEmergency, VirtualNode
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.pdo import COB_ID_OFF, TRANSMISSION_TYPES
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import RefusalError, VirtualDevice

MIN_HEARTBEAT_MS = 10


def _check_parameter(place: Place, number: int) -> None:
    index, subindex = place
    is_pdo = kind_of(index) is not None
    if place in (codec.SYNC_COB_ID, codec.EMCY_COB_ID) or (is_pdo and subindex == COB_ID):
        is_nmt_id = not number & (COB_ID_OFF | 0x7FF)
        if number & EXTENDED_ID_BITS or is_nmt_id or (place == codec.SYNC_COB_ID and number & SYNC_PRODUCER):
            raise RefusalError("bad_value")
    elif is_pdo and subindex == TRANSMISSION and number not in TRANSMISSION_TYPES:
        raise RefusalError("bad_value")
    elif place == codec.HEARTBEAT_TIME and 0 < number < MIN_HEARTBEAT_MS:
        raise RefusalError("too_low")


class SimulatedEntries(ABC):
    """The entries of a virtual device, by index and sub-index. A read or write may raise ``RefusalError``."""

    #: Whether the node has block transfer, remote frames and TPDOs on a change of value.
    has_optional_services: bool

    def __init__(self, device: VirtualDevice):
        self.description = Description(device.objects)
        self.device = device

    def item(self, place: Place) -> DeviceObject:
        """The entry at a place, which must exist."""
        if (item := self.description.item(place)) is None:
            raise RefusalError("no_subindex" if place[0] in self.description.indices else "no_object")
        return item

    def read(self, place: Place) -> bytes:
        """An entry's data."""
        return self.device.read(self.item(place).number, place[1])

    def write(self, place: Place, data: bytes) -> None:
        """Take data of the entry's length."""
        self.device.write(*place, data)

    def take_emergencies(self) -> list[RaisedEmergency]:
        """The emergencies that a test has raised since the last call."""
        return []

    @abstractmethod
    def number(self, place: Place) -> int | None:
        """The value of a communication parameter, or None if there is none."""

    @abstractmethod
    def set_number(self, place: Place, number: int) -> None:
        """Change an entry that the stack keeps up to date, if the node has it."""

    @abstractmethod
    def take_changes(self) -> set[Place]:
        """The entries that have been written since the last call."""

    @abstractmethod
    def write_rpdo(self, parts: Mapping[Place, bytes]) -> None:
        """Take the entries of an RPDO. A refusal is not reported, because an RPDO has no reply."""

    @abstractmethod
    def reset(self, command: codec.NmtCommand) -> None:
        """Restart the device, which then reports its boot."""

    @abstractmethod
    def enter(self, state: codec.NmtState) -> None:
        """Note the node's new state."""


class DescribedEntries(SimulatedEntries):
    """The entries of a node from a description file. The device holds them all."""

    has_optional_services = True
    device: VirtualNode

    def __init__(self, device: VirtualNode, node_id: int):
        super().__init__(device)
        device.assign_node_id(node_id)

    def number(self, place: Place) -> int | None:
        return self.device.raw_number(place)

    def set_number(self, place: Place, number: int) -> None:
        if size := self.description.size(place):
            self.device.set_raw(place, (number % 256**size).to_bytes(size, "little"))

    def take_changes(self) -> set[Place]:
        return self.device.take_changes()

    def take_emergencies(self) -> list[RaisedEmergency]:
        return self.device.take_emergencies()

    def write_rpdo(self, parts: Mapping[Place, bytes]) -> None:
        with self.device.lock:
            for place, data in parts.items():
                with contextlib.suppress(RefusalError):
                    self.write(place, data)

    def reset(self, command: codec.NmtCommand) -> None:
        if command == codec.NmtCommand.RESET_COMMUNICATION:
            self.device.reset_communication()
        else:
            self.device.reset()

    def enter(self, state: codec.NmtState) -> None:
        self.device.nmt_state = state.text


class ListedEntries(SimulatedEntries):
    """The entries of a supply with an object list. It has no communication parameters, so they are kept here."""

    has_optional_services = False

    def __init__(self, device: VirtualDevice, node_id: int):
        super().__init__(device)
        self._node_id = node_id
        places = [place_of(item) for item in device.objects if item.number < 0x2000 and item.writable]
        self._factory = {place: self.description.default(place, node_id) or 0 for place in places}
        self._factory |= {place: ON_COMMAND for place in places if place[0] in (codec.STORE, codec.RESTORE)}
        self._stored = dict(self._factory)
        self._numbers = dict(self._stored)
        self._changes: set[Place] = set()

    def number(self, place: Place) -> int | None:
        return self._numbers.get(place, self.description.default(place, self._node_id))

    def set_number(self, place: Place, number: int) -> None:
        if self.description.item(place):
            self._numbers[place] = number

    def take_changes(self) -> set[Place]:
        changes, self._changes = self._changes, set()
        return changes

    def read(self, place: Place) -> bytes:
        if place in self._numbers:
            return self._numbers[place].to_bytes(self.item(place).length, "little")
        return super().read(place)

    def write(self, place: Place, data: bytes) -> None:
        number = int.from_bytes(data, "little")
        if place[0] in (codec.STORE, codec.RESTORE):
            if number != self.item(place).fields[0].trigger:
                raise RefusalError("not_stored")
            saved = self._numbers if place[0] == codec.STORE else self._factory
            self._stored = {place: saved[place] for place in self._factory}
        elif place in self._factory:
            _check_parameter(place, number)
            self._numbers[place] = number
            self._changes.add(place)
        else:
            super().write(place, data)

    def write_rpdo(self, parts: Mapping[Place, bytes]) -> None:
        """Write what differs. The output goes off first and comes on last, and a refusal ends it."""
        output = self.device.objects.object_of("output").number
        order = {place: 0 if place[0] != output else 1 if any(data) else -1 for place, data in parts.items()}
        with contextlib.suppress(RefusalError):
            for place in sorted(parts, key=order.__getitem__):
                if self.read(place) != parts[place]:
                    self.write(place, parts[place])

    def reset(self, command: codec.NmtCommand) -> None:
        self.device.reset()

    def enter(self, state: codec.NmtState) -> None:
        if state == codec.NmtState.BOOT_UP:
            self._numbers = dict(self._stored)

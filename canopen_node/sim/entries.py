"""The dictionary of a simulated node: its communication parameters, in front of a virtual device."""

from __future__ import annotations

from collections.abc import Callable

from canopen_node import codec
from canopen_node.description import Description
from canopen_node.sim.sdo_server import SdoAbortError
from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.pdo import COB_ID_OFF, MAX_PDOS, PDO_KINDS, TRANSMISSION_TYPES
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import RefusalError, VirtualDevice

MIN_HEARTBEAT_MS = 10

_ABORTS = {
    "no_object": AbortCode.NO_OBJECT,
    "no_subindex": AbortCode.NO_SUBINDEX,
    "too_long": AbortCode.TOO_LONG,
    "too_short": AbortCode.TOO_SHORT,
    "read_only": AbortCode.READ_ONLY,
    "write_only": AbortCode.WRITE_ONLY,
    "not_remote": AbortCode.LOCAL,
    "local": AbortCode.LOCAL,
    "too_high": AbortCode.TOO_HIGH,
    "too_low": AbortCode.TOO_LOW,
    "bad_value": AbortCode.RANGE,
    "crossed": AbortCode.CROSSED,
}
_EXTENDED_ID_BITS = 0x3FFFF800
_SYNC_PRODUCER = 1 << 30
_ON_COMMAND = 1  # what 1010h and 1011h read as


def _abort_for(error: RefusalError) -> SdoAbortError:
    return SdoAbortError(_ABORTS.get(error.reason, AbortCode.STATE))


def _check_parameter(place: Place, number: int) -> None:
    index, subindex = place
    is_pdo = any(0 <= index - kind.communication < MAX_PDOS for kind in PDO_KINDS)
    if place in (codec.SYNC_COB_ID, codec.EMCY_COB_ID) or (is_pdo and subindex == 1):
        is_nmt_id = not number & (COB_ID_OFF | 0x7FF)
        if (
            number & _EXTENDED_ID_BITS
            or is_nmt_id
            or (place == codec.SYNC_COB_ID and number & _SYNC_PRODUCER)
        ):
            raise SdoAbortError(AbortCode.RANGE)
    elif is_pdo and subindex == 2 and number not in TRANSMISSION_TYPES:
        raise SdoAbortError(AbortCode.RANGE)
    elif place == codec.HEARTBEAT_TIME and 0 < number < MIN_HEARTBEAT_MS:
        raise SdoAbortError(AbortCode.TOO_LOW)


class SimulatedEntries:
    """``numbers`` holds the entries that the CANopen stack owns. The device has all others."""

    def __init__(self, device: VirtualDevice, node_id: int, on_change: Callable[[Place], None]):
        self.description = Description(device.objects)
        self._device = device
        self._on_change = on_change
        places = [
            (item.number, item.subindex or 0)
            for item in device.objects
            if item.number < 0x2000 and item.writable
        ]
        self._factory = {place: self.description.default(place, node_id) or 0 for place in places}
        self._factory |= {place: _ON_COMMAND for place in places if place[0] in (codec.STORE, codec.RESTORE)}
        self._stored = dict(self._factory)
        self.numbers = dict(self._stored)

    def boot(self) -> None:
        """Forget what was not stored."""
        self.numbers = dict(self._stored)

    def _item(self, place: Place) -> DeviceObject:
        if (item := self.description.item(place)) is None:
            raise SdoAbortError(
                AbortCode.NO_SUBINDEX if place[0] in self.description.indices else AbortCode.NO_OBJECT
            )
        return item

    def read(self, place: Place) -> bytes:
        """An entry's data."""
        item = self._item(place)
        if place in self.numbers:
            return self.numbers[place].to_bytes(item.length, "little")
        try:
            return self._device.read(*place)
        except RefusalError as error:
            raise _abort_for(error) from None

    def writable_size(self, place: Place) -> int:
        """The length of an entry that may be written."""
        if not (item := self._item(place)).writable:
            raise SdoAbortError(AbortCode.READ_ONLY)
        return item.length

    def write(self, place: Place, data: bytes) -> None:
        """Take data of the entry's length."""
        number = int.from_bytes(data, "little")
        if place[0] in (codec.STORE, codec.RESTORE):
            if number != self._item(place).fields[0].trigger:
                raise SdoAbortError(AbortCode.NOT_STORED)
            saved = self.numbers if place[0] == codec.STORE else self._factory
            self._stored = {place: saved[place] for place in self._factory}
        elif place in self._factory:
            _check_parameter(place, number)
            self.numbers[place] = number
            self._on_change(place)
        else:
            try:
                self._device.write(*place, data)
            except RefusalError as error:
                raise _abort_for(error) from None

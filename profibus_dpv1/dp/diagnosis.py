"""The reply to Slave_Diag: six standard bytes, then blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntFlag

from fieldbus.errors import InputError

_NO_MASTER = 0xFF
STATUS_MESSAGE, MODULE_STATUS = 0x81, 0x82


class Status(IntFlag):
    """The first three bytes, with the first one lowest."""

    NO_STATION = 0x01
    NOT_READY = 0x02
    CFG_FAULT = 0x04
    EXT_DIAG = 0x08
    NOT_SUPPORTED = 0x10
    INVALID_REPLY = 0x20
    PRM_FAULT = 0x40
    MASTER_LOCK = 0x80
    PRM_REQUEST = 0x01_00
    STATIC_DIAG = 0x02_00
    ALWAYS_ONE = 0x04_00
    WATCHDOG_ON = 0x08_00
    FREEZE_MODE = 0x10_00
    SYNC_MODE = 0x20_00
    DEACTIVATED = 0x80_00
    OVERFLOW = 0x80_00_00


@dataclass(frozen=True, slots=True)
class Event:
    """A device block read as a DP-V1 status (``type`` from 0x80) or alarm."""

    type: int
    slot: int
    specifier: int
    data: bytes

    @property
    def is_alarm(self) -> bool:
        """Whether the master must acknowledge it."""
        return self.type < 0x80

    def to_bytes(self) -> bytes:
        """The block with its header."""
        return bytes([4 + len(self.data), self.type, self.slot, self.specifier]) + self.data


@dataclass(frozen=True, slots=True)
class DeviceBlock:
    """The vendor's own bytes, without the header."""

    data: bytes

    @property
    def event(self) -> Event | None:
        """The block as DP-V1 lays it out, if it can be such a one."""
        if len(self.data) < 3:
            return None
        kind = self.data[0]
        known = kind in (*range(1, 7), STATUS_MESSAGE, MODULE_STATUS) or 0x1E <= kind & 0x7F <= 0x7E
        return Event(kind, self.data[1], self.data[2], self.data[3:]) if known else None


@dataclass(frozen=True, slots=True)
class IdentifierBlock:
    """The configured identifiers that have a diagnosis, counted from 0."""

    modules: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class ChannelBlock:
    """A fault of one channel. ``direction`` is 1 for input, 2 for output, 3 for both."""

    module: int
    channel: int
    direction: int
    width: int
    error: int


@dataclass(frozen=True, slots=True)
class RevisionBlock:
    """The slave's revision number."""

    revision: int


@dataclass(frozen=True, slots=True)
class BrokenBlock:
    """The rest of a diagnosis, from a header whose length is impossible."""

    data: bytes
    length: int


Block = DeviceBlock | IdentifierBlock | ChannelBlock | RevisionBlock | BrokenBlock


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """A slave's state. ``master`` is the one that owns it, if any."""

    status: Status
    master: int | None
    ident: int
    extended: bytes = b""

    def to_bytes(self) -> bytes:
        """The payload."""
        master = _NO_MASTER if self.master is None else self.master
        return self.status.to_bytes(3, "little") + bytes([master]) + self.ident.to_bytes(2) + self.extended

    @classmethod
    def from_bytes(cls, data: bytes) -> Diagnosis:
        """Read a payload. Raises ``InputError`` unless it has 6 to 244 bytes."""
        if not 6 <= len(data) <= 244:
            raise InputError(f"a diagnosis has 6 to 244 bytes, not {len(data)}.")
        master = None if data[3] == _NO_MASTER else data[3]
        return cls(Status(int.from_bytes(data[:3], "little")), master, int.from_bytes(data[4:6]), data[6:])

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The extended part. Zeros at its end are a buffer's padding, not blocks."""
        return tuple(_blocks(self.extended))


def _blocks(data: bytes) -> Iterator[Block]:
    while any(data):
        kind, low = divmod(data[0], 0x40)
        length = (low, low, 3, 1)[kind]
        if not 0 < length <= len(data):
            yield BrokenBlock(data, length)
            return
        body, data = data[1:length], data[length:]
        if kind == 0:
            yield DeviceBlock(body)
        elif kind == 1:
            bits = int.from_bytes(body, "little")
            yield IdentifierBlock(tuple(bit for bit in range(8 * len(body)) if bits >> bit & 1))
        elif kind == 2:
            yield ChannelBlock(low, body[0] & 0x3F, body[0] >> 6, body[1] >> 5, body[1] & 0x1F)
        else:
            yield RevisionBlock(low)

"""DP-V1 class 1: reading and writing a record, and the error reply."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from fieldbus.errors import InputError

READ, WRITE = 0x5E, 0x5F
MAX_RECORD = 240
_FAILED = 0x80
_DPV1 = 0x80
_OTHER_DECODES = {0xFE: "an FMS error", 0xFF: "a HART error"}
_CLASSES = {0xA: "application", 0xB: "access", 0xC: "resource"}
_FIRST_VENDOR_CODE = {0xA: 0xAA, 0xB: 0xBA, 0xC: 0xC8}


class ErrorCode(IntEnum):
    """The first error code of a refusal."""

    READ_ERROR = 0xA0
    WRITE_ERROR = 0xA1
    MODULE_FAILURE = 0xA2
    VERSION_CONFLICT = 0xA8
    NOT_SUPPORTED = 0xA9
    INVALID_INDEX = 0xB0
    WRONG_WRITE_LENGTH = 0xB1
    INVALID_SLOT = 0xB2
    TYPE_CONFLICT = 0xB3
    INVALID_AREA = 0xB4
    STATE_CONFLICT = 0xB5
    ACCESS_DENIED = 0xB6
    INVALID_RANGE = 0xB7
    INVALID_PARAMETER = 0xB8
    INVALID_TYPE = 0xB9
    READ_CONSTRAINT = 0xC0
    WRITE_CONSTRAINT = 0xC1
    RESOURCE_BUSY = 0xC2
    RESOURCE_UNAVAILABLE = 0xC3


# A PLC gives 0xA3 for a station that it does not reach, and 0xC4 for a fault in its own communication.
_TEMPORARY = frozenset((0xA2, 0xA3, *range(0xC0, 0xC5)))


@dataclass(frozen=True, slots=True)
class Transfer:
    """A request or its positive reply. A read request and a write reply have a length but no data."""

    function: int
    slot: int
    index: int
    length: int
    data: bytes = b""

    def to_bytes(self) -> bytes:
        """The payload."""
        for name, limit in (("slot", 254), ("index", 255), ("length", MAX_RECORD)):
            if not 0 <= getattr(self, name) <= limit:
                raise InputError(f"a record's {name} is 0 to {limit}, not {getattr(self, name)}.")
        return bytes([self.function, self.slot, self.index, self.length]) + self.data

    def done(self, data: bytes = b"") -> Transfer:
        """The positive reply to this request. A read returns no more than was asked for."""
        if self.function == WRITE:
            return Transfer(WRITE, self.slot, self.index, self.length)
        data = data[: self.length]
        return Transfer(READ, self.slot, self.index, len(data), data)


@dataclass(frozen=True, slots=True)
class Refusal:
    """The negative reply. Its four bytes are the STATUS of a PLC's RDREC and WRREC."""

    function: int
    code: int
    vendor_code: int = 0
    decode: int = _DPV1

    def to_bytes(self) -> bytes:
        """The payload."""
        return bytes([self.function | _FAILED, self.decode, self.code, self.vendor_code])

    def __str__(self) -> str:
        return f"{self.meaning} ({self.to_bytes().hex().upper()})"

    @property
    def is_temporary(self) -> bool:
        """Whether it tells of the line or of a busy slave, so that the same request may succeed later."""
        return self.decode == _DPV1 and self.code in _TEMPORARY

    @property
    def meaning(self) -> str:
        """The codes in words."""
        if self.decode != _DPV1:
            kind = _OTHER_DECODES.get(self.decode, f"an error of the unknown kind 0x{self.decode:02X}")
            return f"{kind} with the codes 0x{self.code:02X} 0x{self.vendor_code:02X}"
        vendors = f", vendor code 0x{self.vendor_code:02X}" if self.vendor_code else ""
        return error_meaning(self.code) + vendors


def error_meaning(code: int) -> str:
    """The first error code in words."""
    if code in set(ErrorCode):
        return ErrorCode(code).name.lower().replace("_", " ")
    is_vendors = code >= _FIRST_VENDOR_CODE.get(code >> 4, 0xD0)
    kind = " ".join(filter(None, ["vendor's" if is_vendors else "reserved", _CLASSES.get(code >> 4)]))
    return f"{kind} error 0x{code:02X}"


def plc_status_meaning(status: bytes) -> str | None:
    """The STATUS of a Siemens RDREC or WRREC in words, for those that no slave sent."""
    if len(status) != 4:
        return None
    if status[:2] == b"\xc0\x80":
        return f"the PLC itself refused the transfer: {Refusal(READ, status[2], status[3]).meaning}"
    if status[:2] == b"\x00\x70":
        return "no error: the block is " + ("still busy" if status[2] else "idle")
    return None if any(status) else "no error"


def parse(data: bytes, *, is_request: bool) -> Transfer | Refusal:
    """Read a payload, or raise ``InputError``."""
    if len(data) < 4:
        raise InputError(f"a DP-V1 telegram has at least 4 bytes, not {len(data)}.")
    if data[0] & _FAILED and not is_request:
        return Refusal(data[0] & ~_FAILED, data[2], data[3], data[1])
    if data[0] not in (READ, WRITE):
        raise InputError(f"the DP-V1 function 0x{data[0]:02X} is neither read nor write.")
    expected = data[3] if (data[0] == WRITE) == is_request else 0
    if len(data) - 4 != expected:
        raise InputError(f"the DP-V1 telegram should carry {expected} data bytes, but has {len(data) - 4}.")
    return Transfer(data[0], data[1], data[2], data[3], data[4:])

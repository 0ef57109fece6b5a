"""The frames of CiA 301: bytes to frozen dataclasses and back. No I/O."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import ClassVar

from eds_dbc.dictionary.codes import NMT_ID as NMT_ID
from eds_dbc.dictionary.codes import SYNC_ID as SYNC_ID
from eds_dbc.dictionary.codes import NmtCommand as NmtCommand
from eds_dbc.dictionary.codes import NmtState as NmtState
from fieldbus.errors import LinkError

EMCY_BASE = 0x080
SDO_REPLY_BASE = 0x580
SDO_REQUEST_BASE = 0x600
HEARTBEAT_BASE = 0x700
SERVICE_BASES = (SDO_REQUEST_BASE, SDO_REPLY_BASE, HEARTBEAT_BASE)

DEVICE_TYPE = (0x1000, 0)
SYNC_COB_ID = (0x1005, 0)
EMCY_COB_ID = (0x1014, 0)
HEARTBEAT_TIME = (0x1017, 0)
SERIAL_NUMBER = (0x1018, 4)
STORE = 0x1010
RESTORE = 0x1011

SEGMENT_BYTES = 7

_HEAD = struct.Struct("<BHB")


class FrameError(LinkError):
    """Bytes that are no valid frame of the service that their identifier belongs to."""


STATE_AFTER = {
    NmtCommand.START: NmtState.OPERATIONAL,
    NmtCommand.STOP: NmtState.STOPPED,
    NmtCommand.PRE_OPERATIONAL: NmtState.PRE_OPERATIONAL,
}


def is_reserved(can_id: int) -> bool:
    """Whether an identifier belongs to NMT, or to the SDOs or the heartbeat of any node."""
    return can_id == NMT_ID or any(0 < can_id - base < 128 for base in SERVICE_BASES)


def entry_in(frame: bytes) -> tuple[int, int]:
    """The index and the sub-index in an SDO frame that begins or aborts a transfer."""
    return frame[1] | frame[2] << 8, frame[3]


def _need(data: bytes, length: int, what: str) -> None:
    if len(data) != length:
        raise FrameError(f"{what} needs {length} data bytes, not {len(data)}")


@dataclass(frozen=True, slots=True)
class Nmt:
    """A command to one node, or with ``node_id`` 0 to all."""

    command: NmtCommand
    node_id: int

    def __bytes__(self) -> bytes:
        return bytes([self.command, self.node_id])


def decode_nmt(data: bytes) -> Nmt:
    """The command in a frame with identifier 0."""
    _need(data, 2, "an NMT command")
    if data[0] not in tuple(NmtCommand):
        raise FrameError(f"0x{data[0]:02X} is not an NMT command")
    return Nmt(NmtCommand(data[0]), data[1])


def decode_heartbeat(data: bytes) -> NmtState:
    """The state in a heartbeat or a boot-up message. Node guarding's toggle bit is ignored."""
    _need(data, 1, "a heartbeat")
    if data[0] & 0x7F not in tuple(NmtState):
        raise FrameError(f"0x{data[0]:02X} is not an NMT state")
    return NmtState(data[0] & 0x7F)


@dataclass(frozen=True, slots=True)
class Emergency:
    """An error code, the error register and five bytes of the manufacturer's."""

    code: int
    register: int
    data: bytes = bytes(5)

    def __bytes__(self) -> bytes:
        return struct.pack("<HB5s", self.code, self.register, self.data)


def decode_emergency(data: bytes) -> Emergency:
    """The content of an EMCY frame."""
    _need(data, 8, "an emergency message")
    return Emergency(*struct.unpack("<HB5s", data))


@dataclass(frozen=True, slots=True)
class _Initiate:
    """The first frame of a transfer, from either side. ``data`` is None unless the transfer is expedited."""

    specifier: ClassVar[int]
    index: int
    subindex: int
    data: bytes | None = None
    size: int | None = None

    def __bytes__(self) -> bytes:
        command, size = self.specifier << 5 | (self.size is not None), self.size
        if self.data is None:
            return _HEAD.pack(command, self.index, self.subindex) + (size or 0).to_bytes(4, "little")
        unused = 0 if size is None else 4 - size
        return _HEAD.pack(command | 2 | unused << 2, self.index, self.subindex) + self.data.ljust(4, b"\0")


def _payload(frame: bytes) -> tuple[bytes | None, int | None]:
    """The data, if it is expedited, and the size, if it is given. Unused bytes need not be zero."""
    if not frame[0] & 2:
        return None, int.from_bytes(frame[4:], "little") if frame[0] & 1 else None
    size = 4 - (frame[0] >> 2 & 3) if frame[0] & 1 else None
    return frame[4:][:size], size


class UploadRequest(_Initiate):
    """The client starts to read."""

    specifier = 2


class UploadReply(_Initiate):
    """The server's data, or with ``data`` None the start of a segmented transfer."""

    specifier = 2


class DownloadRequest(_Initiate):
    """The client's data, or with ``data`` None the start of a segmented transfer."""

    specifier = 1


class DownloadReply(_Initiate):
    """The server takes the data, or is ready for segments."""

    specifier = 3


@dataclass(frozen=True, slots=True)
class Segment:
    """Up to seven bytes, in either direction."""

    toggle: bool
    data: bytes
    last: bool

    def __bytes__(self) -> bytes:
        command = self.toggle << 4 | (SEGMENT_BYTES - len(self.data)) << 1 | self.last
        return bytes([command]) + self.data.ljust(SEGMENT_BYTES, b"\0")


@dataclass(frozen=True, slots=True)
class SegmentRequest:
    """The client asks for the next segment."""

    toggle: bool

    def __bytes__(self) -> bytes:
        return bytes([0x60 | self.toggle << 4]) + bytes(7)


@dataclass(frozen=True, slots=True)
class SegmentReply:
    """The server takes a segment."""

    toggle: bool

    def __bytes__(self) -> bytes:
        return bytes([0x20 | self.toggle << 4]) + bytes(7)


@dataclass(frozen=True, slots=True)
class Abort:
    """Either side ends a transfer."""

    index: int
    subindex: int
    code: int

    def __bytes__(self) -> bytes:
        return _HEAD.pack(0x80, self.index, self.subindex) + self.code.to_bytes(4, "little")


@dataclass(frozen=True, slots=True)
class Other:
    """A frame of a block transfer, or with a command that does not exist."""

    command: int
    index: int
    subindex: int

    @property
    def is_block(self) -> bool:
        """Whether it belongs to a block transfer."""
        return self.command >> 5 in (5, 6)

    def __bytes__(self) -> bytes:
        return _HEAD.pack(self.command, self.index, self.subindex) + bytes(4)


SdoRequest = UploadRequest | DownloadRequest | Segment | SegmentRequest | Abort | Other
SdoReply = UploadReply | DownloadReply | Segment | SegmentReply | Abort | Other


def _either_way(frame: bytes) -> Segment | Abort | Other:
    command, index, subindex = _HEAD.unpack_from(frame)
    if command >> 5 == 0:
        return Segment(bool(command & 0x10), frame[1 : 8 - (command >> 1 & 7)], bool(command & 1))
    if command >> 5 == 4:
        return Abort(index, subindex, int.from_bytes(frame[4:], "little"))
    return Other(command, index, subindex)


def decode_sdo_request(frame: bytes) -> SdoRequest:
    """A frame from the client."""
    _need(frame, 8, "an SDO")
    command, index, subindex = _HEAD.unpack_from(frame)
    match command >> 5:
        case 1:
            return DownloadRequest(index, subindex, *_payload(frame))
        case 2:
            return UploadRequest(index, subindex)
        case 3:
            return SegmentRequest(bool(command & 0x10))
    return _either_way(frame)


def decode_sdo_reply(frame: bytes) -> SdoReply:
    """A frame from the server."""
    _need(frame, 8, "an SDO")
    command, index, subindex = _HEAD.unpack_from(frame)
    match command >> 5:
        case 1:
            return SegmentReply(bool(command & 0x10))
        case 2:
            return UploadReply(index, subindex, *_payload(frame))
        case 3:
            return DownloadReply(index, subindex)
    return _either_way(frame)

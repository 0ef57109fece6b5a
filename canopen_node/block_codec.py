"""The frames of an SDO block transfer. No I/O.

A segment has no command, so only the state of the transfer tells it from the other frames.
"""

from __future__ import annotations

import binascii
import struct
from dataclasses import dataclass

from canopen_node.codec import SEGMENT_BYTES

MAX_BLOCK_SIZE = 127  # segments

_SENDER, _RECEIVER = 0xC0, 0xA0  # the commands of the side that has the data, and of the other side
_WITH_CRC, _WITH_SIZE, _LAST = 0x04, 0x02, 0x80


def crc(data: bytes | bytearray) -> int:
    """The CRC of all data of a transfer: x^16 + x^12 + x^5 + 1, from 0."""
    return binascii.crc_hqx(data, 0)


@dataclass(frozen=True, slots=True)
class BlockOffer:
    """The sender announces its data: a client's request to download, or a server's reply to an upload."""

    index: int
    subindex: int
    size: int | None
    has_crc: bool = True

    def __bytes__(self) -> bytes:
        command = _SENDER | _WITH_CRC * self.has_crc | _WITH_SIZE * (self.size is not None)
        return struct.pack("<BHBI", command, self.index, self.subindex, self.size or 0)


@dataclass(frozen=True, slots=True)
class BlockReady:
    """The receiver states its block size: a client's request to upload, or a server's reply to a download.

    A server may answer an upload of at most ``threshold`` bytes without blocks.
    """

    index: int
    subindex: int
    block_size: int = MAX_BLOCK_SIZE
    has_crc: bool = True
    threshold: int = 0

    def __bytes__(self) -> bytes:
        command = _RECEIVER | _WITH_CRC * self.has_crc
        return struct.pack("<BHBBB2x", command, self.index, self.subindex, self.block_size, self.threshold)


@dataclass(frozen=True, slots=True)
class BlockStart:
    """The client of an upload asks for the first block."""

    def __bytes__(self) -> bytes:
        return bytes([_RECEIVER | 3]) + bytes(7)


@dataclass(frozen=True, slots=True)
class BlockSegment:
    """Seven bytes. ``sequence`` counts from 1 in each block, and ``last`` marks the end of all data."""

    sequence: int
    data: bytes
    last: bool

    def __bytes__(self) -> bytes:
        return bytes([self.sequence | _LAST * self.last]) + self.data.ljust(SEGMENT_BYTES, b"\0")


@dataclass(frozen=True, slots=True)
class BlockAck:
    """The receiver names the last segment that came in order, and the size of the next block."""

    sequence: int
    block_size: int = MAX_BLOCK_SIZE

    def __bytes__(self) -> bytes:
        return bytes([_RECEIVER | 2, self.sequence, self.block_size]) + bytes(5)


@dataclass(frozen=True, slots=True)
class BlockEnd:
    """The sender says how many bytes of the last segment are no data, and gives the CRC."""

    unused: int
    crc: int

    def __bytes__(self) -> bytes:
        return struct.pack("<BH5x", _SENDER | self.unused << 2 | 1, self.crc)


@dataclass(frozen=True, slots=True)
class BlockEndReply:
    """The receiver takes the data."""

    def __bytes__(self) -> bytes:
        return bytes([_RECEIVER | 1]) + bytes(7)


BlockCommand = BlockOffer | BlockReady | BlockStart | BlockAck | BlockEnd | BlockEndReply


def decode_command(frame: bytes) -> BlockCommand | None:
    """The block command in 8 bytes from either side, or None if they hold another SDO command."""
    command, index, subindex, size = struct.unpack("<BHBI", frame)
    has_crc = bool(command & _WITH_CRC)
    if command & 0xE0 == _SENDER:
        if command & 1:
            return BlockEnd(command >> 2 & 7, index)
        return BlockOffer(index, subindex, size if command & _WITH_SIZE else None, has_crc)
    if command & 0xE0 != _RECEIVER:
        return None
    ready = BlockReady(index, subindex, frame[4], has_crc, frame[5])
    return (ready, BlockEndReply(), BlockAck(frame[1], frame[2]), BlockStart())[command & 3]


def decode_segment(frame: bytes) -> BlockSegment | None:
    """The segment in 8 bytes that come within a block, or None if they are an abort."""
    if frame[0] == _LAST:
        return None
    return BlockSegment(frame[0] & ~_LAST, frame[1:], bool(frame[0] & _LAST))


def block_of(data: bytes, start: int, block_size: int) -> list[BlockSegment]:
    """The block that begins at byte ``start``. Empty data takes one segment too."""
    starts = range(start, max(len(data), 1), SEGMENT_BYTES)[:block_size]
    return [
        BlockSegment(number, data[at : at + SEGMENT_BYTES], at + SEGMENT_BYTES >= len(data))
        for number, at in enumerate(starts, 1)
    ]


def end_of(data: bytes) -> BlockEnd:
    """The frame that follows the last block of this data."""
    return BlockEnd(-len(data) % SEGMENT_BYTES if data else SEGMENT_BYTES, crc(data))

"""The node's side of SDO. No I/O: the caller gives frames and the time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Sequence
from typing import SupportsBytes, TypeVar

from canopen_node import block_codec, codec
from canopen_node.block_codec import BlockAck, BlockEnd, BlockEndReply, BlockOffer, BlockReady, BlockStart
from canopen_node.sim.entries import SimulatedEntries
from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.importer import MAX_LENGTH
from fieldbus.virtual.base import RefusalError

SEGMENT_TIMEOUT = 1.0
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
    "incompatible": AbortCode.INCOMPATIBLE,
    "not_mappable": AbortCode.NOT_MAPPABLE,
    "not_stored": AbortCode.NOT_STORED,
    "pdo_on": AbortCode.ACCESS,
    "pdo_too_long": AbortCode.PDO_LENGTH,
}

Replies = Sequence[SupportsBytes]
# A transfer yields its replies and gets the client's next frame for them. It returns its last replies.
_Transfer = Generator[Replies, bytes, Replies]
_Start = codec.UploadRequest | codec.DownloadRequest | BlockOffer | BlockReady | codec.Other
_Message = TypeVar("_Message")


class _AbortError(Exception):
    """Ends the transfer. Its argument is the abort code."""


def _require(holds: object, code: AbortCode) -> None:
    if not holds:
        raise _AbortError(code)


def _expected(kind: type[_Message], frame: bytes) -> _Message:
    """The client's frame, which must be of this kind."""
    message = block_codec.decode_command(frame) or codec.decode_sdo_request(frame)
    if not isinstance(message, kind):
        raise _AbortError(AbortCode.COMMAND)
    return message


def _check_length(length: int, size: int | None) -> None:
    if size is not None:
        _require(length == size, AbortCode.TOO_LONG if length > size else AbortCode.TOO_SHORT)
    _require(length <= MAX_LENGTH, AbortCode.MEMORY)


def _add_segment(data: bytearray, segment: bytes, size: int | None) -> None:
    """A segment may end with padding, so too much data shows only when the next one comes."""
    if len(data) > (MAX_LENGTH if size is None else size):
        _check_length(len(data), size)
    data += segment


def _check_block_size(block_size: int) -> None:
    _require(1 <= block_size <= block_codec.MAX_BLOCK_SIZE, AbortCode.BLOCK_SIZE)


class SdoServer:
    """One SDO channel, with expedited and segmented transfer. Block transfer is one of the optional services."""

    def __init__(self, entries: SimulatedEntries):
        self._entries = entries
        self._transfer: _Transfer | None = None
        self._place = (0, 0)
        self._is_in_block = False  # a segment of a block can look like any other request
        #: When the present transfer runs out.
        self.deadline = math.inf

    def expire(self, now: float) -> Replies:
        """The abort for a transfer that the client has left."""
        if now < self.deadline:
            return ()
        self._transfer, self.deadline = None, math.inf
        return [codec.Abort(*self._place, AbortCode.TIMEOUT)]

    def answer(self, frame: bytes, now: float) -> Replies:
        """The replies to one frame. An abort gets none. Raises ``FrameError`` unless it has 8 bytes."""
        request = codec.decode_sdo_request(frame)
        command = (self._entries.has_optional_services and block_codec.decode_command(frame)) or request
        transfer, self._transfer, self.deadline = self._transfer, None, math.inf
        is_segment = transfer and self._is_in_block and block_codec.decode_segment(frame)
        if isinstance(command, codec.Abort) and not is_segment:
            return ()
        try:
            if isinstance(command, _Start) and not is_segment:
                self._place, self._is_in_block = (command.index, command.subindex), False
                replies = next(transfer := self._begin(command))
            elif transfer:
                replies = transfer.send(frame)
            else:
                return [codec.Abort(0, 0, AbortCode.COMMAND)]
        except StopIteration as end:
            return list(end.value)
        except _AbortError as abort:
            return [codec.Abort(*self._place, *abort.args)]
        except RefusalError as refusal:
            return [codec.Abort(*self._place, _ABORTS.get(refusal.reason, AbortCode.STATE))]
        self._transfer, self.deadline = transfer, now + SEGMENT_TIMEOUT
        return replies

    def _begin(self, request: _Start) -> _Transfer:
        match request:
            case codec.UploadRequest():
                return self._upload(self._entries.read(self._place))
            case codec.DownloadRequest():
                return self._download(request.data, self._size_to_write(request.size))
            case BlockOffer():
                return self._block_download(self._size_to_write(request.size), request.has_crc)
            case BlockReady():
                _check_block_size(request.block_size)
                data = self._entries.read(self._place)
                is_small = request.threshold and len(data) <= request.threshold
                return self._upload(data) if is_small else self._block_upload(data, request)
        raise _AbortError(AbortCode.COMMAND)

    def _size_to_write(self, announced: int | None) -> int | None:
        """The length that the data must have, if it is known. A wrong length is refused before any data comes."""
        _require((item := self._entries.item(self._place)).writable, AbortCode.READ_ONLY)
        size = announced if item.is_string else item.length
        if announced is not None:
            _check_length(announced, size)
        return size

    def _write(self, data: bytes | bytearray, size: int | None) -> None:
        _check_length(len(data), size)
        self._entries.write(self._place, bytes(data))

    def _upload(self, data: bytes) -> _Transfer:
        if 1 <= len(data) <= 4:
            return [codec.UploadReply(*self._place, data, len(data))]
        reply: SupportsBytes = codec.UploadReply(*self._place, None, len(data))
        for number, start in enumerate(range(0, max(len(data), 1), codec.SEGMENT_BYTES)):
            toggle, end = _expected(codec.SegmentRequest, (yield [reply])).toggle, start + codec.SEGMENT_BYTES
            _require(toggle == number % 2, AbortCode.TOGGLE)
            reply = codec.Segment(toggle, data[start:end], end >= len(data))
        return [reply]

    def _download(self, expedited: bytes | None, size: int | None) -> _Transfer:
        reply: SupportsBytes = codec.DownloadReply(*self._place)
        if expedited is not None:
            self._write(expedited[:size], size)
            return [reply]
        data = bytearray()
        for number in itertools.count():
            segment = _expected(codec.Segment, (yield [reply]))
            _require(segment.toggle == number % 2, AbortCode.TOGGLE)
            _add_segment(data, segment.data, size)
            reply = codec.SegmentReply(segment.toggle)
            if segment.last:
                break
        self._write(data, size)
        return [reply]

    def _block_upload(self, data: bytes, request: BlockReady) -> _Transfer:
        """Each block begins behind the last segment that the client has acknowledged."""
        _expected(BlockStart, (yield [BlockOffer(*self._place, len(data), request.has_crc)]))
        start, block_size = 0, request.block_size
        while True:
            block = block_codec.block_of(data, start, block_size)
            ack = _expected(BlockAck, (yield block))
            _require(ack.sequence <= len(block), AbortCode.SEQUENCE)
            if ack.sequence and block[ack.sequence - 1].last:
                _expected(BlockEndReply, (yield [block_codec.end_of(data)]))
                return ()
            _check_block_size(ack.block_size)
            start, block_size = start + codec.SEGMENT_BYTES * ack.sequence, ack.block_size

    def _block_download(self, size: int | None, has_crc: bool) -> _Transfer:
        """The segments behind a lost one are dropped, and the client sends them again."""
        replies: Replies = [BlockReady(*self._place, has_crc=has_crc)]
        data, count, self._is_in_block = bytearray(), 0, True
        while self._is_in_block:
            segment = block_codec.decode_segment((yield replies))
            if segment is None or not segment.sequence:
                raise _AbortError(AbortCode.SEQUENCE)
            if segment.sequence == count + 1:
                _add_segment(data, segment.data, size)
                count, self._is_in_block = segment.sequence, not segment.last
            is_block_over = segment.last or segment.sequence == block_codec.MAX_BLOCK_SIZE
            replies, count = ([BlockAck(count)], 0) if is_block_over else ([], count)
        end = _expected(BlockEnd, (yield replies))
        del data[len(data) - end.unused :]
        _require(not has_crc or end.crc == block_codec.crc(data), AbortCode.CRC)
        self._write(data, size)
        return [BlockEndReply()]

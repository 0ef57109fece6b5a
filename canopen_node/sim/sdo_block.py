"""The node's side of an SDO block transfer, in both directions."""

from __future__ import annotations

from canopen_node import block_codec
from canopen_node.block_codec import MAX_BLOCK_SIZE, BlockAck, BlockEnd, BlockEndReply, BlockStart
from canopen_node.codec import SEGMENT_BYTES
from canopen_node.sim.sdo_transfer import Download, Replies, SdoAbortError, Transfer
from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.entry_names import Place


def checked_block_size(block_size: int) -> int:
    """A block size that a client has asked for. Raises ``SdoAbortError``."""
    if not 1 <= block_size <= MAX_BLOCK_SIZE:
        raise SdoAbortError(AbortCode.BLOCK_SIZE)
    return block_size


class BlockDownload(Transfer):
    """The client sends blocks. A segment behind a lost one is left for the client to send again."""

    def __init__(self, place: Place, download: Download, has_crc: bool):
        super().__init__(place)
        self._download, self._has_crc = download, has_crc
        self._sequence = 0
        self._has_all = False

    def takes(self, frame: bytes) -> bool:
        return not self._has_all and block_codec.decode_segment(frame) is not None

    def answer(self, frame: bytes) -> Replies:
        if self._has_all:
            return self._end(block_codec.decode_command(frame))
        segment = block_codec.decode_segment(frame)
        if segment is None or not segment.sequence:
            raise SdoAbortError(AbortCode.SEQUENCE)
        if segment.sequence == self._sequence + 1:
            self._download.add(segment.data)
            self._sequence, self._has_all = segment.sequence, segment.last
        if not segment.last and segment.sequence < MAX_BLOCK_SIZE:
            return ()
        received, self._sequence = self._sequence, 0
        return [BlockAck(received)]

    def _end(self, end: block_codec.BlockCommand | None) -> Replies:
        if not isinstance(end, BlockEnd):
            raise SdoAbortError(AbortCode.COMMAND)
        data = self._download.data
        del data[len(data) - end.unused :]
        if self._has_crc and end.crc != block_codec.crc(data):
            raise SdoAbortError(AbortCode.CRC)
        self._download.finish()
        self.is_done = True
        return [BlockEndReply()]


class BlockUpload(Transfer):
    """The node sends blocks. Each begins behind the last segment that the client has acknowledged."""

    def __init__(self, place: Place, data: bytes, block_size: int):
        super().__init__(place)
        self._data, self._block_size = data, block_size
        self._start = 0
        self._block: list[block_codec.BlockSegment] = []
        self._expected: type = BlockStart

    def answer(self, frame: bytes) -> Replies:
        command = block_codec.decode_command(frame)
        if not isinstance(command, self._expected):
            raise SdoAbortError(AbortCode.COMMAND)
        if isinstance(command, BlockEndReply):
            self.is_done = True
            return ()
        if isinstance(command, BlockAck):
            if command.sequence > len(self._block):
                raise SdoAbortError(AbortCode.SEQUENCE)
            if command.sequence and self._block[command.sequence - 1].last:
                self._expected = BlockEndReply
                return [block_codec.end_of(self._data)]
            self._start += SEGMENT_BYTES * command.sequence
            self._block_size = checked_block_size(command.block_size)
        self._expected = BlockAck
        self._block = block_codec.block_of(self._data, self._start, self._block_size)
        return self._block

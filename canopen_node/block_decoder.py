"""Follows one SDO block transfer in a trace, and puts its data together."""

from __future__ import annotations

from collections.abc import Callable

from canopen_node import block_codec, codec
from canopen_node.block_codec import BlockAck, BlockEnd, BlockEndReply, BlockOffer, BlockReady, BlockStart
from eds_dbc.dictionary.entry_names import Place

MAX_TRANSFER_BYTES = 2**21


class BlockTrace:
    """One transfer from its first request on.

    Args:
        request: The client's first frame.
        is_entry: Whether the node may have an entry at a place.
    """

    def __init__(self, request: BlockOffer | BlockReady, is_entry: Callable[[Place], bool]):
        self.place = (request.index, request.subindex)
        self.is_write = isinstance(request, BlockOffer)
        self.size = request.size if isinstance(request, BlockOffer) else None
        self.data = bytearray()
        #: Set by the frame with the CRC: an empty text if the data is whole, and else what is wrong.
        self.fault: str | None = None
        self.is_confirmed = False
        self._is_entry, self._has_crc = is_entry, request.has_crc
        self._is_agreed = self._is_in_block = False
        self._block: list[block_codec.BlockSegment] = []

    def takes(self, frame: bytes, from_client: bool) -> bool:
        """Follow the next frame. False if it is no part of this transfer, which is then over."""
        if from_client != self.is_write:
            return self._from_receiver(block_codec.decode_command(frame))
        if self._is_in_block:
            return self._take_segment(frame)
        return self._from_sender(block_codec.decode_command(frame))

    def _take_segment(self, frame: bytes) -> bool:
        if (segment := block_codec.decode_segment(frame)) is None:
            return False
        if segment.sequence == len(self._block) + 1:
            self._block.append(segment)
            # The end may follow, even if the trace lacks the acknowledgement.
            self._is_in_block = not segment.last
            return True
        # The number is wrong: an earlier segment was lost, or the client has given up and sends a new request.
        # Only a read request has enough zeros to be recognised here. Any other shows in the node's answer.
        place = codec.entry_in(frame)
        return not (self.is_write and frame == bytes(codec.UploadRequest(*place)) and self._is_entry(place))

    def _from_sender(self, command: block_codec.BlockCommand | None) -> bool:
        if isinstance(command, BlockOffer) and not (self.is_write or self._is_agreed):
            self.size, self._has_crc = command.size, self._has_crc and command.has_crc
            self._is_agreed = True
            return True
        if not (isinstance(command, BlockEnd) and self._is_agreed and self.fault is None):
            return False
        self._keep(len(self._block))
        del self.data[max(0, len(self.data) - command.unused) :]
        if len(self.data) > MAX_TRANSFER_BYTES:
            self.fault = "the data is too long to follow"
        elif self.size not in (None, len(self.data)):
            self.fault = f"{len(self.data)} of {self.size} bytes"
        else:
            is_whole = not self._has_crc or command.crc == block_codec.crc(self.data)
            self.fault = "" if is_whole else "the CRC of the block transfer is wrong"
        return True

    def _from_receiver(self, command: block_codec.BlockCommand | None) -> bool:
        match command:
            case BlockReady() if self.is_write and not self._is_agreed:
                self._has_crc = self._has_crc and command.has_crc
                self._is_agreed = self._is_in_block = True
            case BlockStart() if not self.is_write:
                self._is_agreed = self._is_in_block = True
            case BlockAck(sequence):
                is_last = 0 < sequence <= len(self._block) and self._block[sequence - 1].last
                self._keep(sequence)
                self._is_agreed, self._is_in_block = True, not is_last
            case BlockEndReply():
                self.is_confirmed = True
            case _:
                return False
        return True

    def _keep(self, count: int) -> None:
        if len(self.data) <= MAX_TRANSFER_BYTES + 7:
            self.data += b"".join(segment.data for segment in self._block[:count])
        self._block = []

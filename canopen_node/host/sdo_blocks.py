"""The client's side of an SDO block transfer, once the node has agreed to one."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from canopen_node import block_codec, codec
from canopen_node.block_codec import BlockAck, BlockEnd, BlockEndReply, BlockOffer, BlockReady, BlockStart
from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.entry_names import Place
from fieldbus.errors import FieldbusError, LinkError, NoAnswerError

# The transfer is given up after so many blocks in a row of which no segment has arrived.
_FRUITLESS_BLOCKS = 3

_Command = TypeVar("_Command")


@dataclass(frozen=True)
class BlockTransfer:
    """One transfer. A segment that was lost is sent again, which is part of the same write.

    Attributes:
        place: The entry.
        label: What messages call it.
        send: Sends a frame to the node.
        receive: Gives the node's next frame, or None after so many seconds.
        timeout: The seconds to wait for each frame.
        refusal: Makes the error for the node's abort frame.
    """

    place: Place
    label: str
    send: Callable[[bytes], None]
    receive: Callable[[float], bytes | None]
    timeout: float
    refusal: Callable[[bytes], FieldbusError]

    def download(self, data: bytes, ready: BlockReady) -> None:
        """Send all data. The node takes it only after the last frame, which has the CRC."""
        start, block_size, fruitless = 0, ready.block_size, 0
        while start < len(data):
            if not 1 <= block_size <= block_codec.MAX_BLOCK_SIZE:
                raise self._abort(AbortCode.BLOCK_SIZE, f"the node asks for blocks of {block_size} segments")
            block = block_codec.block_of(data, start, block_size)
            for segment in block:
                self.send(bytes(segment))
            ack = self._expect(BlockAck)
            fruitless = 0 if ack.sequence else fruitless + 1
            if ack.sequence > len(block) or fruitless >= _FRUITLESS_BLOCKS:
                raise self._abort(
                    AbortCode.SEQUENCE, f"the node confirms segment {ack.sequence} of {len(block)}"
                )
            start, block_size = start + ack.sequence * codec.SEGMENT_BYTES, ack.block_size
        self.send(bytes(block_codec.end_of(data)))
        self._expect(BlockEndReply)

    def upload(self, offer: BlockOffer, limit: int) -> bytes:
        """Receive all data, and check its length and its CRC."""
        data, is_complete, fruitless = bytearray(), False, 0
        request: BlockStart | BlockAck = BlockStart()
        while not is_complete:
            if max(len(data), offer.size or 0) > limit:
                raise self._abort(AbortCode.MEMORY, f"it is longer than the limit of {limit} bytes")
            self.send(bytes(request))
            count, is_complete = self._take_block(data)
            if (fruitless := 0 if count else fruitless + 1) >= _FRUITLESS_BLOCKS:
                raise self._abort(AbortCode.SEQUENCE, "the node's segments do not come in order")
            request = BlockAck(count)
        self.send(bytes(request))
        end = self._expect(BlockEnd)
        del data[len(data) - end.unused :]
        if offer.has_crc and end.crc != block_codec.crc(data):
            raise self._abort(AbortCode.CRC, "the CRC of its data is wrong")
        if offer.size not in (None, len(data)):
            raise self._abort(AbortCode.GENERAL, f"it ended after {len(data)} of {offer.size} bytes")
        self.send(bytes(BlockEndReply()))
        return bytes(data)

    def _take_block(self, data: bytearray) -> tuple[int, bool]:
        """Add the segments that come in order. Returns their number, and whether the last of all is among them."""
        count = 0
        for heard in range(2 * block_codec.MAX_BLOCK_SIZE):  # the line may double frames
            if (frame := self.receive(self.timeout)) is None:
                if heard:  # the end of the block was lost
                    break
                raise self._silence()
            if (segment := block_codec.decode_segment(frame)) is None:
                raise self.refusal(frame)
            if segment.sequence == count + 1:
                count += 1
                data += segment.data
                if segment.last:
                    return count, True
            if segment.last or segment.sequence == block_codec.MAX_BLOCK_SIZE:
                break
        return count, False

    def _expect(self, kind: type[_Command]) -> _Command:
        deadline = time.perf_counter() + self.timeout
        while frame := self.receive(deadline - time.perf_counter()):
            if frame[0] == 0x80:
                raise self.refusal(frame)
            if isinstance(command := block_codec.decode_command(frame), kind):
                return command
        raise self._silence()

    def _abort(self, code: int, cause: str, kind: type[LinkError] = LinkError) -> LinkError:
        self.send(bytes(codec.Abort(*self.place, code)))
        return kind(f"{self.label}: the block transfer failed, since {cause}.")

    def _silence(self) -> LinkError:
        return self._abort(AbortCode.TIMEOUT, f"the node was silent for {self.timeout:g} s", NoAnswerError)

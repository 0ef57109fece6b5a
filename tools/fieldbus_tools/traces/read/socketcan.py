"""SocketCAN frames out of captured packets, in columns. The layouts are those of tcpdump.org/linktypes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fieldbus_tools.traces.frames import (
    DATA_MASKS,
    ERROR,
    EXTENDED,
    FD,
    MAX_EXTENDED_ID,
    MAX_STANDARD_ID,
    REMOTE,
    Column,
    Frames,
    Reading,
    gather,
    tail_of,
)

SOCKETCAN, COOKED, COOKED_2 = 227, 113, 276
LINK_TYPES = (SOCKETCAN, COOKED, COOKED_2)
PADDING = 128  # must follow the packets in a buffer
MAX_CHANNELS = 1000

_PROTOCOL_CAN, _PROTOCOL_FD = 0x0C, 0x0D
_ERROR_FLAG, _REMOTE_FLAG, _EXTENDED_FLAG = 1 << 29, 1 << 30, 1 << 31
_FD_FRAME_BYTES, _FD_FLAG, _XL_FLAG = 72, 0x04, 0x80


@dataclass(frozen=True)
class Packets:
    """Captured packets as places in a buffer. ``channel`` is an index into the names that ``Unpacker`` keeps."""

    buffer: bytes
    order: str  # of the file's numbers: "<" or ">"
    start: Column
    size: Column
    time: Column
    link_type: Column
    channel: Column


class Unpacker:
    """Turns one file's packets into frames, and counts those that hold none."""

    def __init__(self, reading: Reading):
        self._reading = reading
        self._channels: dict[str, int] = {}
        self._id_order: str | None = None

    def channel(self, name: str) -> int:
        """The index of a channel, or -1 past the limit."""
        if name not in self._channels and len(self._channels) >= MAX_CHANNELS:
            return -1
        return self._channels.setdefault(name, len(self._channels))

    def frames(self, packets: Packets) -> Frames:
        """The CAN and CAN FD frames among the packets."""
        buffer, start, size, channel = packets.buffer, packets.start, packets.size, packets.channel
        is_can = is_plain = packets.link_type == SOCKETCAN
        is_fd = np.zeros(len(start), bool)
        for link_type, protocol_at, header in ((COOKED, 14, 16), (COOKED_2, 0, 20)):
            if (own := packets.link_type == link_type).any():
                protocol = gather(buffer, start + protocol_at, ">u2")
                own &= (protocol == _PROTOCOL_CAN) | (protocol == _PROTOCOL_FD)
                is_can, is_fd = is_can | own, is_fd | (own & (protocol == _PROTOCOL_FD))
                if link_type == COOKED_2:
                    channel = self._by_interface(gather(buffer, start + 4, ">u4"), own, channel)
                start, size = start + own * header, size - own * header
        header_bytes = gather(buffer, start, "V8").view(np.uint8).reshape(-1, 8)
        length = header_bytes[:, 4]
        is_can = is_can & (length & _XL_FLAG == 0)
        word = self._id_words(
            gather(buffer, start, ">u4").astype(np.uint32), is_plain & is_can, packets.order
        )
        # Old captures have rubbish in the reserved bytes, so the flag counts only where the rest is clean.
        is_flagged = (header_bytes[:, 5] & 0xFC == _FD_FLAG) & (header_bytes[:, 6] | header_bytes[:, 7] == 0)
        is_fd |= (size == _FD_FRAME_BYTES) | is_flagged | (length > 8) & (size > 16)
        is_error, is_remote = word & _ERROR_FLAG != 0, word & _REMOTE_FLAG != 0
        can_id = np.where(is_error, 0, word & MAX_EXTENDED_ID).astype(np.uint32)
        length = np.where(is_error | is_remote, 0, length).astype(np.uint8)
        is_extended = (word & _EXTENDED_FLAG != 0) | (can_id > MAX_STANDARD_ID)
        flags = np.where(is_error, ERROR, is_extended * EXTENDED | is_remote * REMOTE | is_fd * FD)
        self._reading.other_events += len(start) - int(is_can.sum())
        for is_bad, reason in (
            ((length > 64) | (size - 8 < length), "a packet holds fewer data bytes than it announces"),
            (channel < 0, f"a packet is of an interface beyond the limit of {MAX_CHANNELS}"),
        ):
            for _ in range(int((is_bad & is_can).sum())):
                self._reading.skip(None, reason)
            is_can &= ~is_bad
        length *= is_can
        frames = Frames(
            packets.time,
            channel.astype(np.uint16),
            can_id,
            flags.astype(np.uint8),
            length,
            gather(buffer, start + 8, "<u8") & DATA_MASKS.take(length),
            (),
            tail_of(buffer, start + 8, length),
        )
        return self._named(frames if is_can.all() else frames[is_can])

    def _named(self, frames: Frames) -> Frames:
        """The frames with the names of the channels that they use."""
        used = np.bincount(frames.channel, minlength=len(self._channels)) > 0
        names = tuple(name for name, is_used in zip(self._channels, used, strict=True) if is_used)
        return replace(
            frames, channel=(np.cumsum(used) - 1).astype(np.uint16)[frames.channel], channels=names
        )

    def _by_interface(self, interface: Column, own: Column, channel: Column) -> Column:
        """A capture of "any" has the kernel's number of the interface in each packet."""
        numbers, which = np.unique(interface[own], return_inverse=True)
        channel = channel.copy()
        channel[own] = np.array([self.channel(f"if{number}") for number in numbers.tolist()], int)[which]
        return channel

    def _id_words(self, word: Column, is_plain: Column, order: str) -> Column:
        """ID and flags. Cooked captures have the file's byte order, and the others big-endian.

        Some writers put little-endian there too. That shows in standard frames with impossible IDs.
        """
        swapped = word.byteswap()
        if self._id_order is None and is_plain.any():
            big, little = (int(_is_impossible(each[is_plain]).sum()) for each in (word, swapped))
            self._id_order = "<" if 2 * big > is_plain.sum() and 10 * little < big else ">"
            if self._id_order == "<":
                self._reading.notes.append("the IDs make sense only as little-endian, and were read so")
        return np.where(np.where(is_plain, self._id_order == "<", order == "<"), swapped, word)


def _is_impossible(word: Column) -> Column:
    is_long = word & MAX_EXTENDED_ID > MAX_STANDARD_ID
    impossible: Column = is_long & ((word & _EXTENDED_FLAG == 0) | (word & _ERROR_FLAG != 0))
    return impossible

"""SocketCAN frames out of captured packets, in columns. The layouts are those of tcpdump.org/linktypes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fieldbus_tools.traces.frames import ERROR, FD, MAX_CHANNELS, REMOTE, Column, Frames, Reading, gather
from fieldbus_tools.traces.read.headers import Headers

SOCKETCAN, COOKED, COOKED_2 = 227, 113, 276
LINK_TYPES = (SOCKETCAN, COOKED, COOKED_2)
PADDING = 128  # must follow the packets in a buffer

_PROTOCOL_CAN, _PROTOCOL_FD = 0x0C, 0x0D
_ERROR_FLAG, _REMOTE_FLAG, _EXTENDED_FLAG = 1 << 29, 1 << 30, 1 << 31
_EXTENDED_ID_BITS = 0x1FFFF800  # the bits that no standard ID has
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
        word = self._id_words(packets, start, is_plain & is_can)
        # Old captures have rubbish in the reserved bytes, so the flag counts only where the rest is clean.
        is_flagged = (header_bytes[:, 5] & 0xFC == _FD_FLAG) & (header_bytes[:, 6] | header_bytes[:, 7] == 0)
        is_fd |= (size == _FD_FRAME_BYTES) | is_flagged | (length > 8) & (size > 16)
        is_error, is_remote = word & _ERROR_FLAG != 0, word & _REMOTE_FLAG != 0
        length = length * ~(is_error | is_remote)
        flags = np.where(is_error, ERROR, is_remote * REMOTE | is_fd * FD).astype(np.uint8)
        self._reading.other_events += len(start) - int(is_can.sum())
        for is_bad, reason in (
            ((length > 64) | (size - 8 < length), "a packet holds fewer data bytes than it announces"),
            (channel < 0, f"a packet is from an interface beyond the limit of {MAX_CHANNELS}"),
        ):
            self._reading.skip(None, reason, int((is_bad & is_can).sum()))
            is_can &= ~is_bad
        headers = Headers(packets.time, channel, word & ~np.uint32(_REMOTE_FLAG), flags, length, start + 8)
        frames = (headers if is_can.all() else headers.pick(is_can)).frames(buffer)
        return frames.with_channel_names(list(self._channels).__getitem__)

    def _by_interface(self, interface: Column, own: Column, channel: Column) -> Column:
        """A capture of "any" has the kernel's number of the interface in each packet."""
        numbers, which = np.unique(interface[own], return_inverse=True)
        channel = channel.copy()
        channel[own] = np.array([self.channel(f"if{number}") for number in numbers.tolist()], int)[which]
        return channel

    def _id_words(self, packets: Packets, start: Column, is_plain: Column) -> Column:
        """ID and flags. Cooked captures have the file's byte order, and the others big-endian.

        Some writers put little-endian there too. That shows in standard frames with impossible IDs.
        """
        word = gather(packets.buffer, start, ">u4").astype(np.uint32)
        swapped = word.byteswap()
        if self._id_order is None and is_plain.any():
            big, little = (int(_is_impossible(each[is_plain]).sum()) for each in (word, swapped))
            self._id_order = "<" if 2 * big > is_plain.sum() and 10 * little < big else ">"
            if self._id_order == "<":
                self._reading.notes.append("the IDs are valid only as little-endian, and were read that way")
        return np.where(np.where(is_plain, self._id_order == "<", packets.order == "<"), swapped, word)


def _is_impossible(word: Column) -> Column:
    is_long = word & _EXTENDED_ID_BITS != 0
    impossible: Column = is_long & ((word & _EXTENDED_FLAG == 0) | (word & _ERROR_FLAG != 0))
    return impossible

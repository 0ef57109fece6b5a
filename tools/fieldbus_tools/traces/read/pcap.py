"""pcap and pcapng files, as Wireshark and tcpdump save them. Reading goes on after a damaged record."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import MAX_CHANNELS, Column, Frames, gather
from fieldbus_tools.traces.read.socketcan import LINK_TYPES, PADDING, Packets, Unpacker
from fieldbus_tools.traces.read.source import Source

MAX_PACKET_BYTES = 2**18
MAX_BLOCK_BYTES = 2**24

# A pcap file's first bytes give its byte order, and the parts of a second that it counts.
_PCAP = {
    struct.pack(f"{order}L", magic): (order, unit)
    for order in "<>"
    for magic, unit in ((0xA1B2C3D4, 10**6), (0xA1B23C4D, 10**9))
}
_SECTION = b"\n\r\r\n"
_SECTION_ORDER = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
# Sections, interfaces, names, statistics, journals, secrets, and programs' own blocks.
_OTHER_BLOCKS = {0x0A0D0D0A, _INTERFACE, 4, 5, 9, 10, 0xBAD, 0x40000BAD, 0x80000001}
_NAME, _RESOLUTION, _OFFSET = 2, 9, 14
_RUN = 64  # after so many records of one size, the next are checked in columns
_RUN_AT_ONCE = 2**13
_DAMAGED, _UNFINISHED, _ANOTHER_KIND = 0, -1, -2


def recognise(head: bytes) -> str | None:
    """The format's name, if ``head`` starts such a file."""
    if head[:4] in _PCAP:
        return "pcap"
    return "pcapng" if head.startswith(_SECTION) and head[8:12] in _SECTION_ORDER else None


def read_pcap(source: Source) -> Iterator[Frames]:
    """All CAN frames of a pcap or pcapng file."""
    reading, count = source.reading, 0
    file = _Pcapng(source) if source.head.startswith(_SECTION) else _Pcap(source)
    for packets in file.packets():
        if len(frames := file.unpacker.frames(packets)):
            count += len(frames)
            yield frames
    if reading.other_events and not (count or reading.skipped_count):
        raise InputError(
            f"none of its {reading.other_events} packets is a CAN frame. Capture on a SocketCAN interface.",
            reading.path,
        )


class _Records:
    """A file of records that each state their size."""

    order = "<"

    def __init__(self, source: Source):
        self._source, self._reading = source, source.reading
        self.unpacker = Unpacker(source.reading)

    def packets(self) -> Iterator[Packets]:
        rest, is_lost = b"", False
        while True:
            block = self._source.read(max(self._source.block_bytes, len(rest)))
            buffer = b"".join((rest, block, bytes(PADDING)))
            at, end = 0, len(buffer) - PADDING
            while at < end:
                if is_lost:
                    at, is_lost = self._find_next(buffer, at, end)
                    if is_lost:
                        break
                starts, at, stop = self._walk(buffer, at, end)
                if len(starts):
                    yield self._packets(buffer, starts)
                if stop == _ANOTHER_KIND:
                    at += self._take(buffer, at)
                elif stop == _DAMAGED or (not block and not self._find_next(buffer, at + 1, end)[1]):
                    self._reading.skip(None, "a record is damaged; reading went on at the next whole one")
                    at, is_lost = at + 1, True
                else:
                    break
            rest = buffer[at:end]
            if not block:
                break
        if rest and not is_lost:
            self._reading.skip(None, "the last record is cut short")

    def _walk(self, buffer: bytes, at: int, end: int) -> tuple[Column, int, int]:
        """The starts of the packets from ``at`` on, where they end, and why."""
        runs: list[Column] = []
        single: list[int] = []
        size_at, last, repeats = self._size_at, 0, 0
        while (size := size_at(buffer, at, end)) > 0:
            repeats = repeats + 1 if size == last else 0
            if repeats < _RUN:
                single.append(at)
                at, last = at + size, size
                continue
            starts = np.arange(at, min(end - size + 1, at + size * _RUN_AT_ONCE), size)
            is_alike = self._are_alike(buffer, starts, size)
            count = len(starts) if is_alike.all() else int(is_alike.argmin())
            runs += [np.array(single, np.intp), starts[:count]]
            single, at, last = [], at + count * size, size if count == len(starts) else 0
        return np.concatenate([*runs, np.array(single, np.intp)]), at, size

    def _numbers(self, buffer: bytes, at: Column) -> Column:
        return gather(buffer, at, f"{self.order}u4").astype(np.int64)

    def _size_at(self, buffer: bytes, at: int, end: int) -> int:
        """The size of the packet's record here, or why there is none."""
        raise NotImplementedError

    def _are_alike(self, buffer: bytes, starts: Column, size: int) -> Column:
        """Which records have the size and the kind of the first."""
        raise NotImplementedError

    def _find_next(self, buffer: bytes, at: int, end: int) -> tuple[int, bool]:
        """Where the next record starts after damage, and False. If there is none: where to search on, and True."""
        raise NotImplementedError

    def _packets(self, buffer: bytes, starts: Column) -> Packets:
        raise NotImplementedError

    def _take(self, buffer: bytes, at: int) -> int:
        """Read a record that is no packet, and return its size."""
        raise NotImplementedError


class _Pcap(_Records):
    def __init__(self, source: Source):
        super().__init__(source)
        if len(header := source.read(24)) < 24:
            raise InputError("the pcap header is cut short.", source.reading.path)
        self.order, self._unit = _PCAP[header[:4]]
        self._link_type = struct.unpack_from(f"{self.order}L", header, 20)[0] & 0xFFFF
        if self._link_type not in LINK_TYPES:
            raise InputError(
                f"this capture has link type {self._link_type}, not CAN. Capture on a SocketCAN interface.",
                source.reading.path,
            )
        self._sizes = struct.Struct(f"{self.order}8xLL").unpack_from
        self._seconds: int | None = None
        size = rb"[\x08-\x60]\0\0\0" if self.order == "<" else rb"\0\0\0[\x08-\x60]"
        self._two_sizes = re.compile(rb"(?=(%b)\1)" % size)

    def _size_at(self, buffer: bytes, at: int, end: int) -> int:
        if at + 16 > end:
            return _UNFINISHED
        saved, sent = self._sizes(buffer, at)
        if not 0 < saved <= sent <= MAX_PACKET_BYTES:
            return _DAMAGED
        return 16 + saved if at + 16 + saved <= end else _UNFINISHED

    def _are_alike(self, buffer: bytes, starts: Column, size: int) -> Column:
        sizes = gather(buffer, starts + 8, "<u8")
        is_alike: Column = sizes == sizes[0]
        return is_alike

    def _find_next(self, buffer: bytes, at: int, end: int) -> tuple[int, bool]:
        for found in self._two_sizes.finditer(buffer, at + 8, end):
            seconds, fraction = struct.unpack_from(f"{self.order}LL", buffer, found.start() - 8)
            if fraction < self._unit and (self._seconds is None or abs(seconds - self._seconds) < 10**7):
                return found.start() - 8, False
        return max(at, end - 16), True

    def _packets(self, buffer: bytes, starts: Column) -> Packets:
        seconds, fraction, size = (self._numbers(buffer, starts + at) for at in (0, 4, 8))
        self._seconds = int(seconds[len(seconds) // 2])
        link_type, channel = (np.full(len(starts), n) for n in (self._link_type, self.unpacker.channel("1")))
        time = seconds + fraction / self._unit
        return Packets(buffer, self.order, starts + 16, size, time, link_type, channel)


class _Interface(NamedTuple):
    link_type: int
    channel: int
    unit: int = 10**6
    offset: int = 0


class _Pcapng(_Records):
    def __init__(self, source: Source):
        super().__init__(source)
        self._start_section(_SECTION_ORDER[source.head[8:12]])

    def _start_section(self, order: str) -> None:
        self.order = order
        self._interfaces: list[_Interface] = []
        self._two_numbers = struct.Struct(f"{order}LL").unpack_from

    def _size_at(self, buffer: bytes, at: int, end: int) -> int:
        if at + 12 > end:
            return _UNFINISHED
        kind, size = self._two_numbers(buffer, at)
        if kind != _PACKET and buffer.startswith(_SECTION, at):
            if not (order := _SECTION_ORDER.get(buffer[at + 8 : at + 12])):
                return _DAMAGED
            size = struct.unpack_from(f"{order}L", buffer, at + 4)[0]
        if size % 4 or not 12 <= size <= MAX_BLOCK_BYTES:
            return _DAMAGED
        if at + size > end:
            return _UNFINISHED
        if buffer[at + 4 : at + 8] != buffer[at + size - 4 : at + size]:
            return _DAMAGED
        if kind in (_PACKET, _OLD_PACKET):
            return int(size) if size >= 32 else _DAMAGED
        return _ANOTHER_KIND

    def _are_alike(self, buffer: bytes, starts: Column, size: int) -> Column:
        heads = gather(buffer, starts, "<u8")
        is_alike: Column = (heads == heads[0]) & (self._numbers(buffer, starts + size - 4) == size)
        return is_alike

    def _find_next(self, buffer: bytes, at: int, end: int) -> tuple[int, bool]:
        kinds = (_SECTION, *(struct.pack(f"{self.order}L", kind) for kind in (_INTERFACE, _PACKET)))
        for found in re.compile(b"(?=%b)" % b"|".join(map(re.escape, kinds))).finditer(buffer, at, end):
            if self._size_at(buffer, found.start(), end) not in (_DAMAGED, _UNFINISHED):
                return found.start(), False
        return max(at, end - 1024), True

    def _take(self, buffer: bytes, at: int) -> int:
        if buffer.startswith(_SECTION, at):
            self._start_section(_SECTION_ORDER[buffer[at + 8 : at + 12]])
        kind, size = self._two_numbers(buffer, at)
        if kind == _INTERFACE and len(self._interfaces) < MAX_CHANNELS:
            self._interfaces.append(self._interface(buffer[at + 8 : at + size - 4].ljust(8, b"\0")))
        elif kind == _SIMPLE_PACKET:
            self._reading.skip(None, "a packet was saved without its time")
        elif kind not in _OTHER_BLOCKS:
            self._reading.skip(None, "a record is of no known kind")
        return int(size)

    def _interface(self, body: bytes) -> _Interface:
        options, at = {}, 8
        while at + 4 <= len(body):
            code, size = struct.unpack_from(f"{self.order}HH", body, at)
            options[code], at = body[at + 4 : at + 4 + size], at + 4 + size + -size % 4
        name = options.get(_NAME, b"").rstrip(b"\0")[:200].decode(errors="replace")
        resolution = (options.get(_RESOLUTION) or b"\6")[0]
        unit = (2 if resolution & 0x80 else 10) ** (resolution & 0x7F)
        (offset,) = struct.unpack_from(f"{self.order}q", options.get(_OFFSET, b"").ljust(8, b"\0"))
        if unit >= 2**63:
            raise InputError("an interface has a damaged time resolution.", self._reading.path)
        channel = self.unpacker.channel(name or str(len(self._interfaces) + 1))
        return _Interface(struct.unpack_from(f"{self.order}H", body)[0], channel, unit, offset)

    def _packets(self, buffer: bytes, starts: Column) -> Packets:
        kind, room, interface, size = (self._numbers(buffer, starts + at) for at in (0, 4, 8, 20))
        if (is_old := kind == _OLD_PACKET).any():
            interface[is_old] = gather(buffer, starts[is_old] + 8, f"{self.order}u2")
        is_whole = (interface < len(self._interfaces)) & (size <= room - 32)
        reason = "a packet is longer than its record, or its interface is not described"
        self._reading.skip(None, reason, int((~is_whole).sum()))
        starts, interface, size = starts[is_whole], interface[is_whole], size[is_whole]
        table = np.array(self._interfaces, np.int64).reshape(-1, 4)
        link_type, channel, unit, offset = (column.take(interface) for column in table.T)
        ticks = self._numbers(buffer, starts + 12) << 32 | self._numbers(buffer, starts + 16)
        seconds, fraction = np.divmod(ticks.view(np.uint64), unit.view(np.uint64))
        time = seconds.astype(np.float64) + offset + fraction / unit
        return Packets(buffer, self.order, starts + 28, size, time, link_type, channel)

"""CAN bus logging in an MF4 file.

asammdf reads these too, but it needs a second to start and cannot read a file that was cut short by a power failure.
"""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import ERROR, FD, LENGTH_OF_DLC, REMOTE, Column, Frames, Reading, gather
from fieldbus_tools.traces.read.headers import Headers
from fieldbus_tools.traces.read.mdf import MAX_ZIPPED_BYTES, Channel, DataGroup, Group, MdfFile
from fieldbus_tools.traces.read.source import Source

Starts = Sequence[int]  # of records in a block; a range where there is one kind of record

_KINDS = {"CAN_DataFrame": 0, "CAN_RemoteFrame": REMOTE, "CAN_ErrorFrame": ERROR}
_MARGIN = bytes(16)
_LITTLE_ENDIAN_INTEGERS, _LITTLE_ENDIAN_FLOAT = (0, 2), 4


def read_mf4(source: Source) -> Iterator[Frames]:
    """All CAN frames of an MF4 file, in the order of time."""
    reading = source.reading
    with _seekable(source) as file:
        mdf = MdfFile(file, reading)
        streams = [_Stream(mdf, group, reading) for group in mdf.data_groups()]
        streams = [stream for stream in streams if stream.tables]
        if not streams:
            raise InputError("this MF4 file holds no CAN bus logging (CAN_DataFrame).", reading.path)
        step = max(source.block_bytes // max(len(streams) // 4, 1), 64)
        for frames in _merge([stream.frames(step) for stream in streams]):
            yield replace(frames, time=frames.time + mdf.start_time).with_channel_names()


@contextlib.contextmanager
def _seekable(source: Source) -> Iterator[BinaryIO]:
    path = Path(source.reading.path)
    if path.is_file() and not source.zipped:
        with path.open("rb") as file:
            yield file
    else:
        with tempfile.TemporaryFile() as copy:
            copy.writelines(source.blocks())
            yield copy


class _Table:
    """The records of one kind of frame. Their data bytes may lie in a stream of their own."""

    def __init__(self, mdf: MdfFile, group: Group, kind: str):
        self._mdf, self._flags, self._size = mdf, _KINDS[kind], group.size or 0
        self._fields = {name.rpartition(".")[2]: channel for name, channel in group.channels.items()}
        needed = {0: {"ID", "DataBytes"}, REMOTE: {"ID"}, ERROR: set()}[self._flags]
        if not group.time or not self._size or not needed <= self._fields.keys():
            raise mdf.damaged(f"{kind} lacks its time, its ID or its data bytes")
        self._time = group.time
        self.payload_link = None if self._flags else self._fields["DataBytes"].data
        self._payloads, self._payloads_start = b"", 0
        # The frames whose data bytes have not arrived yet.
        self.waiting = Headers(*np.zeros((len(Headers._fields), 0), np.uint8))

    def read(self, data: bytes, starts: Starts) -> Frames:
        """The frames whose records start at these places."""
        if isinstance(starts, range):
            offsets = np.arange(0, starts.stop, starts.step)
            places: Column | slice = slice(0, starts.stop, starts.step)  # quicker to read than offsets
        else:
            places = offsets = np.array(starts, np.intp)

        def field(name: str, default: int = 0) -> Column:
            channel = self._fields.get(name)
            return self._numbers(data, places, channel) if channel else np.full(len(starts), default)

        time = self._numbers(data, places, self._time) * self._time.factor + self._time.offset
        flags = (field("EDL") != 0) * np.uint8(FD) | self._flags
        can_id = field("ID").astype(np.uint32) | (field("IDE") != 0) * np.uint32(1 << 31)
        if "DataLength" in self._fields:
            length = np.clip(field("DataLength"), 0, 64)
        else:
            code = np.clip(field("DLC"), 0, np.where(flags & FD, 15, 8))
            length = np.take(LENGTH_OF_DLC, code.astype(np.uint8))
        headers = Headers(time, field("BusChannel", 1), can_id, flags, length.astype(np.uint8), offsets)
        if self._flags:  # remote frames and error frames have no data
            return headers.frames(data)
        place = self._fields["DataBytes"]
        if self.payload_link is None:
            length = np.minimum(headers.length, min(place.bits // 8, 64))
            if place.byte + int(length.max()) > self._size:
                raise self._mdf.damaged("a field lies outside its record")
            return headers._replace(length=length, data_at=offsets + place.byte).frames(data)
        data_at = self._numbers(data, places, place._replace(data_type=0, bits=min(place.bits, 64)))
        headers = headers._replace(data_at=data_at.astype(np.int64))
        self.waiting = Headers(*map(np.concatenate, zip(self.waiting, headers, strict=True)))
        return self.take_payloads(b"")

    def take_payloads(self, more: bytes) -> Frames:
        """The waiting frames whose data bytes have now arrived. Each payload starts with its length."""
        self._payloads += more
        end, padded = len(self._payloads), self._payloads + _MARGIN
        at = self.waiting.data_at.astype(np.int64) - self._payloads_start
        if (at < 0).any() or end > 2 * MAX_ZIPPED_BYTES:
            raise self._mdf.damaged("the data bytes are not in the order of their frames")
        held = gather(padded, np.minimum(at, end), "<u4")
        missing = np.flatnonzero(at > end - 4 - held.astype(np.int64))
        count = int(missing[0]) if len(missing) else len(at)
        ready, self.waiting = self.waiting.pick(slice(count)), self.waiting.pick(slice(count, None))
        used = int(at[count - 1]) if count else 0
        self._payloads, self._payloads_start = self._payloads[used:], self._payloads_start + used
        length = np.minimum(ready.length, held[:count]).astype(np.uint8)
        return ready._replace(length=length, data_at=at[:count] + 4).frames(padded)

    def _numbers(self, data: bytes, places: Column | slice, channel: Channel) -> Column:
        is_float = channel.data_type == _LITTLE_ENDIAN_FLOAT and channel.bits in (32, 64)
        if channel.byte * 8 + channel.bit + channel.bits > self._size * 8 or channel.bit + channel.bits > 64:
            raise self._mdf.damaged("a field lies outside its record")
        fields = np.frombuffer(data, np.uint8)[channel.byte :]
        if is_float:
            return gather(fields, places, f"<f{channel.bits // 8}").astype(np.float64)
        if channel.data_type not in _LITTLE_ENDIAN_INTEGERS and channel.bit + channel.bits > 8:
            raise self._mdf.damaged("a field is not a little-endian number")
        size = next(size for size in (1, 2, 4, 8) if channel.bit + channel.bits <= 8 * size)
        numbers: Column = gather(fields, places, f"<u{size}") >> channel.bit & (1 << channel.bits) - 1
        return numbers


class _Stream:
    """One data group, with a table for each kind of CAN frame in it."""

    def __init__(self, mdf: MdfFile, data_group: DataGroup, reading: Reading):
        self._mdf, self._data_group, self._reading = mdf, data_group, reading
        self._sizes = {number: group.size for number, group in data_group.groups.items()}
        self.tables: dict[int, _Table] = {}
        for number, group in data_group.groups.items():
            if kinds := [name for name in _KINDS if f"{name}.ID" in group.channels or name in group.channels]:
                self.tables[number] = _Table(mdf, group, kinds[0])
        if not self.tables:
            reading.other_events += sum(group.count for group in data_group.groups.values() if group.size)

    def frames(self, step: int) -> Iterator[Frames]:
        """Its frames, in the order of time."""
        inside = {group.address: number for number, group in self._data_group.groups.items()}
        outside = {
            table: self._mdf.stream(table.payload_link, step)
            for table in self.tables.values()
            if table.payload_link and table.payload_link not in inside
        }
        rest: bytes | None = b""
        for block in self._mdf.stream(self._data_group.data, step):
            data = b"".join((rest or b"", block, _MARGIN))
            starts, variable, rest = self._split(data)
            parts = []
            for number, table in self.tables.items():
                if starts[number]:
                    parts.append(table.read(data, starts[number]))
                if table.payload_link in inside:
                    parts.append(table.take_payloads(b"".join(variable[inside[table.payload_link]])))
                while len(table.waiting.time) and table in outside and (more := next(outside[table], None)):
                    parts.append(table.take_payloads(more))
            if parts := [part for part in parts if len(part)]:
                yield _in_order(parts)
            if rest is None:
                self._reading.skip(None, "a record is damaged, and nothing after it can be read")
                return
        if (rest or b"").strip(b"\0") or any(len(table.waiting.time) for table in self.tables.values()):
            self._reading.skip(None, "the last record is cut short")

    def _split(self, data: bytes) -> tuple[Mapping[int, Starts], dict[int, list[bytes]], bytes | None]:
        """Where each group's records start; those of variable length; and the rest, or None after damage."""
        end, id_size, sizes = len(data) - len(_MARGIN), self._data_group.id_size, self._sizes
        variable: dict[int, list[bytes]] = {number: [] for number in sizes}
        if not id_size:
            number = next(iter(self.tables))
            size = sizes[number] or 1
            whole = end // size * size
            return {**dict.fromkeys(sizes, ()), number: range(0, whole, size)}, variable, data[whole:end]
        starts: dict[int, list[int]] = {number: [] for number in sizes}
        at, damaged = 0, False
        while at + id_size <= end:
            start = at + id_size
            number = data[at] if id_size == 1 else int.from_bytes(data[at:start], "little")
            fixed = sizes.get(number)
            size = 4 + int.from_bytes(data[start : start + 4], "little") if fixed is None else fixed
            if (damaged := number not in sizes or size > MAX_ZIPPED_BYTES) or start + size > end:
                break
            if fixed is None:
                variable[number].append(data[start : start + size])
            else:
                starts[number].append(start)
            at = start + size
        self._reading.other_events += sum(len(starts[n]) for n in sizes if n not in self.tables)
        if not damaged:
            return starts, variable, data[at:end]
        return starts, variable, None if data[at:end].strip(b"\0") else b"\0"  # NULs may only pad the end


def _in_order(parts: list[Frames]) -> Frames:
    if len(parts) == 1:
        return parts[0]
    width = max(part.words.shape[1] for part in parts)
    order = np.argsort(np.concatenate([part.time for part in parts]), kind="stable")
    columns = zip(*(part.widened(width).columns for part in parts), strict=True)
    time, channel, can_id, flags, length, words = (np.concatenate(each).take(order, 0) for each in columns)
    return Frames(time, channel, can_id, flags, length, words)


def _merge(streams: list[Iterator[Frames]]) -> Iterator[Frames]:
    """One stream from several that are each in the order of time."""
    waiting = {stream: frames for stream in streams if (frames := next(stream, None))}
    while waiting:
        first = min(waiting, key=lambda stream: waiting[stream].time[-1])
        until, parts = waiting[first].time[-1], []
        for stream, frames in list(waiting.items()):
            cut = len(frames) if stream is first else np.searchsorted(frames.time, until, "right")
            parts.append(frames[:cut])
            if rest := frames[cut:] or next(stream, None):
                waiting[stream] = rest
            else:
                del waiting[stream]
        yield _in_order([part for part in parts if part])

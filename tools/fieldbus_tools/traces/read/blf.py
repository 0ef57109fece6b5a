"""Vector's BLF log: a header, then zipped containers that together hold one stream of objects."""

from __future__ import annotations

import struct
from collections.abc import Generator, Iterator
from datetime import UTC, datetime

import numpy as np

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import ERROR, FD, REMOTE, Column, Frames, Reading, gather
from fieldbus_tools.traces.read.headers import Headers
from fieldbus_tools.traces.read.source import Source

try:
    from isal import isal_zlib as zlib  # three times as fast, where there is a wheel for it
except ImportError:
    import zlib  # type: ignore[no-redef]

MAX_OBJECT_BYTES = 32 * 2**20

_SIGNATURE = b"LOBJ"
_FILE_HEADER = struct.Struct("<4sL32x8H")
_BASE = struct.Struct("<4sHHLL")
_HEADER = np.dtype(
    [
        ("signature", "<u4"),
        ("header_size", "<u2"),
        ("version", "<u2"),
        ("size", "<u4"),
        ("type", "<u4"),
        ("time_unit", "<u4"),
        ("", "V4"),
        ("time", "<u8"),
    ]
)
_CLASSIC = np.dtype([("channel", "<u2"), ("flags", "u1"), ("dlc", "u1"), ("id", "<u4")])
# The types of objects, and for each type of frame the least size after its header.
_CONTAINER = 10
_CAN, _CAN_2, _CAN_FD, _CAN_FD_64 = 1, 86, 100, 101
_CAN_ERROR, _CAN_ERROR_EXT, _CAN_FD_ERROR = 2, 73, 104
_LEAST_BODY = np.zeros(256, np.int64)
_LEAST_BODY[[_CAN, _CAN_2, _CAN_FD, _CAN_FD_64]] = 16, 16, 28, 40
_LEAST_BODY[[_CAN_ERROR, _CAN_ERROR_EXT, _CAN_FD_ERROR]] = 2
_MARGIN = bytes(64)
_HOLE = None  # in the stream of containers: something is missing here


def read_blf(source: Source) -> Iterator[Frames]:
    """All CAN frames of a BLF file, up to and beyond any damage."""
    zero = _read_header(source)
    parts: list[bytes] = []
    size, wanted = 0, source.block_bytes
    for part in _contents(source):
        if part is not _HOLE:
            parts.append(part)
            size += len(part)
            if size < wanted:
                continue
        stream = b"".join([*parts, _MARGIN])
        starts, rest = _find_objects(stream, source.reading)
        if len(frames := _frames(stream, starts, zero, source.reading)):
            yield frames
        if part is _HOLE and rest.strip(b"\0"):
            source.reading.skip(None, "an object is cut short")
        parts = [] if part is _HOLE else [rest]
        size = sum(map(len, parts))
        wanted = max(source.block_bytes, 2 * size)


def _read_header(source: Source) -> float:
    """The start of the measurement. It is taken as UTC, as python-can does."""
    head = source.read(_FILE_HEADER.size)
    size = _FILE_HEADER.unpack(head)[1] if len(head) == _FILE_HEADER.size else 0
    if not _FILE_HEADER.size <= size <= 2**16:
        raise InputError(
            "the BLF header is damaged or cut short, so the file holds no frame.", source.reading.path
        )
    source.read(size - len(head))
    year, month, _, day, hour, minute, second, millisecond = _FILE_HEADER.unpack(head)[2:]
    try:
        return datetime(year, month, day, hour, minute, second, millisecond * 1000, UTC).timestamp()
    except ValueError:  # the logger never closed the file
        return 0.0


def _contents(source: Source) -> Iterator[bytes | None]:
    """What the containers hold, with ``_HOLE`` at each damage and at the end."""
    data, at, lost, follows_container = b"", 0, 0, False
    while True:
        if len(data) - at < 2 * _BASE.size:
            data, at = data[at:] + source.read(2**16), 0
            if len(data) < _BASE.size:
                break
        signature, _, _, size, kind = _BASE.unpack_from(data, at)
        if signature != _SIGNATURE or not _BASE.size <= size <= MAX_OBJECT_BYTES:
            found = data.find(_SIGNATURE, at + 1)
            end = found if found >= 0 else len(data) - 3
            lost += len(data[at:end].strip(b"\0"))
            at = end
            continue
        if lost:
            source.reading.skip(None, f"{lost} bytes between two blocks are damaged")
            lost = 0
            yield _HOLE
        if len(data) - at < size:
            data, at = data[at:] + source.read(size + 2**16), 0
        whole, at = data[at : at + size], min(at + size, len(data))
        if len(whole) < size:
            source.reading.skip(None, "the last block is cut short; what it still holds was read")
        if kind == _CONTAINER:
            at -= yield from _unpack(whole, len(whole) < size, source.reading)
        else:  # it is no continuation of an object that a container has begun
            yield from [_HOLE, whole] if follows_container else [whole]
        follows_container = kind == _CONTAINER
    if lost or data.strip(b"\0"):
        source.reading.skip(None, "the file ends in bytes that are not a whole block")
    yield _HOLE


def _unpack(container: bytes, is_cut: bool, reading: Reading) -> Generator[bytes | None, None, int]:
    """Returns how many bytes at its end belong to later blocks, because its size is damaged."""
    method, size, packed = container[16:18], int.from_bytes(container[24:28], "little"), container[32:]
    # A damaged header may say that zipped data are plain.
    looks_zipped = packed[:1] == b"\x78" and size > len(packed) and not is_cut
    if method == b"\0\0" and not looks_zipped:
        yield packed
        return 0
    unzip = zlib.decompressobj()
    try:
        content = unzip.decompress(packed, MAX_OBJECT_BYTES)
    except zlib.error:  # type: ignore[misc]
        content = None
    if content and len(content) == MAX_OBJECT_BYTES:
        raise InputError(
            f"a block unzips to more than the limit of {MAX_OBJECT_BYTES >> 20} MiB.", reading.path
        )
    if content is None or not (unzip.eof or is_cut):  # only at its end is the checksum tested
        reading.skip(None, "a block does not unzip")
        yield _HOLE
        return 0
    yield content
    return len(unzip.unused_data) if _SIGNATURE in unzip.unused_data else 0


def _signatures(stream: bytes, end: int) -> tuple[Column, Column]:
    """The places of "LOBJ" before ``end``, and the size that follows each."""
    signature, words = int.from_bytes(_SIGNATURE, "little"), np.frombuffer(stream, "<u4", len(stream) // 4)
    places = np.flatnonzero(words[: -(-end // 4)] == signature)
    starts, sizes = 4 * places, words.take(places + 2)
    # Objects mostly lie on multiples of four, and if these follow one another there are no others.
    is_spanned = len(starts) and starts[0] == 0 and starts[-1] + sizes[-1] >= end
    if is_spanned and (np.diff(starts) == sizes[:-1]).all():
        return starts, sizes
    starts = np.flatnonzero(np.frombuffer(stream, np.uint8, end) == _SIGNATURE[0])
    starts = starts[gather(stream, starts, "<u4") == signature]
    return starts, gather(stream, starts + 8, "<u4")


def _find_objects(stream: bytes, reading: Reading) -> tuple[Column, bytes]:
    """Where the whole objects start, and the unfinished rest.

    Any "LOBJ" may be a start. It is one if the object before ends there; data bytes can spell it too.
    """
    limit = len(stream) - len(_MARGIN)
    starts, sizes = _signatures(stream, max(limit - _BASE.size + 1, 0))
    sane = (sizes >= _BASE.size) & (sizes <= MAX_OBJECT_BYTES)
    if not sane.all():
        starts, sizes = starts[sane], sizes[sane]
    ends = starts + sizes
    padding = starts[1:] - ends[:-1]
    breaks = np.append(np.flatnonzero((padding < 0) | (padding > 7)), len(starts) - 1)
    runs, position = [starts[:0]], 0
    while (first := int(np.searchsorted(starts, position))) < len(starts):
        if starts[first] - position > 7:
            reading.skip(None, f"{starts[first] - position} bytes between two objects are damaged")
        last = int(breaks[np.searchsorted(breaks, first)])
        if ends[last] > limit:
            return np.concatenate([*runs, starts[first:last]]), stream[starts[last] : limit]
        runs.append(starts[first : last + 1])
        position = int(ends[last])
    if limit - position > 2 * _BASE.size:
        if stream[position : limit - _BASE.size].strip(b"\0"):
            reading.skip(None, f"{limit - position} bytes after an object are damaged")
        position = limit - _BASE.size
    return np.concatenate(runs), stream[position:limit]


def _frames(stream: bytes, starts: Column, zero: float, reading: Reading) -> Frames:
    header = gather(stream, starts, f"V{_HEADER.itemsize}").view(_HEADER)
    least = _LEAST_BODY.take(header["type"], mode="clip")
    whole = (header["header_size"] >= _HEADER.itemsize) & (header["size"] >= least + header["header_size"])
    if not (keep := whole & (least > 0)).all():
        reading.other_events += int(np.count_nonzero(least == 0))
        reading.skip(None, "a CAN object is too short", int(np.count_nonzero(~whole & (least > 0))))
        header, starts = header.view(f"V{_HEADER.itemsize}")[keep].view(_HEADER), starts[keep]
    bodies = starts + header["header_size"]
    body = gather(stream, bodies, f"V{_CLASSIC.itemsize}").view(_CLASSIC)
    channel, data_at = body["channel"].copy(), bodies + _CLASSIC.itemsize
    flags = (body["flags"] >> 7) * np.uint8(REMOTE)
    length = np.minimum(body["dlc"], 8)
    kind = header["type"].copy()
    if len(rows := np.flatnonzero(kind == _CAN_FD)):
        at = bodies[rows]
        flags[rows] |= (gather(stream, at + 13, "u1") & 1) * np.uint8(FD)
        room = header["size"][rows].astype(np.int64) - header["header_size"][rows] - 20
        length[rows] = np.minimum(gather(stream, at + 14, "u1"), room.clip(0, 64))
        data_at[rows] = at + 20
    if len(rows := np.flatnonzero(kind == _CAN_FD_64)):
        at = bodies[rows]
        bits = gather(stream, at + 12, "<u4")
        flags[rows] = np.where(bits & 0x10, REMOTE, 0) | np.where(bits & 0x1000, FD, 0)
        # An object may hold fewer bytes than it announces. CANoe pads them, but no byte is invented here.
        extra = gather(stream, at + 35, "u1").astype(np.int64)
        size = header["size"][rows]
        room = np.where(extra, np.minimum(extra, size), size) - header["header_size"][rows] - 40
        length[rows] = np.minimum(gather(stream, at + 2, "u1"), room.clip(0, 64))
        channel[rows], data_at[rows] = gather(stream, at, "u1"), at + 40
    if len(rows := np.flatnonzero((kind == _CAN_ERROR) | (kind == _CAN_ERROR_EXT) | (kind == _CAN_FD_ERROR))):
        flags[rows] = ERROR
        channel[rows] &= np.where(kind[rows] == _CAN_FD_ERROR, 0xFF, 0xFFFF).astype(np.uint16)
    time = header["time"] / np.where(header["time_unit"] == 1, 1e5, 1e9) + zero
    return Headers(time, channel, body["id"], flags, length, data_at).frames(stream).with_channel_names()

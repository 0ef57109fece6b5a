"""The blocks of an ASAM MDF 4 file: its groups of records, and their data as a stream."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import Reading

MAX_BLOCKS = 200_000
MAX_ZIPPED_BYTES = 64 * 2**20

_HEADER = struct.Struct("<4s4xQQ")
_LENGTH_UNFINISHED, _OFFSETS_UNFINISHED = 0x04, 0x40
_VARIABLE, _MASTER = 1, 2
_LINEAR = 1
_CODECS = ("deflate", "zstd", "lz4")  # by half the number of the method; an odd one transposes


class Channel(NamedTuple):
    """A field of a record. ``data`` links to its values, if their length varies."""

    data_type: int
    byte: int
    bit: int
    bits: int
    data: int | None
    offset: float = 0.0
    factor: float = 1.0


@dataclass(frozen=True)
class Group:
    """Records of one kind. ``size`` is None for those that state their own length."""

    address: int
    size: int | None
    count: int
    time: Channel | None
    channels: dict[str, Channel]


@dataclass(frozen=True)
class DataGroup:
    """One stream of records. With ``id_size``, each starts with the number of its group."""

    data: int
    id_size: int
    groups: dict[int, Group]


class _Block(NamedTuple):
    address: int
    kind: bytes
    links: tuple[int, ...]
    start: int
    size: int
    head: bytes


class MdfFile:
    """An open file. One that its logger never finished is read to its last whole record."""

    def __init__(self, file: BinaryIO, reading: Reading):
        self._file, self._reading = file, reading
        self._size = file.seek(0, 2)
        self._consumed = self._blocks_read = 0
        identity = self._read(0, 64)
        if not identity[8:].startswith(b"4"):
            raise InputError(
                "this is MDF 3 or older, which has no bus logging. Save it as MF4.", reading.path
            )
        self._unfinished = int.from_bytes(identity[60:62], "little")
        if self._unfinished & _OFFSETS_UNFINISHED:
            raise self.damaged("it was left unfinished, without the places of its data bytes")
        self._header = self._block(64, b"##HD")
        self.start_time: float = struct.unpack_from("<Q", self._header.head)[0] / 1e9

    def damaged(self, problem: str) -> InputError:
        """The error for a file whose structure cannot be followed."""
        way_out = "Repair it with the tool that wrote it."
        return InputError(f"the MF4 file is damaged or cut short: {problem}. {way_out}", self._reading.path)

    def data_groups(self) -> list[DataGroup]:
        """The structure of the file."""
        return [
            DataGroup(
                block.links[2], block.head[0], dict(map(self._group, self._chain(block.links[1], b"##CG")))
            )
            for block in self._chain(self._header.links[0], b"##DG")
        ]

    def stream(self, link: int, step: int) -> Iterator[bytes]:
        """The bytes behind a data link, about ``step`` at a time."""
        for block in self._data_blocks(link):
            size = self._size - block.start if self._is_open_ended(block) else block.size
            if block.kind == b"##DZ":
                yield self._unzip(block)
            else:
                for at in range(0, min(size, self._size - block.start), step):
                    yield self._read(block.start + at, min(step, size - at))
            if block.start + size > self._size:
                self._reading.skip(None, "the last block is cut short; what it still holds was read")

    def _is_open_ended(self, block: _Block) -> bool:
        if block.kind != b"##DT" or not self._unfinished & _LENGTH_UNFINISHED:
            return False
        return self._read(-(-(block.start + block.size) // 8) * 8, 2) != b"##"

    def _read(self, address: int, count: int) -> bytes:
        self._file.seek(min(address, self._size))
        data = self._file.read(min(count, self._size))
        self._consumed += len(data)
        self._reading.position = self._reading.size * min(self._consumed, self._size) // self._size
        return data

    def _block(self, address: int, *kinds: bytes) -> _Block:
        kind, length, count = _HEADER.unpack(self._read(address, _HEADER.size).ljust(_HEADER.size, b"\0"))
        start = address + _HEADER.size + 8 * count
        if (kind not in kinds if kinds else kind[:2] != b"##") or start > min(self._size, address + length):
            raise self.damaged(
                f"there is no {b' or '.join(kinds).decode() or 'valid'} block at byte {address}"
            )
        links = struct.unpack(f"<{count}Q", self._read(address + _HEADER.size, 8 * count))
        head = self._read(start, 256).ljust(256, b"\0")
        return _Block(address, kind, links + (0,) * 8, start, address + length - start, head)

    def _chain(self, link: int, kind: bytes) -> Iterator[_Block]:
        seen = set()
        while link:
            self._blocks_read += 1
            if link in seen or self._blocks_read > MAX_BLOCKS:
                raise self.damaged(f"its blocks link in a circle, or pass the limit of {MAX_BLOCKS:,}")
            seen.add(link)
            block = self._block(link, kind)
            yield block
            link = block.links[0]

    def _group(self, block: _Block) -> tuple[int, Group]:
        record_id, count, flags, size, invalidation = struct.unpack_from("<QQH6xLL", block.head)
        found = list(self._chain(block.links[1], b"##CN"))
        for parent in list(found):
            if parent.links[1] and self._block(parent.links[1]).kind == b"##CN":
                found += self._chain(parent.links[1], b"##CN")
        time = next((self._channel(item) for item in found if item.head[0] == _MASTER), None)
        channels = {self._text(item.links[2]): self._channel(item) for item in found}
        return record_id, Group(
            block.address, None if flags & 1 else size + invalidation, count, time, channels
        )

    def _text(self, link: int) -> str:
        block = self._block(link, b"##TX", b"##MD")
        return block.head[: block.size].partition(b"\0")[0].decode(errors="replace")

    def _channel(self, block: _Block) -> Channel:
        kind, data_type, bit, byte, bits = struct.unpack_from("<BxBBLL", block.head)
        channel = Channel(data_type, byte, bit, bits, block.links[5] if kind == _VARIABLE else None)
        if kind == _MASTER and block.links[4]:
            form, offset, factor = struct.unpack_from("<B23xdd", self._block(block.links[4], b"##CC").head)
            if form > _LINEAR:
                raise InputError(
                    "the MF4 file's time is not linear, so it cannot be read.", self._reading.path
                )
            return channel._replace(offset=offset, factor=factor) if form == _LINEAR else channel
        return channel

    def _data_blocks(self, link: int) -> Iterator[_Block]:
        if not link:
            return
        block = self._block(link, b"##DT", b"##SD", b"##DZ", b"##DL", b"##HL")
        if block.kind not in (b"##DL", b"##HL"):
            yield block
            return
        for listing in self._chain(block.links[0] if block.kind == b"##HL" else link, b"##DL"):
            for address in filter(None, listing.links[1:]):
                if address + _HEADER.size > self._size:
                    self._reading.skip(None, "the file ends before its last blocks")
                    return
                yield self._block(address, b"##DT", b"##SD", b"##DZ")

    def _unzip(self, block: _Block) -> bytes:
        method, columns, size, packed = struct.unpack_from("<2xBxLQQ", block.head)
        if method >= 2 * len(_CODECS) or size > MAX_ZIPPED_BYTES:
            raise InputError(
                f"a block is zipped in an unknown way, or passes the limit of {MAX_ZIPPED_BYTES >> 20} MiB. "
                "Save the MF4 file again without compression.",
                self._reading.path,
            )
        zipped, codec = self._read(block.start + 24, min(packed, 2 * size + 64)), _CODECS[method // 2]
        unzip = zlib.decompressobj()
        try:
            data: bytes = (
                unzip.decompress(zipped, size + 1)
                if codec == "deflate"
                else pa.decompress(zipped, size, codec, asbytes=True)
            )
        except (zlib.error, OSError, pa.ArrowException) as error:
            raise self.damaged(f"the block at byte {block.address} does not unzip") from error
        is_proved = len(data) == size and (codec != "deflate" or unzip.eof)  # the checksum is at the end
        if not is_proved and block.start + block.size <= self._size:
            raise self.damaged(f"the block at byte {block.address} lacks its stated size or its checksum")
        if method % 2 == 0 or not columns:
            return data
        if len(data) != size:  # stored column by column, so no record is whole
            return b""
        square = size // columns * columns
        return np.frombuffer(data, np.uint8, square).reshape(columns, -1).T.tobytes() + data[square:]

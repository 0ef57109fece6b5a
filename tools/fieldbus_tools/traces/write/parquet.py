"""Arrow batches as Parquet.

Our columns are floats, or small numbers into a dictionary, and both are already laid out as a Parquet page wants
them. Writing them as they are is much faster than pyarrow's writer, which encodes value by value.
The field numbers are those of ``parquet.thrift`` in the Apache Parquet format.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from fieldbus_tools.traces.arrow import Array, Batch, Schema, floats_of, indices_of
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.write.thrift import Encoded, binary, i32, i64, list_of, struct, varint

_MAGIC = b"PAR1"
_DOUBLE, _BYTE_ARRAY = i32(5), i32(6)
_PLAIN, _RLE, _RLE_DICTIONARY = i32(0), i32(3), i32(8)
_DATA_PAGE, _DICTIONARY_PAGE = i32(0), i32(2)
_SNAPPY, _UTF8 = i32(1), i32(0)
_FIRST_CHOICE = struct({1: struct({})})  # of two unions: the logical type STRING, and the type's own order


def write_parquet(path: Path, schema: Schema, batches: Iterable[Batch]) -> None:
    """One row group a batch. Text columns read back as plain strings."""
    with path.open("wb") as file:
        writer, groups, rows = _Writer(file), [], 0
        for batch in filter(len, batches):
            before = writer.unpacked
            chunks = [
                writer.column(field, column) for field, column in zip(schema, batch.columns, strict=True)
            ]
            groups.append(struct({1: list_of(chunks), 2: i64(writer.unpacked - before), 3: i64(len(batch))}))
            rows += len(batch)
        elements = [struct({4: binary(b"schema"), 5: i32(len(schema))}), *map(_schema_element, schema)]
        footer = {1: i32(1), 2: list_of(elements), 3: i64(rows), 4: list_of(groups)}
        footer |= {
            6: binary(b"fieldbus-toolkit"),
            7: list_of([_FIRST_CHOICE] * len(schema)),
        }
        file.write(file.write(struct(footer).data).to_bytes(4, "little") + _MAGIC)


def _schema_element(field: pa.Field) -> Encoded:
    kind = (
        {1: _BYTE_ARRAY, 6: _UTF8, 10: _FIRST_CHOICE} if pa.types.is_dictionary(field.type) else {1: _DOUBLE}
    )
    return struct({**kind, 3: i32(field.nullable), 4: binary(field.name.encode(errors="replace"))})


class _Writer:
    def __init__(self, file: BinaryIO):
        self._file, self._end = file, file.write(_MAGIC)
        self.unpacked = 0  # the bytes of all pages so far, before compression

    def column(self, field: pa.Field, column: Array) -> Encoded:
        """Write one column of a row group, and return its entry for the footer."""
        start, before, count = self._end, self.unpacked, len(column)
        is_text = pa.types.is_dictionary(field.type)
        values, levels = indices_of(column) if is_text else floats_of(column), b""
        if column.null_count:
            valid = np.frombuffer(column.buffers()[0], np.uint8, -(-count // 8))
            levels = varint(len(valid) << 1 | 1) + valid.tobytes()
            values = values.compress(np.unpackbits(valid, count=count, bitorder="little").view(bool))
        elif field.nullable:
            levels = varint(count << 1) + b"\1"
        parts: list[bytes | Column] = [len(levels).to_bytes(4, "little") + levels] if levels else []
        entry = {3: list_of([binary(field.name.encode(errors="replace"))]), 4: _SNAPPY, 5: i64(count)}
        if is_text:
            size = len(column.dictionary)
            self._page(
                _DICTIONARY_PAGE, {7: struct({1: i32(size), 2: _PLAIN})}, _plain_texts(column.dictionary)
            )
            entry |= {1: _BYTE_ARRAY, 2: list_of([_PLAIN, _RLE, _RLE_DICTIONARY]), 11: i64(start)}
            parts += _indices(values, size)
        else:
            entry |= {1: _DOUBLE, 2: list_of([_PLAIN, _RLE])}
            entry |= {12: _range(values, column.null_count)} if field.name == "time" and len(values) else {}
            parts.append(values)
        entry[9] = i64(self._end)
        header = {1: i32(count), 2: _RLE_DICTIONARY if is_text else _PLAIN, 3: _RLE, 4: _RLE}
        self._page(
            _DATA_PAGE, {5: struct(header)}, np.concatenate([np.frombuffer(p, np.uint8) for p in parts])
        )
        return struct(
            {2: i64(0), 3: struct(entry | {6: i64(self.unpacked - before), 7: i64(self._end - start)})}
        )

    def _page(self, kind: Encoded, details: dict[int, Encoded], data: Column) -> None:
        packed = pa.compress(data, "snappy")
        header = struct({1: kind, 2: i32(len(data)), 3: i32(len(packed)), **details}).data
        self._end += self._file.write(header) + self._file.write(packed)
        self.unpacked += len(header) + len(data)


def _range(values: Column, nulls: int) -> Encoded:
    """Statistics, by which a reader skips row groups. The format wants a lowest zero to be negative."""
    low, high = np.array([values.min() or -0.0, values.max() or 0.0], "<f8")
    return struct({3: i64(nulls), 5: binary(high.tobytes()), 6: binary(low.tobytes())})


def _plain_texts(texts: Array) -> Column:
    """Each text after its length in four bytes."""
    _, ends, letters = texts.buffers()
    offsets = np.frombuffer(ends, np.int32, len(texts) + 1)
    places = (offsets[:-1] + 4 * np.arange(len(texts)))[:, None] + np.arange(4)
    page = np.empty(offsets[-1] + 4 * len(texts), np.uint8)
    is_letter = np.ones(len(page), bool)
    is_letter[places] = False
    page[places.ravel()] = np.diff(offsets).astype("<u4").view(np.uint8)
    page[is_letter] = np.frombuffer(letters, np.uint8, offsets[-1])
    return page


def _indices(codes: Column, size: int) -> list[bytes | Column]:
    """One run of equal indices, or one of bit-packed ones. With a width of whole bytes, packing is a cast."""
    width = 1 if size <= 2**8 else 2 if size <= 2**16 else 4
    if not len(codes) or size == 1 or (codes[0] == codes[-1] and (codes == codes[0]).all()):
        run = varint(len(codes) << 1) + int(codes[0]).to_bytes(width, "little") if len(codes) else b""
        return [bytes([8 * width]) + run]
    head = bytes([8 * width]) + varint(-(-len(codes) // 8) << 1 | 1)
    return [head, codes.astype(f"<u{width}"), bytes(-len(codes) % 8 * width)]

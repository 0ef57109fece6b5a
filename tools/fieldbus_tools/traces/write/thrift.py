"""Thrift's compact encoding, as far as the headers of a Parquet file need it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

_I32, _I64, _BINARY, _LIST, _STRUCT = 5, 6, 8, 9, 12


class Encoded(NamedTuple):
    """A value's bytes, and the number of its type."""

    kind: int
    data: bytes


def varint(number: int) -> bytes:
    """Seven bits in each byte, lowest first. The number is not negative."""
    data = bytearray()
    while number > 0x7F:
        data.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes((*data, number))


def i32(number: int) -> Encoded:
    """A 32-bit integer or an enumeration, not negative."""
    return Encoded(_I32, varint(2 * number))


def i64(number: int) -> Encoded:
    """A 64-bit integer, not negative."""
    return Encoded(_I64, varint(2 * number))


def binary(data: bytes) -> Encoded:
    """Bytes, or a text in UTF-8."""
    return Encoded(_BINARY, varint(len(data)) + data)


def list_of(items: Sequence[Encoded]) -> Encoded:
    """Items of one type. An empty list is one of structs."""
    kind, count = items[0].kind if items else _STRUCT, len(items)
    head = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + varint(count)
    return Encoded(_LIST, head + b"".join(item.data for item in items))


def struct(fields: Mapping[int, Encoded]) -> Encoded:
    """Fields by their numbers, which are below 16."""
    parts, last = [], 0
    for number, (kind, data) in sorted(fields.items()):
        parts += [bytes([number - last << 4 | kind]), data]
        last = number
    return Encoded(_STRUCT, b"".join(parts) + b"\0")

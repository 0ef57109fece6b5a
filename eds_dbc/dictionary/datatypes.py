"""The basic data types of CiA 301, and their bytes on the wire."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Literal

from fieldbus.errors import InputError

Plain = int | float | str | bytes
Kind = Literal["unsigned", "signed", "real", "text", "bytes"]


@dataclass(frozen=True, slots=True)
class DataType:
    """A data type. ``bits`` is None where the length varies."""

    code: int
    name: str
    kind: Kind
    bits: int | None = None

    @property
    def size(self) -> int | None:
        """The length in bytes, where it is fixed."""
        return None if self.bits is None else (self.bits + 7) // 8

    @property
    def is_integer(self) -> bool:
        """Whether values are whole numbers. BOOLEAN counts."""
        return self.kind in ("unsigned", "signed")

    @property
    def bounds(self) -> tuple[int, int]:
        """The least and the greatest value of an integer type."""
        bits = self.bits or 0
        return (-(1 << bits - 1), (1 << bits - 1) - 1) if self.kind == "signed" else (0, (1 << bits) - 1)

    @property
    def _encoding(self) -> str:
        return "utf-16-le" if self.name == "UNICODE_STRING" else "latin-1"

    def pack(self, value: Plain) -> bytes:
        """The bytes of ``value`` in an SDO."""
        try:
            if self.is_integer and isinstance(value, int) and self.bounds[0] <= value <= self.bounds[1]:
                return value.to_bytes(self.size or 0, "little", signed=self.kind == "signed")
            if self.kind == "real" and isinstance(value, int | float):
                return struct.pack("<f" if self.bits == 32 else "<d", value)
            if self.kind == "text" and isinstance(value, str):
                return value.encode(self._encoding)
        except (OverflowError, UnicodeEncodeError):
            pass
        if self.kind == "bytes" and isinstance(value, bytes):
            return value
        raise InputError(f"{value!r} does not fit the type {self.name}.")

    def unpack(self, data: bytes) -> Plain:
        """The value in ``data``, which has at least ``size`` bytes. Any further ones are padding."""
        data = bytes(data[: self.size])
        if self.is_integer:
            return int.from_bytes(data, "little", signed=self.kind == "signed")
        if self.kind == "real":
            return float(struct.unpack("<f" if self.bits == 32 else "<d", data)[0])
        if self.kind == "text":
            return data.decode(self._encoding, "replace").partition("\0")[0]
        return data


_INTEGER_CODES = {8: (2, 5), 16: (3, 6), 24: (0x10, 0x16), 32: (4, 7)} | {
    bits: (0x12 + step, 0x18 + step) for step, bits in enumerate((40, 48, 56, 64))
}
_ALL = [
    DataType(0x01, "BOOLEAN", "unsigned", 1),
    DataType(0x08, "REAL32", "real", 32),
    DataType(0x09, "VISIBLE_STRING", "text"),
    DataType(0x0A, "OCTET_STRING", "bytes"),
    DataType(0x0B, "UNICODE_STRING", "text"),
    DataType(0x0C, "TIME_OF_DAY", "unsigned", 48),
    DataType(0x0D, "TIME_DIFFERENCE", "unsigned", 48),
    DataType(0x0F, "DOMAIN", "bytes"),
    DataType(0x11, "REAL64", "real", 64),
    *(DataType(code, f"INTEGER{bits}", "signed", bits) for bits, (code, _) in _INTEGER_CODES.items()),
    *(DataType(code, f"UNSIGNED{bits}", "unsigned", bits) for bits, (_, code) in _INTEGER_CODES.items()),
]
TYPES_BY_CODE = {data_type.code: data_type for data_type in _ALL}
TYPES_BY_NAME = {data_type.name: data_type for data_type in _ALL}


def type_of(code: int) -> DataType:
    """The type with this code. One that CiA 301 does not define is opaque bytes."""
    return TYPES_BY_CODE.get(code) or DataType(code, f"0x{code:04X}" if code else "unknown", "bytes")

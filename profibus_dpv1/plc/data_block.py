"""The data block: a header, each device's image, each one's mailbox, and last what the PLC program uses."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from profibus_dpv1.plc.interface import SupplyInterface
from profibus_dpv1.plc.language import Block, Dint, Dword, Scalar, Variable

MAGIC = int.from_bytes(b"FBTK")


@dataclass(frozen=True)
class Member:
    """A variable at its place in a structure."""

    variable: Variable[Any]
    byte: int
    bit: int
    codec: struct.Struct

    def get(self, data: bytes | bytearray, base: int = 0) -> Any:
        if self.variable.type == "BOOL":
            return bool(data[base + self.byte] >> self.bit & 1)
        return self.codec.unpack_from(data, base + self.byte)[0]

    def put(self, data: bytearray, base: int, value: Scalar) -> None:
        at = base + self.byte
        if self.variable.type == "BOOL":
            data[at] = data[at] & ~(1 << self.bit) | bool(value) << self.bit
        else:
            self.codec.pack_into(data, at, value)


class Structure:
    """Variables packed as an S7 does without optimisation: bits side by side, all else on even bytes."""

    def __init__(self, name: str, variables: Iterable[Variable[Any]]):
        self.name = name
        self.members: dict[str, Member] = {}
        bits = 0
        for variable in variables:
            codec = struct.Struct(f">{variable.code}")
            bits += 0 if variable.type == "BOOL" else -bits % 16
            self.members[variable.name] = Member(variable, *divmod(bits, 8), codec)
            bits += 1 if variable.type == "BOOL" else 8 * codec.size
        self.size = (bits + 15) // 16 * 2

    def decode(self, data: bytes | bytearray, base: int = 0) -> dict[str, Any]:
        return {name: member.get(data, base) for name, member in self.members.items()}

    def put(self, data: bytearray, base: int, values: Mapping[str, Scalar]) -> None:
        for name, value in values.items():
            self.members[name].put(data, base, value)


class _Fixed(Block):
    magic = Dword("static", "Marks this kind of block")
    layout = Dword("static", "A checksum of the parts that a PC uses")
    devices = Dint("static", "How many there are")
    address = Dint("static", "PROFIBUS address")


def _structure(name: str, members: str) -> Structure:
    known = SupplyInterface.variables | _Fixed.variables
    return Structure(name, (known[member] for member in members.split()))


def _run(first: str, last: str) -> str:
    names = list(SupplyInterface.variables)
    return " ".join(names[names.index(first) : names.index(last) + 1])


HEADER = _structure("EA_Header", "magic layout devices cycle_ms timeout_ms")
# An S7-400 or 1500 serves a PC during a scan, from the lowest byte up. A member that says whether other values
# are valid therefore lies before them if the PLC writes it last, and after them if the PLC reads it first.
IMAGE = _structure("EA_Image", f"address life polls starts valid {_run('raw_voltage', 'raw_power_set')}")
MAILBOX = _structure(
    "EA_Mailbox",
    f"{_run('request_life', 'request_value')} request_token reply_token {_run('reply_status', 'reply_7')}",
)
DEVICE = _structure("EA_Device", f"{_run('remote', 'power_set')} {_run('valid', 'alarm3_code')}")

LAYOUT = zlib.crc32(
    " ".join(
        f"{name}:{member.variable.type}"
        for structure in (HEADER, IMAGE, MAILBOX)
        for name, member in structure.members.items()
    ).encode()
)


def start_of(structure: Structure, position: int, devices: int) -> int:
    """Where the image, the mailbox or the PLC program's part of one of so many devices starts."""
    order = [IMAGE, MAILBOX, DEVICE]
    before = sum(each.size for each in order[: order.index(structure)])
    return HEADER.size + before * devices + position * structure.size

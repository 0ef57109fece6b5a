"""A telegram is one line of hexadecimal digits: unit ID, tag, kind, object number, data and a CRC.

A reply repeats the tag of its request. So the host can tell a late reply from the one that it waits for.
"""

import binascii
import struct
from dataclasses import dataclass

READ, WRITE, DONE, REFUSED = range(1, 5)
_HEAD = struct.Struct(">BHBB")
_MAX_LINE = 80


@dataclass(frozen=True)
class Telegram:
    unit_id: int
    tag: int
    kind: int
    number: int
    data: bytes = b""


def encode(telegram: Telegram) -> bytes:
    body = _HEAD.pack(telegram.unit_id, telegram.tag, telegram.kind, telegram.number) + telegram.data
    return b"\n" + binascii.hexlify(body + binascii.crc_hqx(body, 0xFFFF).to_bytes(2)).upper() + b"\n"


def decode(stream: bytes) -> tuple[list[Telegram], bytes]:
    """Return the intact telegrams in ``stream``, and the start of a line that is not complete yet."""
    *lines, rest = stream.split(b"\n")
    telegrams = []
    for line in lines:
        try:
            body = binascii.unhexlify(line)
        except binascii.Error:
            continue
        if len(body) >= _HEAD.size + 2 and binascii.crc_hqx(body, 0xFFFF) == 0:
            unit_id, tag, kind, number = _HEAD.unpack_from(body)
            telegrams.append(Telegram(unit_id, tag, kind, number, body[_HEAD.size : -2]))
    return telegrams, rest[:_MAX_LINE]

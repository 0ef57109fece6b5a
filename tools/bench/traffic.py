"""Traffic of ``examples/plant.toml`` for the benchmarks: a host that polls and steers four devices."""

from __future__ import annotations

import itertools
import random
import struct
from collections.abc import Iterator
from pathlib import Path

import can

PLANT = Path(__file__).parents[2] / "examples" / "plant.toml"
FRAME_SECONDS = 125e-6  # a full 1 Mbit/s bus

# Each EA device's IDs for writes, queries and replies, and its name.
_EA = (
    (0x0DE, 0x0DF, 0x0DF, b"PSI 9080-100\0"),
    (0x20A, 0x20B, 0x20B, b"EL 9080-200\0"),
    (0x680, 0x681, 0x682, b"EL 9160-100\0"),
)
_NODE = 2


def mixed_messages(count: int) -> Iterator[can.Message]:
    """Queries and replies, writes, PDOs, SDOs, split strings, errors and foreign frames; noise on all values."""
    rng = random.Random(0)
    frames = itertools.chain.from_iterable(_cycle(number, rng) for number in itertools.count())
    for number, (can_id, data) in zip(range(count), frames, strict=False):
        time = 1_700_000_000 + number * FRAME_SECONDS
        yield can.Message(time, can_id, is_extended_id=can_id > 0x7FF, data=data, channel="can0")


def _cycle(number: int, rng: random.Random) -> Iterator[tuple[int, bytes]]:
    level = 4000 + number // 7 % 20_000

    def noisy() -> int:
        return level + rng.getrandbits(9)

    for write, query, reply, name in _EA:
        yield query, b"\x47"
        yield reply, struct.pack(">B3H", 71, noisy(), noisy(), noisy())
        if number % 2:
            yield write, struct.pack(">BH", 51, level)
        if number % 5 == 0:
            yield query, b"\x46"
            yield reply, bytes([70, 1, number // 5000 % 2])
        if number % 50 == 0:
            yield query, b"\x00"
            yield from (
                (reply, bytes([0, 0xFF - n]) + name[6 * n : 6 * n + 6]) for n in range(-(-len(name) // 6))
            )
        if number % 500 == 0:
            yield write, struct.pack(">BH", 51, 0x7000)
            yield reply, b"\xff\x30"
    yield 0x080, b""
    yield 0x280 + _NODE, struct.pack("<2L", noisy(), level)
    yield 0x380 + _NODE, struct.pack("<2L", 3 * noisy(), 100_000)
    yield 0x480 + _NODE, struct.pack("<L", 100 * noisy())
    yield 0x18FF50E5, rng.randbytes(8)
    if number % 5 == 0:
        yield 0x600 + _NODE, struct.pack("<BHBL", 0x23, 0x2202, 1, level)
        yield 0x580 + _NODE, struct.pack("<BHBL", 0x60, 0x2202, 1, 0)
    if number % 20 == 0:
        yield 0x180 + _NODE, struct.pack("<3H", 0x0D, 0, 0)
        yield 0x700 + _NODE, b"\x05"

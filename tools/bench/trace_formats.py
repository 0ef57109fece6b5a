"""The same frames in every trace format: the writers, and how fast each is read.

The tests and the fuzzer use the writers too. They share no code with the readers.
"""

from __future__ import annotations

import argparse
import random
import struct
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path

import can

from fieldbus_tools.traces.read import open_trace

Messages = Sequence[can.Message]
START = 1_741_078_800


def traffic(count: int, seed: int = 1, fd: float = 0.0) -> list[can.Message]:
    """Data frames with random IDs and bytes, the share ``fd`` of them CAN FD."""
    chance, ticks, messages = random.Random(seed), 0, []
    for _ in range(count):
        ticks += chance.randrange(1, 20)
        is_fd, is_extended = chance.random() < fd, chance.random() < 0.2
        messages.append(
            can.Message(
                START + ticks / 10_000,
                chance.getrandbits(29 if is_extended else 11),
                is_extended_id=is_extended,
                is_fd=is_fd,
                data=chance.randbytes(chance.choice([12, 24, 64] if is_fd else [0, 1, 4, 7, 8, 8, 8, 8])),
            )
        )
    return messages


def _text(head: str, line: Callable[[can.Message], str], messages: Messages) -> bytes:
    return (head + "".join(f"{line(message)}\n" for message in messages)).encode()


def _id(message: can.Message) -> str:
    return f"{message.arbitration_id:0{8 if message.is_extended_id else 3}X}"


def _logged(message: can.Message) -> str:
    return f"({message.timestamp:.6f}) can0 {_id(message)}#{'#1' * message.is_fd}{message.data.hex().upper()}"


def _printed(message: can.Message, options: str = "") -> str:
    """As ``candump -t a``. The other options are its own letters, and ``n`` leaves the time out."""
    stamp = f"{message.timestamp:.6f}"
    if "A" in options:
        stamp = f"{datetime.fromtimestamp(message.timestamp):%Y-%m-%d %H:%M:%S.%f}"
    words = [f"{byte:08b}" if "i" in options else f"{byte:02X}" for byte in message.data]
    data = "`".join(reversed(words)) if "S" in options else " ".join(words)
    if "a" in options:
        data = f"{data:<26}'{''.join(chr(b) if 32 <= b < 127 else '.' for b in message.data)}'"
        data = data if message.dlc <= 8 else data.partition("'")[0]
    length = f"[{message.dlc:02}]" if message.is_fd else f" [{message.dlc}]"
    channel = "\x1b[31mcan0\x1b[0m" if "c" in options else "can0"
    start = "" if "n" in options else f" ({stamp}{'000' * ('N' in options)})"
    return f"{start}  {channel}  {'RX - -  ' * ('x' in options)}{_id(message):>8}  {length}  {data}"


def _savvycan(message: can.Message) -> str:
    data = message.data.ljust(8, b"\0").hex(",").upper()
    kind = str(message.is_extended_id).lower()
    return f"{round(message.timestamp * 1e6)},{message.arbitration_id:08X},{kind},Rx,0,{message.dlc},{data},"


def busmaster(messages: Messages, base: str = "HEX", mode: str = "SYSTEM", start: float = START) -> bytes:
    """One session of a BUSMASTER log."""
    date = datetime.fromtimestamp(start)
    lines = [
        *("***BUSMASTER Ver 3.2.2***", "***PROTOCOL CAN***", "***[START LOGGING SESSION]***"),
        f"***START DATE AND TIME {date.day}:{date.month}:{date.year} {date.hour}:{date.minute}:{date.second}:0***",
        *(
            f"***{base}***",
            f"***{mode} MODE***",
            "***<Time><Tx/Rx><Channel><CAN ID><Type><DLC><DataBytes>***",
        ),
    ]
    before = 0
    for message in messages:
        ticks = since_start = round((message.timestamp - start) * 10_000)
        if mode == "SYSTEM":
            ticks = (ticks + (date.hour * 3600 + date.minute * 60 + date.second) * 10_000) % 864_000_000
        ticks, before = ticks - before * (mode == "RELATIVE"), since_start
        seconds, fraction = divmod(ticks, 10_000)
        can_id = f"0x{message.arbitration_id:03X}" if base == "HEX" else f"{message.arbitration_id:04}"
        data = "".join(f"{byte:02X} " if base == "HEX" else f"{byte:03} " for byte in message.data)
        kind = "sx"[message.is_extended_id] + "r" * message.is_remote_frame + "-fd" * message.is_fd
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}:{fraction:04}"
        lines.append(f"{clock} Rx 1 {can_id} {kind} {message.dlc} {data}")
    return "\r\n".join([*lines, "***[STOP LOGGING SESSION]***", ""]).encode()


def packet(message: can.Message, link_type: int = 227, order: str = "<") -> bytes:
    """A frame as it is captured on a CAN interface (227), or on "any" (113 and 276)."""
    marks = message.is_extended_id << 31 | message.is_remote_frame << 30 | message.is_error_frame << 29
    word = struct.pack(">L" if link_type == 227 else f"{order}L", message.arbitration_id | marks)
    frame = word + bytes([message.dlc, 0, 0, 0]) + message.data.ljust(64 if message.is_fd else 8, b"\0")
    protocol = 0x0D if message.is_fd else 0x0C
    if link_type == 276:
        return struct.pack(">H2xLHBB8x", protocol, 3 + (message.channel == 1), 280, 1, 0) + frame
    return (struct.pack(">HHH8xH", 1, 280, 0, protocol) if link_type == 113 else b"") + frame


def pcap(messages: Messages, link_type: int = 227, order: str = "<", unit: int = 10**6) -> bytes:
    """A pcap file that counts ``unit`` parts of a second."""
    magic = 0xA1B2C3D4 if unit == 10**6 else 0xA1B23C4D
    parts = [struct.pack(f"{order}LHH8xLL", magic, 2, 4, 2**18, link_type)]
    for message in messages:
        data, ticks = packet(message, link_type, order), round(message.timestamp * 1e6) * (unit // 10**6)
        parts.append(struct.pack(f"{order}4L", *divmod(ticks, unit), len(data), len(data)) + data)
    return b"".join(parts)


def block(kind: int, body: bytes, order: str = "<") -> bytes:
    """One block of a pcapng file."""
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}L", len(body) + 12)
    return struct.pack(f"{order}L", kind) + size + body + size


def pcapng(messages: Messages, link_type: int = 227, order: str = "<", unit: int = 10**6) -> bytes:
    """A pcapng file with the interfaces can0 and can1."""
    parts = [block(0x0A0D0D0A, struct.pack(f"{order}LHHq", 0x1A2B3C4D, 1, 0, -1), order)]
    for name in (b"can0", b"can1"):
        options = struct.pack(f"{order}HH4sHHB3x4x", 2, 4, name, 9, 1, len(str(unit)) - 1)
        parts.append(block(1, struct.pack(f"{order}H2xL", link_type, 2**18) + options, order))
    for message in messages:
        data, ticks = packet(message, link_type, order), round(message.timestamp * 1e6) * (unit // 10**6)
        head = struct.pack(f"{order}5L", (message.channel == 1), *divmod(ticks, 2**32), len(data), len(data))
        parts.append(block(6, head + data, order))
    return b"".join(parts)


WRITERS: dict[str, Callable[[Messages], bytes]] = {
    "candump -l": partial(_text, "", _logged),
    "candump": partial(_text, "", partial(_printed, options="n")),
    "candump -ta": partial(_text, "", _printed),
    **{
        f"candump {name}": partial(_text, "", partial(_printed, options=options))
        for name, options in {
            "-tA -x": "Ax",
            "-N -a": "Na",
            "-c": "c",
            "-S": "S",
            "-i": "i",
            "-i -S": "iS",
        }.items()
    },
    "python-can text": partial(_text, "", str),
    "SavvyCAN": partial(_text, "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n", _savvycan),
    "BUSMASTER": busmaster,
    "BUSMASTER dec relative": partial(busmaster, base="DEC", mode="RELATIVE"),
    "BUSMASTER absolute": partial(busmaster, mode="ABSOLUTE"),
    "pcap": pcap,
    "pcapng": pcapng,
}


def _read(path: Path) -> int:
    with open_trace(path) as trace:
        return sum(map(len, getattr(trace, "blocks", ())))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=500_000)
    parser.add_argument("--fd", type=float, default=0.0, help="the share of CAN FD frames")
    arguments = parser.parse_args()
    messages = traffic(min(arguments.frames, 50_000), fd=arguments.fd)
    repeats = arguments.frames // len(messages)
    print("| Format | Million frames a CPU second | Peak of the reader |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, write in WRITERS.items():
            data, head = write(messages), 24 * (name == "pcap")
            (path := Path(folder, "trace")).write_bytes(data + data[head:] * (repeats - 1))
            start = time.process_time()
            count = _read(path)
            seconds = time.process_time() - start
            if count != repeats * len(messages):
                raise SystemExit(f"{name}: only {count} frames were read")
            tracemalloc.start()
            _read(path)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"| {name} | {count / seconds / 1e6:.1f} | {peak / 1e6:.0f} MB |", flush=True)


if __name__ == "__main__":
    main()

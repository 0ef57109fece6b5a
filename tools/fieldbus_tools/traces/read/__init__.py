"""Trace files, told apart by their content and read block by block."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fieldbus.errors import InputError
from fieldbus.files import StrPath, cause_of, when_unlocked
from fieldbus_tools.traces.frames import Frames, Reading
from fieldbus_tools.traces.options import BLOCK_BYTES
from fieldbus_tools.traces.read import capture
from fieldbus_tools.traces.read.capture import Piece
from fieldbus_tools.traces.read.lines import TextFormat, read_lines
from fieldbus_tools.traces.read.source import Source

FORMATS = (
    "ASC, BLF, BUSMASTER, candump, TRC, CSV (python-can, IXXAT, SavvyCAN), MF4, pcap, pcapng, "
    "and serial or PROFIBUS captures"
)
_ARCHIVES = (b"PK\x03\x04", b"7z\xbc\xaf", b"Rar!", b"\xfd7zXZ", b"BZh9", b"\x28\xb5\x2f\xfd")


@dataclass(frozen=True)
class CanTrace:
    """An open trace of CAN frames."""

    reading: Reading
    blocks: Iterator[Frames]


@dataclass(frozen=True)
class Capture:
    """An open capture of a serial or PROFIBUS line."""

    reading: Reading
    pieces: Iterator[Piece]


@contextlib.contextmanager
def open_trace(path: StrPath, block_bytes: int = BLOCK_BYTES) -> Iterator[CanTrace | Capture]:
    """Open a trace of any format that we read."""
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(when_unlocked(lambda: Path(path).open("rb")))  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot read the file: {cause_of(error)}", path) from error
        yield _recognise(Source(file, Reading(str(path)), block_bytes))


def _recognise(source: Source) -> CanTrace | Capture:
    """Each reader is imported only when its turn comes, since compiling all their patterns takes 50 ms."""
    reading, head = source.reading, source.head_text
    if source.head.startswith(b"LOGG"):
        from fieldbus_tools.traces.read.blf import read_blf

        reading.format = "BLF"
        return CanTrace(reading, read_blf(source))
    if source.head.startswith((b"MDF     ", b"UnFinMF ")):
        from fieldbus_tools.traces.read.mf4 import read_mf4

        reading.format = "MF4"
        return CanTrace(reading, read_mf4(source))
    from fieldbus_tools.traces.read import pcap

    if name := pcap.recognise(source.head):
        reading.format = name
        return CanTrace(reading, pcap.read_pcap(source))
    if source.head.startswith(_ARCHIVES):
        raise InputError(
            "this is an archive. Unpack it first. Only gzip files can be read directly.", reading.path
        )
    if found := _text_format(head, reading):
        reading.format = found[0]
        return CanTrace(reading, read_lines(source, found[1]))
    from fieldbus_tools.traces.read import fallback

    if fallback.is_python_cans(reading.path, source.head):
        reading.format = f"{Path(reading.path).suffix}, by python-can"
        return CanTrace(reading, fallback.read_with_python_can(reading))
    if not head.strip("\0 \t\n"):
        problem = (
            "the gzip file is damaged or cut short at its start." if reading.skipped else "the file is empty."
        )
        raise InputError(problem, reading.path)
    if not capture.is_text(head):
        reading.format = "raw bytes"
        return Capture(reading, capture.read_raw(source))
    if capture.is_hex_text(head):
        reading.format = "hex text"
        return Capture(reading, capture.read_hex(source))
    raise InputError(f"this is not a trace in a known format. The known formats are {FORMATS}.", reading.path)


def _text_format(head: str, reading: Reading) -> tuple[str, TextFormat] | None:
    from fieldbus_tools.traces.read import asc, trc

    if form := trc.recognise(head, reading):
        return "TRC", form
    if form := asc.recognise(head, reading):
        return "ASC", form
    from fieldbus_tools.traces.read import busmaster, candump, savvycan, tables

    if form := busmaster.recognise(head, reading):
        return "BUSMASTER", form
    if form := savvycan.recognise(head, reading):
        return "SavvyCAN CSV", form
    return candump.recognise(head, reading) or tables.recognise(head, reading)

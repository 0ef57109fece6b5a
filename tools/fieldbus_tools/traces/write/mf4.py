"""The table as an ASAM MDF 4.10 file, with one channel group for each signal.

asammdf would need all samples of a signal at once. This writes them as they come, so memory stays constant.
"""

from __future__ import annotations

import contextlib
import math
import struct
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import escape

import numpy as np

from fieldbus.errors import InputError
from fieldbus_tools.traces.arrow import Batch, codes_of, floats_of
from fieldbus_tools.traces.frames import Column
from fieldbus_tools.traces.options import DATES_BEGIN
from fieldbus_tools.traces.summary.collect import Summary
from fieldbus_tools.traces.table import number_signals
from fieldbus_tools.traces.templates import Index

_IDENTITY = struct.pack("<8s8s8s4xH34x", b"MDF     ", b"4.10    ", b"fieldbus", 410)
_HEADER_BYTES = 104
_RECORD_BYTES = 16  # the time and the value, as two doubles
_ROWS_AT_ONCE = 1_000_000
_MOST_TEXTS = 60_000  # of one channel; a conversion counts its texts in 16 bits
_MASTER, _TIME_SYNC, _FLOAT, _VALUE_TO_TEXT = 2, 1, 4, 7
_NAMESPACE = 'xmlns="http://www.asam.net/mdf/v4"'


def refuse_foreign_mdf(path: Path) -> None:
    """Raise ``InputError`` if this is an MDF file of another program."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        if (head := file.read(24)).startswith((b"MDF     ", b"UnFinMF ")) and head != _IDENTITY[:24]:
            raise InputError(
                "another program wrote this MF4 file, so it may be a recording. Choose another name.", path
            )


def write_mf4(path: Path, batches: Iterable[Batch], summary: Summary) -> None:
    """A channel is named ``device.name``. One that has only texts holds their numbers, and a conversion to them."""
    with path.open("wb") as file:
        writer = _Writer(file, summary)
        for batch in batches:
            writer.add(batch)
        writer.finish()


@dataclass
class _Channel:
    device: str
    name: str
    texts: Index[str] | None
    blocks: list[int] = field(default_factory=list)  # their addresses
    counts: list[int] = field(default_factory=list)  # of records in each


class _Writer:
    def __init__(self, file: BinaryIO, summary: Summary):
        self._file, self._summary = file, summary
        self._end = file.write(_IDENTITY + bytes(_HEADER_BYTES))
        self._numbers: dict[tuple[str, str], int] = {}
        self._channels: list[_Channel] = []
        self._waiting: list[tuple[Column, Column]] = []
        self._zero: int | None = None  # the Unix time that the file's times count from, if the table's do not

    def add(self, batch: Batch) -> None:
        moment, value = floats_of(batch["time"]), floats_of(batch["value"])
        if np.isnan(moment).any():
            raise InputError("an MF4 file needs a time for every frame, and this trace has none for some.")
        if self._zero is None:
            self._zero = math.floor(moment[0]) if DATES_BEGIN < moment[0] < 2**33 else 0
        number, records = number_signals(batch, self._number), np.column_stack((moment - self._zero, value))
        self._enter_texts(batch, records, number, np.flatnonzero(np.isnan(value)))
        if not (named := number >= 0).all():
            number, records = number[named], records[named]
        self._waiting.append((number, records))
        if sum(len(each) for each, _ in self._waiting) >= _ROWS_AT_ONCE:
            self._flush()

    def _number(self, device: str, name: str, is_text: bool) -> int:
        if (device, name) not in self._numbers:
            signal = self._summary.dbc_signals.get((device, name))
            self._numbers[device, name] = len(self._channels)
            is_text = signal.length > 64 if signal else is_text
            self._channels.append(_Channel(device, name, Index() if is_text else None))
        return self._numbers[device, name]

    def _enter_texts(self, batch: Batch, records: Column, number: Column, gaps: Column) -> None:
        has_texts = np.array([each.texts is not None for each in self._channels] + [False])
        if not len(rows := gaps[has_texts.take(number.take(gaps))]):
            return
        texts, text = codes_of(batch["text"])
        keys, inverse = np.unique(
            number.take(rows).astype(np.int64) * len(texts) + text.take(rows), return_inverse=True
        )
        codes = []
        for channel, code in (divmod(key, len(texts)) for key in keys.tolist()):
            known = self._channels[channel].texts
            fits = known is not None and (texts[code] in known or len(known) < _MOST_TEXTS)
            codes.append(known[texts[code]] if known is not None and fits else math.nan)
        records[rows, 1] = np.take(codes, inverse)

    def _flush(self) -> None:
        if not self._waiting:
            return
        number, records = (np.concatenate(each) for each in zip(*self._waiting, strict=True))
        self._waiting = []
        order = np.argsort(number.astype(np.min_scalar_type(len(self._channels))), kind="stable")
        records, start = records.astype("<f8", copy=False).view("V16").ravel().take(order), 0
        for channel, count in zip(self._channels, np.bincount(number).tolist(), strict=False):
            if count:
                channel.blocks.append(self._block(b"DT", (), records[start : start + count].tobytes()))
                channel.counts.append(count)
                start += count

    def _block(self, kind: bytes, links: Sequence[int], data: bytes) -> int:
        """Append a block, and return its address."""
        address, data = self._end, data + bytes(-len(data) % 8)
        head = struct.pack(
            f"<4s4xQQ{len(links)}Q", b"##" + kind, 24 + 8 * len(links) + len(data), len(links), *links
        )
        self._end += self._file.write(head) + self._file.write(data)
        return address

    def _text(self, text: str, kind: bytes = b"TX") -> int:
        return self._block(kind, (), text.replace("\0", " ").encode(errors="replace") + b"\0") if text else 0

    def finish(self) -> None:
        self._flush()
        names, following = (self._text("time"), self._text("s")), 0
        for channel in sorted(self._channels, key=lambda each: (each.device, each.name), reverse=True):
            following = self._group(channel, following, names)
        tool = "<tool_id>fieldbus</tool_id><tool_vendor>fieldbus-toolkit</tool_vendor>"
        tool += f"<tool_version>{version('fieldbus-toolkit')}</tool_version>"
        comment = self._text(
            f"<FHcomment {_NAMESPACE}><TX>Decoded from a trace</TX>{tool}</FHcomment>", b"MD"
        )
        history = self._block(b"FH", (0, comment), struct.pack("<Q8x", time.time_ns()))
        self._file.seek(len(_IDENTITY))
        self._block(b"HD", (following, history, 0, 0, 0, 0), struct.pack("<Q24x", self._start_ns()))

    def _start_ns(self) -> int:
        if self._zero:
            return self._zero * 10**9
        return max(round((self._summary.zero or 0) * 1e6), 0) * 1000

    def _group(self, channel: _Channel, following: int, time_names: tuple[int, int]) -> int:
        def layout(byte: int, kind: int = 0, sync: int = 0) -> bytes:
            return struct.pack("<BBBBLL60x", kind, sync, _FLOAT, 0, byte, 64)

        name = self._text(f"{channel.device}.{channel.name}")
        unit = self._summary.unit(channel.device, channel.name)
        links = (0, 0, name, 0, self._conversion(channel), 0, self._text(unit), self._comment(channel))
        value = self._block(b"CN", links, layout(8))
        master = self._block(
            b"CN", (value, 0, time_names[0], 0, 0, 0, time_names[1], 0), layout(0, _MASTER, _TIME_SYNC)
        )
        sizes = struct.pack("<QQ8xL4x", 0, sum(channel.counts), _RECORD_BYTES)
        group = self._block(b"CG", (0, master, name, 0, 0, 0), sizes)
        data = channel.blocks[0]
        if len(channel.blocks) > 1:
            offsets = list(accumulate((_RECORD_BYTES * count for count in channel.counts[:-1]), initial=0))
            data = self._block(
                b"DL", (0, *channel.blocks), struct.pack(f"<4xL{len(offsets)}Q", len(offsets), *offsets)
            )
        return self._block(b"DG", (following, group, data, 0), bytes(8))

    def _conversion(self, channel: _Channel) -> int:
        if not channel.texts:
            return 0
        count = len(channel.texts)
        links = (0, 0, 0, 0, *(self._text(text or " ") for text in channel.texts), 0)
        return self._block(
            b"CC", links, struct.pack(f"<B3xHH16x{count}d", _VALUE_TO_TEXT, count + 1, count, *range(count))
        )

    def _comment(self, channel: _Channel) -> int:
        """The DBC's comment and value table, and the name without the device as the one to display."""
        if (signal := self._summary.dbc_signals.get((channel.device, channel.name))) is None:
            return 0
        table = ", ".join(
            f"{raw * signal.factor + signal.offset:.10g} = {text}"
            for raw, text in sorted(signal.choices.items())
        )
        text, name = (
            escape("".join(c if c.isprintable() else " " for c in each))
            for each in (f"{signal.comment} {table}".strip(), channel.name)
        )
        return self._text(
            f"<CNcomment {_NAMESPACE}><TX>{text}</TX><names><display>{name}</display></names></CNcomment>",
            b"MD",
        )

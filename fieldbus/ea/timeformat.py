"""EA's 16-bit time format: the top bits choose a resolution, the rest count it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fieldbus.objects.field import Field, Value
from fieldbus.tomlfile import Table

# Microseconds a count, by range mask. Three ranges count with 13 bits, the others with 12.
RESOLUTIONS = {
    0x0000: 2_000,
    0x2000: 1,
    0x3000: 10,
    0x4000: 10_000,
    0x6000: 100,
    0x7000: 1_000,
    0x8000: 1_000_000,
    0x9000: 100_000,
    0xC000: 60_000_000,
}
_WIDE = (0x0000, 0x4000, 0xC000)


@dataclass(frozen=True, slots=True)
class TimeRange:
    """Times that a series sends under one mask, in microseconds."""

    mask: int
    first: int
    last: int
    step: int


def range_mask(word: int) -> int:
    return word & 0xE000 if word & 0xE000 in _WIDE else word & 0xF000


def decode_time(word: int) -> float | None:
    """Seconds, or None where the top bits name no range."""
    mask = range_mask(word)
    return (word - mask) * RESOLUTIONS[mask] / 1e6 if mask in RESOLUTIONS else None


def encode_time(seconds: float, ranges: tuple[TimeRange, ...]) -> int:
    """The word for a time within ``ranges``, rounded down to the step as the device would."""
    micro = round(seconds * 1e6)
    chosen = next((span for span in reversed(ranges) if span.first <= micro), ranges[0])
    micro = min(micro - micro % chosen.step, chosen.last)
    return chosen.mask + micro // RESOLUTIONS[chosen.mask]


class TimeField(Field):
    """A field of the type ``time``, in seconds. ``times`` are the ranges that its series sends."""

    __slots__ = ()
    times: tuple[TimeRange, ...]

    def from_raw(self, raw: int) -> Value:
        seconds = decode_time(raw)
        return f"invalid time (0x{raw:04X})" if seconds is None else seconds

    def to_raw(self, value: Value) -> int:
        return encode_time(float(value), self.times)

    def has_right_mask(self, raw: int) -> bool:
        """Whether a word is a time, under the mask that the series has for it. One out of range may have any mask."""
        if (seconds := decode_time(raw)) is None:
            return False
        micro = round(seconds * 1e6)
        masks = [span.mask for span in self.times if micro and span.first <= micro < span.last + span.step]
        return range_mask(raw) in masks or not self.times[0].first <= micro <= self.times[-1].last


def read_time_field(
    formats: Mapping[str, tuple[TimeRange, ...]], table: Table, keys: dict[str, Any]
) -> Field:
    """The field of a table with ``type = "time"``. ``keys`` are the arguments that every field has."""
    times = formats.get(table.choice("times", formats, required=True) or "", ())
    if not times:
        table.report("times", f"{keys['name']} needs a time format with at least one range.")
        return Field(**keys)
    return TimeField(
        **keys, times=times, unit="s", minimum=times[0].first / 1e6, maximum=times[-1].last / 1e6
    )


def read_time_formats(files: Sequence[Table]) -> dict[str, tuple[TimeRange, ...]]:
    """The formats under ``[times]`` in a list's files, by name."""
    tables = [file.table("times") for file in files]
    return {name: _read_ranges(table, name) for table in tables for name in table.rest()}


def _read_ranges(formats: Table, key: str) -> tuple[TimeRange, ...]:
    ranges = []
    for table in formats.tables(key):
        mask = table.get("mask", int, required=True) or 0
        first, last, step = (
            round((table.positive(key, zero=True) or 0) * 1e6) for key in ("from", "to", "step")
        )
        table.finish()
        top = mask + last // RESOLUTIONS.get(mask, 1)
        if mask not in RESOLUTIONS or not step or first > last or top > 0xFFFF or range_mask(top) != mask:
            table.report(
                "mask", "a time range needs a mask of the time format, a step, and from <= to within it."
            )
        elif step % RESOLUTIONS[mask] or first % step:
            table.report(
                "step", "the step must be a multiple of the mask's resolution, and 'from' of the step."
            )
        else:
            ranges.append(TimeRange(mask, first, last, step))
    return tuple(sorted(ranges, key=lambda span: span.first))

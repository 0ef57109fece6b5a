"""EA's 16-bit time format: the top bits choose a resolution, the rest count it."""

from __future__ import annotations

from dataclasses import dataclass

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

"""Numbers out of ASCII text, a column at a time. Each function also returns which rows held no number."""

from __future__ import annotations

import string

import numpy as np

from fieldbus_tools.traces.frames import DATA_MASKS, Column, gather

BASE64 = 0  # in the place of a stride
BINARY = 9  # the stride of bytes that are written as eight bits

_EACH_BYTE = 0x0101010101010101
_ZEROS = np.uint64(ord("0") * _EACH_BYTE)
_INVALID = 0x100
# By a count of characters, the bits that the last so many take in a little-endian word.
_LAST = ~DATA_MASKS[8::-1]


def _table(characters: bytes, values: list[int], otherwise: int) -> Column:
    table = np.full(256, otherwise, np.uint16)
    table[list(characters)] = values
    return table


def _hex_pairs() -> Column:
    nibble = _table(b"0123456789abcdefABCDEF", [*range(16), *range(10, 16)], _INVALID)
    pairs: Column = np.minimum(nibble[None, :] * 16 + nibble[:, None], _INVALID)
    return pairs.ravel()


def _padded_decimals() -> Column:
    table = np.full(12**3, _INVALID, np.uint16)
    for value in range(256):
        for text in (f"{value:3}", f"{value:03}"):
            table[int(text.replace(" ", "a"), 12)] = value
    return table


_HEX_PAIRS = _hex_pairs()
_DIGIT_OR_SPACE = _table(b"0123456789 ", list(range(11)), 11)
_SEXTETS = _table(
    f"{string.ascii_uppercase}{string.ascii_lowercase}{string.digits}+/".encode(), [*range(64)], _INVALID
)
_PADDED_DECIMALS = _padded_decimals()


def decimal(text: bytes, end: Column, count: Column) -> tuple[Column, Column]:
    """The number in the ``count`` (up to 16) decimal digits before ``end``."""
    if count.max() > 8:
        low, bad = decimal(text, end, np.minimum(count, 8))
        high, is_high_bad = decimal(text, end - 8, np.maximum(count - 8, 0))
        return low + high * 10**8, bad | is_high_bad
    word = gather(text, end - 8, "<u8")
    word ^= _ZEROS
    word &= _LAST.take(count)
    bad = word + np.uint64(0x76 * _EACH_BYTE)
    bad |= word
    bad &= np.uint64(0x80 * _EACH_BYTE)
    # Join neighbours three times: digits to pairs, to fours, to eight.
    for bits, factor, keep in ((8, 10, 0x00FF00FF00FF00FF), (16, 100, 0xFFFF0000FFFF), (32, 10_000, 0)):
        word *= np.uint64((factor << bits) + 1)
        word >>= np.uint64(bits)
        if keep:
            word &= np.uint64(keep)
    return word.view(np.int64), bad != 0


def hexadecimal(text: bytes, end: Column, count: Column) -> tuple[Column, Column]:
    """The number in the ``count`` (up to 8) hex digits before ``end``."""
    word = gather(text, end - 8, "<u8")
    word ^= _ZEROS
    word &= _LAST.take(count)
    word ^= _ZEROS
    pairs = _HEX_PAIRS.take(word.view("<u2"))
    bad = (pairs.view(np.uint64) & np.uint64(0x0100010001000100)) != 0
    return pairs.astype(np.uint8).view(">u4").astype(np.int64), bad


def data_places(start: int, length: int, stride: int) -> list[tuple[int, int]]:
    """The spans of text that ``data_bytes`` reads."""
    if stride == BASE64:
        return [(start, start + -(-length * 4 // 3))]
    stride = abs(stride)
    return [(at, at + max(stride - 1, 2)) for at in range(start, start + length * stride, stride)]


def data_bytes(text: bytes, start: Column, length: Column, stride: int) -> tuple[Column, Column]:
    """Up to 8 bytes as one word. They lie ``stride`` apart: 2 or 3 in hex, 4 in padded decimal, 9 in binary.

    With a negative stride, the last byte comes first.
    """
    if stride < 0:
        data, bad = data_bytes(text, start, length, -stride)
        return data.byteswap() >> (64 - 8 * np.clip(length, 1, 8)).astype(np.uint64), bad
    window = gather(text, start, f"V{8 * stride or 12}")
    if stride == BASE64:
        sextets = _SEXTETS.take(window.view(np.uint8)).reshape(-1, 12)
        decoded = np.empty((len(start), 8), np.uint16)
        for byte in range(8):
            place, third = divmod(byte * 4, 3)
            high, low = sextets[:, place], sextets[:, place + 1]
            decoded[:, byte] = (high << 2 + 2 * third | low >> 4 - 2 * third) & 0xFF | (high | low) & _INVALID
        values = decoded.ravel()
    elif stride == BINARY:
        bits = np.ndarray((8 * len(start),), "<u8", window, strides=(stride,)) ^ _ZEROS
        values = (bits * np.uint64(0x8040201008040201) >> np.uint64(56)).astype(np.uint16)
        values[bits & ~np.uint64(_EACH_BYTE) != 0] = _INVALID
    elif stride == 4:
        digits = _DIGIT_OR_SPACE.take(window.view(np.uint8)).reshape(-1, 4)
        values = _PADDED_DECIMALS.take(digits[:, 0] * 144 + digits[:, 1] * 12 + digits[:, 2])
    else:
        values = _HEX_PAIRS.take(np.ndarray((8 * len(start),), "<u2", window, strides=(stride,)))
    mask = DATA_MASKS.take(length)
    data = values.astype(np.uint8).view("<u8") & mask
    return data, ((values > 0xFF).view("<u8") & mask) != 0

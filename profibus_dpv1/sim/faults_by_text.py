"""The diagnosis bytes that a GSD file explains with a given text."""

from __future__ import annotations

from collections.abc import Iterator

import gsd
from fieldbus.errors import InputError, did_you_mean
from gsd.model import fold
from profibus_dpv1.diagnosis_text import CHANNEL_ERRORS
from profibus_dpv1.dp.diagnosis import STATUS_MESSAGE

_CHANNEL_BLOCK = 0x80
_LONGEST_BLOCK = 63
_HEADER_BITS = 24


def block_for(configuration: gsd.Configuration, fault: str | int, position: int, channel: int) -> bytes:
    """One diagnosis block. A channel's error goes to the module at ``position``, from 0. A number is a device bit."""
    file = configuration.gsd
    if isinstance(fault, int):
        return _device_block(file, None, range(fault, fault + 1), 1)
    placement = configuration.placements[position]
    errors = {**CHANNEL_ERRORS, **file.channel_texts, **placement.module.channel_texts}
    known = []
    for kind, texts in [(None, file.diagnosis), *file.diagnosis_by_type.items()]:
        for text, bits, value in _entries(texts):
            if fold(text) == fold(fault):
                return _device_block(file, kind, bits, value)
            known.append(text)
    for error, text in errors.items():
        if fold(text) == fold(fault) and error < 32:
            number = sum(len(each.module.identifiers) for each in configuration.placements[:position])
            direction = (bool(placement.inputs) + 2 * bool(placement.outputs)) or 3
            return bytes([_CHANNEL_BLOCK | number & 0x3F, direction << 6 | channel, error])
    hint = did_you_mean(fault, [*known, *errors.values()]) or " Try 'short circuit'."
    raise InputError(f"the {file.model} has no diagnosis {fault!r}.{hint}")


def _entries(texts: gsd.DiagnosisTexts) -> Iterator[tuple[str, range, int]]:
    for bit, text in texts.bits.items():
        yield text, range(bit, bit + 1), 1
    for bits, values in texts.areas:
        for value, text in values.items():
            yield text, bits, value


def _device_block(file: gsd.Gsd, kind: int | None, bits: range, value: int) -> bytes:
    """On a DP-V1 slave the block begins with type, slot and specifier, unless the file's texts use those bits."""
    size = (bits.stop + 7) // 8
    if bits.start < 0 or size >= _LONGEST_BLOCK:
        raise InputError(f"a device's diagnosis has the bits 0 to {8 * (_LONGEST_BLOCK - 1) - 1}.")
    word = (value & (1 << len(bits)) - 1) << bits.start
    if bits.start >= _HEADER_BITS and (kind is not None or file.dpv1):
        word |= STATUS_MESSAGE if kind is None else kind & 0xFF
    elif kind is not None:
        word, size = word | kind & 0xFF, max(size, 3)
    return bytes([size + 1]) + word.to_bytes(size, "little")


def joined(blocks: list[bytes]) -> bytes:
    """The blocks as a slave sends them: device blocks of one type are merged into one."""
    merged: dict[object, bytes] = {}
    for number, block in enumerate(blocks):
        is_device = 1 < block[0] == len(block) <= _LONGEST_BLOCK
        key = ("device", block[1] if len(block) > 4 else 0) if is_device else number
        if key in merged:
            size = max(len(block), len(merged[key])) - 1
            word = int.from_bytes(block[1:], "little") | int.from_bytes(merged[key][1:], "little")
            block = bytes([size + 1]) + word.to_bytes(size, "little")
        merged[key] = block
    return b"".join(merged.values())

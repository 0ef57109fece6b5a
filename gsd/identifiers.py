"""Identifier bytes: what a module announces in Chk_Cfg and Get_Cfg."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.errors import InputError


@dataclass(frozen=True, slots=True)
class Identifier:
    """One compact or special identifier.

    Attributes:
        config: All its bytes.
        inputs: The number of bytes from the slave to the master.
        outputs: The number of bytes from the master to the slave.
        consistent: Whether the data must be transferred as a whole.
        vendor_data: The vendor's own bytes at the end of a special identifier.
    """

    config: bytes
    inputs: int
    outputs: int
    consistent: bool
    vendor_data: bytes = b""


def _size(byte: int, count_mask: int) -> int:
    return ((byte & count_mask) + 1) * (2 if byte & 0x40 else 1)


def _compact(head: int) -> Identifier:
    size = _size(head, 0x0F)
    return Identifier(
        bytes([head]), size if head & 0x10 else 0, size if head & 0x20 else 0, bool(head & 0x80)
    )


def _special(config: bytes, start: int) -> Identifier:
    head = config[start]
    vendor_start = start + 1 + (head >> 6).bit_count()
    end = vendor_start + (head & 0x0F)
    if head & 0x0F == 15 and end > len(config):
        end = vendor_start  # some files use a count of 15 for "no vendor bytes follow"
    if end > len(config):
        raise InputError(
            f"the identifier 0x{head:02X} announces {end - start - 1} more bytes, "
            f"but {len(config) - start - 1} follow."
        )
    lengths = config[start + 1 : vendor_start]
    return Identifier(
        config[start:end],
        inputs=_size(lengths[-1], 0x3F) if head & 0x40 else 0,
        outputs=_size(lengths[0], 0x3F) if head & 0x80 else 0,
        consistent=any(length & 0x80 for length in lengths),
        vendor_data=config[vendor_start:end],
    )


def parse_identifiers(config: bytes) -> tuple[Identifier, ...]:
    """Split configuration bytes into identifiers.

    Args:
        config: The payload of Chk_Cfg or Get_Cfg, or the bytes of one module.

    Returns:
        The identifiers, in their order.

    Raises:
        InputError: The last identifier is cut off.
    """
    identifiers = []
    position = 0
    while position < len(config):
        head = config[position]
        identifiers.append(_compact(head) if head & 0x30 else _special(config, position))
        position += len(identifiers[-1].config)
    return tuple(identifiers)

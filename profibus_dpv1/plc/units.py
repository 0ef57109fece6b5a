"""Declarations and blocks as data, from which the sources and the PLCopen XML are written."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ByteArray:
    """An array of bytes that counts from 0."""

    size: int

    def __str__(self) -> str:
        return f"ARRAY[0..{self.size - 1}] OF BYTE"


@dataclass(frozen=True)
class Declaration:
    """A variable, a member or a named data type. A sequence as ``type`` is a structure. ``initial`` is a literal."""

    name: str
    type: str | ByteArray | Sequence[Declaration]
    comment: str = ""
    initial: str = ""


@dataclass(frozen=True)
class Pou:
    """A function block or a program. ``sections`` are keyed by their keyword, such as ``VAR_INPUT``."""

    name: str
    sections: Mapping[str, Sequence[Declaration]]
    body: Sequence[str]
    keyword: str = "FUNCTION_BLOCK"
    title: str = ""

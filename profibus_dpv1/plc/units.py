"""Data types and blocks as data, from which both the Structured Text and the PLCopen XML are written."""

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
    """A variable or a member of a structure. ``initial`` is a literal, or empty."""

    name: str
    type: str | ByteArray
    comment: str = ""
    initial: str = ""


@dataclass(frozen=True)
class DataType:
    """A named array or structure."""

    name: str
    content: ByteArray | Sequence[Declaration]


@dataclass(frozen=True)
class Pou:
    """A function block or a program. ``sections`` are keyed by their keyword, such as ``VAR_INPUT``."""

    name: str
    sections: Mapping[str, Sequence[Declaration]]
    body: Sequence[str]
    keyword: str = "FUNCTION_BLOCK"


@dataclass(frozen=True)
class Configuration:
    """One global variable, and one task that runs one program."""

    name: str
    data: Declaration
    program: Pou
    resource: str = "EA_Cpu"
    task: str = "EA_Task"
    instance: str = "EA_Instance"
    interval: str = "T#20ms"
    priority: int = 1

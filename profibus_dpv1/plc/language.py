"""The variables of a function block that is written in Python, and that holds values as a PLC does."""

from __future__ import annotations

import math
import struct
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

Section = Literal["input", "output", "static"]
Scalar = bool | int | float

_T = TypeVar("_T", bound=Scalar)
_SINGLE = struct.Struct(">f")


class Variable(Generic[_T]):
    """A declaration. Assigning a value that its type cannot hold is a fault in the block."""

    type: ClassVar[str]
    code: ClassVar[str]  # for ``struct``
    name: str

    def __init__(self, section: Section, comment: str = "", initial: Scalar = 0, unit: str = ""):
        self.section, self.comment, self.unit = section, comment, unit
        self.initial = self.held(initial)

    def held(self, value: Any) -> _T:
        raise NotImplementedError

    def __set_name__(self, owner: object, name: str) -> None:
        self.name = name

    def __set__(self, block: Block, value: _T) -> None:
        block.__dict__[self.name] = self.held(value)

    if TYPE_CHECKING:  # with no __get__, a read goes straight to the instance

        def __get__(self, block: Block, owner: object) -> _T: ...


class Bool(Variable[bool]):
    type, code = "BOOL", "?"

    def held(self, value: Any) -> bool:
        return bool(value)


class Real(Variable[float]):
    type, code = "REAL", "f"

    def held(self, value: Any) -> float:
        try:
            return float(_SINGLE.unpack(_SINGLE.pack(value))[0])
        except OverflowError:
            return math.copysign(math.inf, value)


class _Whole(Variable[int]):
    span: ClassVar[range]

    def held(self, value: Any) -> int:
        if int(value) not in self.span:
            raise OverflowError(f"{value} does not fit the type {self.type}")
        return int(value)


class Dint(_Whole):
    type, code, span = "DINT", "i", range(-(2**31), 2**31)


class Word(_Whole):
    type, code, span = "WORD", "H", range(2**16)


class Dword(_Whole):
    type, code, span = "DWORD", "I", range(2**32)


class Block:
    """An instance of a function block. A subclass declares variables, and ``scan`` is its code."""

    title: ClassVar[str]
    variables: ClassVar[dict[str, Variable[Any]]]

    def __init_subclass__(cls) -> None:
        cls.variables = {
            name: member
            for base in reversed(cls.__mro__)
            for name, member in vars(base).items()
            if isinstance(member, Variable)
        }

    def __init__(self) -> None:
        self.__dict__.update({name: variable.initial for name, variable in self.variables.items()})

    @classmethod
    def section(cls, section: Section) -> list[Variable[Any]]:
        """The variables of one section, in their order."""
        return [variable for variable in cls.variables.values() if variable.section == section]

    def scan(self) -> None:
        """One call of the block."""
        raise NotImplementedError


def unsigned(value: int) -> int:
    """A WORD as a DINT."""
    return value


def word(value: int) -> int:
    """The low half of a DINT as a WORD."""
    return value & 0xFFFF

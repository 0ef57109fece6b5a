"""The sections of a GSD file while it is being read. Each takes the statements between its two marks."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import ClassVar

from fieldbus.errors import InputError
from fieldbus.findings import Finding
from gsd import lexer
from gsd.lexer import Statement
from gsd.model import DiagnosisTexts, Keyword, Slot
from gsd.set_prm import MAX_USER_PARAMETERS

_LOWEST, _HIGHEST = -(2**31), 2**32 - 1
LAST_DIAGNOSIS_BIT = 244 * 8 - 1
_LAST_OFFSET = MAX_USER_PARAMETERS - 1
_INTEGER_TYPES = {
    f"{sign}{bits}".lower(): (f"{sign}{bits}", range(bits))
    for sign in ("Unsigned", "Signed")
    for bits in (8, 16, 32)
}
_BIT_TYPES = {"bit": "Bit", "bitarea": "BitArea"}
_HEX = re.compile(r"(?<!\w)(?<![\s,-]-)(?<!^-)0[xX][0-9a-fA-F]{1,8}\b")  # one with no minus sign
_ALL_BITS = re.compile(r"(?i)\s(?:0x)?0++\s*+-\s*+-1$")  # 0-0xFFFF allows every value
_AFTER_DEFAULT = re.compile(r"[\s,]+")


class MendedError(InputError):
    """A statement was taken, though a part of it could not be read."""


@dataclass
class Section:
    """Keeps whatever a subclass does not take. ``fault`` is a lost line that held bytes for the slave."""

    opener: ClassVar[str]
    closer: ClassVar[str]
    line: int
    keywords: list[Keyword] = field(default_factory=list, kw_only=True)
    fault: Finding | None = field(default=None, kw_only=True)

    def take(self, statement: Statement, line: int) -> None:
        """Read one statement, or raise ``InputError``."""
        _, name, argument, assigns, value, _ = statement
        name = name if argument is None else f"{name}({argument.strip()})"
        if value and not assigns:
            raise InputError(f"expected '=' after {lexer.shorten(name)}, found {lexer.shorten(value)}.")
        self.keywords.append(Keyword(name, lexer.plain_value(value), line))


@dataclass
class TextSection(Section):
    """Names for a parameter's values."""

    opener, closer = "PrmText", "EndPrmText"
    text_keys: ClassVar[tuple[str, ...]] = ("text",)
    texts: dict[int, str] = field(default_factory=dict)

    def take(self, statement: Statement, line: int) -> None:
        if statement.key in self.text_keys:
            self.texts[lexer.number(statement.argument, _LOWEST, _HIGHEST)] = lexer.string(statement.value)
        else:
            super().take(statement, line)


@dataclass
class AreaSection(TextSection):
    """Names for the values of some diagnosis bits."""

    opener, closer = "Unit_Diag_Area", "Unit_Diag_Area_End"
    text_keys = ("text", "value", "x_value")


@dataclass
class ParameterSection(Section):
    """One named parameter."""

    opener, closer = "ExtUserPrmData", "EndExtUserPrmData"
    name: str = ""
    type: str = ""
    bits: range = range(8)
    default: int = 0
    allowed: tuple[range, ...] = ()
    is_complete: bool = False
    text_reference: tuple[int, int] | None = None

    def take(self, statement: Statement, line: int) -> None:
        key = statement.key
        if key == "prm_text_ref":
            self.text_reference = lexer.number(statement.value), line
        elif key in _INTEGER_TYPES or key in _BIT_TYPES:
            self._read_type(statement)
        elif statement.assigns or self.type:
            super().take(statement, line)
        else:
            raise InputError(
                f"{lexer.shorten(statement.name)} is not a data type. Use Bit, BitArea, or Signed or "
                "Unsigned with 8, 16 or 32."
            )

    def _read_type(self, statement: Statement) -> None:
        """A line such as ``Unsigned8 0 0-255``: the type, the default and the allowed values."""
        self.is_complete = False
        if statement.key in _INTEGER_TYPES:
            self.type, self.bits = _INTEGER_TYPES[statement.key]
        else:
            self.type = _BIT_TYPES[statement.key]
            self.bits = lexer.span(statement.argument, 0, 7)
        is_signed = self.type.startswith("Signed")
        text = _HEX.sub(self._signed, statement.value) if is_signed else statement.value
        if is_signed and _ALL_BITS.search(text):
            text = text.split()[0]
        default, *allowed = _AFTER_DEFAULT.split(text, maxsplit=1)
        self.default = lexer.number(default, _LOWEST, _HIGHEST)
        self.is_complete = True
        try:
            self.allowed = lexer.spans("".join(allowed) or f"{_LOWEST}-{_HIGHEST}", _LOWEST, _HIGHEST)
        except InputError as error:
            self.allowed = (range(self.default, self.default + 1),)
            raise MendedError(f"{error.message} Only the default is allowed.") from None

    def _signed(self, digits: re.Match[str]) -> str:
        """Files give a negative number as its bits, such as 0xFFFF for -1."""
        value, span = int(digits[0], 16), 1 << len(self.bits)
        return str(value - span) if span // 2 <= value < span else digits[0]


@dataclass
class SlotSection(Section):
    """Which modules go where."""

    opener, closer = "SlotDefinition", "EndSlotDefinition"
    slots: list[Slot] = field(default_factory=list)

    def take(self, statement: Statement, line: int) -> None:
        if statement.key != "slot":
            super().take(statement, line)
            return
        name, rest = lexer.leading_string(statement.value)
        default, *others = _AFTER_DEFAULT.split(rest, maxsplit=1)
        number = lexer.number(statement.argument, 0, 255)
        allowed = lexer.spans("".join(others) or default, 0, 0xFFFF)
        self.slots.append(Slot(number, name, lexer.number(default), allowed, line))


@dataclass
class DiagnosisSection(Section):
    """Texts for one DP-V1 status or alarm type."""

    opener, closer = "UnitDiagType", "EndUnitDiagType"
    diagnosis: DiagnosisTexts = field(default_factory=DiagnosisTexts)

    def take_diagnosis_bit(self, statement: Statement) -> None:
        """Read ``Unit_Diag_Bit`` or ``Unit_Diag_Not_Bit``, with or without ``X_``."""
        texts = self.diagnosis.cleared_bits if "_not_" in statement.key else self.diagnosis.bits
        texts[lexer.number(statement.argument, 0, LAST_DIAGNOSIS_BIT)] = lexer.string(statement.value)


@dataclass
class BlockSection(DiagnosisSection):
    """What the station and a module have in common: parameter bytes and diagnosis texts."""

    constants: list[tuple[int, bytes, int]] = field(default_factory=list)
    references: list[tuple[int, int, int]] = field(default_factory=list)
    channel_texts: dict[int, str] = field(default_factory=dict)

    def take_block_key(self, statement: Statement, line: int) -> None:
        """Read ``Ext_User_Prm_Data_Ref``, ``Ext_User_Prm_Data_Const`` or ``Channel_Diag``."""
        key, _, argument, _, value, _ = statement
        if key == "ext_user_prm_data_ref":
            self.references.append((lexer.number(argument, 0, _LAST_OFFSET), lexer.number(value), line))
        elif key == "ext_user_prm_data_const":
            if not value:
                raise MendedError(f"{statement.name} has no bytes.")
            self.constants.append((lexer.number(argument, 0, _LAST_OFFSET), lexer.octets(value), line))
        else:
            self.channel_texts[lexer.number(argument, 0, 255)] = lexer.string(value)


@dataclass
class ModuleSection(BlockSection):
    """One module."""

    opener, closer = "Module", "EndModule"
    name: str = ""
    config: bytes = b""
    reference: int | None = None

    def take(self, statement: Statement, line: int) -> None:
        if statement.assigns or not statement.key[0].isdigit():
            super().take(statement, line)
            return
        may_be_bytes = "x" in statement.key or statement.value.startswith(",")
        if may_be_bytes and (statement.value or self.reference is not None):
            raise InputError(
                "a module has one reference number. If these are identifier bytes, "
                "end the line before with a backslash."
            )
        if self.reference is not None:
            raise MendedError("a module has one reference number. The first counts.")
        self.reference = lexer.number(statement.name)

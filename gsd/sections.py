"""The sections of a GSD file while it is being read. Each takes the statements between its two marks."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from fieldbus.errors import InputError
from fieldbus.findings import Finding
from gsd import lexer
from gsd.model import DiagnosisTexts, Keyword, Slot
from gsd.set_prm import MAX_USER_PARAMETERS

_LOWEST, _HIGHEST = -(2**31), 2**32 - 1
_LAST_DIAGNOSIS_BIT = 244 * 8 - 1
_INTEGER_TYPES = {
    f"{sign}{bits}".lower(): (f"{sign}{bits}", bits)
    for sign in ("Unsigned", "Signed")
    for bits in (8, 16, 32)
}
_HEX = re.compile(r"(?<!\w)(?<![\s,-]-)(?<!^-)0[xX][0-9a-fA-F]{1,8}\b")  # one with no minus sign
_ALL_BITS = re.compile(r"(?i)\s(?:0x)?0++\s*+-\s*+-1$")  # 0-0xFFFF allows every value
_DEFAULT_AND_ALLOWED = re.compile(r"([^\s,]*)[\s,]*(.*)")


class MendedError(InputError):
    """A statement was taken, though a part of it could not be read."""


class Statement(NamedTuple):
    """One logical line. ``key`` is the keyword in lower case."""

    key: str
    name: str
    argument: str | None
    assigns: bool
    value: str
    line: int

    def as_keyword(self) -> Keyword:
        """The statement as one to keep for whoever knows it."""
        name = self.name if self.argument is None else f"{self.name}({self.argument.strip()})"
        if self.value and not self.assigns:
            raise InputError(f"expected '=' after {lexer.shorten(name)}, found {lexer.shorten(self.value)}.")
        return Keyword(name, lexer.plain_value(self.value), self.line)


@dataclass
class Section:
    """Keeps whatever a subclass does not take. ``fault`` is a lost line that held bytes for the slave."""

    opener: ClassVar[str]
    closer: ClassVar[str]
    line: int
    keywords: list[Keyword] = field(default_factory=list, kw_only=True)
    fault: Finding | None = field(default=None, kw_only=True)

    def take(self, statement: Statement) -> None:
        """Read one statement, or raise ``InputError``."""
        self.keywords.append(statement.as_keyword())


@dataclass
class TextSection(Section):
    """Names for a parameter's values."""

    opener, closer = "PrmText", "EndPrmText"
    texts: dict[int, str] = field(default_factory=dict)

    def take(self, statement: Statement) -> None:
        if statement.key == "text":
            self.texts[lexer.number(statement.argument, _LOWEST, _HIGHEST)] = lexer.string(statement.value)
        else:
            super().take(statement)


@dataclass
class AreaSection(TextSection):
    """Names for the values of some diagnosis bits."""

    opener, closer = "Unit_Diag_Area", "Unit_Diag_Area_End"

    def take(self, statement: Statement) -> None:
        super().take(statement._replace(key="text") if statement.key in ("value", "x_value") else statement)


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

    def take(self, statement: Statement) -> None:
        if statement.key == "prm_text_ref":
            self.text_reference = lexer.number(statement.value), statement.line
            return
        if statement.key in ("bit", "bitarea") or statement.key in _INTEGER_TYPES:
            self.is_complete = False
        if statement.key in _INTEGER_TYPES:
            self.type, width = _INTEGER_TYPES[statement.key]
            self.bits = range(width)
        elif statement.key in ("bit", "bitarea"):
            self.type = "Bit" if statement.key == "bit" else "BitArea"
            self.bits = lexer.span(statement.argument, 0, 7)
        elif statement.assigns or self.type:
            super().take(statement)
            return
        else:
            raise InputError(
                f"{lexer.shorten(statement.name)} is not a data type. Use Bit, BitArea, or Signed or "
                "Unsigned with 8, 16 or 32."
            )
        is_signed = self.type.startswith("Signed")
        text = _HEX.sub(self._signed, statement.value) if is_signed else statement.value
        if is_signed and _ALL_BITS.search(text):
            text = text.split()[0]
        match = _DEFAULT_AND_ALLOWED.match(text)
        assert match is not None
        self.default = lexer.number(match[1], _LOWEST, _HIGHEST)
        self.is_complete = True
        try:
            self.allowed = lexer.spans(match[2] or f"{_LOWEST}-{_HIGHEST}", _LOWEST, _HIGHEST)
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

    def take(self, statement: Statement) -> None:
        if statement.key != "slot":
            super().take(statement)
            return
        name, rest = lexer.leading_string(statement.value)
        match = _DEFAULT_AND_ALLOWED.match(rest)
        assert match is not None
        number, allowed = (
            lexer.number(statement.argument, 0, 255),
            lexer.spans(match[2] or match[1], 0, 0xFFFF),
        )
        self.slots.append(Slot(number, name, lexer.number(match[1]), allowed, statement.line))


@dataclass
class DiagnosisSection(Section):
    """Texts for one DP-V1 status or alarm type."""

    opener, closer = "UnitDiagType", "EndUnitDiagType"
    diagnosis: DiagnosisTexts = field(default_factory=DiagnosisTexts)

    def take(self, statement: Statement) -> None:
        key = statement.key.removeprefix("x_")
        if key in ("unit_diag_bit", "unit_diag_not_bit"):
            texts = self.diagnosis.bits if key == "unit_diag_bit" else self.diagnosis.cleared_bits
            texts[lexer.number(statement.argument, 0, _LAST_DIAGNOSIS_BIT)] = lexer.string(statement.value)
        else:
            super().take(statement)

    def add_area(self, bits: str, area: AreaSection) -> None:
        """Attach an area whose values are yet to be read."""
        self.diagnosis.areas.append((lexer.span(bits, 0, _LAST_DIAGNOSIS_BIT), area.texts))


@dataclass
class BlockSection(DiagnosisSection):
    """What the station and a module have in common: parameter bytes and diagnosis texts."""

    constants: list[tuple[int, bytes, int]] = field(default_factory=list)
    references: list[tuple[int, int, int]] = field(default_factory=list)
    channel_texts: dict[int, str] = field(default_factory=dict)

    def take(self, statement: Statement) -> None:
        key, _, argument, _, value, line = statement
        if key == "ext_user_prm_data_ref":
            self.references.append(
                (lexer.number(argument, 0, MAX_USER_PARAMETERS - 1), lexer.number(value), line)
            )
        elif key == "ext_user_prm_data_const":
            if not value:
                raise MendedError(f"{statement.name} has no bytes.")
            self.constants.append(
                (lexer.number(argument, 0, MAX_USER_PARAMETERS - 1), lexer.octets(value), line)
            )
        elif key == "channel_diag":
            self.channel_texts[lexer.number(argument, 0, 255)] = lexer.string(value)
        else:
            super().take(statement)


@dataclass
class ModuleSection(BlockSection):
    """One module."""

    opener, closer = "Module", "EndModule"
    name: str = ""
    config: bytes = b""
    reference: int | None = None

    def take(self, statement: Statement) -> None:
        if statement.key[0].isdigit() and not statement.assigns:
            if "x" not in statement.key and not statement.value.startswith(","):
                if self.reference is not None:
                    raise MendedError("a module has one reference number. The first counts.")
                self.reference = lexer.number(statement.name)
                return
            if statement.value or self.reference is not None:
                raise InputError(
                    "a module has one reference number. If these are identifier bytes, "
                    "end the line before with a backslash."
                )
            self.reference = lexer.number(statement.name)
        else:
            super().take(statement)

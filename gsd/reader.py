"""Sorts the statements of a GSD file into its sections, and notes every line that cannot be read."""

from __future__ import annotations

from typing import TypeVar

from fieldbus.errors import InputError
from fieldbus.findings import Finding, Severity
from gsd import lexer
from gsd.sections import (
    AreaSection,
    BlockSection,
    DiagnosisSection,
    ModuleSection,
    ParameterSection,
    Section,
    SlotSection,
    Statement,
    TextSection,
)

MAX_ERRORS = 50
MAX_STATEMENTS = 500_000

_KINDS = (TextSection, ParameterSection, ModuleSection, SlotSection, DiagnosisSection, AreaSection)
_OPENERS: dict[str, type[Section]] = {kind.opener.lower(): kind for kind in _KINDS}
_CLOSERS: dict[str, type[Section]] = {kind.closer.lower(): kind for kind in _KINDS}
_OPENERS["x_unit_diag_area"] = _CLOSERS["x_unit_diag_area_end"] = AreaSection

S = TypeVar("S", bound=Section)


class Reader:
    """The sections of one file, with their references not yet followed."""

    def __init__(self, path: str):
        self.path = path
        self.findings: list[Finding] = []
        self.errors = 0
        self.station = BlockSection(1)
        self.texts: dict[int, TextSection] = {}
        self.parameters: dict[int, ParameterSection] = {}
        self.diagnosis_types: dict[int, DiagnosisSection] = {}
        self.modules: list[ModuleSection] = []
        self.slots = SlotSection(1)
        self._open: list[Section] = [self.station]

    def report(self, line: int, message: str, severity: Severity = "error") -> None:
        """Note a fault. Past ``MAX_ERRORS`` errors, give up with ``InputError``."""
        if self.errors >= MAX_ERRORS:
            raise InputError(f"gave up after {MAX_ERRORS} errors.", self.path, line)
        self.errors += severity == "error"
        self.findings.append(Finding(self.path, line, severity, message))

    def read(self, text: str) -> None:
        """Read the ``#Profibus_DP`` part. What stands before it, or under another ``#`` mark, is not ours."""
        found = inside = False
        for count, (line, code) in enumerate(lexer.logical_lines(text, self.path)):
            if count >= MAX_STATEMENTS:
                raise InputError(f"the file has more than {MAX_STATEMENTS} statements.", self.path, line)
            if code.startswith("#") and (mark := code[1:].strip().lower()).startswith("profibus"):
                inside = mark == "profibus_dp"
                if inside and not found:
                    found, self.station.line = True, line
            elif inside:
                try:
                    self._take(code, line)
                except InputError as error:
                    self.report(line, error.message)
        if not found:
            is_xml = text.lstrip().startswith("<")
            hint = " It is XML; PROFINET's GSDML is another format." if is_xml else ""
            raise InputError(f"this is no GSD file: the line '#Profibus_DP' is missing.{hint}", self.path, 1)
        self._close_down_to(1, "the end of the file")

    def _take(self, code: str, line: int) -> None:
        name, argument, assigns, value = lexer.split(code)
        key = name.lower()
        if key in _OPENERS:
            self._start(_OPENERS[key], value, line)
        elif key in _CLOSERS:
            kinds = [type(section) for section in self._open]
            if _CLOSERS[key] not in kinds:
                raise InputError(f"{name} has no {_CLOSERS[key].opener} before it.")
            self._close_down_to(kinds.index(_CLOSERS[key]) + 1, f"line {line}")
            section = self._open.pop()
            if not isinstance(section, ModuleSection):
                self._open[-1].keywords += section.keywords
                section.keywords = []
        else:
            self._open[-1].take(Statement(key, name, argument, assigns, value, line))

    def _close_down_to(self, depth: int, place: str) -> None:
        while len(self._open) > depth:
            section = self._open.pop()
            self.report(section.line, f"this {section.opener} has no {section.closer} before {place}.")

    def _start(self, kind: type[Section], value: str, line: int) -> None:
        nests = kind in (AreaSection, DiagnosisSection)
        while len(self._open) > 1:
            parent = self._open[-1]
            if nests and isinstance(parent, DiagnosisSection) and type(parent) is not kind:
                break
            self._close_down_to(len(self._open) - 1, f"line {line}")
        parent, section = self._open[-1], self.slots if kind is SlotSection else kind(line)
        section.line = line
        self._open.append(section)  # first, so that a bad opening line does not orphan the closing one
        if isinstance(section, ModuleSection):
            section.name, config = lexer.leading_string(value)
            if not config:
                raise InputError(f"the module {lexer.shorten(section.name)} has no identifier bytes.")
            section.config = lexer.octets(config)
            self.modules.append(section)
        elif isinstance(section, AreaSection):
            assert isinstance(parent, DiagnosisSection)
            parent.add_area(value, section)
        elif isinstance(section, TextSection):
            self._register(self.texts, lexer.number(value), section)
        elif isinstance(section, ParameterSection):
            number, quote, rest = value.partition('"')
            self._register(self.parameters, lexer.number(number), section)
            section.name = lexer.string(quote + rest)
        elif isinstance(section, DiagnosisSection):
            section.diagnosis = self.diagnosis_types.setdefault(
                lexer.number(value, 0, 255), section
            ).diagnosis

    def _register(self, sections: dict[int, S], number: int, section: S) -> None:
        if number in sections:
            message = f"{section.opener} {number} is already defined in line {sections[number].line}."
            self.report(section.line, f"{message} The later one counts.", "warning")
        sections[number] = section

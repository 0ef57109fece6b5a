"""Sorts the statements of a GSD file into its sections, and notes every line that cannot be read."""

from __future__ import annotations

import functools
import re
from typing import TypeVar

from fieldbus.errors import InputError
from fieldbus.findings import Finding, Severity
from gsd import lexer
from gsd.model import DiagnosisTexts
from gsd.sections import (
    LAST_DIAGNOSIS_BIT,
    AreaSection,
    BlockSection,
    DiagnosisSection,
    MendedError,
    ModuleSection,
    ParameterSection,
    Section,
    SlotSection,
    TextSection,
)
from gsd.spelling import STATION_KEYS

MAX_ERRORS = 5000  # lines that were left out or mended
MAX_STATEMENTS = 500_000

_KINDS = (TextSection, ParameterSection, ModuleSection, SlotSection, DiagnosisSection, AreaSection)
_OPENERS: dict[str, type[Section]] = {kind.opener.lower(): kind for kind in _KINDS}
_CLOSERS: dict[str, type[Section]] = {kind.closer.lower(): kind for kind in _KINDS}
_OPENERS["x_unit_diag_area"] = _CLOSERS["x_unit_diag_area_end"] = AreaSection
_BLOCK_KEYS = {"ext_user_prm_data_const", "ext_user_prm_data_ref", "channel_diag"}
_DIAGNOSIS_KEYS = {"unit_diag_bit", "unit_diag_not_bit", "x_unit_diag_bit", "x_unit_diag_not_bit"}
#: The start of a line that holds bytes for the slave, or may be the rest of one.
_HOLDS_BYTES = re.compile(r"(?i)(?:ext.?)?user.?prm.?data|ext.?module.?prm|[\s,]*+(?:0x|[0-9]++\s*+,)")
_MATTERS = re.compile(r"(?i)module?\b|slot\b|preset")
_JOINED_REFERENCE = re.compile(r"(.*0[xX]\w\w)\s++([0-9]{1,4})")
_IDENT_LINE = re.compile(r"(?im)^[ \t]*+Ident_Number[ \t]*+=")
_MARK = re.compile(r"(?i)#\s*+profibus[\s_-]*+(dp)?")

S = TypeVar("S", bound=Section)


class Reader:
    """The sections of one file, with their references not yet followed."""

    def __init__(self, path: str):
        self.path = path
        self.findings: list[Finding] = []
        #: The findings on lines that were left out or mended.
        self.odd: list[Finding] = []
        self.station = BlockSection(1)
        self.texts: dict[int, TextSection] = {}
        self.parameters: dict[int, ParameterSection] = {}
        self.diagnosis_types: dict[int, DiagnosisTexts] = {}
        self.modules: list[ModuleSection] = []
        self.slots = SlotSection(1)
        self._open: list[Section] = [self.station]
        self._last_key = ""

    def report(self, line: int, message: str, severity: Severity = "error") -> Finding:
        """Note a line that was left out or mended. It is an error if that can change the bytes for the slave."""
        if len(self.odd) >= MAX_ERRORS:
            raise InputError(f"gave up after {MAX_ERRORS} lines that cannot be read.", self.path, line)
        finding = Finding(self.path, line, severity, message)
        self.odd.append(finding)
        self.findings.append(finding)
        return finding

    def warn(self, line: int, message: str) -> None:
        """As ``report``, for a line whose loss changes no byte."""
        self.report(line, message, "warning")

    def remark(self, line: int, message: str, severity: Severity = "warning") -> None:
        """Note a fault in a line that was read as it stands."""
        self.findings.append(Finding(self.path, line, severity, message))

    def read(self, text: str) -> None:
        """Read the ``#Profibus_DP`` part. What stands before it, or under another ``#`` mark, is not ours."""
        found = inside = not _MARK.search(text) and bool(_IDENT_LINE.search(text))
        if found:
            self.warn(1, "the line '#Profibus_DP' is missing.")

        def warn(line: int, message: str) -> None:
            if inside:
                self.warn(line, message)

        statement = functools.lru_cache(maxsize=4096)(lexer.statement)  # half the lines of a file are repeats
        for count, (line, code) in enumerate(lexer.logical_lines(text.replace("\x1a", ""), self.path, warn)):
            if count >= MAX_STATEMENTS:
                raise InputError(f"the file has more than {MAX_STATEMENTS} statements.", self.path, line)
            if code[:1] == "#" and (mark := _MARK.match(code)):
                inside = bool(mark[1])
                if inside and not found:
                    found, self.station.line = True, line
            elif inside:
                try:
                    self._take(statement(code), line)
                except InputError as error:
                    self._lose(code, line, error)
        if not found:
            is_xml = text.lstrip().startswith("<")
            hint = " It is XML; PROFINET's GSDML is another format." if is_xml else ""
            raise InputError(
                f"this is not a GSD file: the line '#Profibus_DP' is missing.{hint}", self.path, 1
            )
        while len(self._open) > 1:
            self._close_unended("the end of the file. It may have been cut off", "error")

    def _lose(self, code: str, line: int, error: InputError) -> None:
        section = self._open[-1]
        if isinstance(error, MendedError):
            self.warn(line, error.message)
        elif isinstance(section, ParameterSection):
            # If the parameter stays incomplete, each reference to it is an error.
            section.fault = self.report(line, error.message, "warning")
        elif _HOLDS_BYTES.match(code):
            block = self._nearest(BlockSection)
            finding = self.report(line, error.message)
            block.fault = block.fault or finding
        else:
            self.report(
                line, f"{error.message} The line is left out.", "error" if _MATTERS.match(code) else "warning"
            )

    def _nearest(self, kind: type[S]) -> S:
        if isinstance(section := self._open[-1], kind):
            return section
        return next(section for section in reversed(self._open) if isinstance(section, kind))

    def _take(self, statement: lexer.Statement, line: int) -> None:
        """Hand a statement to the innermost section that can hold it, so that a missing end costs nothing."""
        for mend in statement.mends:
            self.warn(line, mend)
        key, last_key, self._last_key = statement.key, self._last_key, statement.key
        if key in _OPENERS:
            self._start(_OPENERS[key], statement.value, line)
        elif key in _CLOSERS:
            if _CLOSERS[key] in map(type, self._open):
                while type(self._open[-1]) is not _CLOSERS[key]:
                    self._close_unended(f"line {line}")
                self._close()
            else:
                message = f"{statement.name} has no {_CLOSERS[key].opener} before it."
                self.report(line, message, "error" if last_key != key == "endmodule" else "warning")
        elif key in _BLOCK_KEYS:
            self._nearest(BlockSection).take_block_key(statement, line)
        elif key in _DIAGNOSIS_KEYS:
            self._nearest(DiagnosisSection).take_diagnosis_bit(statement)
        else:
            self._open[-1].take(statement, line)

    def _close(self) -> Section:
        section = self._open.pop()
        if not isinstance(section, ModuleSection):
            self._open[-1].keywords += section.keywords
            section.keywords = []
        return section

    def _close_unended(self, place: str, severity: Severity = "warning") -> None:
        section = self._close()
        self.station.keywords += [each for each in section.keywords if each.name.lower() in STATION_KEYS]
        self.report(section.line, f"this {section.opener} has no {section.closer} before {place}.", severity)

    def _start(self, kind: type[Section], value: str, line: int) -> None:
        nests = kind in (AreaSection, DiagnosisSection)
        while len(self._open) > 1:
            parent = self._open[-1]
            if nests and isinstance(parent, DiagnosisSection) and type(parent) is not kind:
                break
            self._close_unended(f"line {line}")
        parent, section = self._open[-1], self.slots if kind is SlotSection else kind(line)
        section.line = line
        self._open.append(section)  # first, so that a bad opening line does not orphan the closing one
        if isinstance(section, ModuleSection):
            section.name, config = lexer.leading_string(value)
            if not config:
                raise InputError(f"the module {lexer.shorten(section.name)} has no identifier bytes.")
            # A stray backslash joins the reference number to the bytes.
            if joined := _JOINED_REFERENCE.fullmatch(config):
                self.warn(line, f"{joined[2]} is read as the module's reference number.")
                config, section.reference = joined[1], int(joined[2])
            section.config = lexer.octets(config)
            self.modules.append(section)
        elif isinstance(section, AreaSection):
            assert isinstance(parent, DiagnosisSection)
            parent.diagnosis.areas.append((lexer.span(value, 0, LAST_DIAGNOSIS_BIT), section.texts))
        elif isinstance(section, TextSection):
            self._register(self.texts, lexer.number(value), section)
        elif isinstance(section, ParameterSection):
            number = re.split(r'[\s,"]', value, maxsplit=1)[0]
            self._register(self.parameters, lexer.number(number), section)
            section.name = lexer.string(value.removeprefix(number))
        elif isinstance(section, DiagnosisSection):
            section.diagnosis = self.diagnosis_types.setdefault(
                lexer.number(value, 0, 255), section.diagnosis
            )

    def _register(self, sections: dict[int, S], number: int, section: S) -> None:
        if number in sections:
            message = f"{section.opener} {number} is already defined in line {sections[number].line}."
            self.remark(section.line, f"{message} The later one counts.")
        sections[number] = section

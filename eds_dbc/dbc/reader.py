"""Reads DBC files with cantools, after mending or setting aside the statements that would stop it."""

from __future__ import annotations

import bisect
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from cantools.database.can import Database, Message

from eds_dbc.dbc.multiplexing import Multiplexing
from eds_dbc.report import Report, quoted
from fieldbus.errors import InputError

MAX_STATEMENTS = 500_000
MAX_STATEMENT_CHARACTERS = 1_000_000
MAX_MESSAGE_BYTES = 4095
MAX_SIGNALS = 5000  # in one message
MAX_SYNTAX_ERRORS = 10

_EXTENDED = 1 << 31
_LONGEST_HEAD = 1000  # of a signal, up to its byte order
_UNASSIGNED_SIGNALS = "VECTOR__INDEPENDENT_SIG_MSG"
_KEYWORD = re.compile(
    r"\s*(VERSION|NS_|BS_|BU_|(?:BO|SG|CM|BA|VAL|EV|SIG|ENVVAR|SGTYPE|CAT)_[A-Z_]*)(?![\w])"
)
_STRING_PART = re.compile(r'\\"|"|//')
_MESSAGE = re.compile(r"BO_\s+([0-9]{1,10})\s+(\w+)\s*:\s*([0-9]{1,9})(?:\s+(\w+))?\s*(?://.*)?", re.ASCII)
_SIGNAL = re.compile(
    r"SG_\s+(\w+)\s*(?:\s(M|m[0-9]+M?)\s*)?:\s*([0-9]{1,9})\s*\|\s*([0-9]{1,9})\s*@\s*[01]", re.ASCII
)
_REFERENCE = re.compile(
    r'(?:VAL_|SIG_VALTYPE_|SG_MUL_VAL_|(?:CM_|BA_\s+"[^"]*")\s+SG_)\s+([0-9]{1,10})\s+(\w+)'
    r'|(?:BO_TX_BU_|SIG_GROUP_|(?:CM_|BA_\s+"[^"]*")\s+BO_)\s+([0-9]{1,10})'
)
_WITHOUT_SEMICOLON = ("VERSION", "NS_", "BS_", "BU_", "BO_", "SG_")


@dataclass(slots=True)
class _Statement:
    keyword: str
    text: str
    line: int


@dataclass(slots=True)
class _Frame:
    number: int
    name: str
    line: int
    signals: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class DbcFile:
    """A DBC file as cantools models it, and where its messages stand."""

    database: Database
    path: str
    _frames: dict[int, _Frame]

    def line_of(self, message: Message, signal: str = "") -> int:
        """The line of a message, or of one of its signals."""
        frame = self._frames.get(message.frame_id | _EXTENDED * message.is_extended_frame)
        return frame.signals.get(signal[:32], frame.line) if frame else 1


def _ends_in_string(line: str, in_string: bool) -> bool:
    for part in _STRING_PART.findall(line):
        if part == "//" and not in_string:
            break
        in_string ^= part == '"'
    return in_string


def _statements(text: str, report: Report) -> Iterator[_Statement]:
    keyword, lines, start, in_string = "", list[str](), 1, False
    for number, line in enumerate(text.split("\n"), 1):
        match = None if in_string else _KEYWORD.match(line)
        is_symbol_list = keyword == "NS_" and match and line.strip() == match[1]
        if match and not is_symbol_list:
            yield _Statement(keyword, "\n".join(lines).strip(), start)
            keyword, lines, start = match[1], [], number
        lines.append(line if in_string or not line.lstrip().startswith("//") else "")
        in_string = _ends_in_string(line, in_string)
    if in_string:
        report.error(start, "a string is not closed in this statement.")
    else:
        yield _Statement(keyword, "\n".join(lines).strip(), start)


class _StatementFilter:
    """Passes the statements that make sense, and reports the others."""

    def __init__(self, report: Report):
        self.report = report
        self.frames: dict[int, _Frame] = {}
        self.multiplexing = Multiplexing()
        self._frame: _Frame | None = None
        self._names: dict[str, int] = {}
        self._nodes = {"Vector__XXX"}
        self._dropped: set[int] = set()

    def accept(self, statement: _Statement) -> bool:
        """Whether to keep the statement, which may have been mended."""
        if len(statement.text) > MAX_STATEMENT_CHARACTERS:
            message = f"the statement is longer than the limit of {MAX_STATEMENT_CHARACTERS} characters."
            raise InputError(message, self.report.path, statement.line)
        if not statement.keyword:
            if statement.text:
                self.report.error(statement.line, f"{quoted(statement.text)} is no DBC statement.")
            return False
        if statement.keyword == "BO_":
            return self._message(statement)
        if statement.keyword == "SG_":
            return self._signal(statement)
        if statement.keyword == "BU_":
            self._nodes.update(statement.text.partition(":")[2].split())
        if statement.keyword not in _WITHOUT_SEMICOLON and ";" not in statement.text.rpartition('"')[2]:
            self.report.warning(statement.line, f"this {statement.keyword} does not end with ';'.")
            statement.text += " ;"
        self.multiplexing.note(statement.text, statement.line)
        return self._reference(statement)

    def _message(self, statement: _Statement) -> bool:
        self._frame, line = None, statement.line
        if not (match := _MESSAGE.fullmatch(statement.text)):
            self.report.error(line, f"{quoted(statement.text)} is not 'BO_ id name: length sender'.")
            return False
        number, name, length, sender = int(match[1]), match[2], int(match[3]), match[4] or "Vector__XXX"
        if fault := self._message_fault(number, name, length):
            self.report.error(line, f"{name[:60]} {fault}.")
            self._dropped.add(number)
            return False
        if self._names.setdefault(name, line) != line:
            self.report.warning(line, f"the name {name} is already on line {self._names[name]}.")
        if sender not in self._nodes:
            self.report.warning(line, f"the sender {sender} is not declared in BU_.")
        self._frame = self.frames[number] = _Frame(number, name, line)
        statement.text = f"BO_ {number} {self._word(name, line)}: {length} {sender}"
        return True

    def _message_fault(self, number: int, name: str, length: int) -> str | None:
        if 0x7FF < number < _EXTENDED and name != _UNASSIGNED_SIGNALS:
            return (
                f"has the ID 0x{number:X}, which passes 11 bits. A 29-bit ID is written {number | _EXTENDED}"
            )
        if number > _EXTENDED | 0x1FFFFFFF and name != _UNASSIGNED_SIGNALS:
            return f"has the ID {number}, which passes 29 bits"
        if first := self.frames.get(number):
            return f"uses CAN ID 0x{number & ~_EXTENDED:03X}, as {first.name} on line {first.line} does"
        if length > MAX_MESSAGE_BYTES:
            return f"is {length} bytes long, past the limit of {MAX_MESSAGE_BYTES}"
        return None

    def _word(self, name: str, line: int) -> str:
        if name[0].isdigit():
            self.report.warning(line, f"the name {name} starts with a digit; we read it as _{name}.")
            return f"_{name}"
        return name

    def _signal(self, statement: _Statement) -> bool:
        frame, line = self._frame, statement.line
        if frame is None:
            if not self.frames and not self._dropped:
                self.report.error(line, "this signal follows no message.")
            return False
        if not (match := _SIGNAL.match(statement.text, endpos=_LONGEST_HEAD)):
            self.report.error(line, f"{quoted(statement.text)} is not 'SG_ name : start|length@1+ ...'.")
            return False
        name, start, bits = match[1], int(match[3]), int(match[4])
        if name in frame.signals:
            self.report.error(
                line, f"{frame.name} already has a signal {name}, on line {frame.signals[name]}."
            )
            return False
        if not bits or max(start, bits) > MAX_MESSAGE_BYTES * 8:
            self.report.error(line, f"the signal {name} cannot have {bits} bits from bit {start}.")
            return False
        if len(frame.signals) == MAX_SIGNALS:
            raise InputError(
                f"{frame.name} passes the limit of {MAX_SIGNALS} signals.", self.report.path, line
            )
        frame.signals[name] = line
        if (match[2] or "").endswith("M"):
            self.multiplexing.multiplexers.add((frame.number, name))
        scaling, quote, rest = statement.text[match.end(1) :].partition('"')
        scaling = re.sub(r"(?<![0-9])\.(?=[0-9])", "0.", scaling)
        receiver = " Vector__XXX" if rest.endswith('"') else ""
        statement.text = f"SG_ {self._word(name, line)}{scaling}{quote}{rest}{receiver}"
        return True

    def _reference(self, statement: _Statement) -> bool:
        if not (match := _REFERENCE.match(statement.text)):
            return True
        number, signal = int(match[1] or match[3]), match[2]
        frame = self.frames.get(number)
        if frame and (not signal or signal in frame.signals):
            if signal and signal[0].isdigit():
                statement.text = f"{statement.text[: match.start(2)]}_{statement.text[match.start(2) :]}"
            return frame.name != _UNASSIGNED_SIGNALS
        if number not in self._dropped:
            missing = f"the signal {signal} of {frame.name}" if frame else f"the message {number}"
            self.report.warning(
                statement.line, f"this {statement.keyword} is for {missing}, which does not exist."
            )
        return False


def _load(statements: list[_Statement], report: Report) -> Database:
    faulty: list[int] = []
    while len(faulty) < MAX_SYNTAX_ERRORS:
        starts = [1]
        for statement in statements:
            starts.append(starts[-1] + statement.text.count("\n") + 1)
        database = Database(strict=False, sort_signals=None)
        try:
            database.add_dbc_string(
                "".join(statement.text + "\n" for statement in statements) or 'VERSION ""'
            )
        except Exception as error:  # cantools lets KeyError, TypeError and more through
            if not (place := re.match(r"Invalid syntax at line ([0-9]+)", str(error))) or not statements:
                raise InputError(f"cantools cannot read the file: {error!r:.300}.", report.path) from error
            position = min(bisect.bisect_right(starts, int(place[1])), len(statements)) - 1
            # The parser notices an unfinished statement only at the keyword of the next one.
            if position and 'column 1: ">>!<<' in str(error):
                position -= _parses(statements[position])
            culprit = statements.pop(position)
            faulty.append(culprit.line)
            report.error(culprit.line, f"the syntax of {quoted(culprit.text)} is wrong.")
        else:
            return database
    lines = ", ".join(map(str, sorted(faulty)))
    raise InputError(f"too many syntax errors, among them on lines {lines}.", report.path, min(faulty))


def _parses(statement: _Statement) -> bool:
    try:
        head = "BO_ 1 m: 8 n\n" if statement.keyword == "SG_" else ""
        Database(strict=False).add_dbc_string(f"{head}{statement.text}\n")
    except Exception as error:
        return not str(error).startswith("Invalid syntax")
    return True


def parse_dbc(text: str, report: Report) -> DbcFile:
    """The database in a DBC. Statements that have no single meaning are left out and reported."""
    statements = list(_statements(text, report))
    if not any(statement.keyword for statement in statements):
        raise InputError("this is not a DBC file. It has no statement such as BO_.", report.path)
    if len(statements) > MAX_STATEMENTS:
        raise InputError(f"the file has more than the limit of {MAX_STATEMENTS} statements.", report.path)
    statement_filter = _StatementFilter(report)
    # Messages first, since a comment or a value table may stand before the message that it is for.
    early = [s for s in statements if s.keyword in _WITHOUT_SEMICOLON and statement_filter.accept(s)]
    late = [s for s in statements if s.keyword not in _WITHOUT_SEMICOLON and statement_filter.accept(s)]
    statement_filter.multiplexing.check(report.path)
    return DbcFile(_load(early + late, report), report.path, statement_filter.frames)

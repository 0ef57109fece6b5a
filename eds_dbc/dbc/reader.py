"""Reads DBC files. A statement that has no single meaning is left out and reported, and the rest is read."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from eds_dbc.dbc.detail_reader import DetailReader
from eds_dbc.dbc.drafts import Attributes, MessageDraft, SignalDraft
from eds_dbc.dbc.layout_reader import LayoutReader
from eds_dbc.dbc.model import NO_NODE, Message, Node, Signal
from eds_dbc.dbc.multiplexing import Multiplexing
from eds_dbc.dbc.statements import (
    KEYWORD,
    NUMBER,
    REMARKED_MESSAGE,
    always_match,
    finite,
    is_open,
    statements,
)
from eds_dbc.report import Report, quoted
from fieldbus.errors import InputError
from fieldbus.findings import Finding

if TYPE_CHECKING:
    import cantools.database.can

MAX_SHARING = 10_000  # statements on one line, and stray lines in a row

_GAP = re.compile(r"[\s;\ufeff]*+")
_VERSION = re.compile(r'VERSION\s*+("[^"\n]*+")?[^\n]*+')
_SYMBOLS = re.compile(r"NS_\s*+:?(?:\s*+(?!B[SU]_\s*+:)\w++(?=[\w \t]*+\n))*+")
_BIT_TIMING = re.compile(r"BS_[\s:,0-9]*+")
_LIKE_A_MESSAGE = re.compile(r"(?i:BO)[^\n]{0,9}[0-9]|\w{0,9}\s*+[0-9]{1,10}\s++\w++\s*+:")
#: A message that shares a line with another statement, or whose keyword is misspelt.
_HIDDEN_MESSAGE = re.compile(r"[;\n][ \t]*+(?=(?i:BO)\w{0,2}[ \t]*+[0-9]++[ \t]++\w++[ \t]*+:)")
_IS_NUMBER = re.compile(NUMBER).fullmatch


@dataclass(frozen=True)
class DbcFile:
    """What a DBC file says.

    Attributes:
        path: The file.
        messages: In the order of the file, with their long names.
        nodes: The senders and receivers that it declares.
        bitrate: Its attribute ``Baudrate``, if it has one.
        comment: The comment on the whole file.
        findings: What was mended or left out while it was read.
        unread_messages: The lines of the messages whose CAN ID could not be read.
    """

    path: str
    messages: tuple[Message, ...]
    nodes: tuple[Node, ...]
    bitrate: int | None
    comment: str
    findings: tuple[Finding, ...]
    unread_messages: tuple[int, ...]
    _drafts: tuple[list[str], list[MessageDraft], list[str]] = field(repr=False, compare=False)

    @cached_property
    def database(self) -> cantools.database.can.Database:
        """The same as a database of cantools. It is built on first use, which takes much longer than reading."""
        from eds_dbc.dbc.cantools_view import cantools_database

        return cantools_database(*self._drafts, self.path)

    def line_of(self, message: Message | cantools.database.can.Message, signal: str = "") -> int:
        """The line of a message, or of one of its signals.

        Args:
            message: One of ``messages``, or of ``database.messages``.
            signal: The name of a signal. By default, the line is that of the message.

        Returns:
            The line, or 1 if the file has no such message.
        """
        if not isinstance(message, Message):
            key = message.frame_id, message.is_extended_frame
            if not (ours := next((m for m in self.messages if (m.can_id, m.extended) == key), None)):
                return 1
            message = ours
        return next((each.line for each in message.signals if each.name == signal), message.line)


class _Reader:
    """Hands each statement to its reader: the layout first, since a comment may precede its message."""

    def __init__(self, report: Report):
        self.report = report
        self.layout = LayoutReader(report)
        self.details = DetailReader(self.layout)
        self._first: dict[str, Callable[[str, int], int]] = {
            "": lambda text, line: 0,
            "stray": self._stray,
            "VERSION": self._version,
            "NS_": lambda text, line: always_match(_SYMBOLS, text).end(),
            "BS_": lambda text, line: always_match(_BIT_TIMING, text).end(),
            "BU_": self.layout.bus_nodes,
            "BO_": self.layout.message,
            "SG_": self.layout.signal,
        }

    def read(self, text: str) -> None:
        found = list(statements(text, self.report.path))  # a file past the limits is refused before any work
        later = []
        for keyword, code, line in found:
            if keyword in self._first:
                self._read_all(keyword, code, line)
            elif (hidden := _HIDDEN_MESSAGE.search(code)) and not is_open(head := code[: hidden.end()]):
                later.append((keyword, head, line))
                self._read_all("", code[hidden.end() :], line + head.count("\n"))
            else:
                later.append((keyword, code, line))
        if len(found) == 1 and not self.layout.messages:
            raise InputError("this is not a DBC file. It has no statement such as BO_.", self.report.path)
        for keyword, code, line in sorted(later, key=lambda each: each[0] != "VAL_TABLE_"):
            self._read_all(keyword, code, line)

    def _version(self, text: str, line: int) -> int:
        match = always_match(_VERSION, text)
        self.details.kept.append("VERSION " + (match[1] or '""'))
        return match.end()

    def _read_all(self, keyword: str, text: str, line: int) -> None:
        """Read a statement, and what follows it: more statements on its line, or lines without a keyword."""
        for _ in range(MAX_SHARING):
            reader = self._first.get(keyword)
            end = reader(text, line) if reader else self.details.read(keyword, text, line)
            if (start := always_match(_GAP, text, end).end()) == len(text):
                return
            line, text = line + text.count("\n", 0, start), text[start:]
            keyword = match[1] if (match := KEYWORD.match(text)) else "stray"
        message = f"more than the limit of {MAX_SHARING} statements share a line, or have no keyword."
        raise InputError(message, self.report.path, line)

    def _stray(self, text: str, line: int) -> int:
        text = text[: text.find("\n") + 1 or None]
        if _LIKE_A_MESSAGE.match(text):
            self.layout.lose_message(text, line)
        elif REMARKED_MESSAGE.match(text):
            self.layout.end_message(line)
        else:
            is_remark = text.startswith(("#", "/*", "*", "--")) or not any(map(str.isdigit, text))
            note = self.report.mended if is_remark else self.report.error
            note(line, f"{quoted(text.strip())} is not a DBC statement. It is left out.")
        return len(text)


class _Builder:
    """Applies the attributes, with their defaults, to the drafts."""

    def __init__(self, details: DetailReader):
        self._details = details
        self._is_j1939 = "J1939" in self._text(details.attributes, "ProtocolType").upper()
        self._long_nodes = {
            node: name
            for node, attributes in details.node_attributes.items()
            if (name := str(attributes.get("SystemNodeLongSymbol", "")))
        }
        self._has_signal_defaults = any(map(details.defaults.get, ("SPN", "GenSigStartValue")))

    def number(self, attributes: Attributes, name: str) -> float | None:
        value = attributes.get(name, self._details.defaults.get(name, ""))
        if isinstance(value, str):
            return finite(value.strip()) if _IS_NUMBER(value.strip()) else None
        return value if math.isfinite(value) else None

    def _text(self, attributes: Attributes, name: str) -> str:
        value = attributes.get(name, self._details.defaults.get(name, ""))
        if isinstance(value, int) and (choices := self._details.enumerations.get(name)) is not None:
            return choices.get(value, "")
        return str(value)

    def node(self, name: str) -> str:
        return self._long_nodes.get(name, name)

    def _signal(self, draft: SignalDraft, names: dict[SignalDraft, str]) -> Signal:
        signal = draft.signal
        if draft.attributes or self._has_signal_defaults:
            signal = signal._replace(
                name=names[draft],
                start_value=self.number(draft.attributes, "GenSigStartValue"),
                spn=int(self.number(draft.attributes, "SPN") or 0) or None,
            )
        if draft.parent:
            values = sorted({value for each in draft.ranges for value in each})
            signal = signal._replace(when=(names[draft.parent], tuple(values)))
        if self._long_nodes:
            signal = signal._replace(receivers=tuple(map(self.node, signal.receivers)))
        return signal

    def message(self, draft: MessageDraft) -> Message:
        names, attributes = _signal_names(draft), draft.attributes
        signals = tuple([self._signal(each, names) for each in draft.signals.values()])
        frame_format = self._text(attributes, "VFrameFormat")
        is_j1939 = frame_format.startswith("J1939") or (self._is_j1939 and "VFrameFormat" not in attributes)
        return Message(
            str(attributes.get("SystemMessageLongSymbol") or draft.name),
            draft.can_id,
            draft.length,
            signals,
            senders=tuple(dict.fromkeys(self.node(name) for name in draft.senders if name != NO_NODE)),
            receivers=tuple(sorted({node for signal in signals for node in signal.receivers})),
            comment=draft.comment,
            extended=draft.extended,
            cycle_time_ms=max(self.number(attributes, "GenMsgCycleTime") or 0, 0),
            is_fd=frame_format.endswith("CAN_FD"),
            is_j1939=draft.extended and is_j1939,
            send_type=self._text(attributes, "GenMsgSendType"),
            line=draft.line,
        )


def _signal_names(message: MessageDraft) -> dict[SignalDraft, str]:
    """The name of each signal. A long name counts unless another signal has it."""
    names = {draft: draft.signal.name for draft in message.signals.values()}
    taken = set(names.values())
    for draft in message.signals.values():
        if (name := str(draft.attributes.get("SystemSignalLongSymbol", ""))) and name not in taken:
            names[draft] = name
            taken.add(name)
    return names


def parse_dbc(text: str, report: Report) -> DbcFile:
    """The content of a DBC. Statements that have no single meaning are left out and reported."""
    reader = _Reader(report)
    reader.read(text)
    layout, details = reader.layout, reader.details
    drafts, multiplexing, builder = list(layout.messages.values()), Multiplexing(report), _Builder(details)
    for draft in drafts:
        multiplexing.resolve(draft)
    return DbcFile(
        report.path,
        tuple(map(builder.message, drafts)),
        tuple(Node(builder.node(name), details.node_comments.get(name, "")) for name in layout.nodes),
        int(builder.number(details.attributes, "Baudrate") or 0) or None,
        details.comment,
        tuple(report.findings),
        tuple(layout.unread),
        (list(layout.nodes), drafts, details.kept),
    )

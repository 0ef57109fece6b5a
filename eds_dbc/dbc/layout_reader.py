"""Reads the nodes, messages and signals of a DBC: ``BU_``, ``BO_`` and ``SG_``."""

from __future__ import annotations

import re

from eds_dbc.dbc.drafts import MessageDraft, SignalDraft
from eds_dbc.dbc.model import EXTENDED, NO_NODE, Signal
from eds_dbc.dbc.statements import ID, KEYWORD, NUMBER, always_match, finite, number, unescaped
from eds_dbc.report import Report, quoted
from fieldbus.errors import InputError

MAX_MESSAGE_BYTES = 4095
MAX_SIGNALS = 5000  # in one message

_LAST_ID = 0x1FFFFFFF
_SPARE_SIGNALS = "VECTOR__INDEPENDENT_SIG_MSG"
_NODE = rf'(?!{KEYWORD.pattern.replace("(", "(?:", 1)})[^\s,;:"]++'
_NODES = rf"((?:[ \t]*+(?:,\s*+)?+{_NODE})*+)[ \t,]*+"
_MESSAGE = re.compile(
    rf"BO_\s++{ID}\s++(?:([^:\n]{{1,300}}+)\s*+:|(\S++)\s)\s*+([0-9]{{1,9}}+)(?!\w){_NODES}"
    rf"(?:(?<=[0-9])\s*+({_NODE})(?=[ \t]*+\n))?"
)
_SIGNAL = re.compile(
    r"SG_\s([^:|]{1,400}?)(?::|\s)\s*+([0-9]{1,9}+)\s*+\|\s*+([0-9]{1,9}+)\s*+@\s*+([01])\s*+([-+])\s*+"
    rf"\(\s*+({NUMBER})\s*+,\s*+({NUMBER})\s*+\)(?:\s*+\[([^\]\n]*+)\])?"
    rf'(?:\s*+"([^\n]*?)"(?![^"\n:]*+"))?{_NODES}'
)
_RANGE = re.compile(rf"\s*+({NUMBER})\s*+\|\s*+({NUMBER})\s*+")
_ROLE = re.compile(r"[Mm]|[Mm]([0-9]{1,20})([Mm]?)")
_BUS_NODES = re.compile(rf"BU_\s*+:?((?:[\s,]*+{_NODE}(?=[^\n:\"]*+(?:\n|$)))*+)")
_IS_NAME = re.compile(r"[A-Za-z_]\w*+", re.ASCII).fullmatch


class LayoutReader:
    """Each method reads the statement at the start of a text, and returns where it ends."""

    def __init__(self, report: Report):
        self.report = report
        self.nodes: dict[str, None] = {}
        #: By their IDs, as a DBC should write them.
        self.messages: dict[int, MessageDraft] = {}
        #: The numbers of messages that were left out, so that references to them need no finding.
        self.dropped: set[int] = set()
        #: The lines of messages whose ID is not known.
        self.unread: list[int] = []
        self._message: MessageDraft | None = None
        self._remarked = 0
        self._names: dict[str, int] = {}

    def bus_nodes(self, text: str, line: int) -> int:
        """``BU_: Engine Dash``"""
        match = always_match(_BUS_NODES, text)
        self.nodes.update(dict.fromkeys(match[1].replace(",", " ").split()))
        return match.end()

    def lose_message(self, text: str, line: int) -> None:
        """Report a line that should be a message, and keep its signals from joining the message before."""
        self._message = None
        self.unread.append(line)
        self.report.error(
            line,
            f"{quoted(text.strip())} is not 'BO_ id name: length sender'. "
            "The message and its signals are left out.",
        )

    def end_message(self, line: int) -> None:
        """Note a ``BO_`` line that is commented out, so that its signals do not join the message before it."""
        if self._message and self._message.signals:
            self._message, self._remarked = None, line

    def message(self, text: str, line: int) -> int:
        """``BO_ 513 Speed: 4 Engine``"""
        self._message, self._remarked = None, 0
        if not (match := _MESSAGE.match(text)):
            self.lose_message(text, line)
            return len(text)
        written, name, length = int(number(match[1])), (match[2] or match[3]).strip(), int(match[4])
        can_id, extended = written & ~EXTENDED, written > 0x7FF
        senders = (match[6] or match[5]).replace(",", " ").split()
        if name == _SPARE_SIGNALS or written == 0xC0000000:
            self.dropped.add(written)
        elif fault := self._message_fault(written, length):
            self.report.error(line, f"{name[:60]} {fault}. It is left out.")
            self.dropped.add(written)
        else:
            if extended and written < EXTENDED:
                self.report.error(
                    line,
                    f"{name[:60]} has the ID 0x{written:X}, which needs more than 11 bits. It is read as a "
                    f"29-bit ID, which is written {written | EXTENDED}.",
                )
            if self._names.setdefault(name, line) != line:
                self.report.warning(line, f"the name {name} is already on line {self._names[name]}.")
            for sender in senders:
                if sender not in self.nodes and sender != NO_NODE:
                    self.report.warning(line, f"the sender {sender} is not declared in BU_.")
            draft = MessageDraft(self._name(name, line), can_id, extended, length, senders, line)
            self._message = self.messages[draft.number] = draft
        return match.end()

    def find(self, written: int) -> MessageDraft | None:
        """The message that a statement refers to. Some files omit bit 31, which marks a 29-bit ID."""
        return self.messages.get(written | EXTENDED * (written > 0x7FF))

    def _message_fault(self, written: int, length: int) -> str | None:
        if written & ~EXTENDED > _LAST_ID:
            return f"has the ID {written} (0x{written:X}), which needs more than 29 bits"
        if first := self.find(written):
            return f"uses CAN ID 0x{first.can_id:03X}, as {first.name} on line {first.line} does"
        if length > MAX_MESSAGE_BYTES:
            return f"is {length} bytes long, more than the limit of {MAX_MESSAGE_BYTES}"
        return None

    def _name(self, name: str, line: int) -> str:
        if _IS_NAME(name):
            return name
        mended = "_".join(name.split()) or "_"
        if mended[0].isdigit():
            self.report.warning(line, f"the name {name} starts with a digit; it is read as _{mended}.")
            return f"_{mended}"
        reading = "Other tools may refuse it" if mended == name else f"It is read as {mended}"
        self.report.warning(line, f"the name {quoted(name)} has more than A to Z, digits and _. {reading}.")
        return mended

    def signal(self, text: str, line: int) -> int:
        """``SG_ rpm m1 : 0|16@1+ (0.5,0) [0|8000] "1/min" Dash``"""
        message, match = self._message, _SIGNAL.match(text)
        first_line = text.find("\n") + 1 or len(text)
        end = match.end() if match else first_line
        if message is None:
            if self._remarked:
                self.report.error(
                    line, f"the BO_ on line {self._remarked} is a remark. This signal is left out."
                )
            if not (self.messages or self.dropped or self.unread):
                self.report.error(line, "this signal follows no message.")
            return end
        words = (match[1] if match else text[3:400].partition(":")[0]).split()
        role = _ROLE.fullmatch(words[-1]) if len(words) > 1 else None
        name = " ".join(words[:-1] if role else words)
        if fault := self._signal_fault(message, name, match, text[:first_line]):
            self.report.error(line, f"{fault} The signal is left out.")
            message.lost.add(name)
            return end
        assert match is not None
        if len(message.signals) == MAX_SIGNALS:
            limit = f"{message.name} exceeds the limit of {MAX_SIGNALS} signals."
            raise InputError(limit, self.report.path, line)
        _, start, length, order, sign, factor, offset, limits, unit, receivers = match.groups()
        if role and role[0] != "M" and (role[0][0] == "M" or role[0][-1] == "m"):
            meant = f"m{role[1]}{role[2].upper()}" if role[1] else "M"
            self.report.mended(line, f"the signal {name} is marked {role[0]}. That is read as {meant}.")
        if unit is None:
            self.report.error(line, f"the syntax of the signal {name} is wrong: it has no unit in quotes.")
        nodes = receivers.replace(",", " ").split()
        if len(nodes) > receivers.count(",") + 1:
            self.report.mended(line, f"the receivers of the signal {name} need commas between them.")
        minimum, maximum = self._limits(limits, name, line)
        signal = Signal(
            self._name(name, line),
            int(start),
            int(length),
            big_endian=order == "0",
            signed=sign == "-",
            factor=number(factor),
            offset=number(offset),
            minimum=minimum,
            maximum=maximum,
            unit=unescaped(unit or ""),
            is_multiplexer=bool(role and role[0][-1] in "Mm"),
            receivers=tuple([node for node in nodes if node != NO_NODE]),
            line=line,
        )
        message.signals[name] = SignalDraft(signal, int(role[1]) if role and role[1] else None)
        return end if unit is not None else max(end, first_line)

    def _signal_fault(self, message: MessageDraft, name: str, match: re.Match[str] | None, text: str) -> str:
        if not match or not name or finite(match[6]) is None or finite(match[7]) is None:
            return f"the syntax of {quoted(text.strip())} is not 'SG_ name : start|length@1+ (factor,offset) ...'."
        if first := message.signals.get(name):
            return f"{message.name} already has a signal {name}, on line {first.signal.line}."
        start, bits = int(match[2]), int(match[3])
        if not bits or max(start, bits) > MAX_MESSAGE_BYTES * 8:
            return f"the signal {name} cannot have {bits} bits from bit {start}."
        return ""

    def _limits(self, text: str | None, name: str, line: int) -> tuple[float | None, float | None]:
        if text == "0|0":
            return None, None
        if not (match := _RANGE.fullmatch(text or "")):
            self.report.mended(line, f"the signal {name} has no readable [minimum|maximum].")
            return None, None
        minimum, maximum = finite(match[1]), finite(match[2])
        return (None, None) if minimum == maximum == 0 else (minimum, maximum)

"""Reads the statements of a DBC that add to its messages: comments, value tables, attributes and the like."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable

from eds_dbc.dbc.drafts import Attributes, MessageDraft, SignalDraft
from eds_dbc.dbc.layout_reader import LayoutReader
from eds_dbc.dbc.statements import ID, NUMBER, STRING, finite, is_open, number, unescaped
from eds_dbc.report import quoted

#: The attributes that we use. A faulty line about any other attribute cannot change a result.
_USED_ATTRIBUTE = re.compile("GenMsgCycleTime|VFrameFormat|ProtocolType|LongSymbol|GenSigStartValue")
_NAME = r'([^\s":;]++(?:[ \t]++[^\W\d][^\s":;]*+)*+)'
_END = r"(?=\s*+(?:;|\Z)|[ \t]*+\n)"
_OWNER = rf'(?:SG_\s++{ID}\s++{_NAME}|BO_\s++{ID}|(BU_|EV_)\s++([^\s"]++))?\s*+'
_ATTRIBUTE_NAME = r'\s*+("[^"\n]*+"|\w++)\s*+'
_VALUE = rf'(?:({NUMBER})|{STRING}|"([^\n]*)"|(\w++)){_END}'
_COMMENT = re.compile(rf"CM_\s*+{_OWNER}")
_TEXT = re.compile(rf"{STRING}(?=\s*+(?:;|\Z))")
_DEFINITION = re.compile(
    rf"BA_DEF_\s*+(?:(?:BU_|BO_|SG_|EV_)(?!\w))?{_ATTRIBUTE_NAME}(INT|HEX|FLOAT|STRING|ENUM)"
    rf'((?:[\s,]*+(?:{NUMBER}|"[^"\n]*+"))*+){_END}'
)
_DEFAULT = re.compile(rf"BA_DEF_DEF_{_ATTRIBUTE_NAME}{_VALUE}")
_ATTRIBUTE = re.compile(rf"BA_{_ATTRIBUTE_NAME}{_OWNER}{_VALUE}")
_TABLE = re.compile(r'VAL_TABLE_\s++([^\s";]++)')
_TABLE_REFERENCE = re.compile(rf'VAL_\s++{ID}\s++([^\s":;]++)\s++([^\W\d]\w*+){_END}(?!\s*+{NUMBER})')
_CHOICES = re.compile(rf"VAL_\s++(?:{ID}\s++{_NAME}|[^\W\d]\w*+)")
_PAIR = re.compile(rf"({NUMBER})\s*+{STRING}")
_PAIRS = re.compile(rf"(?:[\s,]*+{NUMBER}\s*+{STRING.replace('(', '(?:', 1)})*+(?=\s*+(?:;|\Z))")
_ODD_PAIR = re.compile(rf'(?<![^\s"])({NUMBER})\s*+"([^\n]{{0,300}}?)"(?=\s*+(?:{NUMBER}\s*+"|;|\Z))')
_TWO_TEXTS = re.compile(r'[0-9"]\s+"')
_TYPE = re.compile(rf"SIG_VALTYPE_\s++{ID}\s++{_NAME}\s*+:?\s*+([0-3]){_END}")
_RANGE = re.compile(r"([0-9]{1,20}+)(?:\s*+-\s*+([0-9]{1,20}+))?")
_RANGES = re.compile(
    rf"SG_MUL_VAL_\s++{ID}\s++(\S++)\s++(\S++)((?:[\s,]++[0-9]{{1,20}}+(?:\s*+-\s*+[0-9]{{1,20}}+)?)+),?{_END}"
)
_SENDERS = re.compile(rf"BO_TX_BU_\s++{ID}\s*+:?([^;\n]*+)")
_ANY = re.compile(rf'(?:[^";]++|{STRING})*+')
#: The values of ``VFrameFormat`` in a file that does not define them.
_FRAME_FORMATS = {
    0: "StandardCAN",
    1: "ExtendedCAN",
    3: "J1939PG",
    14: "StandardCAN_FD",
    15: "ExtendedCAN_FD",
}


class DetailReader:
    """Adds to the drafts of a ``LayoutReader`` that has seen the whole file."""

    def __init__(self, layout: LayoutReader):
        self._layout, self._report = layout, layout.report
        self.comment = ""
        self.node_comments: dict[str, str] = {}
        self.attributes: Attributes = {}
        self.node_attributes: defaultdict[str, Attributes] = defaultdict(dict)
        self.defaults: Attributes = {}
        self.enumerations: dict[str, dict[int, str]] = {"VFrameFormat": _FRAME_FORMATS}
        #: The statements that were read and that the drafts do not hold in full, without their ``;``.
        self.kept: list[str] = []
        self._tables: dict[str, dict[int, str]] = {}
        #: The keyword and the line of the statement that is being read.
        self._keyword, self._line = "", 0
        #: For each keyword, the pattern of its statement, and what takes the match and returns where it ends.
        self._readers: dict[str, tuple[re.Pattern[str], Callable[[re.Match[str]], int | None]]] = {
            "CM_": (_COMMENT, self._comment),
            "BA_DEF_": (_DEFINITION, self._definition),
            "BA_DEF_DEF_": (_DEFAULT, self._default),
            "BA_": (_ATTRIBUTE, self._attribute),
            "VAL_TABLE_": (_TABLE, self._table),
            "VAL_": (_CHOICES, self._choices),
            "SIG_VALTYPE_": (_TYPE, self._type),
            "SG_MUL_VAL_": (_RANGES, self._ranges),
            "BO_TX_BU_": (_SENDERS, self._senders),
        }

    def read(self, keyword: str, text: str, line: int) -> int:
        """Read the statement at the start of a text, and return where it ends."""
        self._keyword, self._line = keyword, line
        pattern, take = self._readers.get(keyword) or (_ANY, self._other)
        match = (keyword == "VAL_" and _TABLE_REFERENCE.match(text)) or pattern.match(text)
        if not match or (end := take(match)) is None:
            matters = keyword in ("VAL_", "SIG_VALTYPE_", "SG_MUL_VAL_") or (
                keyword.startswith("BA_") and _USED_ATTRIBUTE.search(text)
            )
            note = self._report.error if matters else self._report.mended
            note(line, f"the syntax of {quoted(text.strip())} is wrong. The statement is left out.")
            return text.find("\n", text.rfind('"') + 1) + 1 or len(text)
        if not text[end:].lstrip().startswith(";") and end < len(text):
            self._report.warning(line, f"this {keyword} does not end with ';'.")
        return end

    def _keep(self, statement: str) -> int:
        self.kept.append(statement)
        return len(statement)

    def _message(self, written: str) -> MessageDraft | None:
        message = self._layout.find(value := int(number(written)))
        if message is None and value not in self._layout.dropped:
            self._missing(f"the message {value}")
        return message

    def _signal(self, written: str, name: str) -> SignalDraft | None:
        if (message := self._message(written)) is None:
            return None
        signal = message.signals.get(name) or message.signals.get(name[:32])
        if signal is None and name not in message.lost:
            self._missing(f"the signal {name[:60]} of {message.name}")
        return signal

    def _missing(self, what: str) -> None:
        self._report.warning(self._line, f"this {self._keyword} is for {what}, which does not exist.")

    def _other(self, match: re.Match[str]) -> int | None:
        return None if is_open(match.string) else self._keep(match[0].rstrip())

    def _comment(self, owner: re.Match[str]) -> int | None:
        text = owner.string
        if match := _TEXT.match(text, owner.end()):
            comment, end = unescaped(match[1]), match.end()
        elif text.startswith('"', owner.end()) and (last := text.rfind('"')) > owner.end():
            comment, end = unescaped(text[owner.end() + 1 : last]), last + 1
            if text.count('"') > 2 or comment.endswith("\\"):
                self._report.mended(
                    self._line, "this comment has a stray quote, or a backslash before its end."
                )
        else:
            return None
        signal_id, signal, message_id, kind, node = owner.groups()
        if signal_id and (draft := self._signal(signal_id, signal)):
            draft.signal = draft.signal._replace(comment=comment)
        elif message_id and (message := self._message(message_id)):
            message.comment = comment
        elif signal_id or message_id:
            return end
        elif kind == "BU_":
            self.node_comments[node] = comment
        elif not kind:
            self.comment = comment
        return self._keep(text[:end])

    def _definition(self, match: re.Match[str]) -> int:
        if match[2] == "ENUM":
            self.enumerations[match[1].strip('"')] = dict(enumerate(match[3].split('"')[1::2]))
        return self._keep(match[0])

    def _default(self, match: re.Match[str]) -> int:
        self.defaults[match[1].strip('"')] = _value(*match.groups()[1:])
        return self._keep(match[0])

    def _attribute(self, match: re.Match[str]) -> int:
        name, signal_id, signal, message_id, kind, node, *value = match.groups()
        if signal_id or message_id:
            owner = self._signal(signal_id, signal) if signal_id else self._message(message_id)
            if owner is None:
                return match.end()
            attributes = owner.attributes
        else:
            attributes = self.node_attributes[node] if kind == "BU_" else {} if kind else self.attributes
        attributes[name.strip('"')] = _value(*value)
        return self._keep(match[0])

    def _pairs(self, head: re.Match[str], note: Callable[[int, str], None]) -> tuple[dict[int, str], int]:
        """The value table that follows ``head``, and where it ends. ``note`` is told if values are lost."""
        text, start = head.string, head.end()
        if match := _PAIRS.match(text, start):
            pairs, end = _PAIR.findall(match[0]), match.end()
        else:
            found, end = _ODD_PAIR.findall(text, start), len(text)
            pairs = [(value, name) for value, name in found if not _TWO_TEXTS.search(name)]
            if pairs == found and not _ODD_PAIR.sub("", text[start:]).strip("; \t\n"):
                self._report.mended(
                    self._line, "this value table has a stray quote, or a backslash before a quote."
                )
            else:
                fault = "a string is not closed in" if is_open(text) else "the syntax is wrong in"
                note(self._line, f"{fault} this value table. {len(pairs)} of its values were read.")
        values = ((finite(value), name) for value, name in pairs)
        table = {int(value): unescaped(name) for value, name in values if value is not None and not value % 1}
        return table, end

    def _table(self, match: re.Match[str]) -> int:
        self._tables[match[1]], end = self._pairs(match, self._report.mended)
        return self._keep(match.string[:end])

    def _choices(self, match: re.Match[str]) -> int:
        if match.re is _TABLE_REFERENCE:
            choices, end = self._tables.get(match[3], {}), match.end()
            if match[3] not in self._tables:
                self._report.error(self._line, f"the value table {match[3][:60]} does not exist.")
        else:
            choices, end = self._pairs(match, self._report.error)
        if match[1] and (draft := self._signal(match[1], match[2])) and choices:
            draft.signal = draft.signal._replace(choices=choices)
        return end

    def _type(self, match: re.Match[str]) -> int:
        if draft := self._signal(match[1], match[2]):
            draft.signal = draft.signal._replace(is_float=match[3] in "12")
        return match.end()

    def _ranges(self, match: re.Match[str]) -> int:
        draft, parent = self._signal(match[1], match[2]), self._signal(match[1], match[3])
        if draft and parent is not draft:
            ranges = tuple(range(int(low), int(high or low) + 1) for low, high in _RANGE.findall(match[4]))
            draft.ranges = draft.ranges + ranges if parent is draft.parent else ranges
            draft.parent, draft.ranges_line = parent, self._line
        return match.end()

    def _senders(self, match: re.Match[str]) -> int:
        if message := self._message(match[1]):
            message.senders += match[2].replace(",", " ").split()
        return match.end()


def _value(digits: str | None, *texts: str | None) -> int | float | str:
    return number(digits) if digits else unescaped(next((text for text in texts if text), ""))

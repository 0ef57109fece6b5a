"""Reads the statements of a DBC that add to its messages: comments, value tables, attributes and the like."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable

from eds_dbc.dbc.drafts import Attributes, MessageDraft, SignalDraft
from eds_dbc.dbc.layout_reader import LayoutReader
from eds_dbc.dbc.statements import ID, NUMBER, STRING, finite, is_open, number, unescaped
from eds_dbc.report import quoted

#: The attributes that we use. A line that sets another one cannot change a result.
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
_RANGE = r"([0-9]{1,20}+)(?:\s*+-\s*+([0-9]{1,20}+))?"
_RANGES = re.compile(
    rf"SG_MUL_VAL_\s++{ID}\s++(\S++)\s++(\S++)((?:[\s,]++[0-9]{{1,20}}+(?:\s*+-\s*+[0-9]{{1,20}}+)?)+),?{_END}"
)
_SENDERS = re.compile(rf"BO_TX_BU_\s++{ID}\s*+:?([^;\n]*+)")
_ANY = re.compile(rf'(?:[^";]++|{STRING})*+')


class DetailReader:
    """Adds to the drafts of a ``LayoutReader`` that has seen the whole file."""

    def __init__(self, layout: LayoutReader):
        self._layout, self._report = layout, layout.report
        self.comment = ""
        self.node_comments: dict[str, str] = {}
        self.attributes: Attributes = {}
        self.node_attributes: defaultdict[str, Attributes] = defaultdict(dict)
        self.defaults: Attributes = {}
        self.enumerations: dict[str, list[str]] = {}
        #: The statements that were read and that the drafts do not hold in full, without their ``;``.
        self.kept: list[str] = []
        self._tables: dict[str, dict[int, str]] = {}
        self._readers: dict[str, Callable[[str, int], int | None]] = {
            "CM_": self._comment,
            "BA_DEF_": self._definition,
            "BA_DEF_DEF_": self._default,
            "BA_": self._attribute,
            "VAL_TABLE_": self._table,
            "VAL_": self._choices,
            "SIG_VALTYPE_": self._type,
            "SG_MUL_VAL_": self._ranges,
            "BO_TX_BU_": self._senders,
        }

    def read(self, keyword: str, text: str, line: int) -> int:
        """Read the statement at the start of a text, and return where it ends."""
        end = self._readers.get(keyword, self._other)(text, line)
        if end is None:
            matters = keyword in ("VAL_", "SIG_VALTYPE_", "SG_MUL_VAL_") or (
                keyword.startswith("BA_") and _USED_ATTRIBUTE.search(text)
            )
            note = self._report.error if matters else self._report.mended
            note(line, f"the syntax of {quoted(text.strip())} is wrong. The statement is left out.")
            return text.find("\n", text.rfind('"') + 1) + 1 or len(text)
        if not text[end:].lstrip().startswith(";") and end < len(text):
            self._report.warning(line, f"this {keyword} does not end with ';'.")
        return end

    def _keep(self, text: str, end: int) -> int:
        self.kept.append(text[:end])
        return end

    def _message(self, written: str, text: str, line: int) -> MessageDraft | None:
        message = self._layout.find(value := int(number(written)))
        if message is None and value not in self._layout.dropped:
            self._missing(f"the message {value}", text, line)
        return message

    def _signal(self, written: str, name: str, text: str, line: int) -> SignalDraft | None:
        if (message := self._message(written, text, line)) is None:
            return None
        signal = message.signals.get(name) or message.signals.get(name[:32])
        if signal is None and name not in message.lost:
            self._missing(f"the signal {name[:60]} of {message.name}", text, line)
        return signal

    def _missing(self, what: str, text: str, line: int) -> None:
        keyword = text[:20].replace('"', " ").split()[0]
        self._report.warning(line, f"this {keyword} is for {what}, which does not exist.")

    def _other(self, text: str, line: int) -> int | None:
        match = _ANY.match(text)
        assert match is not None
        return None if is_open(text) else self._keep(text, len(match[0].rstrip()))

    def _comment(self, text: str, line: int) -> int | None:
        owner = _COMMENT.match(text)
        assert owner is not None
        if match := _TEXT.match(text, owner.end()):
            comment, end = unescaped(match[1]), match.end()
        elif text.startswith('"', owner.end()) and (last := text.rfind('"')) > owner.end():
            comment, end = unescaped(text[owner.end() + 1 : last]), last + 1
            if text.count('"') > 2 or comment.endswith("\\"):
                self._report.mended(line, "this comment has a stray quote, or a backslash before its end.")
        else:
            return None
        if owner[1]:
            if not (draft := self._signal(owner[1], owner[2], text, line)):
                return end
            draft.signal = draft.signal._replace(comment=comment)
        elif owner[3]:
            if not (message := self._message(owner[3], text, line)):
                return end
            message.comment = comment
        elif owner[4] == "BU_":
            self.node_comments[owner[5]] = comment
        elif not owner[4]:
            self.comment = comment
        return self._keep(text, end)

    def _definition(self, text: str, line: int) -> int | None:
        if not (match := _DEFINITION.match(text)):
            return None
        if match[2] == "ENUM":
            self.enumerations[match[1].strip('"')] = match[3].split('"')[1::2]
        return self._keep(text, match.end())

    def _default(self, text: str, line: int) -> int | None:
        if not (match := _DEFAULT.match(text)):
            return None
        self.defaults[match[1].strip('"')] = _value(*match.groups()[1:])
        return self._keep(text, match.end())

    def _attribute(self, text: str, line: int) -> int | None:
        if not (match := _ATTRIBUTE.match(text)):
            return None
        name, signal_id, signal, message_id, kind, node, *value = match.groups()
        if signal_id or message_id:
            owner = (
                self._signal(signal_id, signal, text, line)
                if signal_id
                else self._message(message_id, text, line)
            )
            if owner is None:
                return match.end()
            attributes = owner.attributes
        else:
            attributes = self.node_attributes[node] if kind == "BU_" else {} if kind else self.attributes
        attributes[name.strip('"')] = _value(*value)
        return self._keep(text, match.end())

    def _pairs(
        self, text: str, start: int, line: int, note: Callable[[int, str], None]
    ) -> tuple[dict[int, str], int]:
        if match := _PAIRS.match(text, start):
            pairs, end = _PAIR.findall(match[0]), match.end()
        else:
            found = list(_ODD_PAIR.finditer(text, start))
            pairs = [(each[1], each[2]) for each in found if not _TWO_TEXTS.search(each[2])]
            end = len(text)
            if len(pairs) == len(found) and not _ODD_PAIR.sub("", text[start:]).strip("; \t\n"):
                self._report.mended(
                    line, "this value table has a stray quote, or a backslash before a quote."
                )
            else:
                fault = "a string is not closed in" if is_open(text) else "the syntax is wrong in"
                note(line, f"{fault} this value table. {len(pairs)} of its values were read.")
        values = ((finite(value), name) for value, name in pairs)
        return {
            int(value): unescaped(name) for value, name in values if value is not None and not value % 1
        }, end

    def _table(self, text: str, line: int) -> int | None:
        if not (match := _TABLE.match(text)):
            return None
        self._tables[match[1]], end = self._pairs(text, match.end(), line, self._report.mended)
        return self._keep(text, end)

    def _choices(self, text: str, line: int) -> int | None:
        if match := _TABLE_REFERENCE.match(text):
            choices, end = self._tables.get(match[3], {}), match.end()
            if match[3] not in self._tables:
                self._report.error(line, f"the value table {match[3][:60]} does not exist.")
        elif match := _CHOICES.match(text):
            choices, end = self._pairs(text, match.end(), line, self._report.error)
        else:
            return None
        if match[1] and (draft := self._signal(match[1], match[2], text, line)) and choices:
            draft.signal = draft.signal._replace(choices=choices)
        return end

    def _type(self, text: str, line: int) -> int | None:
        if not (match := _TYPE.match(text)):
            return None
        if draft := self._signal(match[1], match[2], text, line):
            draft.signal = draft.signal._replace(is_float=match[3] in "12")
        return match.end()

    def _ranges(self, text: str, line: int) -> int | None:
        if not (match := _RANGES.match(text)):
            return None
        draft = self._signal(match[1], match[2], text, line)
        parent = self._signal(match[1], match[3], text, line)
        if draft and parent is not draft:
            ranges = tuple(
                range(int(low), int(high or low) + 1) for low, high in re.findall(_RANGE, match[4])
            )
            draft.ranges = draft.ranges + ranges if parent is draft.parent else ranges
            draft.parent, draft.ranges_line = parent, line
        return match.end()

    def _senders(self, text: str, line: int) -> int | None:
        if not (match := _SENDERS.match(text)):
            return None
        if message := self._message(match[1], text, line):
            message.senders += match[2].replace(",", " ").split()
        return match.end()


def _value(digits: str | None, *texts: str | None) -> int | float | str:
    return number(digits) if digits else unescaped(next((text for text in texts if text), ""))

"""Write a DBC file in the form that Vector's CANdb++ saves."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from eds_dbc.dbc.model import NO_NODE, Database, Message, Signal
from eds_dbc.names import LONGEST_IDENTIFIER, identifier, one_line, unique_identifiers, windows_bytes
from fieldbus.plant.export_names import distinct_names

_LONGEST_NAME = 32
_NEW_SYMBOLS = (
    "NS_DESC_", "CM_", "BA_DEF_", "BA_", "VAL_", "CAT_DEF_", "CAT_", "FILTER", "BA_DEF_DEF_", "EV_DATA_",
    "ENVVAR_DATA_", "SGTYPE_", "SGTYPE_VAL_", "BA_DEF_SGTYPE_", "BA_SGTYPE_", "SIG_TYPE_REF_", "VAL_TABLE_",
    "SIG_GROUP_", "SIG_VALTYPE_", "SIGTYPE_VALTYPE_", "BO_TX_BU_", "BA_DEF_REL_", "BA_REL_",
    "BA_DEF_DEF_REL_", "BU_SG_REL_", "BU_EV_REL_", "BU_BO_REL_", "SG_MUL_VAL_",
)  # fmt: skip
_KEYWORDS = frozenset({*_NEW_SYMBOLS, "VERSION", "NS_", "BS_", "BU_", "BO_", "SG_", "EV_", NO_NODE})


@dataclass(frozen=True, slots=True)
class _Name:
    short: str
    long: str


def write_dbc(database: Database) -> bytes:
    """The file's content: cp1252 with CRLF. Names are made legal and unique, and long ones are kept."""
    return windows_bytes(_Writer(database).lines())


class _SignalText:
    """The statements about one set of signals, each without its keyword and message identifier."""

    def __init__(self, signals: Sequence[Signal], layouts: Mapping[int, str]):
        named = list(zip(signals, _signal_names(tuple(signal.name for signal in signals)), strict=True))
        multiplexers = {signal.name: name.short for signal, name in named if signal.is_multiplexer}
        extended = len(multiplexers) > 1 or any(s.when and len(s.when[1]) > 1 for s in signals)
        self.layouts = [f" SG_ {name.short} {layouts[id(signal)]}" for signal, name in named]
        self.comments = [f"{name.short} {_quoted(s.comment)};" for s, name in named if s.comment]
        self.choices = [f"{name.short} {_value_table(s)} ;" for s, name in named if s.choices]
        self.floats = [f"{name.short} : {s.length // 32};" for s, name in named if s.is_float]
        self.selectors = [
            f"{name.short} {multiplexers[signal.when[0]]} {_ranges(signal)};"
            for signal, name in named
            if extended and signal.when
        ]
        self.attributes: list[tuple[str, str]] = []
        for signal, name in named:
            self.attributes += [(key, f"{name.short} {value};") for key, value in signal.attributes.items()]
            if name.long != name.short:
                self.attributes.append(("SystemSignalLongSymbol", f'{name.short} "{name.long}";'))


class _Writer:
    def __init__(self, database: Database):
        self.database = database
        nodes = [node.name for node in database.nodes]
        nodes += [name for message in database.messages for name in message.senders + message.receivers]
        nodes = list(dict.fromkeys(nodes))
        self.nodes = _stable_names({name: name for name in nodes})
        self.message_names = _message_names(database.messages)
        shared = {id(message.signals): message.signals for message in database.messages}
        distinct = {id(signal): signal for signals in shared.values() for signal in signals}
        layouts = {key: _layout(signal) for key, signal in distinct.items()}
        texts = {key: _SignalText(signals, layouts) for key, signals in shared.items()}
        self.messages = [(str(m.number), m, texts[id(m.signals)]) for m in database.messages]

    def lines(self) -> Iterator[str]:
        yield from ('VERSION ""', "", "", "NS_ : ", *(f"\t{word}" for word in _NEW_SYMBOLS), "", "BS_:", "")
        yield from (" ".join(["BU_:", *(name.short for name in self.nodes.values())]), "", "")
        yield from self._messages()
        yield ""
        yield from self._comments()
        yield from self._definitions()
        yield from self._attributes()
        for number, _, text in self.messages:
            yield from (f"VAL_ {number} {rest}" for rest in text.choices)
        for number, _, text in self.messages:
            yield from (f"SIG_VALTYPE_ {number} {rest}" for rest in text.floats)
        yield ""
        for number, _, text in self.messages:
            yield from (f"SG_MUL_VAL_ {number} {rest}" for rest in text.selectors)

    def _node_list(self, names: Sequence[str]) -> str:
        return ",".join(self.nodes[name].short for name in dict.fromkeys(names)) or NO_NODE

    def _messages(self) -> Iterator[str]:
        for (number, message, text), name in zip(self.messages, self.message_names, strict=True):
            yield f"BO_ {number} {name.short}: {message.length} {self._node_list(message.senders[:1])}"
            receivers = (" " if message.receivers else "") + self._node_list(message.receivers)
            yield from [f"{layout} {receivers}" for layout in text.layouts]
            yield ""
        for number, message, _ in self.messages:
            if len(message.senders) > 1:
                yield f"BO_TX_BU_ {number} : {self._node_list(message.senders)};"

    def _comments(self) -> Iterator[str]:
        if self.database.comment:
            yield f"CM_ {_quoted(self.database.comment)};"
        for node in self.database.nodes:
            if node.comment:
                yield f"CM_ BU_ {self.nodes[node.name].short} {_quoted(node.comment)};"
        for number, message, text in self.messages:
            if message.comment:
                yield f"CM_ BO_ {number} {_quoted(message.comment)};"
            yield from (f"CM_ SG_ {number} {rest}" for rest in text.comments)

    def _definitions(self) -> Iterator[str]:
        definitions = [
            ("", "BusType", "STRING ", '"CAN"'),
            ("", "DBName", "STRING ", '""'),
            *([("", "Baudrate", "INT 1 1000000", "500000")] if self.database.bitrate else []),
            ("BU_ ", "SystemNodeLongSymbol", "STRING ", '""'),
            ("BO_ ", "SystemMessageLongSymbol", "STRING ", '""'),
            ("BO_ ", "GenMsgCycleTime", "INT 0 65535", "0"),
            ("SG_ ", "SystemSignalLongSymbol", "STRING ", '""'),
            *(("SG_ ", name, f"INT 0 {most}", "0") for name, most in self.database.signal_attributes.items()),
        ]
        yield from (f'BA_DEF_ {scope} "{name}" {kind};' for scope, name, kind, _ in definitions)
        yield from (f'BA_DEF_DEF_  "{name}" {default};' for _, name, _, default in definitions)

    def _attributes(self) -> Iterator[str]:
        yield 'BA_ "BusType" "CAN";'
        yield f'BA_ "DBName" "{identifier(self.database.name)}";'
        if self.database.bitrate:
            yield f'BA_ "Baudrate" {self.database.bitrate};'
        for name in self.nodes.values():
            if name.long != name.short:
                yield f'BA_ "SystemNodeLongSymbol" BU_ {name.short} "{name.long}";'
        for (number, message, _), name in zip(self.messages, self.message_names, strict=True):
            if name.long != name.short:
                yield f'BA_ "SystemMessageLongSymbol" BO_ {number} "{name.long}";'
            if message.cycle_time_ms:
                yield f'BA_ "GenMsgCycleTime" BO_ {number} {message.cycle_time_ms};'
        for number, _, text in self.messages:
            yield from [f'BA_ "{key}" SG_ {number} {rest}' for key, rest in text.attributes]


def message_names(messages: Sequence[Message]) -> list[str]:
    """The name that each message has in the file, in its long form."""
    return [name.long for name in _message_names(messages)]


def _message_names(messages: Sequence[Message]) -> list[_Name]:
    # The query_reply of a device "a" and the reply of a device "a_query" differ only in their senders.
    keys = ["\n".join([message.name, *message.senders]) for message in messages]
    uses = Counter(keys)
    keys = [key if uses[key] == 1 else f"{key}\n{m.number}" for key, m in zip(keys, messages, strict=True)]
    return list(_stable_names({key: m.name for key, m in zip(keys, messages, strict=True)}).values())


def _stable_names(wanted: Mapping[str, str]) -> dict[str, _Name]:
    """Legal names for nodes or messages. Names that collide, in full or when shortened, each get a tag."""
    long = distinct_names(
        {key: identifier(_no_keyword(name)) for key, name in wanted.items()}, LONGEST_IDENTIFIER
    )
    short = distinct_names({name: name[:_LONGEST_NAME] for name in long.values()}, _LONGEST_NAME)
    return {key: _Name(short[name], name) for key, name in long.items()}


def _no_keyword(name: str) -> str:
    return f"{name}_x" if identifier(name) in _KEYWORDS else name


@functools.lru_cache(maxsize=64)
def _signal_names(wanted: tuple[str, ...]) -> Sequence[_Name]:
    """Legal names. A long one is cut and numbered as CANdb++ does it."""
    legal = unique_identifiers(map(_no_keyword, wanted))
    taken = {name.lower() for name in legal if len(name) <= _LONGEST_NAME}
    counters: dict[str, Iterator[int]] = {}
    names = []
    for long in legal:
        short = long[:_LONGEST_NAME]
        while short != long and short.lower() in taken:
            suffix = f"_{next(counters.setdefault(long[:27].lower(), itertools.count())):04}"
            short = long[: _LONGEST_NAME - len(suffix)] + suffix
        taken.add(short.lower())
        names.append(_Name(short, long))
    return names


def _layout(signal: Signal) -> str:
    role = (f"m{signal.when[1][0]}" if signal.when else "") + ("M" if signal.is_multiplexer else "")
    kind = f"{0 if signal.big_endian else 1}{'-' if signal.signed or signal.is_float else '+'}"
    low, high = _limits(signal)
    return (
        f"{role + ' ' if role else ''}: {signal.start}|{signal.length}@{kind} "
        f"({_number(signal.factor)},{_number(signal.offset)}) [{_number(low)}|{_number(high)}] "
        f"{_quoted(signal.unit)}"
    )


def _limits(signal: Signal) -> tuple[float, float]:
    """The stated limits, and where one is open, what the bits can hold."""
    if signal.is_float:
        if signal.minimum is None and signal.maximum is None:
            return 0, 0
        ends = [-3.4e38, 3.4e38]
    else:
        lowest = -(2 ** (signal.length - 1)) if signal.signed else 0
        raws = (lowest, lowest + 2**signal.length - 1)
        ends = sorted(raw * signal.factor + signal.offset for raw in raws)
    return (
        ends[0] if signal.minimum is None else signal.minimum,
        ends[1] if signal.maximum is None else signal.maximum,
    )


@functools.lru_cache(maxsize=1024, typed=True)
def _number(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    text = f"{value + 0.0:.15G}"
    return f"{Decimal(text):f}" if 1e-9 < abs(value) < 1e15 else text


@functools.lru_cache(maxsize=4096)
def _quoted(text: str) -> str:
    # The format has no escapes that all readers agree on.
    return '"' + one_line(text).replace('"', "'").replace("\\", "/") + '"'


def _ranges(signal: Signal) -> str:
    return ", ".join(f"{span[0]}-{span[-1]}" for span in signal.cases)


def _value_table(signal: Signal) -> str:
    return " ".join(f"{raw} {_quoted(text)}" for raw, text in sorted(signal.choices.items(), reverse=True))

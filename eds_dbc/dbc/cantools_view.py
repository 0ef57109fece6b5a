"""A DBC that we have read, as a database of cantools. Only ``DbcFile.database`` imports this."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

from cantools.database.can import Database

from eds_dbc.dbc.drafts import MessageDraft
from eds_dbc.dbc.model import NO_NODE
from fieldbus.errors import InputError


def cantools_database(
    nodes: Iterable[str], messages: Sequence[MessageDraft], kept: Sequence[str], path: str
) -> Database:
    """Write the messages in plain form, and add those of the other statements that cantools takes."""
    layout = [f"BU_: {' '.join(map(_word, nodes))}"]
    layout += [line for message in messages for line in _layout(message)]
    layout += [line for message in messages for line in _details(message)]
    others = [text if text.startswith("VERSION") else f"{text};" for text in kept]
    if database := _load(layout + others):
        return database
    definitions = [text for text in others if text.startswith("BA_DEF_")]
    definitions = _accepted([], definitions)
    others = _accepted(definitions, [text for text in others if not text.startswith("BA_DEF_")])
    plain = [text for text in others if not text.startswith(("BA_", "SIG_GROUP_"))]
    if database := _load(layout + definitions + others) or _load(layout + plain) or _load(layout):
        return database
    raise InputError("cantools cannot take the messages of this file. Use 'messages' instead.", path)


def _load(statements: list[str]) -> Database | None:
    database = Database(strict=False, sort_signals=None)
    try:
        database.add_dbc_string("\n".join(statements) + "\n")
    except Exception:  # cantools lets KeyError, TypeError and more through
        return None
    return database


def _accepted(context: list[str], statements: list[str]) -> list[str]:
    """The statements that cantools takes, found by halving."""
    if not statements or _load(context + statements):
        return statements
    if len(statements) == 1:
        return []
    half = len(statements) // 2
    return _accepted(context, statements[:half]) + _accepted(context, statements[half:])


def _word(name: str) -> str:
    return re.sub(r"\W|^(?=[0-9])", "_", name, flags=re.ASCII)


def _string(text: str) -> str:
    return '"' + text.replace('"', '\\"') + (' "' if text.endswith("\\") else '"')


def _layout(message: MessageDraft) -> Iterator[str]:
    sender = _word(message.senders[0]) if message.senders else NO_NODE
    yield f"BO_ {message.number} {_word(message.name)}: {message.length} {sender}"
    for draft in message.signals.values():
        s = draft.signal
        role = (f"m{draft.ranges[0].start}" if draft.ranges else "") + "M" * s.is_multiplexer
        yield (
            f" SG_ {_word(s.name)} {role} : {s.start}|{s.length}@{int(not s.big_endian)}{'+-'[s.signed]}"
            f" ({s.factor},{s.offset}) [{s.minimum or 0}|{s.maximum or 0}] {_string(s.unit)}"
            f" {','.join(map(_word, s.receivers)) or NO_NODE}"
        )


def _details(message: MessageDraft) -> Iterator[str]:
    if len(message.senders) > 1:
        yield f"BO_TX_BU_ {message.number} : {','.join(map(_word, message.senders))};"
    for draft in message.signals.values():
        signal = draft.signal
        place = f"{message.number} {_word(signal.name)}"
        if signal.choices:
            yield f"VAL_ {place} {' '.join(f'{n} {_string(text)}' for n, text in signal.choices.items())} ;"
        if signal.is_float:
            yield f"SIG_VALTYPE_ {place} : {2 if signal.length == 64 else 1};"
        if draft.parent:
            ranges = ", ".join(f"{each.start}-{each.stop - 1}" for each in draft.ranges)
            yield f"SG_MUL_VAL_ {place} {_word(draft.parent.signal.name)} {ranges};"

"""Finding names and values in JSON that cannot be parsed, so that no typing error hides a request to switch off."""

from __future__ import annotations

import json
import re
from typing import Any

from fieldbus.errors import InputError

_QUOTES = "\"'\u201c\u201d\u201e\u2018\u2019\\"
_PAIR = re.compile(
    rf"""\b(\w+)[{re.escape(_QUOTES)}]{{0,4}}\s*[:=]\s*("(?:[^"\\]|\\.)*"|'[^']*'|[^\s\0,;&{{}}\[\]]+)"""
)


def without_doubles(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An ``object_pairs_hook`` that refuses a name that appears twice. Otherwise the second would hide the first."""
    if len(found := dict(pairs)) < len(pairs):
        raise InputError("the command names a value twice. Give each once.")
    return found


def pairs_in(payload: bytes) -> list[tuple[str, object]]:
    """The members of a JSON object, in which a name may stand twice.

    From any other payload, whatever looks like ``name: value`` or ``name=value``. So a wrong encoding, a comma too
    many, missing or other quotes and a cut-off end lose nothing. This raises no error.
    """
    if isinstance(members := _parsed(payload), tuple):
        return list(members)
    encoding = json.detect_encoding(payload)
    try:
        text = payload.decode(encoding)
    except UnicodeError:
        text = payload.decode("cp1252" if encoding.startswith("utf-8") else encoding, "replace")
    return [(name, _parsed(value, value.strip(_QUOTES))) for name, value in _PAIR.findall(text)]


def _parsed(text: str | bytes, otherwise: object = None) -> object:
    try:
        return json.loads(text, object_pairs_hook=tuple)
    except (ValueError, RecursionError):
        return otherwise

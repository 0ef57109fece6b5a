"""Words for a reader who does not know our field names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime

_CAPITALS = {"can", "id", "nmt", "ocp", "opp", "ot", "ovp", "pdo", "sdo", "uvp"}
_WHOLE_NAMES = {
    "alarms": "alarm buffer",
    "nmt_state": "network state",
    "regulation": "regulation mode",
    "remote": "remote control",
}


def in_words(name: str) -> str:
    """``voltage_set`` becomes ``voltage set value``. A name from a user's DBC stays as the user knows it."""
    if name in _WHOLE_NAMES or "." in name or name != name.lower():
        return _WHOLE_NAMES.get(name, name)
    base = name.removesuffix("_percent")
    parts = [part.upper() if part in _CAPITALS else part for part in base.split("_")]
    parts += ["value"] * base.endswith("_set") + ["in percent"] * (base != name)
    return " ".join("rated" if part == "nominal" else part for part in parts)


def upper_first(text: str) -> str:
    """Unlike ``str.capitalize``, this leaves the other letters alone."""
    return text[:1].upper() + text[1:]


def time_text(time: datetime) -> str:
    """Such as ``2025-03-01 14:05:09 (UTC+01:00)``."""
    text = time.isoformat(" ", "seconds")
    return f"{text[:19]} (UTC{text[19:]})" if text[19:] else text


def clock_text(seconds: float) -> str:
    """Such as ``12.3 s`` or ``1:02:03 h``."""
    if seconds < 600:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02} h"


def four_digits(value: float) -> str:
    """Such as ``0.07650``, ``3.860`` or ``12345``, and never with an exponent."""
    whole_digits = math.floor(math.log10(abs(value) or 1)) + 1
    return f"{value:.{min(max(4 - whole_digits, 0), 9)}f}"


def counted(count: int, word: str, plural: str = "") -> str:
    """Such as ``1 frame`` or ``1,200 frames``."""
    return f"{count:,} {word if count == 1 else plural or word + 's'}"


def listed(items: Sequence[str], most: int = 8) -> str:
    """Such as ``a, b and c``, or ``a, b and 7 more``."""
    shown = [*items[:most], f"{len(items) - most:,} more"] if len(items) > most + 1 else list(items)
    return " and ".join(filter(None, (", ".join(shown[:-1]), *shown[-1:])))

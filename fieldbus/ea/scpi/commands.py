"""The command map, from ``ea/cards/scpi.toml``."""

from __future__ import annotations

import functools
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fieldbus.ea import codes
from fieldbus.ea.scpi.syntax import short_form, spellings
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.objects.alarm import Alarm

GPIB_CARD, ETHERNET_CARD = "IF-G1", "IF-E1"
EXECUTION_ERROR = -200

_MAP = tomllib.loads((Path(__file__).parent.parent / "cards" / "scpi.toml").read_text("utf-8"))
_ERRORS: dict[int, dict[str, Any]] = {int(code): entry for code, entry in _MAP["errors"].items()}

GAP: float = _MAP["gap"]


def card_of(address: Address) -> str:
    """The card that an address names with ``card``. By default, a GPIB resource has the GPIB card."""
    is_gpib = re.search(r"(^|::)GPIB", address.target, re.IGNORECASE)  # it may be behind a LAN gateway
    card = str(address.options.get("card", GPIB_CARD if is_gpib else ETHERNET_CARD)).upper()
    if card not in (GPIB_CARD, ETHERNET_CARD, "IF-E2"):
        raise InputError(
            f"{address.label}: card must be {GPIB_CARD} (GPIB) or {ETHERNET_CARD}, not {card!r}."
        )
    return GPIB_CARD if card == GPIB_CARD else ETHERNET_CARD


@functools.cache
def headers() -> Mapping[tuple[str, ...], str]:
    """Every spelling of every header, with its command's name."""
    return {
        words: name
        for name, patterns in _MAP["commands"].items()
        for pattern in patterns
        for words in spellings(pattern)
    }


def header(name: str) -> str:
    """The header that we send for a command."""
    return short_form(_MAP["commands"][name][0])


@functools.cache
def field_commands(kind: str, *, tunnel: bool) -> Mapping[str, str]:
    """Field name to command name, for a supply or a load."""
    fields = _MAP["fields"]
    return {**fields["any"], **fields[kind], **({} if tunnel else _MAP["commands_only"][kind])}


def error_text(code: int) -> str:
    """The message that goes with a number of the error queue."""
    if alarm := alarm_of(code):
        return alarm.name
    return str(_ERRORS.get(code, {}).get("text", "Unknown error"))


def error_advice(code: int) -> str:
    """What to do about an error, where we know."""
    return str(_ERRORS.get(code, {}).get("advice", ""))


def error_for(reason: str) -> int:
    """The error for a virtual device's reason to refuse."""
    matches = (code for code, entry in _ERRORS.items() if reason in entry.get("refusals", ()))
    return next(matches, EXECUTION_ERROR)


def alarm_number(alarm: Alarm) -> int:
    """The number under which an alarm enters the error queue."""
    return int(_MAP["alarms"][alarm.kind]) + alarm.code


def alarm_of(number: int) -> Alarm | None:
    """The alarm behind a number of the error queue. The queue does not say when one has gone."""
    for kind, base in _MAP["alarms"].items():
        if base < number < base + 100:
            named = codes.alarm(number - base)
            return Alarm(named.code, named.name, named.meaning, kind, kind != "notification")
    return None

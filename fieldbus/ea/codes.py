"""EA's error and alarm codes, and the alarm buffer."""

from __future__ import annotations

import functools
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fieldbus.objects.alarm import Alarm

ALARM_BUFFER_ENTRIES = 3


@functools.cache
def _table(name: str) -> dict[int, Any]:
    with (Path(__file__).parent / "codes.toml").open("rb") as file:
        return {int(code, 0): entry for code, entry in tomllib.load(file)[name].items()}


def error_codes() -> dict[int, str]:
    """Every communication error code, with its meaning."""
    return {code: entry["meaning"] for code, entry in _table("errors").items()}


def error_meaning(code: int) -> str:
    """What an error code means, by the 2015 guide first."""
    return _meaning(_table("errors").get(code), f"unknown error 0x{code:02X}")


def error_advice(code: int) -> str:
    """What to do about an error code, where the manuals say."""
    return str(_table("errors").get(code, {}).get("advice", ""))


def _meaning(entry: dict[str, str] | None, unknown: str) -> str:
    if entry is None:
        return unknown
    return entry["meaning"] + (f"; in the 2009 manual: {entry['in_2009']}" if "in_2009" in entry else "")


def alarm_names() -> dict[int, str]:
    """Every alarm code, with its short name."""
    return {code: entry["name"] for code, entry in _table("alarms").items()}


def named_code_tables() -> dict[str, dict[int, str]]:
    """The tables that any object list may name in ``codes``."""
    types = {code: entry["name"] for code, entry in _table("alarm_types").items()}
    return {"alarm": alarm_names(), "alarm_type": types}


def alarm(code: int, type_code: int = 0x01) -> Alarm:
    """The alarm of this code and type byte."""
    entry = _table("alarms").get(code)
    state = _table("alarm_types").get(type_code, {})
    return Alarm(
        code,
        entry["name"] if entry else f"code {code}",
        _meaning(entry, "unknown alarm"),
        state.get("kind", f"type 0x{type_code:02X}"),
        state.get("active", False),
    )


def decode_alarms(data: bytes) -> list[Alarm]:
    """The entries of the alarm buffer, newest first."""
    return [alarm(code, type_code) for type_code, code in zip(data[::2], data[1::2], strict=False) if code]


def encode_alarms(alarms: Iterable[Alarm]) -> bytes:
    """The alarm buffer that holds the first three of these."""
    types = {(entry.get("kind"), entry.get("active")): code for code, entry in _table("alarm_types").items()}
    data = b"".join(bytes([types[entry.kind, entry.active], entry.code]) for entry in alarms)
    return data[: 2 * ALARM_BUFFER_ENTRIES].ljust(2 * ALARM_BUFFER_ENTRIES, b"\0")

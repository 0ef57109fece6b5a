"""Keys of a device that stand in another table, where they would have no effect."""

from __future__ import annotations

import re
from collections.abc import Collection

from fieldbus.errors import nearest_words
from fieldbus.findings import Finding
from fieldbus.plant.device_reader import known_device_keys
from fieldbus.plant.model import LIMITS
from fieldbus.tomlfile import Table

_PROTECTING_KEYS = ("limits", "watchdog", "writable", "nominal")
_LIMIT_WORDS = re.compile("limit|voltage|current|power|resistance")


def take_device_keys(table: Table, place: str, allowed: Collection[str] = ()) -> tuple[Finding, ...]:
    """Report each device's key among those of ``table`` that nobody has read, and mark it as read.

    ``place`` names the table in the message. Keys in ``allowed`` are left alone. Returns the errors.
    """
    errors = []
    device_keys = known_device_keys(table.file)
    for key, value in table.rest().items():
        if key not in allowed and (advice := _advice(key, value, device_keys)):
            table.any(key)
            table.report(key, f"{key[:100]!r} has no effect in {place}. {advice}")
            errors.append(table.file.findings[-1])
    return tuple(errors)


def _advice(key: str, value: object, device_keys: Collection[str]) -> str | None:
    """Where the key belongs, or None if it does not look like a device's."""
    move = "Move it into the table of each device that it is meant for"
    if key in device_keys:
        return f"It is a key of a device. {move}."
    if near := nearest_words(key, _PROTECTING_KEYS, cutoff=0.75):
        return f"Did you mean '{near[0]}'? {move}."
    if "watchdog" in key:
        return f"{move}, as 'watchdog'."
    inner = {name.lower() for name in value} if isinstance(value, dict) else set()
    if _LIMIT_WORDS.search(key) or inner.intersection(LIMITS):
        return f"{move}, in the form limits = {{ voltage_set = 60 }}."
    if inner.intersection(device_keys) and not nearest_words(key, ["device"], cutoff=0.7):
        return "It holds keys of a device. A device's table is named [device.NAME]."
    return None

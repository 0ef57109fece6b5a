"""The keys of a plant file as headings of a device list, and a cell as the value of its key."""

from __future__ import annotations

import contextlib
import re
import tomllib
from typing import Any, TypeVar

from fieldbus.errors import InputError, nearest_words
from fieldbus.objects.field import RATING_UNITS, Field
from fieldbus.plant.protocol import protocols
from fieldbus.plant.reader import read_entries
from fieldbus.tomlfile import Table, TomlFile, to_toml
from fieldbus_tools.sheets.cells import Notation
from fieldbus_tools.sheets.table import Column

_T = TypeVar("_T")

#: The table ("device" or "bus"), the key, and the key inside it, if any.
Key = tuple[str, ...]

NAME: Key = ("device", "name")
_OTHER_HEADINGS = {
    **dict.fromkeys(("device", "ger\u00e4t", "geraet", "ger\u00e4tename", "bezeichnung"), "name"),
    **dict.fromkeys(("modell", "typ"), "model"),
    "serie": "series",
    "adresse": "address",
    "beschreibung": "description",
    "seriennummer": "serial_number",
}
_RATE = re.compile(r"(.*?) ?([km])?(?:bit/s|bit|bps|baud|bd)?", re.IGNORECASE)
_HEX = re.compile(r"(?:0x|16#)([0-9a-f]{1,8})|([0-9a-f]{1,8})h", re.IGNORECASE)
_SWITCH = Field("it", "bool")


def known_keys() -> dict[Key, type | None]:
    """Each key that the plant reader asks for, plug-ins' too, with its type. None is a key of several types."""
    kinds: dict[Key, type | None] = {NAME: str, ("bus", "channel"): None}

    class Recording(Table):
        def any(self, key: str) -> Any:
            kinds.setdefault(self._key(key), None)
            return super().any(key)

        def get(self, key: str, kind: type[_T], *, required: bool = False) -> _T | None:
            if kinds.get(self._key(key), kind) is not None:
                kinds[self._key(key)] = kind
            return super().get(key, kind, required=required)

        def _key(self, key: str) -> Key:
            return tuple(map(str, (*self._path[:1], *self._path[2:], key)))

    buses = "".join(f"{to_toml(kind)}.type = {to_toml(kind)}\n" for kind in bus_types())
    file = TomlFile("", data=f"device.any = {{}}\n[bus]\n{buses}".encode())
    file.root = Recording(file, (), file.data)
    read_entries(file)
    return {key: kind for key, kind in kinds.items() if len(key) > 1 and key[-1] not in file.data["bus"]}


def bus_types() -> list[str]:
    return sorted({protocol.bus_type for protocol in protocols() if protocol.bus_type})


def headings_of(keys: dict[Key, type | None]) -> dict[str, Key]:
    """The keys by their squeezed headings. A key of both tables means the device's, unless ``bus.`` precedes it."""
    headings = {_squeezed("".join(key)): key for key in keys}
    for table in ("bus", "device"):
        headings |= {_squeezed("".join(key[1:])): key for key in keys if key[0] == table}
    return {word: ("device", key) for word, key in _OTHER_HEADINGS.items()} | headings


def key_of(column: Column, headings: dict[str, Key]) -> Key | None:
    """The key of a column, or None for a column that is the user's own."""
    return headings.get(_squeezed(column.device + column.name))


def near_miss(column: Column, headings: dict[str, Key]) -> str | None:
    """The key that an unknown heading probably means. A misspelt limit must not pass as a comment."""
    word = _squeezed(column.device + column.name)
    inner = [key for key in headings.values() if len(key) == 3 and _squeezed(key[2]) in (word, f"{word}set")]
    near = [headings[match] for match in nearest_words(word, headings, cutoff=0.85)]
    if word.startswith("limit") and not near:
        near = [("device", "limits", "voltage_set")]
    return " or ".join(".".join(key[1:]) for key in dict.fromkeys(inner or near)) or None


def _squeezed(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading.lower())


def cell_value(key: Key, kind: type | None, text: str, unit: str, notation: Notation) -> object:
    """The value that a cell gives its key. Raises ``InputError`` for a cell that gives none."""
    if re.fullmatch(r"#[A-Z][A-Z/0 ]+[!?]?", text):
        raise InputError(f"it holds {text}. Correct the formula, and save the list again.")
    if kind is str:
        return text
    if kind is dict or (text[0] in "[{" and kind in (list, None)):
        return _literal(text if text[0] in "[{" else f"{{ {text.replace(';', ',')} }}")
    if kind is list:
        return _items(text)
    if kind is int:
        return _integer(key, text, unit, notation)
    if kind is float:
        rating = key[-1].removesuffix("_set")
        own_unit = RATING_UNITS.get(rating, "m" if rating == "length" else "s")
        number = float(notation.value(Field(".".join(key[1:]), "float", unit=own_unit), text, unit))
        return int(number) if number.is_integer() else number
    return _switch_or_text(key, kind, text, notation)


def _switch_or_text(key: Key, kind: type | None, text: str, notation: Notation) -> object:
    if key[-1] == "channel" and text.isascii() and text.isdigit():
        return int(text)
    if kind is None and key[-1] not in ("writable", "analog"):
        return text.replace(",", ".") if key[-1] == "firmware" else text
    try:
        return text.lower() == "x" or notation.value(_SWITCH, text, "")
    except InputError:
        if kind is bool:
            raise
    return _items(text)


def _items(text: str) -> list[str]:
    items = re.split("[;\n]" if re.search("[;\n]", text) else ",", text)
    return [item.strip() for item in items if item.strip()]


def _integer(key: Key, text: str, unit: str, notation: Notation) -> int:
    if match := _HEX.fullmatch(text):
        return int(match[1] or match[2], 16)
    factor, digits = 1, text
    if key[-1] in ("bitrate", "baudrate") and (rate := _RATE.fullmatch(text)):
        prefix = (rate[2] or (unit[:1] if rate[1] == text else "")).lower()
        factor, digits = {"k": 1000, "m": 10**6}.get(prefix, 1), rate[1]
    if factor == 1 and re.fullmatch(r"[1-9]\d{0,2}([.,' ]\d{3})+", digits):
        digits = re.sub(r"\D", "", digits)  # a whole number has no decimals, so these are thousands
    with contextlib.suppress(ValueError):
        number = round(float(notation.plain(digits, "")) * factor, 6)
        if number.is_integer():
            return int(number)
    raise InputError(f"{key[-1]} takes a whole number, such as 5 or 0x680, not {text[:40]!r}.")


def _literal(text: str) -> object:
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        raise InputError(
            f'{text[:40]!r} is not written as in a plant file, such as {{ voltage_set = 60.5 }} or ["a", "b"].'
        ) from None
    return value

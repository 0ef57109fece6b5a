"""The names of devices and lines in PLC code. A name never passes from one device to another."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from fieldbus.plant.export_names import TAG_LENGTH, distinct_names, tagged
from fieldbus.plant.model import Bus, PlantDevice

#: Takes a warning as ``logging`` does: a format, and its arguments.
Warn = Callable[..., None]

# STEP 7 takes names of 24 characters, and ours have a prefix or a suffix.
_LONGEST = 14
_LEGAL = re.compile(r"[A-Za-z0-9]+(_[A-Za-z0-9]+)*")


def _unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def plain(text: str) -> str:
    """The text without the characters that could end a comment or a quoted column in one of the PLC files."""
    return re.sub(r"[^A-Za-z0-9_.+-]+", " ", _unaccented(text)).strip()[:40]


def _cut(name: str) -> str:
    return re.sub(r"[\W_]+", "_", plain(name))[:_LONGEST].strip("_") or "x"


def _spelling(name: str) -> str:
    """The shortened name. It gets a tag if shortening would lose the number that tells similar devices apart."""
    cut = _cut(name)
    words = re.sub(r"[^A-Za-z0-9]+", "_", _unaccented(name)).strip("_")
    if not words:
        return tagged(name, cut, _LONGEST)
    numbers = re.finditer(r"[0-9]+|(?<=_)[A-Za-z]$", words)
    if lost := [number[0][-3:] for number in numbers if number.end() > len(cut)]:
        start = cut[: _LONGEST - TAG_LENGTH - 2 - len(lost[-1])].rstrip("_")
        return tagged(name, f"{start}_{lost[-1]}", _LONGEST)
    return cut


def _counted(names: Iterable[str]) -> dict[str, str]:
    """The names that version 0.1.0 gave. Users' programs still hold them."""
    given = {name: _cut(name) for name in names}
    taken: set[str] = set()
    for name in sorted(given, key=lambda name: given[name] != name):
        stem, count = given[name], 1
        while given[name].lower() in taken:
            count += 1
            given[name] = f"{stem[: _LONGEST - 1 - len(str(count))].rstrip('_')}_{count}"
        taken.add(given[name].lower())
    return given


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """For each name a short one that every PLC takes after a prefix, distinct in any letter case."""
    spellings = {name: _spelling(name) for name in names}
    retired = [old for name, old in _counted(spellings).items() if old != spellings[name]]
    return distinct_names(spellings, _LONGEST, retired)


def plc_names(entries: Sequence[Bus | PlantDevice], warn: Warn) -> dict[str, str]:
    """The PLC name of each device or line: its ``plc_name``, or else one made from its name.

    Raises ``InputError`` for a ``plc_name`` that a PLC would not take, or that another entry has.
    """
    names = identifiers(entry.name for entry in entries)
    owners: dict[str, str] = {}
    for entry in sorted(entries, key=lambda entry: entry.plc_name is not None):
        if entry.plc_name is not None:
            names[entry.name] = _checked(entry, entry.plc_name, owners)
        elif names[entry.name] != _spelling(entry.name):
            warn(
                '%s would have the same PLC name as another entry, so it is called %s. Add plc_name = "%s" '
                "to its table, so that it keeps this name when the other entry is removed.",
                *(entry.name, names[entry.name], names[entry.name]),
            )
        owners[names[entry.name].lower()] = entry.name
    return names


def _checked(entry: Bus | PlantDevice, name: str, owners: dict[str, str]) -> str:
    if len(name) > _LONGEST or not _LEGAL.fullmatch(name):
        raise entry.error(
            "plc_name",
            f"{name[:40]!r} cannot be a PLC name. Give 1 to {_LONGEST} letters from A to Z and digits, "
            "with single underscores between them.",
        )
    if other := owners.get(name.lower()):
        raise entry.error(
            "plc_name", f"{other} already has the PLC name {name}. Give {entry.name} another plc_name."
        )
    return name

"""What vendors add through the entry point group ``fieldbus.catalogues``: series, models and words for their lists."""

from __future__ import annotations

import dataclasses
import functools
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fieldbus import plugins
from fieldbus.errors import InputError
from fieldbus.files import StrPath, read_text
from fieldbus.objects.field import ByteOrder, Field, Nominal
from fieldbus.tomlfile import MAX_TOML_BYTES, Table

_CONDITIONS = {"output_off": "the output must be off", "remote": "the device must be in remote control"}
_CANOPEN = {"byte_order": "little", "max_length": 255, "max_unsplit_length": 4}

#: A vendor's field type: its size in bytes, and what makes its field from the table and the common arguments.
FieldType = tuple[int, Callable[[Table, dict[str, Any]], Field]]


class Series(NamedTuple):
    """A table ``[series.NAME]`` of a catalogue. ``docs/object-lists.md`` explains the keys."""

    list: str
    pattern: str | None = None
    needs: str | None = None
    newer: Sequence[str] = ()
    listed_cards: Sequence[str] | None = None
    reports_as: str | None = None


@dataclass(frozen=True)
class ListRules:
    """A table ``[protocols.NAME]`` of a catalogue: what holds for every object list with this ``protocol``."""

    is_default: bool = False
    byte_order: ByteOrder = "big"
    max_number: int = 0xFFFFFFFF
    max_length: int = 4096
    #: The most bytes of an object that is no string.
    max_unsplit_length: int = 4096
    #: The family of a list that names none, by its ``kind``.
    families: Mapping[str, str] = dataclasses.field(default_factory=dict)
    #: The codes that mean off, where a field gives no ``off_values``.
    off_codes: Sequence[str] = ()
    #: The units in which a device may report its power, with their counts in a watt.
    power_units: Mapping[str, int] = dataclasses.field(default_factory=dict)


class Catalogue:
    """A vendor's series and models. Register one in the entry point group ``fieldbus.catalogues``.

    Most vendors need only the file. A subclass can add code tables, field types and keys to the list format.

    Args:
        path: The catalogue's TOML file, which ``docs/object-lists.md`` describes. Paths in it start at its folder.

    Raises:
        InputError: The file cannot be read, or it has an unknown key or a model without a series.
    """

    def __init__(self, path: StrPath):
        self.folder = Path(path).parent
        try:
            data = tomllib.loads(read_text(path, MAX_TOML_BYTES))
            self.series = {name: Series(**keys) for name, keys in data.pop("series", {}).items()}
            self.protocols: dict[str, dict[str, Any]] = data.pop("protocols", {})
            #: For each model, its series where no pattern gives it, and its ratings.
            self.models: dict[str, tuple[str | None, Nominal]] = {
                name: (keys.pop("series", None), Nominal(**{key: float(keys[key]) for key in keys}))
                for name, keys in data.pop("models", {}).items()
            }
            for keys in self.protocols.values():
                ListRules(**keys)
            patterns = [re.compile(each.pattern) for each in self.series.values() if each.pattern]
        except (AttributeError, TypeError, ValueError, re.error) as error:
            raise InputError(f"this is not a valid catalogue: {error}.", str(path)) from error
        self.makers: list[str] = data.pop("makers", [])
        self.suffixes: list[str] = data.pop("suffixes", [])
        self.housings: list[str] = data.pop("housings", [])
        self.scopes: list[str] = data.pop("scopes", [])
        self.conditions: dict[str, str] = data.pop("conditions", {})
        self.parts: Path | None = self.folder / data.pop("parts") if "parts" in data else None
        self.fallback_series: str | None = data.pop("fallback_series", None)
        self.newer_warning: str = data.pop("newer_warning", "the {name} is of a later generation ({suffix}).")
        if data:
            raise InputError(f"unknown key {next(iter(data))!r}. Remove it.", str(path))
        for name, (series, _) in self.models.items():
            if series not in self.series and (series or not patterns):
                raise InputError(f"the model {name!r} needs a series: {', '.join(self.series)}.", str(path))

    def code_tables(self) -> dict[str, dict[int, str]]:
        """Return the code tables that any list may name in ``codes``, by name."""
        return {}

    def field_types(self, files: Sequence[Table]) -> dict[str, FieldType]:
        """Add types to the list format.

        Args:
            files: The top tables of a list's files, for keys that the types refer to.

        Returns:
            The further values of a field's ``type``.
        """
        return {}

    def list_keys(self, root: Table, protocol: str) -> dict[str, Any]:
        """Read the vendor's own keys at the top of a list, and report what is wrong to ``root``.

        Args:
            root: The top table of the list's file.
            protocol: The list's protocol.

        Returns:
            What becomes the list's ``vendor_keys``.
        """
        return {}


@functools.cache
def catalogues() -> tuple[Catalogue, ...]:
    """The installed catalogues, ours first. One that is broken costs a warning and its own models."""
    found = []
    entries = [plugins.entry_point("catalogues", name) for name in plugins.names("catalogues")]
    for entry in sorted(entries, key=lambda entry: not entry.is_ours):
        try:
            if not isinstance(catalogue := plugins.load("catalogues", entry.name), Catalogue):
                raise TypeError("it is not a fieldbus.Catalogue.")
            found.append(catalogue)
        except Exception as error:  # another package's fault must not keep our devices from switching off
            import logging

            logging.getLogger("fieldbus").warning("the catalogue %s is left out: %s", entry.value, error)
    return tuple(found)


@functools.cache
def conditions() -> dict[str, str]:
    """Every condition that an object may name, with the words for it."""
    return _CONDITIONS | {name: text for each in catalogues() for name, text in each.conditions.items()}


@functools.cache
def list_rules() -> dict[str, ListRules]:
    """The rules of each protocol that a catalogue describes. The first catalogue that gives a key decides it."""
    tables: dict[str, dict[str, Any]] = {}
    for protocols in [*(each.protocols for each in catalogues()), {"canopen": _CANOPEN}]:
        tables |= {name: keys | tables.get(name, {}) for name, keys in protocols.items()}
    return {name: ListRules(**keys) for name, keys in tables.items()}

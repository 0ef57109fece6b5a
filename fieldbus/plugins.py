"""What installed packages offer through entry points. Our own vendors and protocols are found in the same way."""

from __future__ import annotations

import functools
import importlib
import logging
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from fieldbus.errors import IMPORTING, InputError, did_you_mean

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

_OUR_PACKAGES = ("fieldbus", "eds_dbc", "gsd", "canopen_node", "profibus_dpv1")
_KINDS = {"families": "family", "servers": "link"}


@functools.cache
def _installed() -> list[EntryPoint]:
    from importlib.metadata import entry_points

    installed: Any = entry_points()  # a dictionary of groups before Python 3.12
    return [
        entry
        for group in installed.groups
        if group.startswith("fieldbus.")
        for entry in installed.select(group=group)
    ]


@functools.cache
def _group(group: str) -> dict[str, EntryPoint]:
    """Where two packages register one name, ours wins, and else the first on the path."""
    found: dict[str, EntryPoint] = {}
    entries = (entry for entry in _installed() if entry.group == f"fieldbus.{group}")
    for entry in sorted(entries, key=lambda entry: entry.module.partition(".")[0] not in _OUR_PACKAGES):
        if (first := found.setdefault(entry.name, entry)).value != entry.value:
            message = "%s is not used: %s has the same name in fieldbus.%s. Rename or uninstall one."
            logging.getLogger("fieldbus").warning(message, entry.value, first.value, group)
    return found


def names(group: str) -> list[str]:
    """The names in an entry point group, such as ``links`` for ``fieldbus.links``."""
    return sorted(_group(group))


def entry_point(group: str, name: str) -> EntryPoint:
    """The entry point of this name. An unknown name raises ``InputError``, which lists the known ones."""
    if name not in _group(group):
        kind, known = _KINDS.get(group, group.removesuffix("s")), names(group)
        raise InputError(
            f"unknown {kind} {name!r}.{did_you_mean(name, known)} There are: {', '.join(known)}."
        )
    return _group(group)[name]


@functools.cache
def load(group: str, name: str) -> Any:
    """What a package has registered under this name."""
    with IMPORTING:
        return entry_point(group, name).load()


def lazy_exports(
    package: str, modules: Mapping[str, list[str]]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """A package's ``__all__``, ``__getattr__`` and ``__dir__``, from the public names of each of its modules.

    A module is imported when one of its names is first used. Editors and type checkers cannot follow that, so the
    package also imports the same names under ``TYPE_CHECKING``.
    """
    module_of = {name: module for module, names in modules.items() for name in names}

    def attribute(name: str) -> Any:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(module_of[name]), name)

    return sorted(module_of), attribute, lambda: sorted(module_of)

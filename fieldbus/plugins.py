"""What installed packages offer through entry points. Our own vendors and protocols are found in the same way."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from fieldbus.errors import IMPORTING, InputError, did_you_mean

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint, EntryPoints

_KINDS = {"families": "family", "servers": "link"}


@functools.cache
def _installed() -> EntryPoints:
    from importlib.metadata import entry_points

    return entry_points()


@functools.cache
def _group(group: str) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in _installed().select(group=f"fieldbus.{group}")}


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


def lazy_exports(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A package's ``__getattr__``, which imports each public name from its module on first use."""

    def attribute(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

    return attribute

"""What installed packages offer through entry points. Our own vendors and protocols are found in the same way."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import re
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from fieldbus.errors import IMPORTING, InputError, did_you_mean

_OUR_PACKAGES = ("fieldbus", "eds_dbc", "gsd", "canopen_node", "profibus_dpv1")
_KINDS = {"families": "family", "servers": "link"}


class EntryPoint(NamedTuple):
    """The line ``name = value`` in the section ``[group]`` of a package's entry points."""

    name: str
    value: str
    group: str

    @property
    def is_ours(self) -> bool:
        return re.split(r"[.:]", self.value)[0] in _OUR_PACKAGES


def _entry_point_texts() -> list[str]:
    """The content of each installed package's ``entry_points.txt``.

    ``importlib.metadata`` would add about 30 ms to the start of every command. So it is used only where packages
    may be installed outside plain folders, as in a zip file.
    """
    finders = [finder for finder in sys.meta_path if hasattr(finder, "find_distributions")]
    folders = [Path(folder) for folder in sys.path]
    archives = (path for path in folders if path.suffix.lower() in (".zip", ".egg", ".whl", ".pyz"))
    if finders != [PathFinder] or any(map(os.path.exists, archives)):
        from importlib.metadata import distributions

        packages = [
            (str(each.metadata["Name"]), each.read_text("entry_points.txt")) for each in distributions()
        ]
    else:
        packages = [package for folder in folders for package in _packages_in(folder)]
    first: dict[str, str] = {}  # of a package that is installed twice, Python imports the first
    for name, text in packages:
        first.setdefault(re.sub(r"[-_.]+", "_", name).lower(), text or "")
    return list(first.values())


def _packages_in(folder: Path) -> Iterator[tuple[str, str | None]]:
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208
            if name.lower().endswith((".dist-info", ".egg-info")):
                text = None
                with contextlib.suppress(OSError):
                    text = (folder / name / "entry_points.txt").read_text("utf-8", "replace")
                yield name.rpartition(".")[0].partition("-")[0], text


@functools.cache
def _installed() -> list[EntryPoint]:
    found = []
    for text in _entry_point_texts():
        group = ""
        for line in map(str.strip, text.splitlines()):
            name, equals, value = line.partition("=")
            if line.startswith("["):
                group = line.strip("[]")
            elif equals and group.startswith("fieldbus.") and not line.startswith("#"):
                found.append(EntryPoint(name.strip(), value.strip(), group))
    return found


@functools.cache
def _group(group: str) -> dict[str, EntryPoint]:
    """Where two packages register one name, ours wins, and else the first on the path."""
    found: dict[str, EntryPoint] = {}
    entries = (entry for entry in _installed() if entry.group == f"fieldbus.{group}")
    for entry in sorted(entries, key=lambda entry: not entry.is_ours):
        if (first := found.setdefault(entry.name, entry)).value != entry.value:
            import logging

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
    module, _, attributes = entry_point(group, name).value.partition("[")[0].partition(":")
    with IMPORTING:
        return functools.reduce(
            getattr, re.findall(r"\w+", attributes), importlib.import_module(module.strip())
        )

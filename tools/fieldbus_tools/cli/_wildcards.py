"""Expands ``*.asc`` and ``~`` in file names, since cmd and PowerShell leave that to the program.

click can do so, but it changes every argument: ``--name "BMS*"`` would become the file ``BMS.dbc``.
"""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator, Sequence

import click

from fieldbus.errors import InputError


def expanded(command: click.Command, words: Sequence[str]) -> Iterator[str]:
    """The command's arguments, with the patterns among its file names replaced by the files that match."""
    parameters = [p for each in (command, *getattr(command, "commands", {}).values()) for p in each.params]
    options = {
        name: option
        for option in parameters
        if isinstance(option, click.Option) and not option.is_flag
        for name in option.opts
    }
    takes_files = any(isinstance(each, click.Argument) and _names_a_file(each) for each in parameters)
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        name, equals, value = word.partition("=") if word.startswith("--") else (word, "", "")
        if (option := options.get(name)) and (equals or remaining):
            value = value if equals else remaining.pop(0)
            is_file_list = option.multiple and _names_a_file(option)
            for each in _matches(value) if is_file_list else [_from_home(value)]:
                yield from (name, each)
        elif takes_files and not word.startswith("-"):
            yield from _matches(word)
        else:
            yield word


def _names_a_file(parameter: click.Parameter) -> bool:
    return isinstance(parameter.type, click.Path) or parameter.metavar == "FILE"


def _from_home(word: str) -> str:
    return os.path.expanduser(word) if word.startswith(("~/", "~\\")) else word  # noqa: PTH111


def _matches(word: str) -> list[str]:
    """Only ``*`` and ``?`` are wildcards, as in cmd. Brackets are common in the names of traces."""
    name = _from_home(word)
    is_pattern = "://" not in name and any(mark in name.removeprefix("\\\\?\\") for mark in "*?")
    if not is_pattern or os.path.lexists(name):
        return [name]
    if not (files := sorted(glob.glob(name.replace("[", "[[]"), recursive=True))):  # noqa: PTH207
        raise InputError("no file matches this pattern. Check the folder and the ending.", word)
    return files

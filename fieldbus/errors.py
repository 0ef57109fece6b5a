"""The errors that every package raises."""

from __future__ import annotations

import importlib
import re
import threading
from collections.abc import Iterable
from os import PathLike
from types import ModuleType


class FieldbusError(Exception):
    """Base of all our errors. The message is complete: where, what, and what to do."""


class InputError(FieldbusError):
    """Bad input: a file, a name or a value. Nothing was written or sent.

    Args:
        message: What is wrong, and what to do.
        path: The file in which it is wrong, if there is one.
        line: The line of that file, from 1.
    """

    def __init__(self, message: str, path: str | PathLike[str] | None = None, line: int | None = None):
        self.message = message
        self.path = path
        self.line = line
        place = "" if path is None else f"{path}: " if line is None else f"{path}:{line}: "
        super().__init__(place + message)


class NotSupportedError(InputError):
    """The series or the link lacks what was asked for."""


class SafetyError(FieldbusError):
    """A safety rule refused the request, given the state that the device is in."""


class DeviceError(FieldbusError):
    """The device refused.

    Args:
        message: Which device refused what, and what to do.
        code: The device's own error code, if it gave one.
        meaning: That code in words.
    """

    def __init__(self, message: str, code: int | None = None, meaning: str = ""):
        super().__init__(message)
        self.code = code
        self.meaning = meaning


class UnconfirmedError(DeviceError):
    """A write was sent and drew no error, but the device reads back another value."""


class LinkError(FieldbusError):
    """The link failed: it cannot be opened, it dropped, or what arrives makes no sense."""


class NoAnswerError(LinkError):
    """The device did not answer in time."""


def nearest_words(word: str, known: Iterable[str], count: int = 1, cutoff: float = 0.55) -> list[str]:
    """The known words that are most like ``word``, in any letter case. ``cutoff`` is the least likeness, 0 to 1."""
    import difflib

    by_lower = {name.lower(): name for name in known}
    return [by_lower[each] for each in difflib.get_close_matches(word.lower()[:100], by_lower, count, cutoff)]


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """`` Did you mean 'x'?`` for the nearest known word, or nothing."""
    return "".join(f" Did you mean '{name}'?" for name in nearest_words(word, known))


def with_article(name: object) -> str:
    """A name with "a" or "an" before it, by its sound. A short word in capitals is spoken letter by letter."""
    is_spelled = re.match(r"\W*[A-Z]{1,4}(?![A-Za-z])", str(name))
    vowel_sound = "[AEFHILMNORSX]" if is_spelled else r"(?i:[aio]|e(?!u)|u(?!ni|s))|8|1[18]\b"
    return f"an {name}" if re.match(rf"\W*(?:{vowel_sound})", str(name)) else f"a {name}"


# python-can and canopen import each other in a ring, which deadlocks when two threads start on it at once.
IMPORTING = threading.RLock()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        with IMPORTING:
            return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the Python package {module}, which could not be loaded ({error}). Install it with: "
            f'python -m pip install "fieldbus-toolkit[{extra}]"'
        ) from error

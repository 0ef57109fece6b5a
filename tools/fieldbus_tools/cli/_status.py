"""The exit status of a command that failed. Status 2 promises that nothing was switched on."""

from __future__ import annotations

from fieldbus.errors import FieldbusError, InputError, LinkError

STOPPED = 130

_may_have_switched_on = False


def note_switching_on(may_have: bool = True) -> None:
    """Say that this command may have switched an output on. Bad input then gives status 1, and not 2."""
    global _may_have_switched_on
    _may_have_switched_on = may_have


def status_of(error: BaseException) -> int:
    """3 for a failed link, 2 for bad input if nothing was switched on, and otherwise 1."""
    if isinstance(error, LinkError):
        return 3
    return 2 if isinstance(error, InputError) and not _may_have_switched_on else 1


def output_error(failure: OSError) -> FieldbusError:
    """The error for a stdout that cannot be written. A reader that has gone is not bad input."""
    kind = FieldbusError if isinstance(failure, BrokenPipeError) else InputError
    return kind(f"cannot write the output: {failure.strerror}.")

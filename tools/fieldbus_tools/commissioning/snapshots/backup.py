"""A device's present settings on the disk while work changes them. No backup ever replaces another file."""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError
from fieldbus.files import StrPath, is_file, read_bytes, write_files
from fieldbus_tools.commissioning.snapshots.file import write_snapshot
from fieldbus_tools.commissioning.snapshots.model import DeviceSnapshot, is_dcf

#: Seconds for which putting settings back waits for a lost link.
PATIENCE = 20.0
_PAUSE = 0.25
# A write that was lost just before the link returned looks like one that the device did not take.
_REFUSALS = 3

_log = logging.getLogger("fieldbus")


def dated_names(path: Path, word: str, suffix: str = ".toml") -> Iterator[Path]:
    """Names beside ``path``, such as ``rack.before-20260105-083000.toml``, and the same with a number."""
    stem = f"{path.stem[:100]}.{word}-{time.strftime('%Y%m%d-%H%M%S')}"
    return (path.with_name(f"{stem}{f'-{n}' if n > 1 else ''}{suffix}") for n in itertools.count(1))


class Backup:
    """A new snapshot file under the first of ``names`` that is free. ``InputError`` if it cannot be written."""

    def __init__(self, names: Iterable[Path], snapshots: Iterable[DeviceSnapshot]):
        self.path = next(filter(_create, names))
        try:
            self.update(snapshots)
        except BaseException:
            self.delete()
            raise

    def update(self, snapshots: Iterable[DeviceSnapshot]) -> None:
        """Write the file again, when more has been read."""
        write_snapshot(self.path, snapshots)
        with contextlib.suppress(OSError), self.path.open("ab") as file:
            os.fsync(file.fileno())

    def delete(self) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()


def _create(path: Path) -> bool:
    if os.path.lexists(path):
        return False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(exist_ok=False)
    except OSError as error:
        if not os.path.lexists(path):
            raise InputError(f"cannot write the backup: {error.strerror or error}.", path) from error
        return False
    return True


def keep_copy(path: Path) -> Path | None:
    """Copy a file that is about to be replaced to a dated name. None if there is nothing to lose."""
    if not (is_file(path) and (data := read_bytes(path))):
        return None
    names = dated_names(path, "replaced", path.suffix if is_dcf(path) else ".toml")
    write_files({(copy := next(filter(_create, names))): data})
    return copy


def save_present(snapshot: DeviceSnapshot, beside: StrPath | None) -> Backup:
    """Save settings beside a file. Without one, or if its folder is read-only, in the temporary folder."""
    if beside is not None:
        with contextlib.suppress(InputError):
            return Backup(dated_names(Path(beside), "present"), [snapshot])
    return Backup(dated_names(Path(tempfile.gettempdir(), "fieldbus"), "present"), [snapshot])


def put_back_now(
    name: str, backup: Backup, put_back: Callable[[], list[str]], cause: BaseException | None = None
) -> None:
    """Call ``put_back``, which returns what it left out, and call it again while the link is lost.

    The backup is deleted once all is back. Otherwise it stays, and the error or a warning names it.
    ``cause`` is the error that ended the work. It gets the note, and the caller raises it.
    """
    try:
        _put_back(name, backup, put_back, cause)
    except KeyboardInterrupt as interrupt:
        _put_back(name, backup, put_back, interrupt)
        raise


def _put_back(
    name: str, backup: Backup, put_back: Callable[[], list[str]], cause: BaseException | None
) -> None:
    advice = f"The earlier settings are in {backup.path}. 'fieldbus restore' writes them back."
    try:
        left_out = _retrying(name, put_back)
    except Exception as failure:
        note = f"{name}'s settings could not be put back{f': {failure}' if cause else '.'} {advice}"
        (cause or failure).add_note(note)
        if not isinstance(cause or failure, FieldbusError):  # the notes of a Ctrl-C are not shown
            _log.error("%s", note)
        if cause is None:
            raise
        return
    if left_out:
        _log.warning("%s: not put back as it was: %s. %s", name, "; ".join(left_out), advice)
        return
    backup.delete()
    if cause is not None:
        cause.add_note(f"{name}'s settings have been put back.")


def _retrying(name: str, put_back: Callable[[], list[str]]) -> list[str]:
    deadline, refusals, has_warned = time.perf_counter() + PATIENCE, 0, False
    while True:
        try:
            return put_back()
        except DeviceError:
            if (refusals := refusals + 1) >= _REFUSALS:
                raise
        except LinkError:
            if time.perf_counter() > deadline:
                raise
            if not has_warned:
                _log.warning(
                    "%s does not answer. Waiting up to %g s to put its settings back.", name, PATIENCE
                )
            has_warned = True
        time.sleep(_PAUSE)

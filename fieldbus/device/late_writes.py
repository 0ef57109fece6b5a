"""Writes that got no answer in a TCP connection which was then given up, and that may still arrive.

We discard what this computer holds, but a tunnel or a device server may deliver its share later. Such a write would
replace a value that has been confirmed since. So for a while, the output comes on only if that would change nothing.
Each such write is kept in a small file, because the next command is another process.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from fieldbus.clock import unix_time
from fieldbus.errors import InputError
from fieldbus.files import write_text
from fieldbus.links.connection import Connection
from fieldbus.links.link import Link
from fieldbus.links.reporting import BackgroundCallback
from fieldbus.objects.field import Value

#: Seconds for which a write is taken to be under way.
HOLD_TIME = 60.0
# A late "output on" has an off behind it, and a change of control moves no set value.
_HARMLESS = ("output", "remote")
# RuntimeError: this user has no home folder.
_FILE_ERRORS = (OSError, InputError, RuntimeError)


@dataclass(frozen=True)
class LateWrite:
    """``device`` stands for the device's address. ``since`` is in seconds since 1970."""

    device: str
    connection: str
    values: dict[str, Value]
    since: float

    @property
    def seconds_left(self) -> float:
        age = unix_time() - self.since
        return HOLD_TIME - age if age > -HOLD_TIME else 0.0  # the clock may have been set back

    @property
    def path(self) -> Path:
        return _folder() / f"{hashlib.sha256(repr(self).encode()).hexdigest()[:16]}.json"

    def save(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_text(self.path, json.dumps(asdict(self)))

    def delete(self) -> None:
        self.path.unlink()


class LateWrites:
    """The writes that may still reach the device of one link."""

    def __init__(self, link: Link):
        self._link = link
        #: Those of this link. They count even where no file can be written.
        self.own: list[LateWrite] = []

    def add(self, connection: Connection | None, values: Mapping[str, Value]) -> LateWrite | None:
        """Note values that ``connection`` may hold. Returns None if they can do no harm."""
        values = {name: value for name, value in values.items() if name not in _HARMLESS}
        if connection is None or not values:
            return None
        connection.may_hold_write = True
        write = LateWrite(self._device(connection), connection.id, values, unix_time())
        self.own = [*self.own, write]
        _in_background(write.save)
        return write

    def remove(self, write: LateWrite) -> None:
        """The write can arrive no more."""
        self.own = [other for other in self.own if other is not write]
        _in_background(write.delete)

    def note_answer(self) -> None:
        """The device has answered, so all that was sent before has left the present connection."""
        connection = self._link.tcp_connection
        for write in self.own:
            if write.seconds_left <= 0 or (connection and write.connection == connection.id):
                self.remove(write)

    def pending(self) -> list[LateWrite]:
        """Those of any program that may overtake a request in the present connection."""
        if (connection := self._link.tcp_connection) is None:
            return []
        return [
            write
            for write in (*self.own, *_stored())
            if write.device == self._device(connection)
            and write.connection != connection.id
            and write.seconds_left > 0
        ]

    def _device(self, connection: Connection) -> str:
        return f"{connection.peer} {self._link.station_address}"


def _try(work: Callable[[], None]) -> None:
    with contextlib.suppress(*_FILE_ERRORS):
        work()


_in_background = BackgroundCallback(_try)  # a disk that hangs must not hold up an off


def _folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(state or Path.home() / ".local/state", "fieldbus", "late-writes")


def _stored() -> list[LateWrite]:
    """The writes in the folder. Those that have expired are deleted."""
    writes = []
    with contextlib.suppress(*_FILE_ERRORS):
        for path in _folder().glob("*.json"):
            with contextlib.suppress(OSError, ValueError, TypeError):
                write = LateWrite(**json.loads(path.read_bytes()))
                if write.seconds_left > 0:
                    writes.append(write)
                else:
                    path.unlink()
    return writes

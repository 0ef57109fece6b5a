"""Formats that only python-can or one of its plug-ins reads, such as its SQLite files. Frame by frame, so slow."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING

from fieldbus.errors import InputError, import_extra
from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, MAX_STANDARD_ID, REMOTE, Frame, Frames, Reading

if TYPE_CHECKING:
    import can

_AT_ONCE = 2**14


def is_python_cans(path: str, head: bytes) -> bool:
    """python-can goes by a file's suffix."""
    suffix = Path(path).suffix.lower()
    if suffix == ".db":
        return head.startswith(b"SQLite format 3")
    return bool(entry_points(group="can.io.message_reader", name=suffix))


def read_with_python_can(reading: Reading) -> Iterator[Frames]:
    reader = import_extra("can", "traces").LogReader
    try:
        with reader(reading.path) as messages:
            frames = map(_frame, messages)
            while some := list(itertools.islice(frames, _AT_ONCE)):
                yield Frames.of(some)
    except Exception as error:  # each reader has its own
        raise InputError(f"python-can cannot read it: {error}.", reading.path) from error


def _frame(message: can.Message) -> Frame:
    channel = "1" if message.channel is None else str(message.channel)
    if message.is_error_frame:
        return Frame(message.timestamp, channel, 0, ERROR, 0, b"")
    is_extended = message.is_extended_id or message.arbitration_id > MAX_STANDARD_ID
    flags = EXTENDED * is_extended | REMOTE * message.is_remote_frame | FD * message.is_fd
    data = bytes(message.data)
    return Frame(message.timestamp, channel, message.arbitration_id, flags, min(len(data), 64), data[:64])

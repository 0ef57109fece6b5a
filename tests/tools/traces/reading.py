"""Reading a trace whole, with our reader and with python-can."""

import can
import pytest

from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, REMOTE
from fieldbus_tools.traces.read import open_trace


def read(path, block_bytes=2**20):
    with open_trace(path, block_bytes) as trace:
        return [frame for block in trace.blocks for frame in block.rows()], trace.reading


def read_text(tmp_path, text, name="trace.txt", **options):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(tmp_path / name, **options)


def write(path, messages):
    with can.Logger(path) as logger:
        for message in messages:
            logger(message)
    return path


def content(message):
    if message.is_error_frame:
        return "error"
    # Some of python-can's own test files give a long ID without the mark.
    kind = (
        message.is_extended_id or message.arbitration_id > 0x7FF
    ) * EXTENDED | message.is_remote_frame * REMOTE
    return message.arbitration_id, kind, bytes(message.data)


def assert_same(frames, messages, tolerance=1e-6):
    ours = ["error" if f.flags & ERROR else (f.can_id, f.flags & ~FD, f.data) for f in frames]
    assert ours == [content(message) for message in messages]
    assert [f.time for f in frames] == pytest.approx([m.timestamp for m in messages], abs=tolerance, rel=0)

"""Standard output and standard error for commands that control devices: printing never waits.

A terminal may take no output for any time: after Ctrl-S, on a stalled ssh connection, behind a full pipe, or
during a selection in a Windows console. So text is queued, and a thread writes it. Data on stdout is always
kept; these commands print a fixed amount of it. Of the log on stderr, the newest part is kept.
"""

from __future__ import annotations

import errno
import io
import os
import queue
import select
import sys
import threading
import time
from collections import deque
from typing import TextIO

from fieldbus_tools.cli._code_page import SPELL_OUT

#: The characters of log that are kept while the terminal takes nothing.
LOG_LIMIT = 1_000_000

_CHUNK = 4096
_POLL = 0.005
# Windows reports a closed pipe as EINVAL.
_CLOSED = (errno.EPIPE, errno.EIO, errno.EINVAL, errno.EBADF, errno.ECONNRESET)


class QueuedStream(io.TextIOBase):
    """Takes the place of ``sys.stdout`` or ``sys.stderr``. Writing neither waits nor fails.

    It has no ``buffer``, since click would use that to write to a Windows console directly.
    """

    def __init__(self, original: TextIO, writer: StreamWriter, *, is_log: bool):
        self.is_log = is_log
        #: Why the last write failed. After a failure, stdout is not written to again.
        self.failure: OSError | None = None
        self._original, self._writer = original, writer
        self._is_terminal = original.isatty()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._original.encoding

    @property
    def errors(self) -> str:  # type: ignore[override]
        return SPELL_OUT

    def fileno(self) -> int:
        return self._original.fileno()

    def isatty(self) -> bool:
        return self._is_terminal

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() takes text, not {type(text).__name__}")
        for start in range(0, len(text), _CHUNK):
            self._writer.put(self, text[start : start + _CHUNK])
        return len(text)

    @property
    def is_disconnected(self) -> bool:
        """Whether the terminal or the pipe's reader has gone for good."""
        if self.failure is not None:
            return self.failure.errno in _CLOSED
        if sys.platform == "win32":
            return False
        poller = select.poll()
        poller.register(self.fileno(), 0)
        return any(events & (select.POLLERR | select.POLLHUP) for _, events in poller.poll(0))

    def write_now(self, text: str) -> bool:
        """Write below Python's buffer, whose lock a waiting thread must not hold. False if that fails."""
        if self.failure is not None and not self.is_log:
            return False
        data = text.replace("\n", os.linesep).encode(self.encoding, self.errors)
        raw = getattr(self._original.buffer, "raw", self._original.buffer)
        try:
            while data:
                count = raw.write(data)
                if not count:  # another program has made the descriptor non-blocking
                    time.sleep(_POLL)
                data = data[count or 0 :]
        except OSError as error:
            self.failure = error
            return False
        self.failure = None
        return True


class StreamWriter:
    """The queue and the thread for one terminal, pipe or file. Streams that share it keep their order."""

    def __init__(self) -> None:
        #: When the terminal last took something, by ``time.perf_counter``.
        self.last_progress = time.perf_counter()
        # Ctrl-C can leave an Event or a Condition locked, since they are written in Python. These two are not.
        self._lock = threading.RLock()
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._data: deque[tuple[int, QueuedStream, str]] = deque()
        self._log: deque[tuple[int, QueuedStream, str]] = deque()
        self._count = self._log_size = self._dropped_lines = 0
        self._writing: QueuedStream | None = None
        threading.Thread(target=self._work, name="fieldbus output", daemon=True).start()

    def put(self, stream: QueuedStream, text: str) -> None:
        with self._lock:
            self._count += 1
            (self._log if stream.is_log else self._data).append((self._count, stream, text))
            self._log_size += len(text) * stream.is_log
            while self._log_size > LOG_LIMIT and self._log:
                oldest = self._log.popleft()[2]
                self._log_size -= len(oldest)
                self._dropped_lines += oldest.count("\n")
            if self._wake.empty():
                self._wake.put(None)

    def holds_text_of(self, stream: QueuedStream) -> bool:
        with self._lock:
            return self._writing is stream or bool(self._log if stream.is_log else self._data)

    def _oldest(self) -> deque[tuple[int, QueuedStream, str]]:
        return self._log if self._log and not (self._data and self._data[0] < self._log[0]) else self._data

    def _take(self) -> tuple[QueuedStream | None, str, int]:
        """The next stream to write to, its text, and the number of lines that were dropped before that."""
        with self._lock:
            source, text, dropped = self._oldest(), "", 0
            self._writing = source[0][1] if source else None
            while source and source is self._oldest() and len(text) < _CHUNK:
                text += source.popleft()[2]
            if source is self._log:
                self._log_size -= len(text)
                dropped, self._dropped_lines = self._dropped_lines, 0
            return self._writing, text, dropped

    def _work(self) -> None:
        while True:
            stream, text, dropped = self._take()
            if stream is None:
                self._wake.get()
                continue
            notice = f"warning: {dropped} lines of this log were dropped, since they could not be printed.\n"
            if not stream.write_now(notice * bool(dropped) + text) and stream.is_log:
                with self._lock:
                    self._dropped_lines += dropped + text.count("\n")
            self.last_progress = time.perf_counter()


class Terminal:
    """The process's queued streams. Until ``install`` it has none, and printing is as usual."""

    def __init__(self) -> None:
        self._writers: dict[QueuedStream, StreamWriter] = {}

    def install(self) -> None:
        """Replace ``sys.stdout`` and ``sys.stderr``, for the rest of the process."""
        by_file: dict[tuple[int, int], StreamWriter] = {}
        for name in ("stdout", "stderr"):
            if isinstance(original := getattr(sys, name), io.TextIOWrapper):
                status = os.fstat(original.fileno())
                # Windows gives consoles and pipes no number.
                file = status.st_dev, status.st_ino or (0 if original.isatty() else -original.fileno())
                writer = by_file[file] = by_file.get(file) or StreamWriter()
                stream = QueuedStream(original, writer, is_log=name == "stderr")
                self._writers[stream] = writer
                setattr(sys, name, stream)

    @property
    def is_disconnected(self) -> bool:
        """Whether stdout or stderr has been closed at its other end."""
        return any(stream.is_disconnected for stream in self._writers)

    @property
    def data_failure(self) -> OSError | None:
        """Why stdout could not be written."""
        return next((stream.failure for stream in self._writers if not stream.is_log), None)

    @property
    def has_separate_log(self) -> bool:
        """Whether stderr goes to a pipe or a file of its own."""
        is_shared = len(set(self._writers.values())) < len(self._writers)
        return not is_shared and not any(stream.is_log and stream.isatty() for stream in self._writers)

    def wait(self, *, log: bool, patience: float | None = None) -> bool:
        """Wait until stdout is written, and with ``log`` stderr too.

        Returns False once the terminal has taken nothing for ``patience`` seconds.
        """
        started = time.perf_counter()
        while busy := [
            writer
            for stream, writer in self._writers.items()
            if (log or not stream.is_log) and writer.holds_text_of(stream)
        ]:
            last = max(started, *(writer.last_progress for writer in busy))
            if patience is not None and time.perf_counter() - last > patience:
                return False
            time.sleep(_POLL)
        return True


terminal = Terminal()

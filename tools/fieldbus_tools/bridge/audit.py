"""The audit log: one line of JSON for each command and for each outcome."""

from __future__ import annotations

import contextlib
import json
import math
import os
import threading
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from datetime import UTC, datetime
from pathlib import Path

from fieldbus.errors import FieldbusError, InputError
from fieldbus.links.reporting import log

#: Seconds after which a line that is not yet in the file counts as failed.
PATIENCE = 2.0
#: So many lines are kept while the file cannot be written. Further ones are counted.
MAX_BACKLOG = 10_000
_RETRY = 1.0


class AuditError(FieldbusError):
    """A line has not reached the audit log."""


def _plain(value: object) -> object:
    is_plain = isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else repr(value)[:200]


def _line(device: str, client: str, status: str, values: Mapping[str, object], error: str = "") -> bytes:
    entry = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "device": device,
        "client": client,
        "status": status,
        "values": {name: _plain(value) for name, value in values.items()},
        **({"error": error} if error else {}),
    }
    return json.dumps(entry).encode() + b"\n"


class AuditLog:
    """Opens the file for each line, so that it may be rotated at any time."""

    def __init__(self, path: Path):
        self.path = path
        self._lock = threading.Lock()
        try:
            path.open("ab+").close()
        except OSError as error:
            raise InputError(
                f"cannot write the audit log: {error.strerror or error}. Name another file with --audit.",
                path,
            ) from error

    def append(self, line: bytes) -> None:
        """Write a whole line. If that fails, take back what was written of it and raise ``OSError``."""
        with self._lock, self.path.open("ab", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            data = line if self._ends_a_line(size) else b"\n" + line
            written = 0
            try:
                while written < len(data):
                    written += file.write(data[written:])
            except OSError:
                with contextlib.suppress(OSError):
                    if written and os.fstat(file.fileno()).st_size == size + written:
                        file.truncate(size)
                raise

    def _ends_a_line(self, size: int) -> bool:
        """A power cut, or a full disk under another program, may have left half a line."""
        if size:
            with contextlib.suppress(FileNotFoundError), self.path.open("rb") as file:
                file.seek(size - 1)
                return file.read(1) in (b"\n", b"")
        return True


class AuditQueue:
    """Writes an audit log on a thread of its own, so that a disk that hangs holds up nobody else.

    Lines that cannot be written now are kept, and follow in their order once the file takes them.
    """

    def __init__(self, audit: AuditLog):
        self._audit = audit
        self._changed = threading.Condition()
        self._lines: deque[tuple[bytes, Future[None]]] = deque()
        self._awaited: dict[Future[None], float] = {}
        self._dropped = 0
        self._is_running = self._is_overdue = self._is_closed = False
        self._failure = ""

    def add(
        self, device: str, client: str, status: str, values: Mapping[str, object], error: str = ""
    ) -> Future[None]:
        """Queue a line, and never wait. Within ``PATIENCE`` the future is done, or fails with ``AuditError``."""
        written: Future[None] = Future()
        with self._changed:
            has_room = len(self._lines) < MAX_BACKLOG
            self._dropped += not has_room
            if has_room:
                self._lines.append((_line(device, client, status, values, error), written))
            if has_room and not self._is_overdue:
                self._awaited[written] = time.perf_counter() + PATIENCE
            else:
                written.set_exception(self._error())
            if not self._is_running:
                self._is_running = True
                for target in (self._write, self._watch):
                    threading.Thread(target=target, name="fieldbus audit log", daemon=True).start()
            self._changed.notify_all()
        return written

    def _error(self) -> AuditError:
        return AuditError("the audit log cannot be written, so only switching off is allowed.")

    def _write(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines or self._is_closed)
                if self._is_closed:
                    return
                line, written = self._lines[0]
            try:
                self._audit.append(line)
            except OSError as error:
                self._fail(error.strerror or str(error))
                with self._changed:
                    self._changed.wait_for(lambda: self._awaited or self._is_closed, _RETRY)
                continue
            with self._changed:
                self._lines.popleft()
                self._is_overdue, self._failure = False, ""
                is_awaited = self._awaited.pop(written, None) is not None
                dropped, self._dropped = self._dropped, 0
                self._changed.notify_all()
            if is_awaited:
                written.set_result(None)
            if dropped:
                log.error(
                    "the audit log %s lacks %d lines, because it could not be written.",
                    self._audit.path,
                    dropped,
                )

    def _watch(self) -> None:
        while not self._is_closed:
            time.sleep(0.1)
            with self._changed:
                is_late = time.perf_counter() > next(iter(self._awaited.values()), math.inf)
                self._is_overdue |= is_late
            if is_late:
                self._fail(f"no line could be written for {PATIENCE:g} s")

    def _fail(self, why: str) -> None:
        with self._changed:
            failed, self._awaited = self._awaited, {}
            is_news, self._failure = why != self._failure, why
        for written in failed:
            written.set_exception(self._error())
        if is_news:
            log.error("cannot write the audit log %s: %s.", self._audit.path, why)

    def close(self) -> None:
        """Wait briefly for the last lines, and say how many did not reach the file."""
        with self._changed:
            self._changed.wait_for(lambda: not self._lines, PATIENCE)
            self._is_closed = self._is_overdue = True
            missing = len(self._lines) + self._dropped
            self._changed.notify_all()
        if missing:
            self._fail(f"its last {missing} lines are lost")

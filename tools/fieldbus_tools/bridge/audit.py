"""The audit log: one line of JSON for each command and for each outcome."""

from __future__ import annotations

import json
import math
import os
import threading
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from fieldbus.errors import InputError


def _plain(value: object) -> object:
    is_plain = isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value))
    return value if is_plain else repr(value)[:200]


class AuditLog:
    """Opens the file for each line, so that it may be rotated at any time."""

    def __init__(self, path: Path):
        self.path = path
        self._lock = threading.Lock()
        try:
            with path.open("ab+") as file:
                if file.tell() and file.seek(-1, os.SEEK_END) >= 0 and file.read(1) != b"\n":
                    file.write(b"\n")  # a power cut left half a line
        except OSError as error:
            raise InputError(
                f"cannot write the audit log: {error.strerror or error}. Name another file with --audit.",
                path,
            ) from error

    def add(
        self, device: str, client: str, status: str, values: Mapping[str, object], error: str = ""
    ) -> None:
        """Append a line, or raise ``OSError``."""
        entry = {
            "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
            "device": device,
            "client": client,
            "status": status,
            "values": {name: _plain(value) for name, value in values.items()},
            **({"error": error} if error else {}),
        }
        with self._lock, self.path.open("ab") as file:
            file.write(json.dumps(entry).encode() + b"\n")

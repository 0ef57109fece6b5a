"""What a check of a file reports."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from fieldbus.errors import InputError

Severity = Literal["error", "warning", "info"]


@dataclass(frozen=True, slots=True)
class Finding:
    """One remark on one line of a file.

    Attributes:
        path: The file.
        line: The line, from 1.
        severity: ``error``, ``warning`` or ``info``.
        message: What was found, and what to do.
    """

    path: str
    line: int
    severity: Severity
    message: str

    def __str__(self) -> str:
        return f"{self.path}:{self.line}: {self.severity}: {self.message}"


def as_finding(error: InputError, path: object) -> Finding:
    """An error as a finding. It is on ``path`` unless it names a file itself."""
    return Finding(str(error.path or path), error.line or 1, "error", error.message)


def raise_first_error(findings: Iterable[Finding]) -> None:
    """Turn the first error among the findings into an ``InputError``."""
    errors = [finding for finding in findings if finding.severity == "error"]
    if errors:
        more = f" ({len(errors) - 1} more: run 'fieldbus check'.)" if len(errors) > 1 else ""
        raise InputError(errors[0].message + more, errors[0].path, errors[0].line)

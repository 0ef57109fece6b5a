"""Collects the findings on one file."""

from __future__ import annotations

from collections import Counter

from fieldbus.findings import Finding, Severity

MAX_FINDINGS = 2000  # of each severity


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Report:
    """Findings in order of line, without repeats, and bounded in number."""

    def __init__(self, path: str):
        self.path = path
        self._findings: dict[Finding, None] = {}
        self._counts: Counter[Severity] = Counter()
        #: The first warning on a line that was mended or left out.
        self.first_mended: Finding | None = None

    def add(self, line: int, severity: Severity, message: str) -> None:
        """Note one finding."""
        if self._counts[severity] > MAX_FINDINGS:
            return
        if self._counts[severity] == MAX_FINDINGS:
            message = f"only the first {MAX_FINDINGS} findings of this severity are listed."
        finding = Finding(self.path, max(line, 1), severity, message)
        self._counts[severity] += finding not in self._findings
        self._findings[finding] = None

    def error(self, line: int, message: str) -> None:
        """Note something that is wrong, or has no single meaning."""
        self.add(line, "error", message)

    def warning(self, line: int, message: str) -> None:
        """Note something that we can read but another tool may not, or that is likely a slip."""
        self.add(line, "warning", message)

    def mended(self, line: int, message: str) -> None:
        """Note an odd line that we mended or left out. A command that only reads the file mentions it too."""
        self.warning(line, message)
        self.first_mended = self.first_mended or Finding(self.path, max(line, 1), "warning", message)

    @property
    def findings(self) -> list[Finding]:
        """All findings so far."""
        return sorted(self._findings, key=lambda finding: finding.line)

"""What the check of a plant says about the lines that were left out of its DBC, EDS, DCF and XDD files."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from eds_dbc.report import Report
from fieldbus.errors import InputError
from fieldbus.files import read_bytes, read_text
from fieldbus.findings import Finding
from fieldbus.plant.model import PlantFile


def check_omissions(plant: PlantFile) -> Iterator[Finding]:
    """The findings are warnings, since the plant works without these lines.

    Only a message whose ID cannot be read is an error, since that ID may collide with another.
    """
    files: dict[Path, bool] = {}
    for entry in (*plant.buses.values(), *plant.devices.values()):
        files |= dict.fromkeys(entry.keys.get("dbcs") or (), False)
        if eds := entry.keys.get("eds"):
            files[eds] = True
    for path, is_dictionary in files.items():
        with contextlib.suppress(InputError):  # whoever needs the file reports that it cannot be read
            yield from _of_dictionary(path) if is_dictionary else _of_dbc(path)


def _of_dictionary(path: Path) -> Iterator[Finding]:
    from eds_dbc.reading import parse_dictionary

    report = Report(str(path))
    parse_dictionary(path, read_bytes(path), report)
    if errors := [finding for finding in report.findings if finding.severity == "error"]:
        more = f" ({len(errors) - 1} more: run 'fieldbus check' on this file.)" if len(errors) > 1 else ""
        yield replace(errors[0], severity="warning", message=errors[0].message + more)


def _of_dbc(path: Path) -> Iterator[Finding]:
    from eds_dbc.dbc.reader import parse_dbc

    report = Report(str(path))
    dbc = parse_dbc(read_text(path), report)
    for finding in dbc.findings:
        if finding.line in dbc.unread_messages:
            yield replace(finding, message=f"{finding.message} Its ID may collide with another.")
        elif finding.severity == "error" or finding == report.first_mended:
            yield replace(finding, severity="warning")

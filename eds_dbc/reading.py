"""Reading and checking files, whichever format they are in."""

from __future__ import annotations

import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from eds_dbc.dictionary.checks import check_dictionary
from eds_dbc.dictionary.model import Dictionary
from eds_dbc.eds.reader import parse_eds
from eds_dbc.report import Report
from fieldbus.errors import InputError
from fieldbus.files import StrPath, decode_text, detect_encoding, read_bytes, read_text
from fieldbus.findings import Finding, as_finding, raise_first_error

if TYPE_CHECKING:
    from eds_dbc.dbc.reader import DbcFile

Format = Literal["eds", "xdd", "dbc"]

_BY_SUFFIX: dict[str, Format] = {".eds": "eds", ".dcf": "eds", ".xdd": "xdd", ".xdc": "xdd", ".dbc": "dbc"}
_SIGNATURES: dict[Format, str] = {
    "xdd": r"\A\s*<",
    "eds": r"(?im)^[ \t]*\[(FileInfo|DeviceInfo|MandatoryObjects|1000)\]",
    "dbc": r'(?m)^[ \t]*(VERSION "|NS_ ?:|BU_ ?:|BO_ [0-9])',
}


def file_format(path: StrPath, data: bytes) -> Format | None:
    """The format of a file by its content, or else by its name. A DCF is ``eds`` and an XDC ``xdd``."""
    head = data[:65536]
    text = head.decode(detect_encoding(head), "replace").replace("\r", "\n")
    by_content = next((name for name, sign in _SIGNATURES.items() if re.search(sign, text)), None)
    return by_content or _BY_SUFFIX.get(Path(path).suffix.lower())


def parse_dictionary(path: StrPath, data: bytes, report: Report) -> Dictionary:
    """What can be read of an EDS or an XDD. Its faults go to ``report``."""
    if file_format(path, data) == "xdd":
        from eds_dbc.xdd.reader import parse_xdd

        return parse_xdd(data, report)
    return parse_eds(decode_text(data, path), report)


def _raise_or_warn(report: Report, strict: bool) -> None:
    if strict:
        raise_first_error(report.findings)
    errors = [finding for finding in report.findings if finding.severity == "error"]
    if first := errors[0] if errors else report.first_mended:
        more = f" ({len(errors) - 1} more: run 'fieldbus check'.)" if len(errors) > 1 else ""
        logging.getLogger("fieldbus").warning("%s:%d: %s%s", first.path, first.line, first.message, more)


def read_dictionary(path: StrPath, *, strict: bool = False) -> Dictionary:
    """Read an EDS, DCF, XDD or XDC file.

    Args:
        path: The file. Its content decides the format, and else its suffix.
        strict: Whether an error in the file raises. Otherwise the faulty part is left out, with one logged warning.

    Returns:
        Its objects and what it says of the device. Numbers are raw.

    Raises:
        InputError: The file cannot be opened or is of no such format, or ``strict`` is set and it has an error.
    """
    report = Report(str(path))
    dictionary = parse_dictionary(path, read_bytes(path), report)
    _raise_or_warn(report, strict)
    return dictionary


def read_dbc(path: StrPath, *, strict: bool = False) -> DbcFile:
    """Read a DBC file.

    Args:
        path: The file.
        strict: Whether an error in the file raises. Otherwise the faulty part is left out, with one logged warning.

    Returns:
        The file's ``messages`` with their signals, and its ``nodes``. ``database`` has the same for cantools.

    Raises:
        InputError: The file cannot be opened or is no DBC, or ``strict`` is set and it has an error.
    """
    from eds_dbc.dbc.reader import parse_dbc

    report = Report(str(path))
    dbc = parse_dbc(read_text(path), report)
    _raise_or_warn(report, strict)
    return dbc


def check_file(path: StrPath) -> list[Finding]:
    """Check an EDS, DCF, XDD, XDC or DBC file.

    Args:
        path: The file.

    Returns:
        The errors and warnings, each with its line. The list is empty for a faultless file.

    Raises:
        InputError: The file cannot be opened. Any fault of its content is a finding.
    """
    return check_content(path, read_bytes(path))


def check_content(path: StrPath, data: bytes) -> list[Finding]:
    """As ``check_file``, for a file that has been read."""
    report = Report(str(path))
    try:
        if file_format(path, data) == "dbc":
            from eds_dbc.dbc.checks import check_dbc
            from eds_dbc.dbc.reader import parse_dbc

            check_dbc(parse_dbc(decode_text(data, path), report), report)
        else:
            check_dictionary(parse_dictionary(path, data, report), report)
    except InputError as error:
        return [as_finding(error, path)]
    return report.findings

"""How commands print: data to stdout, remarks to stderr, and foreign text as text."""

from __future__ import annotations

import dataclasses
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence

import click

from fieldbus_tools.cli._status import output_error
from fieldbus_tools.cli._terminal import terminal

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def printable(text: object) -> str:
    """Text from a device or a file, with control characters spelled out so that they cannot act."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", str(text))


def remark(text: str) -> None:
    """Progress or a warning, on stderr."""
    click.echo(printable(text), err=True)


def wait_until_printed(patience: float | None = None) -> None:
    """Wait until stdout has taken all that was printed. Call it only where no device waits for this thread.

    Args:
        patience: Return anyway once the terminal has taken nothing for so many seconds.

    Raises:
        FieldbusError: The disk is full, or the terminal or the pipe is closed.
    """
    terminal.wait(log=False, patience=patience)
    if terminal.data_failure:
        raise output_error(terminal.data_failure)


def json_data(value: object) -> object:
    """The same data, with a dictionary for each dataclass, and None for NaN and infinity."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = dataclasses.asdict(value)
    if isinstance(value, Mapping):
        return {key: json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_data(item) for item in value]
    return value


def print_json(data: object, *, compact: bool = False) -> None:
    """Strict JSON on stdout; NaN and infinity become null."""
    click.echo(json.dumps(json_data(data), indent=None if compact else 2, default=str))


def print_lines(lines: Iterable[object]) -> None:
    click.echo("\n".join(map(printable, lines)))


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> None:
    """Plain aligned columns, which grep and a narrow terminal both take."""
    lines = [[printable(cell) for cell in row] for row in [*([header] if header else []), *rows]]
    widths = [min(max(map(len, column)), 48) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())

"""Prints the text of the tour, and runs its commands."""

from __future__ import annotations

import contextlib
import io
import itertools
import textwrap

import click

from fieldbus.errors import FieldbusError
from fieldbus_tools import cli
from fieldbus_tools.cli._output import printable
from fieldbus_tools.cli._status import STOPPED

_INDENT = "   "


class Guide:
    def __init__(self) -> None:
        self._numbers = itertools.count(1)

    def step(self, title: str, text: str) -> None:
        click.secho(f"\n{next(self._numbers)}. {title}", bold=True)
        self.say(text)

    def say(self, text: str) -> None:
        click.echo(textwrap.fill(printable(text), 100, initial_indent=_INDENT, subsequent_indent=_INDENT))

    def show(self, line: str) -> None:
        click.echo(f"{_INDENT}  {printable(line)}".rstrip())

    def command(self, *arguments: str, status: int = 0, remarks: bool = False, lines: int = 12) -> None:
        """Run a command and show the first and last lines that it prints. Another exit status ends the tour."""
        typed = " ".join(f'"{word}"' if " " in word else word for word in arguments)
        click.secho(f"{_INDENT}$ fieldbus {printable(typed)}", fg="cyan")
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(out if remarks else err):
            result = cli.invoke(arguments)
        if result == STOPPED:
            raise KeyboardInterrupt
        printed = (out.getvalue() + (err.getvalue() if result else "")).splitlines()
        if result == status and len(printed) > lines + 2:
            printed[lines:-1] = [f"... {len(printed) - lines - 1} more lines"]
        for line in printed:
            self.show(line)
        if result != status:
            raise FieldbusError(f"the tour ends here: that command's exit status is {result}, not {status}.")

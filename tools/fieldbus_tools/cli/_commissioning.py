"""What the commissioning commands share: their question and their progress."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from typing import TYPE_CHECKING

import click

from fieldbus.errors import InputError, SafetyError
from fieldbus_tools.cli._output import printable, remark, wait_until_printed
from fieldbus_tools.cli._terminal import terminal
from fieldbus_tools.stopping import stop, stop_was_requested

if TYPE_CHECKING:
    import rich.progress

_BAR_AFTER = 0.5
_LINE_EVERY = 5.0
_PLAN_SECONDS = 0.5


def confirm(question: str, yes: bool) -> None:
    """Go on only with the user's consent. Where nobody can be asked, refuse."""
    if yes:
        wait_until_printed(_PLAN_SECONDS)  # a full disk shows before anything is written to a device
        return
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError(
            "this command needs your consent, but there is no terminal to ask you on. Nothing was written. "
            "Add --yes to give your consent."
        )
    wait_until_printed()
    terminal.wait(log=True)
    if not click.confirm(printable(question), err=True):
        raise SafetyError("you said no, so nothing was written.")


def stop_if_unattended() -> None:
    """Stop as after Ctrl-C if the terminal has been closed. Not every closed terminal sends a signal."""
    if terminal.is_disconnected or stop_was_requested():
        stop()


def _can_show_bar() -> bool:
    if sys.stderr is None or not sys.stderr.isatty():
        return False
    from rich.console import detect_legacy_windows

    return not detect_legacy_windows()  # there, rich draws by calls that wait for the console


class ProgressDisplay(contextlib.ExitStack):
    """A ``Progress`` that shows once the work has turned out to be long.

    A terminal gets a bar, and any other output a line now and then. ``close`` removes the bar until the next report.
    With ``needs_terminal``, a closed terminal stops the work at its next report of progress.
    """

    def __init__(self, *, needs_terminal: bool = False):
        super().__init__()
        self._needs_terminal, self._is_terminal = needs_terminal, _can_show_bar()
        self._reset()

    def _reset(self) -> None:
        self._last = time.perf_counter()
        self._bar: rich.progress.Progress | None = None

    def __call__(self, text: str, share: float | None) -> None:
        if self._needs_terminal:
            stop_if_unattended()
        if time.perf_counter() - self._last < (_BAR_AFTER if self._is_terminal else _LINE_EVERY):
            return
        if self._is_terminal:
            bar = self._bar = self._bar or self._new_bar(None if share is None else 1)
            bar.update(bar.task_ids[0], description=printable(text), completed=share or 0)
        else:
            self._last = time.perf_counter()
            remark(text if share is None else f"{text} ({share:.0%})")

    def _new_bar(self, total: int | None) -> rich.progress.Progress:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = TextColumn("{task.description}", markup=False), BarColumn()
        bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self.callback(self._reset)
        self.enter_context(bar).add_task("", total=total)
        for handler in logging.getLogger("fieldbus").handlers:
            if type(handler) is logging.StreamHandler:  # now stderr keeps warnings clear of the bar
                self.callback(handler.setStream, handler.setStream(sys.stderr))
        return bar

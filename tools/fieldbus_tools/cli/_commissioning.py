"""What the commissioning commands share: their question and their progress."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from collections.abc import Iterator

import click

from fieldbus.errors import InputError, SafetyError
from fieldbus_tools.cli._output import printable, remark, wait_until_printed
from fieldbus_tools.cli._terminal import terminal
from fieldbus_tools.commissioning.progress import Progress
from fieldbus_tools.stopping import stop, stop_was_requested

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


@contextlib.contextmanager
def showing_progress(*, needs_terminal: bool = False) -> Iterator[Progress]:
    """Once the work has turned out to be long: a bar on a terminal, and elsewhere a line now and then.

    With ``needs_terminal``, a closed terminal stops the work at its next report of progress.
    """
    last, bar = time.perf_counter(), None
    is_terminal = _can_show_bar()
    with contextlib.ExitStack() as stack:

        def show(text: str, share: float | None) -> None:
            nonlocal last, bar
            if needs_terminal:
                stop_if_unattended()
            if bar is None and time.perf_counter() - last < (_BAR_AFTER if is_terminal else _LINE_EVERY):
                return
            if not is_terminal:
                last = time.perf_counter()
                remark(text if share is None else f"{text} ({share:.0%})")
                return
            if bar is None:
                from rich import progress
                from rich.console import Console

                columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
                console = Console(stderr=True)
                bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False)
                stack.enter_context(bar).add_task("", total=None if share is None else 1)
                for handler in logging.getLogger("fieldbus").handlers:
                    if type(handler) is logging.StreamHandler:  # now stderr keeps warnings clear of the bar
                        stack.callback(handler.setStream, handler.setStream(sys.stderr))
            bar.update(bar.task_ids[0], description=printable(text), completed=share or 0)

        yield show

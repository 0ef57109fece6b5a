"""Stopping by a signal, such that switching off and putting back run to their end."""

from __future__ import annotations

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NoReturn

_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
# Windows' console events from this one up are: the window closes, the user logs off, the system shuts down.
_CTRL_CLOSE_EVENT = 2

_was_requested = False
_interrupts_once = False


def stop_was_requested() -> bool:
    """Whether a signal or ``stop`` has asked this command to end."""
    return _was_requested


def stop() -> NoReturn:
    """End the work as a signal would, by raising KeyboardInterrupt."""
    global _was_requested
    _was_requested = True
    raise KeyboardInterrupt


def _interrupt(number: int, frame: FrameType | None) -> None:
    if _was_requested and _interrupts_once:
        return
    error = sys.exception()
    while error is not None:
        if isinstance(error, KeyboardInterrupt):  # the last signal is still being dealt with
            return
        error = error.__context__
    stop()


def interrupt_on_signals() -> None:
    """From now on termination unwinds like Ctrl-C, even if the parent ignores it. Only nohup is respected."""
    for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, _interrupt)


def ignore_signals() -> None:
    """For a process that is about to end, so that a late signal does not change its exit status."""
    for name in _STOPPING:
        if number := getattr(signal, name, None):
            signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def interrupting_once() -> Iterator[None]:
    """Only the first signal interrupts this block. A closing terminal sends two, and reports come after both."""
    global _interrupts_once
    _interrupts_once = True
    try:
        yield
    finally:
        _interrupts_once = False


def on_console_event(event: int, finished: threading.Event) -> bool:
    """Windows ends the process when this returns from a closing console, or after about 5 s."""
    if event < _CTRL_CLOSE_EVENT:  # Ctrl-C and Ctrl-Break become signals
        return False
    _thread.interrupt_main()
    finished.wait()
    return True


def _watch_console(stack: contextlib.ExitStack) -> None:
    if sys.platform == "win32":
        import ctypes

        finished, register = threading.Event(), ctypes.windll.kernel32.SetConsoleCtrlHandler
        prototype = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
        handler = prototype(lambda event: on_console_event(event, finished))
        register(handler, True)
        stack.callback(register, handler, False)
        stack.callback(finished.set)


@contextlib.contextmanager
def orderly_stop() -> Iterator[None]:
    """Whatever asks the process to end raises KeyboardInterrupt, but not while one is being handled.

    A suspended process could not switch off. So Ctrl-Z is ignored, and so is the signal that suspends a
    background job when it prints.
    """
    global _was_requested
    _was_requested = False
    handlers: dict[str, Callable[[int, FrameType | None], None] | signal.Handlers]
    handlers = {**dict.fromkeys(_STOPPING, _interrupt), "SIGTSTP": signal.SIG_IGN, "SIGTTOU": signal.SIG_IGN}
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name, handler in handlers.items():
                number = getattr(signal, name, None)
                if number and (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    stack.callback(signal.signal, number, before)
                    signal.signal(number, handler)
            _watch_console(stack)
        yield

"""Stopping by a signal, such that switching off and putting back run to their end."""

from __future__ import annotations

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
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


def _signals(*names: str) -> list[signal.Signals]:
    """Those of these signals that this system has. Only the main thread can handle any."""
    is_main = threading.current_thread() is threading.main_thread()
    return [signal.Signals[name] for name in names if is_main and hasattr(signal, name)]


def interrupt_on_signals() -> None:
    """From now on termination unwinds like Ctrl-C, even if the parent ignores it. Only nohup is respected."""
    for number in _signals("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP"):
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)


def ignore_signals() -> None:
    """For a process that is about to end, so that a late signal does not change its exit status."""
    for number in _signals(*_STOPPING):
        signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def event_set_by_signal() -> Iterator[threading.Event]:
    """In this block, the first signal only sets the event. A second acts as usual."""
    event, handlers = threading.Event(), contextlib.ExitStack()

    def set_event(*_: object) -> None:
        event.set()
        handlers.close()

    with handlers:
        for number in _signals("SIGINT", "SIGTERM", "SIGBREAK"):
            handlers.callback(signal.signal, number, signal.signal(number, set_event))
        yield event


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
    if sys.platform == "win32" and threading.current_thread() is threading.main_thread():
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
    with contextlib.ExitStack() as stack:
        for number in _signals(*_STOPPING, "SIGTSTP", "SIGTTOU"):
            if (before := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                stack.callback(signal.signal, number, before)
                signal.signal(number, _interrupt if number.name in _STOPPING else signal.SIG_IGN)
        _watch_console(stack)
        yield

"""Trace lines and log messages that cannot hold up a request.

A trace callback or a logging handler may block for ever, as on a terminal that takes no output. A thread that
waited for it would keep the locks of its device and its bus, and nobody could switch off. So both are called from
a thread of their own. The caller waits for that thread, but only briefly, and not at all while it switches off.
"""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from fieldbus.links.priority import is_switching_off

#: Seconds that a caller waits for a receiver. After that, nobody waits until the receiver has caught up.
MAX_WAIT = 0.4
#: Of the items that wait for a blocked receiver, only so many of the newest are kept.
MAX_BACKLOG = 10_000
_IDLE_TIME = 1.0

_T = TypeVar("_T")


@dataclass
class _Delivery(Generic[_T]):
    item: _T
    done: threading.Event = field(default_factory=threading.Event)
    error: BaseException | None = None


class BackgroundCallback(Generic[_T]):
    """Hands items to ``receiver`` in their order. A caller that has waited for the receiver gets its error."""

    def __init__(self, receiver: Callable[[_T], object]):
        self._receiver = receiver
        self._changed = threading.Condition()
        self._backlog: deque[_Delivery[_T]] = deque(maxlen=MAX_BACKLOG)
        self._newest: _Delivery[_T] | None = None
        self._is_running = self._is_blocked = False

    def __call__(self, item: _T) -> None:
        delivery = _Delivery(item)
        with self._changed:
            self._backlog.append(delivery)
            self._newest = delivery
            self._changed.notify()
            if not self._is_running:
                try:
                    threading.Thread(target=self._deliver, name="fieldbus reporting", daemon=True).start()
                except RuntimeError:  # the interpreter is ending, and starts no more threads
                    return
                self._is_running = True
        self._wait_for(delivery)
        if delivery.error and not is_switching_off():
            raise delivery.error

    def flush(self) -> None:
        """Wait briefly until the receiver has had every item."""
        if self._newest:
            self._wait_for(self._newest)

    def _wait_for(self, delivery: _Delivery[_T]) -> None:
        if not (self._is_blocked or is_switching_off() or delivery.done.wait(MAX_WAIT)):
            with self._changed:
                self._is_blocked = not delivery.done.is_set()

    def _deliver(self) -> None:
        while True:
            with self._changed:
                self._is_blocked = self._is_blocked and bool(self._backlog)
                if not self._changed.wait_for(lambda: self._backlog, _IDLE_TIME):
                    self._is_running = False
                    return
                delivery = self._backlog.popleft()
            try:
                self._receiver(delivery.item)
            except BaseException as error:
                delivery.error = error
            delivery.done.set()


class _BackgroundLog:
    """A logger whose handlers cannot hold up the caller."""

    def __init__(self, logger: logging.Logger):
        self._logger = logger
        self._handle: BackgroundCallback[logging.LogRecord] = BackgroundCallback(logger.handle)

    def info(self, message: str, *arguments: object) -> None:
        self._log(logging.INFO, message, arguments)

    def warning(self, message: str, *arguments: object) -> None:
        self._log(logging.WARNING, message, arguments)

    def error(self, message: str, *arguments: object) -> None:
        self._log(logging.ERROR, message, arguments)

    def _log(self, level: int, message: str, arguments: tuple[object, ...]) -> None:
        logger = self._logger
        if logger.isEnabledFor(level):
            path, line, function, _ = logger.findCaller(stacklevel=3)
            self._handle(
                logger.makeRecord(logger.name, level, path, line, message, arguments, None, function)
            )


#: The logger ``fieldbus``, for all code that may hold the lock of a device or a bus.
log = _BackgroundLog(logging.getLogger("fieldbus"))

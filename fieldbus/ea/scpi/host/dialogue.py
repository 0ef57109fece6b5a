"""Queries matched to their replies, and commands to their errors.

A SCPI reply does not name its query, so a late or doubled one could pass for the next. But replies come in
order, and each has one of a few shapes. Where a stray reply could have the shape that we are about to wait
for, we first ask something of another shape: once that is answered, all before it has been read.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from typing import TypeVar

from fieldbus.ea.scpi import commands
from fieldbus.ea.scpi.host.port import Port
from fieldbus.ea.scpi.replies import Shape, parse_errors, shape_of
from fieldbus.errors import DeviceError, FieldbusError, LinkError, NoAnswerError
from fieldbus.links.connection import MissCounter
from fieldbus.links.link import DoubtfulRefusalError, Link
from fieldbus.objects.alarm import Alarm

_T = TypeVar("_T")
_FENCES = {Shape.OWNER: "owner", Shape.IDENTITY: "identity"}
_LINE_ERRORS = range(-365, -359)
_QUERY_ERRORS = range(-499, -399)  # left by reading when there is no reply, as after a lost one
#: Seconds after which silence on a query that the device may lack is worth a look at the error queue.
_LIKELY_REFUSED = 0.25


class Dialogue:
    """One link's exchange with its card. ``on_alarm`` gets each alarm that turns up in the error queue."""

    def __init__(self, link: Link, port: Port, on_alarm: Callable[[Alarm], None]):
        self._link, self._port, self._on_alarm = link, port, on_alarm
        self._strays: set[Shape] = set()
        self._missed = MissCounter()
        self._error_shapes = {Shape.ERRORS, Shape.VALUES}  # the manual leaves open whether a text follows
        self._clean_in: int | None = None  # the port's generation, while the queue holds no old error
        self._supported: set[str] = set()

    def query(
        self, text: str, parse: Callable[[str], _T], shape: Shape = Shape.VALUES, *, optional: bool = False
    ) -> _T:
        """The parsed reply. A card refuses a query by silence, so then its error queue is asked why.

        Some models lack an ``optional`` query. Its refusal is found without waiting for the whole timeout.
        """
        if optional and text not in self._supported and self._link.timeout > _LIKELY_REFUSED:
            with contextlib.suppress(NoAnswerError):  # it was not refused, so the reply may only be slow
                reply = self._reply_to(text, shape, _LIKELY_REFUSED)
                self._supported.add(text)
                return self._parsed(text, reply, parse)
            self._supported.add(text)
        return self._parsed(text, self._reply_to(text, shape, self._link.timeout), parse)

    def _reply_to(self, text: str, shape: Shape, timeout: float) -> str:
        self._fence_off({shape})
        try:
            return self._ask(text, {shape}, timeout)
        except NoAnswerError:
            errors = []
            with contextlib.suppress(LinkError):
                errors = self.take_errors()
            if errors:
                raise self._refusal(text, errors[-1]) from None
            raise

    def command(self, text: str, *, urgent: bool = False, undo: str | None = None) -> None:
        """Send a command once, and raise the error that it causes.

        Nothing is asked before an urgent one. ``undo`` follows one that may be held up in the connection.
        """
        was_clean = self._clean_in == self._port.generation
        if not was_clean and not urgent:
            self.take_errors()
            was_clean = True
        self._clean_in = None
        self._link.pace()
        self._link.trace(">", text, lambda: _meaning(text))
        self._port.send(text, self._link.timeout, undo)
        if errors := self.take_errors():
            refusal = self._refusal(text, errors[-1])
            if was_clean or not isinstance(refusal, DeviceError):
                raise refusal
            message = f"{refusal} This error may come from an earlier command."
            raise DoubtfulRefusalError(message, refusal.code, refusal.meaning)

    def take_errors(self) -> list[int]:
        """Empty the error queue. Returns its errors, and passes its alarms to ``on_alarm``."""
        text = commands.header("all_errors") + "?"
        self._fence_off(self._error_shapes)
        numbers = self._parsed(text, self._ask(text, self._error_shapes), parse_errors)
        self._error_shapes = set(self._strays)
        self._clean_in = self._port.generation
        for alarm in filter(None, map(commands.alarm_of, numbers)):
            self._on_alarm(alarm)
        return [number for number in numbers if number < 0 and number not in _QUERY_ERRORS]

    def _fence_off(self, shapes: set[Shape]) -> None:
        if self._strays.isdisjoint(shapes):
            return
        fence = next((shape for shape in _FENCES if shape not in self._strays | shapes), None)
        if fence is None:
            self._port.clear(self._link.timeout)
            self._strays.clear()
        else:
            self._ask(commands.header(_FENCES[fence]) + "?", {fence})

    def _ask(self, text: str, shapes: set[Shape], timeout: float | None = None) -> str:
        link, timeout = self._link, timeout or self._link.timeout
        link.pace()
        link.trace(">", text, lambda: _meaning(text))
        self._strays |= shapes
        was_clean_in, self._clean_in = self._clean_in, None
        deadline = time.perf_counter() + timeout
        reply = self._port.ask(text, timeout)
        while reply is not None:
            shape = shape_of(reply)
            remark = "reply" if shape in shapes else "garbled" if shape is None else "stray reply, dropped"
            link.trace("<", ascii(reply)[1:-1], remark.__str__)
            if shape is None:
                raise self._garbled(text, reply)
            if shape in shapes:
                self._strays, self._clean_in = {shape}, was_clean_in
                self._port.forget_undo()
                self._missed.reset()
                return reply
            left = deadline - time.perf_counter()
            reply = self._port.ask(None, left) if left > 0 else None
        if self._missed.count_miss():
            self._port.reopen()
        raise NoAnswerError(
            f"{link.address.label} did not answer {text} within {link.timeout:g} s. Likely causes: a wrong "
            "address, another program's lock on the card, or commands less than 30 ms apart."
        )

    def _parsed(self, text: str, reply: str, parse: Callable[[str], _T]) -> _T:
        try:
            return parse(reply)
        except ValueError:
            self._strays = set(Shape)  # we have lost track of what is answered
            raise self._garbled(text, reply) from None

    def _garbled(self, text: str, reply: str) -> LinkError:
        return LinkError(
            f"{self._link.address.label} answered {text} with {reply[:80]!a}, which is not a valid reply to "
            "it."
        )

    def _refusal(self, text: str, code: int) -> FieldbusError:
        meaning = commands.error_text(code)
        advice = commands.error_advice(code)
        message = f"{self._link.address.label} refused {text}: {meaning} ({code}). {advice}".rstrip()
        return LinkError(message) if code in _LINE_ERRORS else DeviceError(message, code, meaning)


def _meaning(text: str) -> str:
    words = text.partition(" ")[0]
    name = commands.headers()[tuple(words.rstrip("?").split(":"))]
    return f"{'query' if words.endswith('?') else 'command'} {name.replace('.', ' ').replace('_', ' ')}"

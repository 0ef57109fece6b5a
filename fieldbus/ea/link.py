"""Requests and replies with an EA device, whatever carries them.

EA's replies have no sequence number, and its writes no acknowledgement. But a device answers in order,
so the reply to a harmless query, a *fence*, proves that all which was asked before it has been answered.
"""

from __future__ import annotations

import contextlib
import time
from abc import abstractmethod
from contextlib import AbstractContextManager

from fieldbus.ea.messages import ALARM_BUFFER, Message, StringJoiner
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, NoAnswerError
from fieldbus.links.address import Address
from fieldbus.links.link import ByteLink, DoubtfulRefusalError
from fieldbus.objects.catalogue import find_model
from fieldbus.objects.codes import error_advice, error_meaning
from fieldbus.objects.model import DeviceObject

STATE = 70

_QUERIES = [Message("query", number) for number in range(255)]
_FENCES = (2, 3, 4, STATE, 71)
# Codes that tell of a disturbed line or a full buffer, and say nothing about the request.
_LINE_ERRORS = frozenset((*range(0x01, 0x07), *range(0x0A, 0x0E), 0x10, 0x11, 0x12, 0x14, 0x20, 0x21, 0x22))


def refusal(label: str, what: str, code: int) -> FieldbusError:
    """The error for one of EA's error codes."""
    message = f"{label} refused {what}: {error_meaning(code)} (0x{code:02X}). {error_advice(code)}".rstrip()
    return LinkError(message) if code in _LINE_ERRORS else DeviceError(message, code, error_meaning(code))


class EaLink(ByteLink):
    """What the serial link and the CAN link share."""

    likely_causes = ""

    def __init__(self, address: Address):
        super().__init__(address)
        self.objects = (address.model or find_model(self.probe_series)).series_list
        # The guide gives a command 5 to 20 ms, in which a further message may be lost.
        self._settle = address.number("settle", 0.02)
        #: Held for a whole request, where devices share a line.
        self._exclusive: AbstractContextManager[object] = contextlib.nullcontext()
        self._owed: list[int] = []
        self._last_asked: int | None = None
        self._unclaimed: list[bytes] = []

    @abstractmethod
    def _send(self, message: Message) -> None: ...

    @abstractmethod
    def _receive(self, deadline: float, awaited: int) -> Message | None:
        """The next reply or error from our device, or None at the deadline."""

    @abstractmethod
    def _pending(self) -> list[Message]:
        """What our device has sent since the last request ended."""

    def _others_active(self) -> bool:
        """Whether another host has just spoken to the device, so that an error may be the answer to that."""
        return False

    def _item(self, number: int) -> DeviceObject | None:
        return self.objects.at(number) if self.objects else None

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        _check_number(number, subindex)
        with self._exclusive:
            self._catch_up(number)
            return self._ask(number, None, number)

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        _check_number(number, subindex)
        with self._exclusive:
            try:
                self._catch_up(number)
            except LinkError:
                # After a drop, a device of another scale may be at the end of the link.
                if not self._switches_off(number, data):
                    raise
            self.pace()
            self._send(Message("write", number, data))
            time.sleep(self._settle)
            errors: list[int] = []
            try:  # not the object last asked for, whose reply may come twice
                self._ask(_FENCES[0] if self._last_asked == STATE else STATE, errors, number)
            except LinkError:
                if not errors:
                    raise
            if errors:
                error = refusal(self.address.label, f"to write {self._named(number)}", errors[0])
                if isinstance(error, DeviceError) and self._others_active():
                    error = DoubtfulRefusalError(str(error), error.code, error.meaning)
                raise error

    def take_unclaimed(self) -> list[bytes]:
        taken, self._unclaimed = self._unclaimed, []
        return taken

    def _named(self, number: int) -> str:
        item = self._item(number)
        return f"object {number} ({item.name})" if item else f"object {number}"

    def _catch_up(self, wanted: int) -> None:
        """Drop whatever answers an earlier request."""
        for message in self._pending():
            self._drop(message)
        if self._owed:
            fence = next((number for number in _FENCES if number not in self._owed), None)
            oldest = (number for number in self._owed if number in _FENCES)
            self._ask(next(oldest) if fence is None else fence, [], wanted)

    def _drop(self, message: Message) -> None:
        is_ours = message.number == ALARM_BUFFER and ALARM_BUFFER in self._owed
        if is_ours and (item := self._item(ALARM_BUFFER)) and item.clears_on_read and item.fits(message.data):
            self._unclaimed.append(message.data)

    def _ask(self, number: int, errors: list[int] | None, wanted: int) -> bytes:
        """Query an object for the sake of ``wanted``. Errors go to ``errors``, or else count as the answer."""
        item = self._item(number)
        joiner = StringJoiner() if item and item.is_string else None
        if number in self._owed:
            self._owed.remove(number)
        self._owed.append(number)
        self._last_asked = number
        self.pace()
        self._send(_QUERIES[number])
        deadline = time.monotonic() + self.timeout
        doubtful = None
        while (message := self._receive(deadline, number)) is not None:
            if message.kind == "error" and len(message.data) == 1:
                if errors is not None:
                    errors.append(message.data[0])
                    continue
                doubtful = refusal(self.address.label, f"to read {self._named(number)}", message.data[0])
                if not self._others_active():
                    break
            elif message.number != number:
                self._drop(message)
            elif (
                data := joiner.add(number, item.length, message.data) if joiner and item else message.data
            ) and (item is None or item.fits(data)):
                self._owed.clear()
                return data
        raise doubtful or NoAnswerError(
            f"{self.address.label} did not answer for {self._named(wanted)} within {self.timeout:g} s. "
            f"Likely causes: {self.likely_causes}."
        )


def _check_number(number: int, subindex: int | None) -> None:
    if subindex is not None or not 0 <= number <= 254:
        raise InputError("an EA object has a number from 0 to 254, and no sub-index.")

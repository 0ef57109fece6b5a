"""Requests and replies with an EA device, whatever carries them.

EA's replies have no sequence number, and its writes no acknowledgement. But a device answers in order,
so the reply to a harmless query, a *fence*, proves that all which was asked before it has been answered.
"""

from __future__ import annotations

import contextlib
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager

from fieldbus.ea.codes import error_advice, error_meaning
from fieldbus.ea.messages import ALARM_BUFFER, PART_LENGTH, STRING_MARKERS, Message, StringJoiner, is_part
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, NoAnswerError
from fieldbus.links.address import Address
from fieldbus.links.answers import AnswerCounter, is_constant
from fieldbus.links.connection import MissCounter
from fieldbus.links.link import ByteLink, DoubtfulRefusalError
from fieldbus.objects.catalogue import find_model
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject, ObjectList

STATE = 70
#: Seconds that a device needs after it has sent an error telegram.
PAUSE_AFTER_ERROR = 0.05

_QUERIES = [Message("query", number) for number in range(255)]
_FENCES = (2, 3, 4, STATE, 71)
# The type, the serial number, and the rated voltage and current.
_IDENTITY = (0, 1, 2, 3)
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
        self._item: Callable[[int], DeviceObject | None]
        self.objects = (address.model or find_model(self.probe_series)).series_list
        # The guide gives a command 5 to 20 ms, in which a further message may be lost.
        self._settle = address.number("settle", 0.02)
        #: Held for a whole request, where devices share a line.
        self._exclusive: AbstractContextManager[object] = threading.RLock()
        self._owed: list[int] = []
        self._last_asked: int | None = None
        self._unclaimed: list[bytes] = []
        self._error_at = 0.0
        self._missed = MissCounter()
        self._answers = AnswerCounter(self, self._named, self._query_for_probe, self._listen)

    @property
    def objects(self) -> ObjectList | None:
        """The device's list. Setting it renews ``_item``, which finds an object by its number."""
        return self._objects

    @objects.setter
    def objects(self, objects: ObjectList | None) -> None:
        self._objects = objects
        self._item = {item.number: item for item in objects or ()}.get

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

    def _on_answer(self) -> None:
        """A query has been answered, so all that was sent before it has left the transport."""

    def _length_of(self, item: DeviceObject) -> int:
        return item.length

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        _check_number(number, subindex)
        with self._exclusive:
            self._catch_up(number)
            return self._ask(number, None, number)

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        _check_number(number, subindex)
        with self._exclusive:
            if self._switches_off(number, data):
                with contextlib.suppress(LinkError):
                    self._drop_pending()
            else:
                self.require_single_device()
                # After a drop, a device of another scale may be at the end of the link.
                self._catch_up(number)
            may_owe_error = bool(self._owed)
            self.pace()
            self._send(Message("write", number, data))
            time.sleep(self._settle)
            errors: list[int] = []
            try:
                self._drop_pending(errors)
                self._ask(self._fence_after_write(), errors, number)
            except LinkError:
                if not errors:
                    raise
            if errors:
                error = refusal(self.address.label, f"to write {self._named(number)}", errors[-may_owe_error])
                if isinstance(error, DeviceError) and (may_owe_error or self._others_active()):
                    error = DoubtfulRefusalError(str(error), error.code, error.meaning)
                raise error

    def probe_double_answers(self) -> bool:
        with self._exclusive:
            return self._answers.probe([number for number in _IDENTITY if self._item(number)])

    def all_answers(self, item: DeviceObject) -> list[dict[str, Value]]:
        return [item.decode(data) for data in self._answers.all_answers(item.number)]

    def _suspects_second_device(self) -> bool:
        with self._exclusive:
            return self._answers.needs_probe()

    def _query_for_probe(self, number: Hashable) -> None:
        assert isinstance(number, int)
        item = self._item(number)
        if not (item and item.clears_on_read):
            self.read_raw(number, None)

    def _listen(self, seconds: float) -> None:
        if seconds:
            time.sleep(seconds)
        with self._exclusive:
            self._drop_pending()

    def _count(self, message: Message) -> None:
        """Note a reply or an error from our address, as soon as it has arrived."""
        if message.kind == "error":
            self._error_at = time.perf_counter()
        elif item := self._item(message.number):
            constant = is_constant(item.name) or item.name == "device_class"
            if item.is_string:
                for part, data in _comparable_parts(message.data, self._length_of(item)):
                    self._answers.answered(message.number, data, constant=constant, part=part)
            elif len(message.data) == item.length:
                self._answers.answered(message.number, message.data, constant=constant)

    def take_unclaimed(self) -> list[bytes]:
        taken, self._unclaimed = self._unclaimed, []
        return taken

    def _named(self, number: Hashable) -> str:
        item = self._item(number) if isinstance(number, int) else None
        return f"object {number} ({item.name})" if item else f"object {number}"

    def _catch_up(self, wanted: int) -> None:
        """Drop whatever answers an earlier request."""
        self._drop_pending()
        if self._owed:
            self._ask(self._free_fence(_FENCES), [], wanted)

    def _fence_after_write(self) -> int:
        """Not the object last asked for, whose reply may come twice."""
        return self._free_fence(tuple(each for each in (STATE, *_FENCES) if each != self._last_asked))

    def _free_fence(self, choices: tuple[int, ...]) -> int:
        """The first of these that the device owes no answer for, or else the one that was asked longest ago."""
        free = (number for number in choices if number not in self._owed)
        return next(free, None) or next(number for number in self._owed if number in choices)

    def _drop_pending(self, errors: list[int] | None = None) -> None:
        """Take in what has arrived. If that or the last answer was an error, give the device its pause."""
        messages = self._pending()
        if self._error_at and (pause := self._error_at + PAUSE_AFTER_ERROR - time.perf_counter()) > 0:
            time.sleep(pause)
            messages += self._pending()
        for message in messages:
            if errors is not None and message.kind == "error" and len(message.data) == 1:
                errors.append(message.data[0])
            self._drop(message)

    def _drop(self, message: Message) -> None:
        is_ours = message.number == ALARM_BUFFER and ALARM_BUFFER in self._owed
        if is_ours and (item := self._item(ALARM_BUFFER)) and item.clears_on_read and item.fits(message.data):
            self._unclaimed.append(message.data)

    def _send_query(self, number: int) -> None:
        if number in self._owed:
            self._owed.remove(number)
        self._owed.append(number)
        self._last_asked = number
        if self.gap:
            self.pace()
        self._answers.asking(number)
        self._send(_QUERIES[number])

    def _ask(self, number: int, errors: list[int] | None, wanted: int) -> bytes:
        """Query an object for the sake of ``wanted``. Errors go to ``errors``, or else count as the answer."""
        item = self._item(number)
        joiner = StringJoiner() if item and item.is_string else None
        self._send_query(number)
        deadline = time.perf_counter() + self.timeout
        doubtful = None
        length = self._length_of(item) if item and joiner else 0
        while (message := self._receive(deadline, number)) is not None:
            if self._missed.count:
                self._missed.reset()
            if message.kind == "error" and len(message.data) == 1:
                if errors is not None:
                    errors.append(message.data[0])
                    continue
                doubtful = refusal(self.address.label, f"to read {self._named(number)}", message.data[0])
                if not self._others_active():
                    break
            elif message.number != number:
                self._drop(message)
            elif (data := joiner.add(number, length, message.data) if joiner else message.data) and (
                item is None or item.fits(data)
            ):
                self._owed.clear()
                self._on_answer()
                return data
        if doubtful is None and self._missed.count_miss():
            self.reopen()
        raise doubtful or NoAnswerError(
            f"{self.address.label} did not answer the query for {self._named(wanted)} within "
            f"{self.timeout:g} s. Likely causes: {self.likely_causes}."
        )


def _comparable_parts(data: bytes, length: int) -> list[tuple[int, bytes]]:
    """The numbered parts of a string in one reply, without its padding, and without a part that was cut short."""
    first = STRING_MARKERS.index(data[0]) if is_part(data) else 0
    text, nul, _ = (data[1:] if is_part(data) else data).partition(b"\0")
    is_ended = bool(nul) or first * PART_LENGTH + len(text) >= length
    parts = [text[start : start + PART_LENGTH] for start in range(0, len(text) + len(nul), PART_LENGTH)]
    return [(index, part) for index, part in enumerate(parts, first) if is_ended or len(part) == PART_LENGTH]


def _check_number(number: int, subindex: int | None) -> None:
    if subindex is not None or not 0 <= number <= 254:
        raise InputError("an EA object has a number from 0 to 254, and no sub-index.")

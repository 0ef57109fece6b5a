"""What EA's serial telegrams and CAN frames both carry, and what it means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from fieldbus.ea.codes import decode_alarms, error_meaning
from fieldbus.events import Event
from fieldbus.objects.model import ObjectList

ERROR_OBJECT = 0xFF
NOMINAL_VOLTAGE = 2
ACTUAL_VALUES = 71
ALARM_BUFFER = 77
STRING_MARKERS = (0xFF, 0xFE, 0xFD)
PART_LENGTH = 6

Kind = Literal["write", "query", "reply", "error"]


@dataclass(frozen=True, slots=True)
class Message:
    """An object's number and data. An error's data is its code."""

    kind: Kind
    number: int
    data: bytes = b""


def error_message(code: int) -> Message:
    return Message("error", ERROR_OBJECT, bytes([code]))


def split_string(data: bytes) -> list[bytes]:
    """A string's data as CAN carries it: a marker and up to six characters a part."""
    pieces = [data[start : start + PART_LENGTH] for start in range(0, len(data) or 1, PART_LENGTH)]
    return [bytes([marker]) + piece for marker, piece in zip(STRING_MARKERS, pieces, strict=False)]


def is_part(data: bytes) -> bool:
    return 0 < len(data) <= PART_LENGTH + 1 and data[0] in STRING_MARKERS


class StringJoiner:
    """Puts split strings together, with their parts in any order."""

    def __init__(self) -> None:
        self._parts: dict[int, dict[int, bytes]] = {}

    def forget(self, number: int) -> None:
        """Drop the parts of one object's string."""
        self._parts.pop(number, None)

    def add(self, number: int, length: int, data: bytes) -> bytes | None:
        """The whole string, once it has reached its NUL or its full length. One with no marker is whole."""
        if not is_part(data):
            return data
        parts = self._parts.setdefault(number, {})
        parts[data[0]] = data[1:]
        text = b""
        for marker in STRING_MARKERS:
            if marker not in parts:
                break
            text += parts[marker]
            if 0 in text or len(text) >= length:
                del self._parts[number]
                return text[:length]
            if len(parts[marker]) < PART_LENGTH:
                break
        return None


class MessageDecoder:
    """Puts one device's messages into words, and joins its split strings on the way."""

    def __init__(self, device: str, objects: ObjectList):
        self.device = device
        self.objects = objects
        self._joiners = {"write": StringJoiner(), "reply": StringJoiner()}

    def forget_write(self, number: int) -> None:
        self._joiners["write"].forget(number)

    def decode(self, message: Message, *, broadcast: bool = False) -> Event:
        number, data = message.number, message.data
        if message.kind == "error":
            if len(data) != 1:
                return Event(self.device, "wrong_length", f"an error has 1 data byte, not {len(data)}")
            return Event(
                self.device, "error", f"0x{data[0]:02X}, {error_meaning(data[0])}", {"error_code": data[0]}
            )
        item = self.objects.at(number)
        if item is None:
            return Event(self.device, "unknown_object", f"the {self.objects.series} has no object {number}")
        about = f"{item.label} ({item.name})"
        if message.kind == "query":
            self._joiners["reply"].forget(number)
            if data:
                return Event(self.device, "wrong_length", f"a query of {about} has no data", object=item)
            return Event(self.device, "broadcast_query" if broadcast else "query", about, object=item)
        if item.is_string and data:
            whole = self._joiners[message.kind].add(number, item.length, data)
            if whole is None:
                part = f"{STRING_MARKERS.index(data[0]) + 1} of {about}: {data[1:].decode('latin-1')!r}"
                return Event(self.device, "part", part, object=item)
            data = whole
        if not data or not item.fits(data):
            text = f"{about} has {item.length} data bytes, not {len(data)}"
            return Event(self.device, "wrong_length", text, object=item)
        values = item.decode(data, write=message.kind == "write")
        if number == ALARM_BUFFER:
            values["alarms"] = "; ".join(map(str, decode_alarms(data))) or "none"
        return Event(self.device, "broadcast" if broadcast else message.kind, about, values, item)

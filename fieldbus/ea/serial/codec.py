"""EA's serial telegram: start delimiter, node, object, data and a 16-bit sum."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.ea.messages import ERROR_OBJECT, Kind, Message
from fieldbus.errors import InputError

MAX_NODE = 30

_QUERY, _ANSWER, _SEND = 0x40, 0x80, 0xC0
_BROADCAST, _FROM_HOST = 0x20, 0x10
_DELIMITERS = {"query": _QUERY | _FROM_HOST, "write": _SEND | _FROM_HOST, "reply": _ANSWER, "error": _SEND}


@dataclass(frozen=True, slots=True)
class Telegram:
    """A message to or from a node. A query says how many bytes it expects."""

    node: int
    message: Message
    broadcast: bool = False
    expected: int = 1

    @property
    def from_host(self) -> bool:
        return self.message.kind in ("query", "write")


@dataclass(frozen=True, slots=True)
class Noise:
    """Bytes that belong to no telegram."""

    data: bytes


def encode_telegram(telegram: Telegram) -> bytes:
    message = telegram.message
    length = telegram.expected if message.kind == "query" else len(message.data)
    if not 1 <= length <= 16:
        raise InputError(f"a telegram carries 1 to 16 data bytes, not {length}.")
    delimiter = _DELIMITERS[message.kind] | (_BROADCAST if telegram.broadcast else 0) | length - 1
    body = bytes([delimiter, telegram.node, message.number]) + message.data
    return body + sum(body).to_bytes(2)


def telegram_length(delimiter: int) -> int | None:
    """How long a telegram with this first byte is; None if none starts so."""
    if delimiter & (_SEND | _FROM_HOST) == _QUERY | _FROM_HOST:
        return 5
    if delimiter & _SEND == _SEND or delimiter & (_SEND | _FROM_HOST) == _ANSWER:
        return 6 + (delimiter & 0x0F)
    return None


def _is_whole(data: bytes | bytearray) -> bool:
    return data[1] <= MAX_NODE and sum(data[:-2]) == data[-2] << 8 | data[-1]


def _unpack(data: bytes) -> Telegram:
    delimiter, node, number = data[:3]
    kind: Kind
    if delimiter & _FROM_HOST:
        kind = "query" if delimiter & _SEND == _QUERY else "write"
    else:
        kind = "error" if number == ERROR_OBJECT else "reply"
    expected = (delimiter & 0x0F) + 1 if kind == "query" else 1
    return Telegram(node, Message(kind, number, data[3:-2]), bool(delimiter & _BROADCAST), expected)


def decode_telegram(data: bytes) -> Telegram:
    """Exactly one telegram, or an error that says what is wrong with it."""
    length = telegram_length(data[0]) if data else None
    if length is None:
        raise InputError(f"no telegram starts with {data[:1].hex().upper() or 'nothing'}.")
    if len(data) != length:
        raise InputError(
            f"the start delimiter {data[0]:02X} announces {length} bytes in all, but the telegram has "
            f"{len(data)}."
        )
    if data[1] > MAX_NODE:
        raise InputError(f"the device node is {data[1]}, but the highest node is {MAX_NODE}.")
    if not _is_whole(data):
        raise InputError(
            f"the checksum is {data[-2:].hex().upper()}, but the bytes add up to {sum(data[:-2]):04X}."
        )
    return _unpack(data)


class TelegramReader:
    """Finds telegrams in a stream of bytes, and its way back after noise."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    @property
    def missing(self) -> int:
        """How many more bytes the telegram that has begun needs; 0 if none has."""
        return (telegram_length(self._buffer[0]) or 0) - len(self._buffer) if self._buffer else 0

    def feed(self, data: bytes, *, ended: bool = False) -> list[Telegram | Noise]:
        """What is complete so far. With ``ended`` the line has fallen silent, so nothing is waited for."""
        buffer = self._buffer
        if not buffer and data and len(data) == telegram_length(data[0]) and _is_whole(data):
            return [_unpack(data)]
        buffer += data
        found: list[Telegram | Noise] = []
        start = position = 0
        while position < len(buffer):
            length = telegram_length(buffer[position])
            if length is not None and position + length > len(buffer):
                if not ended:
                    break
            elif length is not None and _is_whole(candidate := buffer[position : position + length]):
                if position > start:
                    found.append(Noise(bytes(buffer[start:position])))
                found.append(_unpack(bytes(candidate)))
                start = position = position + length
                continue
            position += 1
        if position > start:
            found.append(Noise(bytes(buffer[start:position])))
        del buffer[:position]
        return found

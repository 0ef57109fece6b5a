"""EA's CAN frames, in the old ID system (RID and node) and the new one (base ID)."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.ea.messages import ACTUAL_VALUES, ERROR_OBJECT, Message, MessageDecoder, is_part, split_string
from fieldbus.events import Event
from fieldbus.objects.model import ObjectList


@dataclass(frozen=True, slots=True)
class CanIds:
    """One device's IDs. In the old system, queries and replies share one."""

    write: int
    query: int
    reply: int
    broadcast: int | None = None
    broadcast_query: int | None = None

    @classmethod
    def old(cls, rid: int, node: int) -> CanIds:
        first = rid * 64 + node * 2
        return cls(first, first + 1, first + 1, rid * 64, rid * 64 + 1)

    @classmethod
    def new(cls, base_id: int, broadcast_id: int | None = None) -> CanIds:
        return cls(base_id, base_id + 1, base_id + 2, broadcast_id)

    def all(self) -> set[int]:
        ids = (self.write, self.query, self.reply, self.broadcast, self.broadcast_query)
        return {can_id for can_id in ids if can_id is not None}


def encode_frames(message: Message, *, is_string: bool = False) -> list[bytes]:
    """The data of each frame of a message. Strings always go as marked parts."""
    parts = split_string(message.data) if is_string and message.kind in ("write", "reply") else [message.data]
    return [bytes([message.number]) + part for part in parts]


def decode_frame(ids: CanIds, can_id: int, data: bytes) -> Message | None:
    """The message in a frame on one of a device's IDs; None for an empty frame."""
    if not data:
        return None
    if can_id in (ids.write, ids.broadcast):
        return Message("write", data[0], data[1:])
    if can_id != ids.reply or (can_id == ids.query and len(data) == 1):
        return Message("query", data[0], data[1:])
    return decode_reply(data)


def decode_reply(data: bytes) -> Message:
    """The message in a frame that a device has sent."""
    return Message("error" if data[0] == ERROR_OBJECT else "reply", data[0], data[1:])


def could_be_bare(data: bytes, objects: ObjectList | None) -> bool:
    """Whether a frame that follows a query of object 71 can only be its six bytes with no object number.

    Six bytes can also be that reply cut short, or the end of a string.
    """
    if len(data) != 6 or data[0] == ACTUAL_VALUES:
        return False
    item = objects.at(data[0]) if objects else None
    return not (item and item.is_string and (is_part(data[1:]) or data[1:].rstrip(b"\0").isalnum()))


class CanDecoder:
    """Puts the frames on one device's IDs into words."""

    def __init__(self, device: str, objects: ObjectList, ids: CanIds):
        self.ids = ids
        self._messages = MessageDecoder(device, objects)
        self._asked: int | None = None

    def forget_write(self, number: int) -> None:
        """Drop the parts of a string that was being written."""
        self._messages.forget_write(number)

    def decode(self, can_id: int, data: bytes) -> Event:
        message = decode_frame(self.ids, can_id, data)
        if message is None:
            return Event(self._messages.device, "wrong_length", "a frame with no object number")
        if message.kind == "query":
            self._asked = message.number
        elif can_id == self.ids.reply:
            if self._asked == ACTUAL_VALUES and could_be_bare(data, self._messages.objects):
                message = Message("reply", ACTUAL_VALUES, data)
            self._asked = None
        return self._messages.decode(
            message, broadcast=can_id in (self.ids.broadcast, self.ids.broadcast_query)
        )

"""``ea+can``: the CAN cards, in both ID systems."""

from __future__ import annotations

import queue
import time
from collections import deque
from collections.abc import Collection

from fieldbus.ea.can.codec import CanDecoder, CanIds, could_be_bare, decode_reply, encode_frames
from fieldbus.ea.link import PAUSE_AFTER_ERROR, STATE, EaLink
from fieldbus.ea.messages import ACTUAL_VALUES, Message
from fieldbus.errors import InputError, LinkError, NotSupportedError
from fieldbus.links.address import Address
from fieldbus.links.canbus import acquire_hub, bus_settings, release_hub
from fieldbus.links.connection import Connection
from fieldbus.links.link import PendingRead
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject

_OWN_OPTIONS = ("rid", "node", "base_id", "broadcast_id", "settle")
_MAX_WAITING = 256


def ids_of(address: Address) -> CanIds:
    """The IDs that an address's options name."""
    options = address.options
    if "base_id" not in options:
        return CanIds.old(address.integer("rid", 0, 31), address.integer("node", 1, 30))
    base_id = address.integer("base_id", 0, 0x7FC)
    if base_id % 4 or "rid" in options or "node" in options:
        raise InputError(f"{address.label}: give a base_id that is a multiple of 4, or else rid and node.")
    return CanIds.new(
        base_id, address.integer("broadcast_id", 0, 0x7FF) if "broadcast_id" in options else None
    )


class EaCanLink(EaLink):
    """One device on a shared bus."""

    title = "the CAN card"
    likely_causes = (
        "a wrong CAN ID (compare RID and node, or the base ID, with the device's menu); another bit rate "
        "at the device; a wrong sample point (PSI 9000); no termination at the end of the bus"
    )

    def __init__(self, address: Address):
        super().__init__(address)
        self.ids = ids_of(address)
        # Each frame's data, with its message unless it may lack the object number.
        self._inbox: queue.SimpleQueue[tuple[bytes, Message | None]] = queue.SimpleQueue()
        self._sent: deque[tuple[int, bytes]] = deque(maxlen=4)
        self._other_host_at = float("-inf")
        # Whether the device answers for object 71 with no object number; None until it has shown.
        self._bare: bool | None = None
        self._doubted_bare = False
        self.hub = acquire_hub(bus_settings(address, *_OWN_OPTIONS))
        for can_id in self.ids.all():
            self.hub.subscribe(can_id, self._on_frame)
        self._answers.join((self.hub, "ea", self.ids.reply))

    @property
    def tcp_connection(self) -> Connection | None:
        return self.hub.connection

    @property
    def station_address(self) -> object:
        return self.ids.write

    @property
    def generation(self) -> int:
        return self.hub.generation

    def close(self) -> None:
        self._answers.leave()
        for can_id in self.ids.all():
            self.hub.unsubscribe(can_id, self._on_frame)
        release_hub(self.hub)

    def reopen(self) -> None:
        self.hub.reopen()

    def start_read(self, item: DeviceObject, names: Collection[str]) -> PendingRead | None:
        with self._exclusive:
            needs_pause = self.gap or time.perf_counter() < self._error_at + PAUSE_AFTER_ERROR
            if needs_pause or self._owed or item.is_string:
                return None
            self._drop_pending()
            self._send_query(item.number)
            query = self._sent[-1]

        def take_reply() -> dict[str, Value] | None:
            with self._exclusive:
                if self._sent[-1] is not query:
                    raise LinkError(f"{self.address.label}: another request has followed the query.")
                for message in self._pending(item.number):
                    if message.kind == "error":
                        raise LinkError(f"{self.address.label} has sent an error.")
                    if message.number == item.number and item.fits(message.data):
                        self._owed.clear()
                        return item.decode(message.data)
            return None

        return take_reply

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        if (undo := self._undo_of(number, data, subindex)) is None:
            return super().write_raw(number, subindex, data)
        self.require_single_device()  # before the block, since a refusal here has sent nothing
        (off,) = encode_frames(Message("write", number, undo))
        with self.hub.switching_on((self.ids.write, off), lambda: self.read_raw(STATE, None)):
            return super().write_raw(number, subindex, data)

    def broadcast(self, item: DeviceObject, data: bytes) -> None:
        """Write to every device that shares this one's broadcast ID."""
        if self.ids.broadcast is None:
            raise NotSupportedError(f"{self.address.label} has no broadcast_id.")
        self._transmit(self.ids.broadcast, Message("write", item.number, data))
        time.sleep(self._settle)

    def _on_frame(self, can_id: int, data: bytes) -> None:
        if can_id == self.ids.reply and len(data) > 1:
            message = None
            if len(data) != 6 or self._bare is False:
                self._count(message := decode_reply(data))
            if self._inbox.qsize() < _MAX_WAITING:
                self._inbox.put((data, message))
            return
        if len(data) == 1 and can_id in (self.ids.query, self.ids.broadcast_query):
            self._answers.asked(data[0])
        if (can_id, data) not in self._sent:  # some adapters echo our frames as if they were another's
            self._other_host_at = time.perf_counter()

    def _others_active(self) -> bool:
        return time.perf_counter() - self._other_host_at < self.timeout + self._settle

    def _send(self, message: Message) -> None:
        if message.kind == "query":
            self._put(self.ids.query, message.number.to_bytes())
        else:
            self._transmit(self.ids.write, message)

    def _transmit(self, can_id: int, message: Message) -> None:
        item = self._item(message.number)
        is_string = bool(item and item.is_string)
        if len(message.data) > (16 if is_string else 7):
            raise InputError(f"{len(message.data)} data bytes do not fit a CAN frame.")
        for data in encode_frames(message, is_string=is_string):
            self._put(can_id, data)

    def _put(self, can_id: int, data: bytes) -> None:
        self._sent.append((can_id, data))
        if self.address.trace:
            self._show(">", can_id, data)
        self.hub.send(can_id, data)

    def _pending(self, awaited: int | None = None) -> list[Message]:
        if self._inbox.empty():
            return []
        return [self._message(*self._inbox.get(), awaited) for _ in range(self._inbox.qsize())]

    def _receive(self, deadline: float, awaited: int) -> Message | None:
        try:
            remaining = deadline - time.perf_counter()
            if remaining <= 0:
                return None
            data, decoded = self._inbox.get(timeout=remaining)
        except queue.Empty:
            return None
        if decoded and self._bare is False and not self.address.trace:  # nearly always
            return decoded
        return self._message(data, decoded, awaited)

    def _message(self, data: bytes, decoded: Message | None, awaited: int | None) -> Message:
        if awaited == ACTUAL_VALUES and len(data) == 6 and self._is_bare(data):
            self._bare, decoded = True, None
            data = bytes([ACTUAL_VALUES]) + data
        elif data[0] == ACTUAL_VALUES and len(data) == 7:
            self._bare = False
        if self.address.trace:
            self._show("<", self.ids.reply, data)
        return decoded or decode_reply(data)

    def _is_bare(self, data: bytes) -> bool:
        if self._bare is False or (self._others_active() and not could_be_bare(data, self.objects)):
            return False
        if self._bare or could_be_bare(data, self.objects):
            return True
        # It may be a reply cut short, or the end of a string. Believe it when it happens twice.
        doubted, self._doubted_bare = self._doubted_bare, True
        return doubted and data[0] != ACTUAL_VALUES

    def _show(self, arrow: str, can_id: int, data: bytes) -> None:
        if self.objects:
            event = CanDecoder("", self.objects, self.ids).decode(can_id, data)
            self.trace(arrow, f"{can_id:03X}#{data.hex().upper()}", lambda: event)


def open_link(address: Address) -> EaCanLink:
    return EaCanLink(address)

"""Decodes the SDO transfers between one node and its client."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from canopen_node import block_codec, codec
from canopen_node.block_decoder import MAX_TRANSFER_BYTES, BlockTrace
from canopen_node.description import Description
from eds_dbc.dictionary.codes import abort_meaning
from eds_dbc.dictionary.entry_names import Place
from fieldbus.events import Event
from fieldbus.objects.field import Value


@dataclass(frozen=True, slots=True)
class _OddReply(Event):
    """A reply that the list does not explain. It still answers its query."""

    acts_as = "reply"


@dataclass(slots=True)
class _Transfer:
    place: Place
    is_write: bool
    size: int | None
    data: bytearray = field(default_factory=bytearray)
    toggle: bool = False
    complete: bool = False


class SdoDecoder:
    """Events for one node's SDO frames. ``on_confirmed(place, data, written)`` gets what the node confirms."""

    def __init__(
        self, name: str, description: Description, on_confirmed: Callable[[Place, bytes, bool], None]
    ):
        self._name = name
        self._description = description
        self._on_confirmed = on_confirmed
        self._transfer: _Transfer | None = None
        self._block: BlockTrace | None = None
        self._last_request = b""

    def reset(self) -> None:
        """Forget any transfer under way."""
        self._transfer = self._block = None

    def request(self, frame: bytes) -> Event:
        """What a frame from the client means."""
        message = codec.decode_sdo_request(frame)
        self._last_request = frame
        if event := self._block_frame(frame, from_client=True):
            return event
        match message:
            case codec.UploadRequest(index, subindex):
                self._transfer = None
                return self._event("query", (index, subindex))
            case codec.DownloadRequest():
                return self._start(message, is_write=True)
            case codec.Segment():
                return self._segment(message, is_write=True)
        return self._other(message, "client")

    def reply(self, frame: bytes) -> Event:
        """What a frame from the node means."""
        message = codec.decode_sdo_reply(frame)
        cut_off = self._block
        if event := self._block_frame(frame, from_client=False):
            return event
        is_answer = frame[1:4] == self._last_request[1:4] and not isinstance(message, codec.Abort)
        if cut_off and cut_off.is_write and is_answer:
            # What we took for a segment was a new request. Its values come now, since they must not be lost.
            request, self._last_request = self.request(self._last_request), b""
            reply = self.reply(frame)
            return request if reply.kind == "confirm" else reply
        match message:
            case codec.UploadReply():
                return self._start(message, is_write=False)
            case codec.Segment():
                return self._segment(message, is_write=False)
            case codec.DownloadReply(index, subindex):
                return self._confirm((index, subindex))
            case codec.SegmentReply() if self._transfer and self._transfer.is_write:
                return self._confirm(self._transfer.place)
        return self._other(message, "node")

    def _event(
        self, kind: str, place: Place, remark: str = "", values: dict[str, Value] | None = None
    ) -> Event:
        text = self._description.label(place) + remark
        return Event(self._name, kind, text, values or {}, self._description.item(place))

    def _start(self, message: codec.UploadReply | codec.DownloadRequest, is_write: bool) -> Event:
        transfer = self._transfer = _Transfer((message.index, message.subindex), is_write, message.size)
        if message.data is None:
            size = "" if message.size is None else f" of {message.size} bytes"
            return self._event("part", transfer.place, f": a segmented transfer{size} starts")
        unstated = self._description.size(transfer.place) if message.size is None else None
        transfer.data += message.data[:unstated]
        return self._finish(transfer)

    def _segment(self, segment: codec.Segment, is_write: bool) -> Event:
        transfer = self._transfer
        if transfer is None or transfer.complete or transfer.is_write != is_write:
            return Event(self._name, "part", "an SDO segment whose start was not seen")
        if segment.toggle != transfer.toggle:
            return self._give_up("malformed", transfer, "a segment is out of order")
        if len(transfer.data) > MAX_TRANSFER_BYTES:
            return self._give_up("malformed", transfer, "a segment makes the data too long to follow")
        transfer.data += segment.data
        transfer.toggle = not transfer.toggle
        if not segment.last:
            return self._event("part", transfer.place, f": {len(transfer.data)} bytes so far")
        if transfer.size not in (None, len(transfer.data)):
            return self._give_up("wrong_length", transfer, f"{len(transfer.data)} of {transfer.size} bytes")
        return self._finish(transfer)

    def _give_up(self, kind: str, transfer: _Transfer, cause: str) -> Event:
        self._transfer = None
        return self._event(kind, transfer.place, f": {cause}")

    def _finish(self, transfer: _Transfer) -> Event:
        place, data, description = transfer.place, bytes(transfer.data), self._description
        transfer.complete = True
        if not transfer.is_write:
            self._on_confirmed(place, data, False)
        kind, size = "write" if transfer.is_write else "reply", description.size(place)
        odd, label = Event if transfer.is_write else _OddReply, description.label(place)
        if (item := description.item(place)) is None:
            shown = data[:64].hex(" ").upper()
            raw = int.from_bytes(data, "little") if 0 < len(data) <= 4 else shown
            values: dict[str, Value] = {f"entry_{place[0]:04x}_{place[1]}": raw}
            return odd(self._name, "unknown_object", f"{label}: {kind} of {shown}", values)
        if size not in (None, len(data)):
            text = f"{label}: {kind} of {len(data)} bytes, not {size}"
            return odd(self._name, "wrong_length", text, object=item)
        return Event(self._name, kind, label, description.values(place, data), item)

    def _confirm(self, place: Place) -> Event:
        transfer = self._transfer
        if transfer and transfer.is_write and transfer.place == place:
            if not transfer.complete:
                return self._event("part", place, ": ready for a segment")
            self._transfer = None
            self._on_confirmed(place, bytes(transfer.data), True)
        return self._event("confirm", place)

    def _other(self, message: codec.SdoRequest | codec.SdoReply, sender: str) -> Event:
        if isinstance(message, codec.Abort):
            self.reset()
            remark = f": the {sender} aborts with {message.code:08X}h, {abort_meaning(message.code)}"
            return self._event(
                "error", (message.index, message.subindex), remark, {"abort_code": message.code}
            )
        if isinstance(message, codec.Other) and not message.is_block:
            return Event(self._name, "malformed", f"0x{message.command:02X} is not an SDO command")
        if self._transfer:
            return self._event("part", self._transfer.place, ": next segment")
        return Event(self._name, "part", "a step of an SDO transfer whose start was not seen")

    def _block_frame(self, frame: bytes, from_client: bool) -> Event | None:
        """Block data has a counter where other frames have a command, so it must not be read as those."""
        block = self._block
        had_ended = block is not None and block.fault is not None
        if block is None or not block.takes(frame, from_client):
            self._block = None
            return self._start_block(frame) if from_client else None
        if block.is_confirmed:
            self._block = None
            if block.is_write:
                return self._confirm(block.place)
        elif block.fault and not had_ended:
            return self._event("malformed", block.place, f": {block.fault}")
        elif block.fault is not None and not had_ended:
            self._transfer = _Transfer(block.place, block.is_write, block.size, block.data)
            return self._finish(self._transfer)
        return self._event("part", block.place, ": block transfer")

    def _start_block(self, frame: bytes) -> Event | None:
        request = block_codec.decode_command(frame)
        if not isinstance(request, block_codec.BlockOffer | block_codec.BlockReady):
            return None
        block = BlockTrace(request, self._may_be_entry)
        self._transfer, self._block = None, block
        if block.is_write:
            return self._event("part", block.place, ": a block transfer starts")
        return self._event("query", block.place, " by block transfer")

    def _may_be_entry(self, place: Place) -> bool:
        description = self._description
        return bool(description.item(place)) if description.indices else 0x1000 <= place[0] < 0xA000

"""Decodes the SDO transfers between one node and its client."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from canopen_node import codec
from canopen_node.description import Description
from eds_dbc.dictionary.codes import abort_meaning
from eds_dbc.dictionary.entry_names import Place
from fieldbus.events import Event

MAX_TRANSFER_BYTES = 2**20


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
        self._block: Place | None = None
        self._block_ends_from_client = False

    def reset(self) -> None:
        """Forget any transfer under way."""
        self._transfer = self._block = None

    def request(self, frame: bytes) -> Event:
        """What a frame from the client means."""
        message = codec.decode_sdo_request(frame)
        if event := self._block_frame(message, frame, from_client=True):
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
        if event := self._block_frame(message, frame, from_client=False):
            return event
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

    def _event(self, kind: str, place: Place, remark: str = "") -> Event:
        text = self._description.label(place) + remark
        return Event(self._name, kind, text, object=self._description.item(place))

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
            return Event(self._name, "part", "an SDO segment whose start we did not see")
        if segment.toggle != transfer.toggle or len(transfer.data) > MAX_TRANSFER_BYTES:
            self._transfer = None
            fault = (
                "is out of turn" if segment.toggle != transfer.toggle else "makes the data too long to follow"
            )
            return self._event("malformed", transfer.place, f": a segment {fault}")
        transfer.data += segment.data
        transfer.toggle = not transfer.toggle
        if not segment.last:
            return self._event("part", transfer.place, f": {len(transfer.data)} bytes so far")
        if transfer.size not in (None, len(transfer.data)):
            self._transfer = None
            return self._event(
                "wrong_length", transfer.place, f": {len(transfer.data)} of {transfer.size} bytes"
            )
        return self._finish(transfer)

    def _finish(self, transfer: _Transfer) -> Event:
        place, data, description = transfer.place, bytes(transfer.data), self._description
        transfer.complete = True
        if not transfer.is_write:
            self._on_confirmed(place, data, False)
        kind, size = "write" if transfer.is_write else "reply", description.size(place)
        if description.item(place) is None:
            return self._event("unknown_object", place, f": {kind} of {data[:64].hex(' ').upper()}")
        if size not in (None, len(data)):
            return self._event("wrong_length", place, f": {kind} of {len(data)} bytes, not {size}")
        return Event(
            self._name,
            kind,
            description.label(place),
            description.values(place, data),
            description.item(place),
        )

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
            place = (message.index, message.subindex)
            text = f"{self._description.label(place)}: the {sender} aborts with {message.code:08X}h, "
            values = {"abort_code": message.code}
            return Event(
                self._name, "error", text + abort_meaning(message.code), values, self._description.item(place)
            )
        if isinstance(message, codec.Other) and not message.is_block:
            return Event(self._name, "malformed", f"0x{message.command:02X} is no SDO command")
        if self._transfer:
            return self._event("part", self._transfer.place, ": next segment")
        return Event(self._name, "part", "a step of an SDO transfer whose start we did not see")

    def _block_frame(
        self, message: codec.SdoRequest | codec.SdoReply, frame: bytes, from_client: bool
    ) -> Event | None:
        """Block data has a counter where other frames have a command, so it must not be read as those."""
        command = frame[0]
        if self._block is None:
            starts = from_client and (command & 0xE1 == 0xC0 or command & 0xE3 == 0xA0)
            if not (starts and isinstance(message, codec.Other)):
                return None
            self._transfer, self._block = None, (message.index, message.subindex)
            self._block_ends_from_client = command & 0xE0 == 0xA0
        elif command == 0x80:
            return None
        place = self._block
        # The side that receives the data closes the transfer with A1h.
        if command == 0xA1 and from_client == self._block_ends_from_client:
            self._block = None
        return self._event("part", place, ": block transfer")

"""The node's side of expedited and segmented SDO. No I/O: the caller gives frames and the time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Protocol

from canopen_node import codec
from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.entry_names import Place

SEGMENT_TIMEOUT = 1.0
MAX_DOWNLOAD_BYTES = 256


class SdoAbortError(Exception):
    """Ends the transfer with an abort code."""

    def __init__(self, code: int):
        super().__init__(f"{code:08X}h")
        self.code = code


class Entries(Protocol):
    """What the server serves. Each method may raise ``SdoAbortError``."""

    def read(self, place: Place) -> bytes:
        """An entry's data."""

    def writable_size(self, place: Place) -> int:
        """The length of an entry that may be written."""

    def write(self, place: Place, data: bytes) -> None:
        """Take data of the entry's length."""


@dataclass(slots=True)
class _Transfer:
    place: Place
    is_write: bool
    deadline: float
    data: bytearray = field(default_factory=bytearray)
    toggle: bool = False


def _check_length(length: int, size: int) -> None:
    if length != size:
        raise SdoAbortError(AbortCode.TOO_LONG if length > size else AbortCode.TOO_SHORT)


class SdoServer:
    """One SDO channel."""

    def __init__(self, entries: Entries):
        self._entries = entries
        self._transfer: _Transfer | None = None

    @property
    def deadline(self) -> float:
        """When a segmented transfer runs out."""
        return self._transfer.deadline if self._transfer else math.inf

    def expire(self, now: float) -> codec.Abort | None:
        """The abort for a segmented transfer that the client has left."""
        transfer = self._transfer
        if transfer is None or now < transfer.deadline:
            return None
        self._transfer = None
        return codec.Abort(*transfer.place, AbortCode.TIMEOUT)

    def answer(self, request: codec.SdoRequest, now: float) -> codec.SdoReply | None:
        """The reply to one frame. An abort gets none."""
        transfer, self._transfer = self._transfer, None
        if isinstance(request, codec.Abort):
            return None
        if isinstance(request, codec.Segment | codec.SegmentRequest):
            place = transfer.place if transfer else (0, 0)
        else:
            place = (request.index, request.subindex)
        try:
            match request:
                case codec.UploadRequest():
                    return self._upload(place, now)
                case codec.DownloadRequest():
                    return self._download(place, request, now)
                case codec.Segment() | codec.SegmentRequest() if transfer:
                    return self._segment(transfer, request, now)
            raise SdoAbortError(AbortCode.COMMAND)
        except SdoAbortError as abort:
            return codec.Abort(*place, abort.code)

    def _upload(self, place: Place, now: float) -> codec.UploadReply:
        data = self._entries.read(place)
        if 1 <= len(data) <= 4:
            return codec.UploadReply(*place, data, len(data))
        self._transfer = _Transfer(place, False, now + SEGMENT_TIMEOUT, bytearray(data))
        return codec.UploadReply(*place, None, len(data))

    def _download(self, place: Place, request: codec.DownloadRequest, now: float) -> codec.DownloadReply:
        size = self._entries.writable_size(place)
        if request.size is not None:
            _check_length(request.size, size)
        if request.data is None:
            self._transfer = _Transfer(place, True, now + SEGMENT_TIMEOUT)
        else:
            self._write(place, request.data[:size])
        return codec.DownloadReply(*place)

    def _write(self, place: Place, data: bytes) -> None:
        _check_length(len(data), self._entries.writable_size(place))
        self._entries.write(place, data)

    def _segment(
        self, transfer: _Transfer, request: codec.Segment | codec.SegmentRequest, now: float
    ) -> codec.Segment | codec.SegmentReply:
        if isinstance(request, codec.Segment) != transfer.is_write:
            raise SdoAbortError(AbortCode.COMMAND)
        if request.toggle != transfer.toggle:
            raise SdoAbortError(AbortCode.TOGGLE)
        transfer.toggle, transfer.deadline = not transfer.toggle, now + SEGMENT_TIMEOUT
        if isinstance(request, codec.SegmentRequest):
            part, transfer.data = transfer.data[: codec.SEGMENT_BYTES], transfer.data[codec.SEGMENT_BYTES :]
            self._transfer = transfer if transfer.data else None
            return codec.Segment(request.toggle, bytes(part), not transfer.data)
        transfer.data += request.data
        if len(transfer.data) > MAX_DOWNLOAD_BYTES:
            raise SdoAbortError(AbortCode.MEMORY)
        if request.last:
            self._write(transfer.place, bytes(transfer.data))
        else:
            self._transfer = transfer
        return codec.SegmentReply(request.toggle)

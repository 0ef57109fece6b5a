"""The node's side of SDO. No I/O: the caller gives frames and the time."""

from __future__ import annotations

import math

from canopen_node import block_codec, codec
from canopen_node.block_codec import BlockOffer, BlockReady
from canopen_node.sim.sdo_block import BlockDownload, BlockUpload, checked_block_size
from canopen_node.sim.sdo_transfer import Download, Replies, SdoAbortError, SdoEntries, Transfer
from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.entry_names import Place

SEGMENT_TIMEOUT = 1.0

_Start = codec.UploadRequest | codec.DownloadRequest | BlockOffer | BlockReady


class _Segmented(Transfer):
    """A download into a ``Download``, or an upload of some bytes."""

    def __init__(self, place: Place, content: Download | bytes):
        super().__init__(place)
        self._content = content
        self._sent = 0
        self._toggle = False

    def _check(self, toggle: bool) -> None:
        if toggle != self._toggle:
            raise SdoAbortError(AbortCode.TOGGLE)
        self._toggle = not toggle

    def answer(self, frame: bytes) -> Replies:
        match codec.decode_sdo_request(frame), self._content:
            case codec.SegmentRequest(toggle), bytes(data):
                self._check(toggle)
                start, self._sent = self._sent, self._sent + codec.SEGMENT_BYTES
                self.is_done = self._sent >= len(data)
                return [codec.Segment(toggle, data[start : self._sent], self.is_done)]
            case codec.Segment(toggle, part, last), Download() as download:
                self._check(toggle)
                download.add(part)
                if last:
                    download.finish()
                self.is_done = last
                return [codec.SegmentReply(toggle)]
        raise SdoAbortError(AbortCode.COMMAND)


class SdoServer:
    """One SDO channel, with expedited and segmented transfer, and block transfer if it ``has_blocks``."""

    def __init__(self, entries: SdoEntries, has_blocks: bool):
        self._entries, self._has_blocks = entries, has_blocks
        self._transfer: Transfer | None = None
        self._deadline = math.inf

    @property
    def deadline(self) -> float:
        """When a transfer runs out."""
        return self._deadline if self._transfer else math.inf

    def expire(self, now: float) -> Replies:
        """The abort for a transfer that the client has left."""
        transfer = self._transfer
        if transfer is None or now < self._deadline:
            return ()
        self._transfer = None
        return [codec.Abort(*transfer.place, AbortCode.TIMEOUT)]

    def answer(self, frame: bytes, now: float) -> Replies:
        """The replies to one frame. An abort gets none. Raises ``FrameError`` unless it has 8 bytes."""
        request = codec.decode_sdo_request(frame)
        command = (block_codec.decode_command(frame) if self._has_blocks else None) or request
        transfer, self._transfer = self._transfer, None
        self._deadline = now + SEGMENT_TIMEOUT
        place = transfer.place if transfer else (0, 0)
        try:
            if not (transfer and transfer.takes(frame)):
                if isinstance(command, codec.Abort):
                    return ()
                if isinstance(command, _Start | codec.Other):
                    place = (command.index, command.subindex)
                    return self._start(place, command)
            if transfer is None:
                raise SdoAbortError(AbortCode.COMMAND)
            replies = transfer.answer(frame)
        except SdoAbortError as abort:
            return [codec.Abort(*place, abort.code)]
        self._transfer = None if transfer.is_done else transfer
        return replies

    def _start(self, place: Place, request: _Start | codec.Other) -> Replies:
        match request:
            case codec.UploadRequest():
                return self._upload(place, self._entries.read(place))
            case codec.DownloadRequest():
                return self._download(place, request)
            case BlockOffer():
                download = Download(self._entries, place, request.size)
                self._transfer = BlockDownload(place, download, request.has_crc)
                return [BlockReady(*place, has_crc=request.has_crc)]
            case BlockReady():
                block_size, data = checked_block_size(request.block_size), self._entries.read(place)
                if request.threshold and len(data) <= request.threshold:
                    return self._upload(place, data)
                self._transfer = BlockUpload(place, data, block_size)
                return [BlockOffer(*place, len(data), request.has_crc)]
        raise SdoAbortError(AbortCode.COMMAND)

    def _upload(self, place: Place, data: bytes) -> Replies:
        if 1 <= len(data) <= 4:
            return [codec.UploadReply(*place, data, len(data))]
        self._transfer = _Segmented(place, data)
        return [codec.UploadReply(*place, None, len(data))]

    def _download(self, place: Place, request: codec.DownloadRequest) -> Replies:
        download = Download(self._entries, place, request.size)
        if request.data is None:
            self._transfer = _Segmented(place, download)
        else:
            download.add(request.data[: download.size])
            download.finish()
        return [codec.DownloadReply(*place)]

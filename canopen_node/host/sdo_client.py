"""SDO transfers by the canopen package, over a shared bus, with every reply matched to its request."""

from __future__ import annotations

import contextlib
import functools
import queue
import random
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from canopen.sdo.client import ReadableStream, WritableStream
from canopen.sdo.exceptions import SdoCommunicationError

from canopen_node import block_codec, codec
from canopen_node.host.sdo_blocks import BlockTransfer
from eds_dbc.dictionary.codes import AbortCode, abort_cause, abort_meaning
from eds_dbc.dictionary.entry_names import Place
from fieldbus.errors import DeviceError, FieldbusError, LinkError, NoAnswerError
from fieldbus.links.link import DoubtfulRefusalError
from fieldbus.links.priority import PriorityLock, is_switching_off

MAX_UPLOAD_BYTES = 2**16
#: Data of more bytes goes in blocks, if the node has block transfer.
BLOCK_THRESHOLD = 64
_MAX_WAITING = 256
# Every node has these two, and reading them changes nothing.
_FLUSH_ENTRIES = (codec.DEVICE_TYPE, (0x1001, 0))
# The command specifier of the reply, by that of the request.
_REPLY_TO = {0: 1, 1: 3, 2: 2, 3: 0}
_ABORT = 4
_TOGGLE_BIT, _EXPEDITED_BIT, _SIZE_BIT = 0x10, 0x02, 0x01
# A node sends these when requests were doubled or mixed with another client's. They say nothing about the entry.
OUT_OF_STEP = (AbortCode.TOGGLE, AbortCode.COMMAND, AbortCode.TIMEOUT)
# After so many seconds without a request, another client counts as paused.
_GAP = 0.004

_node_locks: weakref.WeakValueDictionary[object, PriorityLock] = weakref.WeakValueDictionary()
_node_locks_guard = threading.Lock()


def lock_of(node: object) -> PriorityLock:
    """One lock for all of this process's clients of a node, which has a single SDO channel."""
    with _node_locks_guard:
        return _node_locks.setdefault(node, PriorityLock())


@functools.lru_cache(maxsize=1024)
def _upload_request(place: Place) -> bytes:
    return bytes(codec.UploadRequest(*place))


class _DisturbedError(LinkError):
    """A transfer was mixed up with another client's, or with a copy of one of its own frames."""


class SdoWatcher:
    """The events that a channel reports to its link. This base class ignores them."""

    #: Seconds within which a second node with the same ID would answer.
    window = 0.0

    def count_doubles(self) -> int:
        """How many answers have come twice so far."""
        return 0

    def asking(self, place: Place) -> None:
        """An upload is about to begin."""

    def differed(self, place: Place) -> None:
        """Two answers to one request for a segment were not the same."""

    def answered(self) -> None:
        """A request was answered."""

    def missed(self) -> None:
        """A request was not answered."""


class _Transfer:
    """Replaces canopen's ``SdoClient`` for one transfer, because that class takes any frame for the reply."""

    def __init__(self, channel: SdoChannel, place: Place):
        self.rx_cobid = codec.SDO_REQUEST_BASE + channel.node_id
        self.place = place
        self.is_over = False
        #: The reply to the stream's first request, where that has been sent already.
        self.first_reply: bytes | None = None
        self._channel = channel

    def request_response(self, request: bytes) -> bytes:
        if reply := self.first_reply:
            self.first_reply = None
            return reply
        # canopen's streams send a closing segment when they are collected, even after a failure.
        return bytes(8) if self.is_over else self._channel.exchange(bytes(request), self.place)

    def abort(self, code: int) -> None:
        self._channel.send(bytes(codec.Abort(*self.place, code)))


class SdoChannel:
    """The client of one node. ``send`` takes its requests, and ``receive`` is given the node's replies."""

    def __init__(
        self,
        node_id: int,
        send: Callable[[bytes], None],
        label: Callable[[Place], str],
        timeout: float,
        lock: AbstractContextManager[object],
    ):
        self.node_id = node_id
        self.send = send
        self._label = label
        self._timeout = timeout
        self._lock = lock
        self._inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._unanswered: set[Place] = set()
        self.watcher = SdoWatcher()
        #: While set, each request of an upload waits for a second answer before the next one goes out.
        self.awaits_doubles = False
        self._other_client_at = float("-inf")
        #: The entries that may be large, and are read in blocks. One that has been large once is added.
        self.large: set[Place] = set()
        #: The most bytes that one upload may bring.
        self.limit = MAX_UPLOAD_BYTES
        #: While set, the frames are a block transfer's, although they may look like other SDOs.
        self.is_in_blocks = False
        self._lacks_blocks: set[bool] = set()  # True stands for uploads

    def note_other_client(self) -> None:
        """Another client has sent a request to the node. Call it on any thread."""
        self._other_client_at = time.perf_counter()

    def receive(self, frame: bytes) -> None:
        """Take a frame from the node, on any thread."""
        if len(frame) == 8 and self._inbox.qsize() < _MAX_WAITING:
            self._inbox.put(frame)

    def upload(self, place: Place, size: int | None = None) -> bytes:
        """Read an entry. ``size`` cuts off the unused bytes where the node does not say how many count.

        A node has one transfer at a time, so any request of another client ends a segmented one. That is begun
        again in the other client's next pause.
        """
        with self._lock:
            deadline, awaited_doubles = time.perf_counter() + 2 * self._timeout, self.awaits_doubles
            try:
                while True:
                    doubles = self.watcher.count_doubles()
                    try:
                        return self._upload(place, size)
                    except _DisturbedError:
                        if time.perf_counter() > deadline:
                            raise
                    if self.watcher.count_doubles() != doubles:
                        self.awaits_doubles = True
                        time.sleep(self.watcher.window)
                    self._await_pause(deadline)
            finally:
                self.awaits_doubles = awaited_doubles

    def _await_pause(self, deadline: float) -> None:
        gap = _GAP * random.uniform(1, 3)  # two waiting clients must not begin together
        time.sleep(gap)
        while (now := time.perf_counter()) < min(deadline, self._other_client_at + gap):
            time.sleep(max(0.0, self._other_client_at + gap - now))

    def _upload(self, place: Place, size: int | None) -> bytes:
        self._flush_late_reply(place)
        began, doubles = time.perf_counter(), self.watcher.count_doubles()
        reply = None
        if place in self.large:
            reply = self._ask_for_blocks(block_codec.BlockReady(*place, threshold=BLOCK_THRESHOLD))
            if reply and isinstance(offer := block_codec.decode_command(reply), block_codec.BlockOffer):
                with self._blocks(place, is_upload=True) as blocks:
                    return blocks.upload(offer, self.limit)
        reply = reply or self.exchange(_upload_request(place), place)
        if reply[0] & _EXPEDITED_BIT:
            return reply[4 : 8 - (reply[0] >> 2 & 3)] if reply[0] & _SIZE_BIT else reply[4:][:size]
        with self._transfer(place) as transfer:
            transfer.first_reply = reply
            stream = ReadableStream(transfer, *place)
            data = bytearray()
            try:
                while segment := stream.read(codec.SEGMENT_BYTES):
                    data += segment
                    if max(len(data), stream.size or 0) > self.limit:
                        transfer.abort(AbortCode.MEMORY)
                        raise LinkError(
                            f"{self._label(place)} is longer than the limit of {self.limit} bytes."
                        )
            except (DeviceError, NoAnswerError):
                if self._other_client_at < began:
                    raise
            # A segment does not say to which entry it belongs, or from which node it comes.
            has_doubles = self.watcher.count_doubles() != doubles and not self.awaits_doubles
            if self._other_client_at >= began or has_doubles:
                raise self._disturbed(place, "the transfer was disturbed")
            if len(data) < (stream.size or 0):
                raise LinkError(f"{self._label(place)} ended after {len(data)} of {stream.size} bytes.")
            if len(data) > BLOCK_THRESHOLD:
                self.large.add(place)
            return bytes(data[: stream.size])

    def _ask_for_blocks(self, request: block_codec.BlockReady | block_codec.BlockOffer) -> bytes | None:
        """Ask for a block transfer. Returns the node's reply, or None if it refuses or stays silent.

        To an upload, the node may reply with an ordinary transfer.

        The request holds no data, so a write that then goes in segments is not sent twice.
        """
        place, frame = (request.index, request.subindex), bytes(request)
        is_upload = isinstance(request, block_codec.BlockReady)
        if is_upload in self._lacks_blocks:
            return None
        self._discard_frames()
        if is_upload:
            self.watcher.asking(place)
        self.send(frame)
        agreement = block_codec.BlockOffer if is_upload else block_codec.BlockReady
        deadline = time.perf_counter() + self._timeout
        while reply := self._next_frame(deadline - time.perf_counter()):
            # A node that does not know the command may name any entry in its abort.
            if reply[0] >> 5 == _ABORT:
                if int.from_bytes(reply[4:], "little") == AbortCode.COMMAND:
                    self._lacks_blocks.add(is_upload)
                return None
            is_plain = is_upload and reply[0] >> 5 == _REPLY_TO[2]
            agrees = isinstance(block_codec.decode_command(reply), agreement)
            if reply[1:4] == frame[1:4] and (is_plain or agrees):
                self.watcher.answered()
                return reply
        self.send(bytes(codec.Abort(*place, AbortCode.TIMEOUT)))
        self._lacks_blocks.add(is_upload)
        return None

    @contextlib.contextmanager
    def _blocks(self, place: Place, *, is_upload: bool) -> Iterator[BlockTransfer]:
        refusal = functools.partial(
            self._refusal, place, is_upload=is_upload, is_segment=True, is_doubtful=False
        )
        self.is_in_blocks = True
        try:
            yield BlockTransfer(
                place, self._label(place), self.send, self._next_frame, self._timeout, refusal
            )
        except (KeyboardInterrupt, SystemExit):  # the node would take the next request for a segment
            with contextlib.suppress(LinkError):
                self.send(bytes(codec.Abort(*place, AbortCode.GENERAL)))
            raise
        finally:
            self.is_in_blocks = False

    def forget_node(self) -> None:
        """The node has restarted, and may have block transfer now."""
        self._lacks_blocks.clear()

    def _discard_frames(self) -> None:
        while not self._inbox.empty():
            self._inbox.get()

    def _next_frame(self, seconds: float) -> bytes | None:
        try:
            return self._inbox.get(timeout=seconds) if seconds > 0 else None
        except queue.Empty:
            return None

    def download(self, place: Place, data: bytes, *, urgent: bool = False) -> None:
        """Write an entry, once. No other request goes before an urgent write, or while the thread switches off."""
        with self._transfer(place) as transfer:
            if not (urgent or is_switching_off()):
                with contextlib.suppress(LinkError):
                    self._flush_late_reply(place)
            is_large = len(data) > BLOCK_THRESHOLD
            reply = self._ask_for_blocks(block_codec.BlockOffer(*place, len(data))) if is_large else None
            if reply and isinstance(ready := block_codec.decode_command(reply), block_codec.BlockReady):
                with self._blocks(place, is_upload=False) as blocks:
                    blocks.download(data, ready)
                return
            stream, sent = WritableStream(transfer, *place, len(data)), 0
            while sent < len(data):
                sent += stream.write(data[sent : sent + codec.SEGMENT_BYTES])
            stream.close()

    def _disturbed(self, place: Place, what: object) -> _DisturbedError:
        return _DisturbedError(
            f"{self._label(place)}: {what}. Check for a second SDO client, and for a second node with this "
            "node ID."
        )

    @contextlib.contextmanager
    def _transfer(self, place: Place) -> Iterator[_Transfer]:
        transfer = _Transfer(self, place)
        with self._lock:
            try:
                yield transfer
            except SdoCommunicationError as error:
                raise self._disturbed(place, error) from error
            finally:
                transfer.is_over = True

    def _flush_late_reply(self, place: Place) -> None:
        """Read another entry if this one went unanswered. A node answers in order, so no late reply can follow."""
        if place not in self._unanswered:
            return
        other = _FLUSH_ENTRIES[place == _FLUSH_ENTRIES[0]]
        try:
            with contextlib.suppress(DeviceError):
                self.exchange(_upload_request(other), other)
        except NoAnswerError:
            raise self._no_answer(place) from None

    def exchange(self, request: bytes, place: Place) -> bytes:
        """Send one frame and return its reply. An abort raises ``DeviceError``."""
        self._discard_frames()
        is_doubtful = place in self._unanswered
        self._unanswered.add(place)
        is_segment, is_upload = request[0] >> 5 in (0, 3), request[0] >> 5 in (2, 3)
        if is_upload and not is_segment:
            self.watcher.asking(place)
        self.send(request)
        reply = self._await(request, is_segment, self._timeout)
        if reply is None:
            if is_segment:
                self.send(bytes(codec.Abort(*place, AbortCode.TIMEOUT)))
            self.watcher.missed()
            raise self._no_answer(place)
        self.watcher.answered()
        # If this may have been the late reply to an earlier request, our own is still to come.
        self._unanswered = {place} if is_doubtful else set()
        if reply[0] >> 5 == _ABORT:
            raise self._refusal(place, reply, is_upload, is_segment, is_doubtful)
        if self.awaits_doubles and is_upload and (is_segment or not reply[0] & _EXPEDITED_BIT):
            self._compare_with_second(request, reply, is_segment, place)
        return reply

    def _compare_with_second(self, request: bytes, reply: bytes, is_segment: bool, place: Place) -> None:
        second = self._await(request, is_segment, self.watcher.window)
        is_alone = time.perf_counter() - self._other_client_at > self._timeout
        if second and is_segment and is_alone and not (second[0] ^ reply[0]) & 0xF0:
            used = 8 - (reply[0] >> 1 & 7)
            if second[:used] != reply[:used]:
                self.watcher.differed(place)

    def _refusal(
        self, place: Place, abort: bytes, is_upload: bool, is_segment: bool, is_doubtful: bool
    ) -> FieldbusError:
        code = int.from_bytes(abort[4:], "little")
        meaning, verb = abort_meaning(code), "read" if is_upload else "write"
        text = f"the {verb} was refused with abort code 0x{code:08X}, {meaning}"
        is_shared = time.perf_counter() - self._other_client_at < self._timeout
        if code in OUT_OF_STEP and is_upload and (is_segment or is_shared):
            return self._disturbed(place, text)
        may_be_anothers = not is_upload and (is_doubtful or is_shared or code in OUT_OF_STEP)
        kind = DoubtfulRefusalError if may_be_anothers else DeviceError
        return kind(f"{self._label(place)}: {text}. {abort_cause(code)}".rstrip(), code, meaning)

    def _await(self, request: bytes, is_segment: bool, seconds: float) -> bytes | None:
        deadline = time.perf_counter() + seconds
        wanted = _REPLY_TO[request[0] >> 5]
        out_of_step = None
        while frame := self._next_frame(deadline - time.perf_counter()):
            kind = frame[0] >> 5
            if is_segment:
                if kind == _ABORT or (kind == wanted and not (frame[0] ^ request[0]) & _TOGGLE_BIT):
                    return frame
                out_of_step = frame if kind == wanted else out_of_step  # a copy of the segment before
            elif frame[1:4] == request[1:4]:
                if kind == _ABORT and int.from_bytes(frame[4:], "little") in OUT_OF_STEP:
                    out_of_step = frame  # it probably answers a segment of an earlier transfer
                elif kind in (wanted, _ABORT):
                    return frame
        return out_of_step

    def _no_answer(self, place: Place) -> NoAnswerError:
        return NoAnswerError(
            f"{self._label(place)}: no answer within {self._timeout:g} s. Likely causes: its node ID is not "
            f"{self.node_id}; it is in the NMT state Stopped (restart it, or call canopen_node.wake); CAN "
            "is not selected in its menu; another bit rate at the device; no termination at the end of the "
            "bus."
        )

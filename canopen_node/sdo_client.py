"""SDO transfers by the canopen package, over a shared bus, with every reply matched to its request."""

from __future__ import annotations

import contextlib
import queue
import threading
import time
import weakref
from collections.abc import Callable, Iterator

from canopen.sdo.client import ReadableStream, WritableStream
from canopen.sdo.exceptions import SdoCommunicationError

from canopen_node import codec
from eds_dbc.canopen_codes import AbortCode, abort_cause, abort_meaning
from eds_dbc.entry_names import Place
from fieldbus.errors import DeviceError, LinkError, NoAnswerError

MAX_UPLOAD_BYTES = 2**16
_MAX_WAITING = 256
# Every node has these two, and reading them changes nothing.
_FENCES = ((0x1000, 0), (0x1001, 0))
# The command specifier of the reply, by that of the request.
_REPLY_TO = {0: 1, 1: 3, 2: 2, 3: 0}
_ABORT = 4

_node_locks: weakref.WeakValueDictionary[object, threading.RLock] = weakref.WeakValueDictionary()
_node_locks_guard = threading.Lock()


def lock_of(node: object) -> threading.RLock:
    """One lock for all of this process's clients of a node, which has a single SDO channel."""
    with _node_locks_guard:
        return _node_locks.setdefault(node, threading.RLock())


class _Transfer:
    """Stands in for canopen's ``SdoClient``, which takes any frame for the reply, for one transfer."""

    def __init__(self, channel: SdoChannel, place: Place):
        self.rx_cobid = codec.SDO_REQUEST_BASE + channel.node_id
        self.place = place
        self.is_over = False
        self._channel = channel

    def request_response(self, request: bytes) -> bytes:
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
        lock: threading.RLock,
    ):
        self.node_id = node_id
        self.send = send
        self._label = label
        self._timeout = timeout
        self._lock = lock
        self._inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._unanswered: set[Place] = set()

    def receive(self, frame: bytes) -> None:
        """Take a frame from the node, on any thread."""
        if len(frame) == 8 and self._inbox.qsize() < _MAX_WAITING:
            self._inbox.put(frame)

    def upload(self, place: Place, size: int | None = None) -> bytes:
        """Read an entry. ``size`` cuts off the unused bytes where the node does not say how many count."""
        with self._transfer(place) as transfer:
            self._outwait_late_reply(place)
            stream = ReadableStream(transfer, *place)
            if stream.exp_data is not None:
                return bytes(stream.exp_data[: size if stream.size is None else None])
            data = bytearray()
            while segment := stream.read(codec.SEGMENT_BYTES):
                data += segment
                if max(len(data), stream.size or 0) > MAX_UPLOAD_BYTES:
                    transfer.abort(AbortCode.MEMORY)
                    raise LinkError(
                        f"{self._label(place)} is longer than the limit of {MAX_UPLOAD_BYTES} bytes."
                    )
            if len(data) < (stream.size or 0):
                raise LinkError(f"{self._label(place)} ended after {len(data)} of {stream.size} bytes.")
            return bytes(data[: stream.size])

    def download(self, place: Place, data: bytes) -> None:
        """Write an entry, once."""
        with self._transfer(place) as transfer:
            with contextlib.suppress(NoAnswerError):  # the write may be one that switches off
                self._outwait_late_reply(place)
            stream, sent = WritableStream(transfer, *place, len(data)), 0
            while sent < len(data):
                sent += stream.write(data[sent : sent + codec.SEGMENT_BYTES])
            stream.close()

    @contextlib.contextmanager
    def _transfer(self, place: Place) -> Iterator[_Transfer]:
        transfer = _Transfer(self, place)
        with self._lock:
            try:
                yield transfer
            except SdoCommunicationError as error:
                raise LinkError(f"{self._label(place)}: {error}. Is a second SDO client at work?") from error
            finally:
                transfer.is_over = True

    def _outwait_late_reply(self, place: Place) -> None:
        """A node answers in order, so once it has answered for another entry, no late reply can follow."""
        if place not in self._unanswered:
            return
        fence = _FENCES[place == _FENCES[0]]
        try:
            with contextlib.suppress(DeviceError):
                self.exchange(bytes(codec.UploadRequest(*fence)), fence)
        except NoAnswerError:
            raise self._silence(place) from None

    def exchange(self, request: bytes, place: Place) -> bytes:
        """Send one frame and return its reply. An abort raises ``DeviceError``."""
        while not self._inbox.empty():
            self._inbox.get()
        is_doubtful = place in self._unanswered
        self._unanswered.add(place)
        self.send(request)
        is_segment = request[0] >> 5 in (0, 3)
        reply = self._await(request, is_segment)
        if reply is None:
            if is_segment:
                self.send(bytes(codec.Abort(*place, AbortCode.TIMEOUT)))
            raise self._silence(place)
        # If this may have been the late reply to an earlier request, our own is still to come.
        self._unanswered = {place} if is_doubtful else set()
        if reply[0] >> 5 == _ABORT:
            code = int.from_bytes(reply[4:], "little")
            verb = "read" if request[0] >> 5 in (2, 3) else "write"
            message = f"{self._label(place)}: the {verb} was refused with abort code 0x{code:08X}"
            raise DeviceError(
                f"{message}, {abort_meaning(code)}. {abort_cause(code)}".rstrip(), code, abort_meaning(code)
            )
        return reply

    def _await(self, request: bytes, is_segment: bool) -> bytes | None:
        deadline = time.monotonic() + self._timeout
        wanted = (_REPLY_TO[request[0] >> 5], _ABORT)
        while (remaining := deadline - time.monotonic()) > 0:
            try:
                frame = self._inbox.get(timeout=remaining)
            except queue.Empty:
                break
            if frame[0] >> 5 in wanted and (is_segment or frame[1:4] == request[1:4]):
                return frame
        return None

    def _silence(self, place: Place) -> NoAnswerError:
        return NoAnswerError(
            f"{self._label(place)}: no answer within {self._timeout:g} s. Likely causes: its node ID is not "
            f"{self.node_id}; it is stopped (canopen_node.wake); CAN is not its chosen interface; another bit rate; "
            "no termination at the end of the bus."
        )

"""One python-can bus for all devices on it, whatever their protocols."""

from __future__ import annotations

import contextlib
import errno
import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from fieldbus.errors import IMPORTING, DeviceError, FieldbusError, InputError, LinkError
from fieldbus.links import can_adapter, socketcan
from fieldbus.links.address import Address, typed
from fieldbus.links.can_adapter import adapter_name
from fieldbus.links.can_adapter import open_bus as open_bus
from fieldbus.links.can_queue import Pacer, SendOrder
from fieldbus.links.can_receiver import ReceiveErrors, Receiver
from fieldbus.links.priority import is_switching_off
from fieldbus.links.shared import Shared

if TYPE_CHECKING:
    import can

Listener = Callable[[int, bytes], None]
Frame = tuple[int, bytes]

#: The bit that marks a 29-bit ID, as it does in a DBC.
EXTENDED = 1 << 31

_log = logging.getLogger("fieldbus")
_TICK = 0.1
_STALL_TIME = 0.5  # a queue that has no room for so long has stopped
_ROOM_PAUSE = 0.001
_SILENCE = 0.4  # nothing heard for so long after a send: the way to the bus may be broken
_REPLY_TIME = 0.1
# Settings that tune a bus. All others tell which adapter is meant.
_TUNING = ("bitrate", "tcp_tune", "receive_own_messages")


class Subscriptions:
    """Listeners by CAN ID. None stands for every ID."""

    def __init__(self) -> None:
        self._listeners: dict[int | None, tuple[Listener, ...]] = {}
        self._subscribing = threading.Lock()

    def subscribe(self, can_id: int | None, listener: Listener) -> None:
        with self._subscribing:
            self._listeners[can_id] = (*self._listeners.get(can_id, ()), listener)

    def unsubscribe(self, can_id: int | None, listener: Listener) -> None:
        with self._subscribing:
            self._listeners[can_id] = tuple(
                other for other in self._listeners.get(can_id, ()) if other != listener
            )

    def dispatch(self, can_id: int, data: bytes, sender: object = None) -> None:
        for listener in self._listeners.get(can_id, ()) + self._listeners.get(None, ()):
            try:
                if sender is None or listener != sender:
                    listener(can_id, data)
            except Exception:  # one listener must not deafen the others
                _log.exception("a listener failed on CAN ID 0x%03X", can_id)


def bus_settings(address: Address, *own_keys: str) -> dict[str, Any]:
    """python-can's arguments from ``scheme://INTERFACE/CHANNEL?options``, less the link's own options."""
    interface, _, channel = address.target.partition("/")
    settings = {"interface": interface, "channel": typed(channel), **address.others(*own_keys)}
    if not interface or settings["channel"] == "":
        example = f"{address.scheme}://socketcan/can0"
        raise InputError(f"{address.label}: the bus needs an interface and a channel, as in {example}.")
    return settings


class CanHub(Subscriptions):
    """Hands classic 11-bit data frames to listeners, on its own thread. A send opens a dropped bus again."""

    def __init__(self, settings: Mapping[str, Any]):
        with IMPORTING:
            import can

        super().__init__()
        self.settings = settings
        #: The listeners for 29-bit and CAN FD frames. A 29-bit ID comes with ``EXTENDED`` set.
        self.other_frames = Subscriptions()
        self.generation = 0
        self.connection = can_adapter.new_connection(settings)
        self.receive_errors = ReceiveErrors(settings)
        # Polling sends the same few frames again and again.
        self._frame_of = functools.lru_cache(maxsize=1024)(
            lambda can_id, data: can.Message(arbitration_id=can_id, data=data, is_extended_id=False)
        )
        bitrate = can_adapter.bitrate_of(settings)
        self._pacer = Pacer(bitrate, can_adapter.loses_frames(settings)) if bitrate else None
        self._order = SendOrder()
        self._send_timeout = can_adapter.send_timeout(settings)
        self._lock = threading.Lock()
        self._opening = threading.RLock()
        self._open_failure: tuple[float, str] | None = None
        self._closed = False
        self._bus: can.BusABC | None = None
        self._sent_at = 0.0
        self._full_since: float | None = None
        self._unanswered_since: float | None = None
        self._unanswered = 0
        # By thread, the switch-off for the switch-on that it is making.
        self._switching_on: dict[int, Frame] = {}
        # Each failed switch-on is followed by a switch-off. Some still wait for room in the queue, and the
        # adapter has taken the others.
        self._offs_due: list[Frame] = []
        self._offs_queued: list[Frame] = []
        if settings.get("interface") in can.VALID_INTERFACES:
            for warning in can_adapter.setup_warnings(settings):
                can_adapter.warn(warning)
        self._open()

    def _open(self) -> None:
        if self._closed:
            raise LinkError("the CAN bus is closed.")
        bus = open_bus(self.settings)
        with self._lock:
            self._bus = None if self._closed else bus
            self._unanswered_since, self._unanswered = None, 0
            self._reader = threading.Thread(target=self._read, args=(bus,), name="fieldbus CAN", daemon=True)
            self._reader.start()

    def _read(self, bus: can.BusABC) -> None:
        receive = Receiver(bus, self.settings, self.receive_errors).receive
        # SocketCAN marks what any program on this computer sent as not received, and keeps our own frames back.
        takes_local = self.settings["interface"] == "socketcan" and not self.settings.get(
            "receive_own_messages"
        )
        with contextlib.suppress(Exception):  # the next send reports what is wrong
            while self._bus is bus:
                if self._offs_due:
                    self._try_due_offs()
                frame = receive(_ROOM_PAUSE * 5 if self._offs_due else _TICK)
                if frame is None or frame.is_error_frame or not (frame.is_rx or takes_local):
                    continue
                self._unanswered_since, self._unanswered = None, 0
                if self._pacer:
                    self._pacer.heard(len(frame.data))
                if self._offs_queued:
                    self._offs_queued = []
                if not (frame.is_extended_id or frame.is_remote_frame or frame.is_fd):
                    self.dispatch(frame.arbitration_id, bytes(frame.data))
                elif not frame.is_remote_frame:
                    can_id = frame.arbitration_id | EXTENDED * frame.is_extended_id
                    self.other_frames.dispatch(can_id, bytes(frame.data))
        with self._lock:
            if self._bus is bus:
                self._dropped()
            with contextlib.suppress(Exception):
                bus.shutdown()

    def _dropped(self) -> None:
        self._flush()
        self._let_go()
        self.generation += 1

    def _let_go(self) -> None:
        """The reader closes the bus. The frames that wait in it may be lost with it, or be delivered late."""
        if self._bus is not None:
            if self.connection:  # a switch-off in the next connection could overtake a switch-on in this one
                with contextlib.suppress(Exception):
                    for off in [*self._switching_on.values()]:
                        self._put(*off)
            can_adapter.discard_on_close(self._bus)
        self._bus, self.connection = None, can_adapter.new_connection(self.settings)
        self._repeat_offs()

    def _flush(self) -> None:
        if self._bus is not None and can_adapter.flush(self._bus, self.settings):
            self._unanswered_since, self._unanswered = None, 0
            self._repeat_offs()

    def _repeat_offs(self) -> None:
        self._offs_due, self._offs_queued = [*dict.fromkeys(self._offs_queued + self._offs_due)], []

    def ensure_open(self) -> None:
        """Open the bus again if it has dropped. Whoever only listens calls this now and then."""
        if self._bus is None:
            asked_at = time.perf_counter()
            with self._opening:
                if self._bus is not None:
                    return
                if self._open_failure and self._open_failure[0] > asked_at:  # one try serves all who waited
                    raise LinkError(self._open_failure[1])
                self._reader.join(1)  # a driver may refuse a second handle until the first is gone
                try:
                    self._open()
                except LinkError as error:
                    self._open_failure = time.perf_counter(), str(error)
                    raise

    def reopen(self) -> None:
        """After a request without an answer: discard the frames that wait, and renew a network connection.

        It does nothing while the bus carries frames, so one dead device disturbs no other.
        """
        self._discard_after(_SILENCE)

    def _discard_after(self, silence: float) -> None:
        with self._lock:
            since = self._unanswered_since
            if self._bus is None or since is None or time.perf_counter() - since < silence:
                return
            last_reply = self._sent_at + _REPLY_TIME  # another device may have been asked just now
            while self._unanswered_since is not None and time.perf_counter() < last_reply:
                time.sleep(_ROOM_PAUSE)
            if self._unanswered_since is None:
                return
            if can_adapter.is_flushed_by_closing(self.settings):
                self._let_go()
            else:
                self._flush()
                self._unanswered_since = None
        with contextlib.suppress(FieldbusError):  # the next send reports it
            self.ensure_open()

    def send(self, can_id: int, data: bytes) -> None:
        """Hand one frame to the adapter, and wait until it has room. A thread that switches off goes first.

        Start the time for a reply after this call. Raises ``LinkError`` if the adapter is gone, or if its
        queue has not moved for half a second.
        """
        is_off, began = is_switching_off(), time.perf_counter()
        if self._bus is None:
            self.ensure_open()
        while self._switching_on and not is_off and self._must_keep_room(began):
            time.sleep(_ROOM_PAUSE * 5)
        is_free = (
            not self._order.waiting_count
            and not self._lock.locked()
            and (not self._pacer or self._pacer.delay(len(data), is_off) <= 0)
        )
        if is_free and self._bus is not None and self._offer(can_id, data, began):
            return
        with self._order.waiting(is_off) as turn:
            while True:
                while not turn.wait(_STALL_TIME):  # on Windows, Ctrl-C cannot end a wait without a timeout
                    pass
                if self._pacer and (delay := self._pacer.delay(len(data), is_off)) > 0:
                    time.sleep(delay)
                    continue
                if self._bus is None:
                    self.ensure_open()
                if self._offer(can_id, data, began):
                    return
                time.sleep(_ROOM_PAUSE)

    def _offer(self, can_id: int, data: bytes, began: float) -> bool:
        """Whether the adapter has taken the frame."""
        with self._lock:
            try:
                if self._offs_due:
                    self._put_due_offs()
                self._put(can_id, data)
            except Exception as error:  # each vendor's driver has its own
                self._raise_unless_room_may_come(error, began)
                return False
        return True

    def _must_keep_room(self, began: float) -> bool:
        """SocketCAN cannot empty its queue. On a silent bus, the free room is reserved for a switch-off."""
        return (
            time.perf_counter() - began < _STALL_TIME * 4
            and self._unanswered >= 4
            and self.settings["interface"] == "socketcan"
            and threading.get_ident() not in self._switching_on
        )

    def _put(self, can_id: int, data: bytes) -> None:
        if self._bus is None:
            raise OSError("the connection to the bus was lost")
        frame = self._frame_of(can_id, bytes(data))
        now = time.perf_counter()
        # Noted before the send, because the reply may be read before it returns.
        self._full_since = self._full_since or now
        self._unanswered_since = self._unanswered_since or now
        self._unanswered += 1
        self._bus.send(frame, self._send_timeout)
        self._full_since, self._sent_at = None, now
        if self._pacer:
            self._pacer.sent(len(data))

    def _raise_unless_room_may_come(self, error: Exception, began: float) -> None:
        number = can_adapter.error_number(error)
        waited = time.perf_counter() - max(self._full_since or began, began)
        if waited < _STALL_TIME and can_adapter.may_be_full_queue(error):
            return
        if number != errno.ENOBUFS:  # a new socket would find the same full queue
            self._dropped()
        if number == errno.ENETDOWN:
            channel, bitrate = str(self.settings.get("channel")), self.settings.get("bitrate")
            raise LinkError(socketcan.down_message(channel, bitrate)) from error
        raise LinkError(
            f"cannot send on CAN: {error}. Check the plug, and that another node is on the bus at the same bit rate."
        ) from error

    @contextlib.contextmanager
    def switching_on(self, off: Frame, ask: Callable[[], object]) -> Iterator[None]:
        """Surround a write that switches an output on, so that it cannot take effect after it has failed.

        A controller keeps a frame that nobody acknowledges, and sends it when the plug returns. If the block
        gets no answer, ``ask`` makes one more request to the device. If that raises ``LinkError`` too, the
        frames that wait are discarded where the adapter can do that, and ``off``, a CAN ID with its data,
        is put behind them.
        """
        with self._lock:
            self._offs_queued = [other for other in self._offs_queued if other != off]
        self._switching_on[threading.get_ident()] = off
        may_be_waiting = True
        try:
            yield
            may_be_waiting = False
        except (DeviceError, InputError):
            may_be_waiting = False
            raise
        except LinkError:
            with contextlib.suppress(LinkError):
                with contextlib.suppress(DeviceError):
                    ask()
                may_be_waiting = (
                    False  # the device has had the write, or ``_let_go`` has put the switch-off behind it
                )
            raise
        finally:
            try:
                if may_be_waiting:
                    self._withdraw(off)
            finally:
                self._switching_on.pop(threading.get_ident(), None)

    def _withdraw(self, off: Frame) -> None:
        with self._lock:
            self._offs_due.append(off)
        self._try_due_offs()
        self._discard_after(0)
        with contextlib.suppress(FieldbusError):
            self.ensure_open()
        self._try_due_offs()

    def _put_due_offs(self) -> None:
        while self._offs_due:
            self._put(*self._offs_due[0])
            self._offs_queued.append(self._offs_due.pop(0))

    def _try_due_offs(self) -> None:
        with self._lock, contextlib.suppress(Exception):  # they stay due
            self._put_due_offs()

    def close(self) -> None:
        self._try_due_offs()
        if self._offs_due and self.settings["interface"] == "socketcan":
            command = socketcan.restart_command(str(self.settings.get("channel")))
            can_adapter.warn(
                f"{adapter_name(self.settings)} may still hold a frame that switches an output on, and its "
                "queue has no room for the request to switch off. Before you connect the bus again, empty "
                f"its queue: {command}"
            )
        with self._lock:
            if self._bus is not None and self.connection and self.connection.may_hold_write:
                can_adapter.discard_on_close(self._bus)
            self._closed, self._bus = True, None
        if self._reader is not threading.current_thread():
            self._reader.join(2)


_hubs: Shared[CanHub] = Shared()


def acquire_hub(settings: Mapping[str, Any]) -> CanHub:
    """The hub of a bus, opened for its first user. Give it back with ``release_hub``."""
    key = frozenset((name, str(value)) for name, value in settings.items() if name not in _TUNING)
    hub = _hubs.acquire(key, lambda: CanHub(settings))
    rates = {hub.settings.get("bitrate"), settings.get("bitrate")} - {None}
    if len(rates) > 1:
        _hubs.release(hub)
        raise InputError(f"{adapter_name(settings)} is open already, at {hub.settings['bitrate']} bit/s.")
    return hub


def release_hub(hub: CanHub) -> None:
    _hubs.release(hub)

"""One python-can bus for all devices on it, EA and CANopen alike."""

from __future__ import annotations

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from fieldbus.errors import IMPORTING, InputError, LinkError
from fieldbus.links.address import Address, typed
from fieldbus.links.shared import Shared

if TYPE_CHECKING:
    import can

Listener = Callable[[int, bytes], None]

_log = logging.getLogger("fieldbus")
_TICK = 0.1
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
                if listener != sender:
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


def _is_news(record: logging.LogRecord) -> bool:
    """python-can warns whenever a read from the socket ends within a frame, which is normal."""
    return "incomplete message" not in str(record.msg)


def _where(settings: Mapping[str, Any]) -> str:
    return f"{settings.get('interface')} channel {settings.get('channel')}"


def open_bus(settings: Mapping[str, Any]) -> can.BusABC:
    """A python-can bus of one's own, with errors that say what failed."""
    with IMPORTING:
        import can

    where = _where(settings)
    if settings.get("interface") not in can.VALID_INTERFACES:
        known = ", ".join(sorted(can.VALID_INTERFACES))
        raise InputError(f"python-can has no interface {settings.get('interface')!r}. It has: {known}.")
    try:
        if settings["interface"] == "socketcand":  # python-can would try a dead server for ten seconds
            socket.create_connection((settings["host"], settings["port"]), 2).close()
            settings = {"tcp_tune": True, **settings}
            logging.getLogger("can.interfaces.socketcand.socketcand").addFilter(_is_news)
        return can.Bus(ignore_config=True, **settings)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot open {where}: a setting is missing or wrong: {error}.") from error
    except Exception as error:  # each vendor's driver has its own
        raise LinkError(f"cannot open {where}: {error}. Check the adapter and its driver.") from error


def _noticing_the_end(bus: can.BusABC) -> Callable[[float], can.Message | None]:
    """python-can's socketcand client takes a closed connection for silence, and spins until its timeout."""
    silent_since: float | None = None
    spins = 0

    def receive(timeout: float) -> can.Message | None:
        nonlocal silent_since, spins
        if (frame := bus.recv(timeout)) is not None:
            silent_since = None
            return frame
        before, silent_since = silent_since, time.thread_time()
        spins = spins + 1 if before is not None and silent_since - before > timeout / 20 else 0
        if spins >= 3:
            raise ConnectionError("the server has closed the connection")
        return None

    return receive


class CanHub(Subscriptions):
    """Hands classic 11-bit data frames to listeners, on its own thread. A send opens a dropped bus again."""

    def __init__(self, settings: Mapping[str, Any]):
        with IMPORTING:
            import can

        super().__init__()
        self.settings = settings
        self.generation = 0
        self._message = can.Message
        self._lock = threading.Lock()
        self._closed = False
        self._heard_at = time.monotonic()
        self._bus: can.BusABC | None = None
        self._open()

    def _open(self) -> can.BusABC:
        if self._closed:
            raise LinkError("the CAN bus is closed.")
        self._bus = open_bus(self.settings)
        self._heard_at = time.monotonic()
        self._reader = threading.Thread(
            target=self._read, args=(self._bus,), name="fieldbus CAN", daemon=True
        )
        self._reader.start()
        return self._bus

    def _read(self, bus: can.BusABC) -> None:
        receive = _noticing_the_end(bus) if self.settings["interface"] == "socketcand" else bus.recv
        # SocketCAN marks what any program on this computer sent as not received, and keeps our own frames back.
        takes_local = self.settings["interface"] == "socketcan" and not self.settings.get(
            "receive_own_messages"
        )
        with contextlib.suppress(Exception):  # the next send reports what is wrong
            while self._bus is bus:
                frame = receive(_TICK)
                if frame is not None:
                    self._heard_at = time.monotonic()
                if frame is None or frame.is_extended_id or frame.is_remote_frame or frame.is_error_frame:
                    continue
                if (frame.is_rx or takes_local) and not frame.is_fd:
                    self.dispatch(frame.arbitration_id, bytes(frame.data))
        with self._lock:
            if self._bus is bus:
                self._dropped()
            with contextlib.suppress(Exception):
                bus.shutdown()

    def _dropped(self) -> None:
        self._bus = None
        self.generation += 1

    def ensure_open(self) -> None:
        """Open the bus again if it has dropped. Whoever only listens calls this now and then."""
        if self._bus is None:
            self._reader.join(1)  # a driver may refuse a second handle until the first is gone
            with self._lock:
                if self._bus is None:
                    self._open()

    def reopen(self) -> None:
        """Drop a network connection that has fallen silent. A bus that still carries frames stays as it is."""
        with self._lock:
            if self.settings["interface"] == "socketcand" and time.monotonic() - self._heard_at > 0.4:
                self._bus = None

    def send(self, can_id: int, data: bytes) -> None:
        self.ensure_open()
        frame = self._message(arbitration_id=can_id, data=data, is_extended_id=False)
        with self._lock:
            try:
                if self._bus is None:
                    raise OSError("the bus has dropped")
                self._bus.send(frame, 0.5)
            except Exception as error:
                self._dropped()
                raise LinkError(
                    f"cannot send on CAN: {error}. Check that another node is on the bus, at the same bit rate."
                ) from error

    def close(self) -> None:
        with self._lock:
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
        raise InputError(f"{_where(settings)} is open already, at {hub.settings['bitrate']} bit/s.")
    return hub


def release_hub(hub: CanHub) -> None:
    _hubs.release(hub)

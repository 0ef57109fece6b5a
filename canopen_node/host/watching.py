"""Listens to nodes: their TPDOs, emergencies, boot-ups and heartbeats. It changes nothing on them."""

from __future__ import annotations

import contextlib
import functools
import math
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

from canopen_node import codec
from canopen_node.decoder import emergency_event, pdo_event
from canopen_node.host.link import link_of
from eds_dbc.dictionary.pdo import TPDO, emergency_id
from fieldbus import Device
from fieldbus.clock import unix_time
from fieldbus.device.results import Measurement
from fieldbus.errors import FieldbusError, LinkError, NoAnswerError
from fieldbus.events import Event
from fieldbus.objects.field import Value

MAX_WAITING = 100_000
_TICK = 0.1
_ACTUAL = ("voltage", "current", "power")

_Reader = Callable[[bytes], Event | None]


@dataclass(frozen=True, slots=True)
class Notice:
    """An event, and the Unix time at which it reached us."""

    time: float
    event: Event


@dataclass(frozen=True, slots=True)
class Sample:
    """One device's actual values, and the Unix time at which the last of them reached us."""

    time: float
    device: str
    measurement: Measurement


class _WatchedNode:
    """What we know of one node."""

    def __init__(self, device: Device, put: Callable[[_WatchedNode, int, bytes], None]):
        self.device = device
        self.link = link_of(device)
        # A URL's label is the same for all nodes of a bus.
        self.name = self.link.address.name or f"{device.name} node {self.link.node_id}"
        self.readers: dict[int, _Reader] = {}
        self.state: codec.NmtState | None = None
        self.heartbeat_timeout = self.deadline = math.inf
        self.is_lost = False
        self._listener = functools.partial(put, self)

    def listen(self, readers: dict[int, _Reader]) -> None:
        for can_id in self.readers.keys() - readers.keys():
            self.link.hub.unsubscribe(can_id, self._listener)
        for can_id in readers.keys() - self.readers.keys():
            self.link.hub.subscribe(can_id, self._listener)
        self.readers = readers

    def read_settings(self) -> None:
        """Ask the node which identifiers it uses, and how often it sends its heartbeat."""
        link, name = self.link, self.name
        with self.device.locked():
            pdos = [pdo for pdo in link.pdos() if pdo.kind == TPDO and pdo.enabled and not pdo.extended]
            emcy = emergency_id(link.setting(*codec.EMCY_COB_ID), link.node_id)
            period = (link.setting(*codec.HEARTBEAT_TIME) or 0) / 1000
        readers: dict[int, _Reader] = {
            pdo.can_id: functools.partial(pdo_event, name, link.description, pdo) for pdo in pdos if pdo.slots
        }
        if emcy is not None:
            readers[emcy] = functools.partial(emergency_event, name, link.description)
        readers[codec.HEARTBEAT_BASE + link.node_id] = self._heartbeat
        readers[codec.SDO_REPLY_BASE + link.node_id] = self._sdo_reply
        self.listen(readers)
        heartbeat_timeout = max(2 * period, period + 0.2) if period else math.inf
        if heartbeat_timeout != self.heartbeat_timeout:
            self.heartbeat_timeout, self.deadline = heartbeat_timeout, time.perf_counter() + heartbeat_timeout

    def _refresh_settings(self) -> None:
        with contextlib.suppress(FieldbusError):  # a silent node keeps what we knew
            self.read_settings()

    def _sdo_reply(self, data: bytes) -> None:
        reply = codec.decode_sdo_reply(data)
        if isinstance(reply, codec.DownloadReply) and reply.index < 0x2000:
            self._refresh_settings()

    def _heartbeat(self, data: bytes) -> Event | None:
        before, was_lost = self.state, self.is_lost
        self.state, self.is_lost = codec.decode_heartbeat(data), False
        values = {"nmt_state": self.state.text}
        if self.state == codec.NmtState.BOOT_UP:
            self._refresh_settings()
            return Event(self.name, "boot_up", values=values)
        if was_lost or self.state != before:
            return Event(self.name, "heartbeat_back" if was_lost else "state", values=values)
        return None


class Watch:
    """Collects what devices send, from now until it is closed. Only one thread may read it.

    Events are of the kinds ``tpdo``, ``emcy``, ``boot_up``, ``state``, ``heartbeat_lost``,
    ``heartbeat_back``, ``wrong_length``, ``malformed`` and ``overrun``. Iterating gives what ``get`` gives.

    Args:
        *devices: Connected devices. Their PDO, EMCY and heartbeat settings are read, and nothing is written.

    Raises:
        NotSupportedError: A device is not connected by ``canopen://``.
        LinkError: A node does not answer.
    """

    def __init__(self, *devices: Device):
        self._frames: queue.SimpleQueue[tuple[_WatchedNode, int, bytes, float, float]] = queue.SimpleQueue()
        self._ready: deque[Notice] = deque()
        self._dropped = self._reported = 0
        self._next_check = 0.0
        self._nodes = [_WatchedNode(device, self._enqueue) for device in devices]
        try:
            for node in self._nodes:
                node.read_settings()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop listening."""
        for node in self._nodes:
            node.listen({})

    def _enqueue(self, node: _WatchedNode, can_id: int, data: bytes) -> None:
        if self._frames.qsize() < MAX_WAITING:
            self._frames.put((node, can_id, data, time.perf_counter(), unix_time()))
        else:
            self._dropped += 1

    def get(self, timeout: float = math.inf) -> Notice | None:
        """Wait for the next event.

        Args:
            timeout: The longest wait, in seconds.

        Returns:
            The event with its time, or None if none came.
        """
        deadline = time.perf_counter() + timeout
        while not self._ready:
            wait = max(0.0, min(deadline - time.perf_counter(), _TICK))
            try:
                self._handle_frame(*self._frames.get(timeout=wait))
            except queue.Empty:
                self._check_timeouts(time.perf_counter())
                self._reopen()
            if not self._ready and time.perf_counter() >= deadline and self._frames.empty():
                return None
        return self._ready.popleft()

    def __iter__(self) -> Iterator[Notice]:
        return iter(self.get, None)

    def _reopen(self) -> None:
        for hub in {node.link.hub for node in self._nodes}:
            with contextlib.suppress(LinkError):  # the event heartbeat_lost reports a bus that stays closed
                hub.ensure_open()

    def _handle_frame(
        self, node: _WatchedNode, can_id: int, data: bytes, moment: float, timestamp: float
    ) -> None:
        # The time of arrival counts, so that a slow reader neither misses a gap nor sees a false one.
        self._check_timeouts(moment)
        if can_id == codec.HEARTBEAT_BASE + node.link.node_id:
            node.deadline = moment + node.heartbeat_timeout
        try:
            event = node.readers[can_id](data) if can_id in node.readers else None
        except codec.FrameError as error:
            event = Event(node.name, "malformed", str(error))
        if event:
            self._ready.append(Notice(timestamp, event))

    def _check_timeouts(self, moment: float) -> None:
        if moment < self._next_check:
            return
        self._next_check, timestamp = moment + _TICK / 2, unix_time() - (time.perf_counter() - moment)
        if lost := self._dropped - self._reported:
            self._reported += lost
            text = f"{lost} frames were not read in time"
            self._ready.append(Notice(timestamp, Event("all", "overrun", text)))
        for node in self._nodes:
            if moment > node.deadline and not node.is_lost:
                node.is_lost = True
                text = f"no heartbeat for {node.heartbeat_timeout:g} s"
                self._ready.append(Notice(timestamp, Event(node.name, "heartbeat_lost", text)))

    def measurements(self, timeout: float = 2.0) -> Iterator[Sample]:
        """Follow the actual values in the devices' TPDOs. Other events are dropped.

        Args:
            timeout: The longest wait for each sample, in seconds.

        Yields:
            A sample each time that a device's voltage, current and power have all come anew.

        Raises:
            NoAnswerError: No sample came in time.
        """
        fresh: dict[str, dict[str, Value]] = {}
        devices = {node.name: node.device for node in self._nodes}
        deadline = time.perf_counter() + timeout
        while (remaining := deadline - time.perf_counter()) > 0 and (notice := self.get(remaining)):
            event = notice.event
            if event.kind in ("boot_up", "heartbeat_lost", "state"):
                fresh.pop(event.device, None)
            values = fresh.setdefault(event.device, {})
            values.update(event.values if event.kind == "tpdo" else {})
            # Power comes last, so starting afresh there keeps the values of one SYNC together.
            if "power" in values and fresh.pop(event.device).keys() >= set(_ACTUAL):
                devices[event.device]._with_scale_check(values)
                measurement = Measurement(*(float(values[name]) for name in _ACTUAL))
                yield Sample(notice.time, event.device, measurement)
                deadline = time.perf_counter() + timeout
        raise NoAnswerError(
            f"no actual values arrived within {timeout:g} s. The nodes must have been started, and their "
            "TPDOs need SYNC or an event time."
        )

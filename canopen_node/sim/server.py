"""A virtual device on a simulated CAN bus."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
from collections import deque
from pathlib import Path

from canopen_node import codec
from canopen_node.sim.node import SimulatedNode
from canopen_node.sim.virtual import VirtualNode
from eds_dbc.dictionary.importer import EdsImporter
from eds_dbc.dictionary.model import Dictionary
from fieldbus.errors import NotSupportedError
from fieldbus.links.address import Address
from fieldbus.sim.canbus import BUS_OPTIONS, VirtualCanBus, can_bus, cut_short
from fieldbus.sim.simulation import Simulation, shares_address
from fieldbus.virtual.base import VirtualDevice

_INITIATE_DOWNLOAD = 1


class _Server:
    """Connects a node to the bus and the clock. All methods but ``notify`` run on the simulation's loop."""

    def __init__(self, simulation: Simulation, bus: VirtualCanBus, node: SimulatedNode):
        self._simulation, self._bus, self._node = simulation, bus, node
        self._loop = simulation.loop
        self._device_events: deque[str] = deque()
        self._subscribed: frozenset[int] = frozenset()
        self._timer: asyncio.TimerHandle | None = None
        self._due = math.inf

    def notify(self, event: str) -> None:
        self._device_events.append(event)
        with contextlib.suppress(RuntimeError):  # the device has outlived its simulation
            self._loop.call_soon_threadsafe(self.flush)

    def _on_frame(self, can_id: int, data: bytes) -> None:
        node = self._node

        def written() -> list[str]:
            """The fields that an SDO request begins to download."""
            is_request = can_id == codec.SDO_REQUEST_BASE + node.node_id and len(data) == 8
            if not is_request or data[0] >> 5 != _INITIATE_DOWNLOAD:
                return []
            return node.device.fields_written(*codec.entry_in(data), data[4:])

        self._simulation.request(node.device, lambda: self._deliver(can_id, data), written)

    def _deliver(self, can_id: int, data: bytes) -> None:
        if self._device_events:
            self.flush()
        if not self._node.device.faults.offline:
            self._node.receive(can_id, data, self._loop.time())
            self.flush()

    def _tick(self) -> None:
        self._due = math.inf
        self._node.tick(self._loop.time())
        self.flush()

    def flush(self) -> None:
        node = self._node
        while self._device_events:
            if (event := self._device_events.popleft()) == "boot":
                node.boot(self._loop.time())
            elif event == "change":
                node.report_changes(self._loop.time())
            else:
                node.report_alarms()
        if node.accepted_ids is not self._subscribed:
            for can_id in self._subscribed - node.accepted_ids:
                self._bus.unsubscribe(can_id, self._on_frame)
            for can_id in node.accepted_ids - self._subscribed:
                self._bus.subscribe(can_id, self._on_frame)
            self._subscribed = node.accepted_ids
        if (due := node.next_due) != self._due:
            if self._timer:
                self._timer.cancel()
            self._due, self._timer = due, self._loop.call_at(due, self._tick) if due < math.inf else None
        while node.outbox:  # a frame that is sent can make another node answer, and this one send more
            can_id, data = node.outbox.pop(0)
            if can_id == codec.SDO_REPLY_BASE + node.node_id:
                self._simulation.reply(node.device, [data], self._send_reply, cut_short)
            elif not node.device.faults.offline:
                self._bus.send(can_id, data, self._on_frame)

    def _send_reply(self, data: bytes) -> None:
        self._bus.send(codec.SDO_REPLY_BASE + self._node.node_id, data, self._on_frame)


def serve(simulation: Simulation, device: VirtualDevice, address: Address) -> Address:
    """Serve a virtual device as the node ``node_id``, by default that of its DCF, or 1."""
    address.only("node_id", EdsImporter.key, *BUS_OPTIONS)
    if device.objects.protocol != "canopen":
        raise NotSupportedError(f"the {device.model.series} does not speak CANopen.")
    file = device.dictionary if isinstance(device, VirtualNode) else Dictionary()
    node_id, bus = address.integer("node_id", 1, 127, file.node_id or 1), can_bus(simulation, address)
    if file.node_id not in (None, node_id):
        logging.getLogger("fieldbus").warning(
            "%s configures node %d. As node %d, it keeps the CAN IDs that the file gives as plain numbers.",
            file.path,
            file.node_id,
            node_id,
        )
    bus.take(*(base + node_id for base in codec.SERVICE_BASES), shared=shares_address(address))
    server = _Server(simulation, bus, SimulatedNode(device, node_id))
    device.listeners.append(server.notify)
    simulation.attach(device, bus.port)
    server.notify("boot")
    simulation.call(server.flush)
    described = {EdsImporter.key: Path(file.path).resolve().as_posix()} if file.path else {}
    return Address(address.scheme, bus.target, bus.options | {"node_id": node_id} | described)

"""Puts the CANopen frames of one bus into words and values. It follows changes made by SDO."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from canopen_node import codec
from canopen_node.description import Description
from canopen_node.sdo_decoder import SdoDecoder
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.importer import node_model
from eds_dbc.dictionary.pdo import Pdo, can_id_of, emergency_id
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model
from fieldbus.plant.model import Bus, PlantFile

EVERY_NODE = "all"
#: The objects that say which identifiers a node uses, and what its PDOs carry.
ROUTING_INDICES = {codec.SYNC_COB_ID[0], codec.EMCY_COB_ID[0], *range(0x1400, 0x1C00)}


class Route(NamedTuple):
    """Whose frames an identifier carries, and how to read them."""

    device: str
    service: str  # NMT, SYNC, EMCY, heartbeat, SDO request, SDO reply, or a PDO's name
    decode: Callable[[bytes], Event]
    pdo: Pdo | None = None


def pdo_event(name: str, description: Description, pdo: Pdo, data: bytes) -> Event:
    """What one frame of a PDO says."""
    if len(data) < pdo.length:
        return Event(name, "wrong_length", f"{pdo.name} needs {pdo.length} data bytes, not {len(data)}")
    return Event(name, pdo.kind.name.lower(), pdo.name, description.pdo_values(pdo, data))


def emergency_event(name: str, description: Description, data: bytes) -> Event:
    """What one EMCY frame says."""
    return Event(name, "emcy", *description.emergency(codec.decode_emergency(data)))


class _Node:
    def __init__(self, name: str, node_id: int, description: Description, on_change: Callable[[], None]):
        self.name = name
        self.node_id = node_id
        self.description = description
        self._on_change = on_change
        self._sdo = SdoDecoder(name, description, self._note_parameter)
        self._changed: dict[Place, int] = {}
        self._stored: dict[Place, int] = {}
        self._written: set[Place] = set()
        self._misfits: set[tuple[str, int]] = set()

    def number(self, place: Place) -> int | None:
        return self._changed.get(place, self.description.default(place, self.node_id))

    def fixed_routes(self) -> Iterator[tuple[int, Route]]:
        yield codec.SDO_REQUEST_BASE + self.node_id, Route(self.name, "SDO request", self._sdo.request)
        yield codec.SDO_REPLY_BASE + self.node_id, Route(self.name, "SDO reply", self._sdo.reply)
        yield codec.HEARTBEAT_BASE + self.node_id, Route(self.name, "heartbeat", self._heartbeat)

    @functools.cached_property
    def configured_routes(self) -> list[tuple[int, Route]]:
        routes = [
            (pdo.can_id, Route(self.name, pdo.name, functools.partial(self._pdo, pdo), pdo))
            for pdo in self.description.pdos(self.node_id, self._changed)
            if pdo.enabled and pdo.slots and not pdo.extended
        ]
        if (can_id := emergency_id(self.number(codec.EMCY_COB_ID), self.node_id)) is not None:
            emergency = functools.partial(emergency_event, self.name, self.description)
            routes.append((can_id, Route(self.name, "EMCY", emergency)))
        return routes

    def _pdo(self, pdo: Pdo, data: bytes) -> Event:
        if len(data) != pdo.length and (pdo.name, len(data)) not in self._misfits:
            self._misfits.add((pdo.name, len(data)))
            logging.getLogger("fieldbus").warning(
                "%s: the frames of %s have %d bytes and its map has %d, so the PDO may have been remapped, and "
                "its values may be wrong. Decode with a DCF of the node: fieldbus snapshot %s -o node.dcf.",
                *(self.name, pdo.name, len(data), pdo.length, self.name),
            )
        return pdo_event(self.name, self.description, pdo, data)

    def _reconfigure(self, changed: dict[Place, int]) -> None:
        before, self._changed = self._changed, changed
        if changed != before:
            self.__dict__.pop("configured_routes", None)
            self._on_change()

    def _note_parameter(self, place: Place, data: bytes, written: bool) -> None:
        if written and place[0] in (codec.STORE, codec.RESTORE):
            self._stored = dict(self._changed) if place[0] == codec.STORE else {}
            self._written = set() if place[0] == codec.STORE else set(self._changed)
        elif len(data) <= 4 and place[0] in ROUTING_INDICES:
            number = int.from_bytes(data, "little")
            if written:
                self._written.add(place)
            if number == self.number(place):
                return
            if place not in self._written:  # the value is older than the trace, so it counts as stored
                self._stored[place] = number
            self._reconfigure({**self._changed, place: number})

    def _heartbeat(self, data: bytes) -> Event:
        state = codec.decode_heartbeat(data)
        if state != codec.NmtState.BOOT_UP:
            return Event(self.name, "heartbeat", values={"nmt_state": state.text})
        self._sdo.reset()
        self._written.clear()
        self._reconfigure(dict(self._stored))
        return Event(self.name, "boot_up", values={"nmt_state": state.text})


class CanopenDecoder:
    """Decodes the 11-bit data frames of one bus. It must get them in their order.

    ``nodes`` maps each name to a node ID and a model, a description, or None. ``routes`` is replaced by a
    new mapping whenever a confirmed SDO or a boot-up moves or remaps something.
    """

    def __init__(self, nodes: Mapping[str, tuple[int, Model | Description | None]]):
        self._nodes = {
            node_id: _Node(name, node_id, Description(source.objects if source else None), self._route)
            for name, (node_id, source) in nodes.items()
        }
        self.descriptions = {node.name: node.description for node in self._nodes.values()}
        self.routes: Mapping[int, Route] = {}
        self._route()

    @classmethod
    def for_bus(cls, plant: PlantFile, bus: Bus) -> CanopenDecoder:
        """The decoder for the CANopen devices of a plant's bus, other vendors' included."""
        nodes = [device for device in plant.devices_on(bus) if device.node_id is not None]
        return cls({device.name: (device.node_id, node_model(device)) for device in nodes})

    def decode(self, can_id: int, data: bytes) -> list[Event]:
        """What a frame means. The list is empty if no node has its identifier. A malformed frame is an event too."""
        if (route := self.routes.get(can_id)) is None:
            return []
        try:
            return [route.decode(bytes(data))]
        except codec.FrameError as error:
            return [Event(route.device, "malformed", str(error))]

    def _route(self) -> None:
        nodes = self._nodes.values()
        pairs = [pair for node in nodes for pair in node.configured_routes]
        # Where one node listens to another's TPDO, the frame is the sender's.
        routes = dict(sorted(pairs, key=lambda pair: not pair[1].service.startswith("RPDO")))
        for node in nodes:
            sync = can_id_of(node.number(codec.SYNC_COB_ID) or codec.SYNC_ID)
            for can_id in (sync, codec.SYNC_ID):
                routes.setdefault(can_id, Route(EVERY_NODE, "SYNC", self._sync))
            routes.update(node.fixed_routes())
            routes[codec.NMT_ID] = Route(EVERY_NODE, "NMT", self._nmt)
        self.routes = routes

    def _nmt(self, data: bytes) -> Event:
        nmt = codec.decode_nmt(data)
        node = self._nodes.get(nmt.node_id)
        name = node.name if node else f"node {nmt.node_id}" if nmt.node_id else EVERY_NODE
        return Event(name, "nmt", values={"nmt_command": nmt.command.text})

    def _sync(self, data: bytes) -> Event:
        if len(data) > 1:
            raise codec.FrameError(f"SYNC has at most 1 data byte, not {len(data)}")
        return Event(EVERY_NODE, "sync", values={"sync_counter": data[0]} if data else {})

"""The DBC database of a whole CAN bus, or of one CANopen node."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence

from eds_dbc.dbc.canopen_messages import NodeMessages, network_messages
from eds_dbc.dbc.ea_messages import SIGNAL_ATTRIBUTES, ea_messages
from eds_dbc.dbc.model import Database, Message, Node
from eds_dbc.dictionary.importer import model_of, node_model
from eds_dbc.dictionary.model import Dictionary
from eds_dbc.names import identifier
from eds_dbc.plant_names import identifiers
from fieldbus.ea.can.groups import ea_ids
from fieldbus.plant.can_check import claims_of
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from fieldbus.plant.protocol import protocol_of

log = logging.getLogger("fieldbus")

_HOST_COMMENT = "The PC or PLC that controls the bus"


def bus_database(plant: PlantFile, bus: Bus) -> Database:
    """All messages of a bus's devices. The plant must be free of colliding IDs."""
    devices = plant.devices_on(bus)
    host = _host_name(device.name for device in devices)
    prefixes = identifiers(device.name for device in devices)
    # The names of a device's messages begin with its own name, unless it needs a tag to tell it from another.
    stems = {name: name if prefix == identifier(name) else prefix for name, prefix in prefixes.items()}
    messages = [*ea_messages(plant, bus, host, stems), *_canopen_messages(devices, host, stems)]
    messages += _plug_in_messages(devices, prefixes)
    models = dict.fromkeys(device.model.name_with_ratings for device in devices if device.model)
    ratings = f" Scaled for: {'; '.join(models)}." if models else ""
    return Database(
        bus.name,
        (Node(host, _HOST_COMMENT), *(Node(device.name, describe(device)) for device in devices)),
        _by_id(messages),
        bus.bitrate,
        f"CAN bus {bus.name}, written by fieldbus-toolkit. Change the plant file, not this one.{ratings}",
        SIGNAL_ATTRIBUTES if any(map(ea_ids, devices)) else {},
    )


def node_database(dictionary: Dictionary, name: str, node_id: int) -> Database:
    """All messages of one node of any make."""
    host = _host_name([name])
    messages = [
        *network_messages({node_id: name}, host),
        *NodeMessages(model_of(dictionary, node_id)).of_node(name, node_id, host),
    ]
    nodes = (Node(host, _HOST_COMMENT), Node(name, f"{dictionary.device.product_name} at node ID {node_id}"))
    bitrate = dictionary.commissioning.bitrate if dictionary.commissioning else None
    return Database(name, nodes, _by_id(messages), bitrate)


def describe(device: PlantDevice) -> str:
    """A device's model, ratings and address, in a line."""
    if device.model is None:
        parts = [device.eds.name if device.eds else ""]
    else:
        parts = [device.model.name, device.model.ratings_text]
    if device.node_id is not None:
        parts.append(f"node ID {device.node_id}")
    elif device.bus and device.scheme:
        parts.append(protocol_of(device.scheme).describe_address(device))
    return "; ".join(filter(None, [*parts, device.description]))


def _host_name(devices: Iterable[str]) -> str:
    taken, name = {name.lower() for name in devices}, "Host"
    while name.lower() in taken:
        name += "_PC"
    return name


def _canopen_messages(
    devices: Sequence[PlantDevice], host: str, stems: Mapping[str, str]
) -> Iterator[Message]:
    nodes = {device.node_id: device for device in devices if device.node_id is not None}
    if nodes:
        yield from network_messages({node_id: device.name for node_id, device in nodes.items()}, host)
    makers: dict[object, NodeMessages] = {}
    for node_id, device in nodes.items():
        kind = device.model or device.eds
        if kind not in makers:
            makers[kind] = NodeMessages(node_model(device))
        yield from makers[kind].of_node(device.name, node_id, host, stems[device.name])


def _plug_in_messages(devices: Sequence[PlantDevice], prefixes: Mapping[str, str]) -> Iterable[Message]:
    """A message without signals for each ID that another protocol claims, so that the ID does not look free."""
    messages: dict[int, Message] = {}
    for device in (device for device in devices if device.node_id is None and not ea_ids(device)):
        for claim in claims_of(device):
            name = f"{prefixes[device.name]}_{claim.role}"
            messages.setdefault(claim.can_id, Message(name, claim.can_id, 8, (), (device.name,), ()))
    return messages.values()


def _by_id(messages: Iterable[Message]) -> tuple[Message, ...]:
    """The first message of each ID, in order of ID. A vendor's file may use an ID twice, as for a PDO and EMCY."""
    found: dict[int, Message] = {}
    for message in messages:
        first = found.setdefault(message.number, message)
        if first is not message:
            log.warning("%s has the CAN ID of %s, so the DBC leaves it out.", message.name, first.name)
    return tuple(found[key] for key in sorted(found))

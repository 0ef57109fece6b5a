"""Other vendors' nodes and databases on a plant's bus."""

from __future__ import annotations

from collections.abc import Iterator

from eds_dbc.dictionary.model import Dictionary
from eds_dbc.dictionary.pdo import emergency_id, pdos
from eds_dbc.reading import read_dbc, read_dictionary
from fieldbus.plant.can_ids import Claim
from fieldbus.plant.model import Bus, Plant, PlantDevice


def foreign_dictionary(device: PlantDevice) -> Dictionary:
    """The dictionary of a device that has an ``eds``."""
    if device.eds is None or not device.eds.is_file():
        raise device.error("eds", f"{device.name}: there is no file {device.eds}.")
    dictionary = read_dictionary(device.eds)
    if dictionary.node_id not in (None, device.node_id):
        # A DCF's COB-IDs are mostly plain numbers, which would be wrong for any other node.
        raise device.error(
            "node_id",
            f"{device.name} has node_id {device.node_id}, but {device.eds.name} configures node "
            f"{dictionary.node_id}. Make them agree, or give the device's EDS.",
        )
    return dictionary


def _node_claims(device: PlantDevice, node_id: int) -> Iterator[Claim]:
    dictionary = foreign_dictionary(device)
    for pdo in pdos(dictionary, node_id):
        if pdo.enabled and pdo.slots and not pdo.extended:
            yield Claim(pdo.can_id, device.name, pdo.name)
    if (emcy := emergency_id(dictionary.number(0x1014, 0, node_id), node_id)) is not None:
        yield Claim(emcy, device.name, "EMCY")


def foreign_claims(plant: Plant, bus: Bus) -> list[Claim]:
    """The 11-bit IDs that the bus's ``dbc`` and its devices' ``eds`` files add."""
    claims: list[Claim] = []
    for device in plant.devices_on(bus):
        if device.eds is not None and device.node_id is not None:
            claims += _node_claims(device, device.node_id)
    if bus.dbc is not None:
        if not bus.dbc.is_file():
            raise bus.error("dbc", f"{bus.name}: there is no file {bus.dbc}.")
        messages = read_dbc(bus.dbc).database.messages
        claims += [
            Claim(m.frame_id, bus.dbc.name, f"message {m.name}") for m in messages if not m.is_extended_frame
        ]
    return claims

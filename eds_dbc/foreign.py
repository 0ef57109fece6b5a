"""Other vendors' nodes and databases on a plant's bus."""

from __future__ import annotations

from collections.abc import Iterator

from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.dictionary.importer import node_model
from eds_dbc.dictionary.pdo import emergency_id, pdos
from eds_dbc.reading import read_dbc
from fieldbus.plant.can_ids import Claim
from fieldbus.plant.model import Bus, Plant, PlantDevice


def _node_claims(device: PlantDevice, node_id: int) -> Iterator[Claim]:
    dictionary = dictionary_of(node_model(device))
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

"""Which CAN IDs a device takes, and what each is for."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.ea.can.codec import CanIds
from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import PlantDevice

NMT_ID = 0x000
SYNC_ID = 0x080


@dataclass(frozen=True, slots=True)
class Claim:
    """One use of an 11-bit ID. Claims with the same ``shared`` may meet on it."""

    can_id: int
    owner: str
    role: str
    shared: str | None = None


def ea_ids(device: PlantDevice) -> CanIds | None:
    """The IDs of an EA device on CAN, or None for any other device."""
    if device.rid is not None and device.node is not None:
        return CanIds.old(device.rid, device.node)
    return None if device.base_id is None else CanIds.new(device.base_id, device.broadcast_id)


def claims_of(device: PlantDevice) -> list[Claim]:
    """A device's IDs. For another vendor's node, those that CiA 301 fixes; its EDS gives the rest."""
    if ids := ea_ids(device):
        return _ea_claims(device.name, ids)
    if device.node_id is None:
        return []
    name, node_id = device.name, device.node_id
    configured = _configured_claims(name, device.model.series_list, node_id) if device.model else []
    return [
        Claim(NMT_ID, name, "NMT", "NMT"),
        Claim(SYNC_ID, name, "SYNC", "SYNC"),
        Claim(0x080 + node_id, name, "EMCY"),
        *configured,
        Claim(0x580 + node_id, name, "SDO reply"),
        Claim(0x600 + node_id, name, "SDO request"),
        Claim(0x700 + node_id, name, "heartbeat"),
    ]


def _ea_claims(name: str, ids: CanIds) -> list[Claim]:
    claims = [Claim(ids.write, name, "set")]
    if ids.query == ids.reply:
        claims.append(Claim(ids.query, name, "query and reply"))
    else:
        claims += [Claim(ids.query, name, "query"), Claim(ids.reply, name, "reply")]
    if ids.broadcast is not None:
        claims.append(Claim(ids.broadcast, name, "broadcast", "broadcast"))
    if ids.broadcast_query is not None:
        claims.append(Claim(ids.broadcast_query, name, "broadcast query", "broadcast query"))
    return claims


def _configured_claims(name: str, objects: ObjectList, node_id: int) -> list[Claim]:
    claims = []
    for kind, first in (("RPDO", 0x1400), ("TPDO", 0x1800)):
        for number in range(512):
            if (entry := objects.at(first + number, 1)) is None:
                break
            cob_id = entry.fields[0].factory_value(node_id)
            if isinstance(cob_id, int) and not cob_id >> 31:
                claims.append(Claim(cob_id & 0x7FF, name, f"{kind}{number + 1}"))
    return claims

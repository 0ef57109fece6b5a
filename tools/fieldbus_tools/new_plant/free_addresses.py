"""Addresses that collide with no other device on a bus."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping

from fieldbus.plant.can_check import FIRST_RESERVED_ID
from fieldbus.plant.model import Bus, PlantDevice
from fieldbus.plant.protocol import Addressing, Claim, Protocol, protocols

#: On a line, the lowest addresses are left to masters and programming devices.
_FIRST_ON_A_LINE = 3

Address = dict[str, int]


def propose_addresses(
    bus: Bus, given: Mapping[PlantDevice, Mapping[str, object]], columns: Collection[str], taken: list[Claim]
) -> dict[str, Address]:
    """The missing address keys of each device on ``bus``, by its name.

    Args:
        bus: The bus.
        given: Its devices, each with the keys that its row gives.
        columns: The keys for which the list has columns. Their way of addressing is preferred.
        taken: The CAN IDs that other files claim.

    Returns:
        The proposals. A device for which no address is free has none.
    """
    ways = {device: way for device, keys in given.items() if (way := _way_of(device, bus, keys, columns))}
    users: dict[int, set[str | None]] = {}

    def take(claims: list[Claim]) -> None:
        for claim in claims:
            users.setdefault(claim.can_id, set()).add(claim.shared)

    def is_free(claim: Claim) -> bool:
        others = users.get(claim.can_id)
        is_shared = claim.shared is not None and others == {claim.shared}
        return claim.can_id < FIRST_RESERVED_ID and (not others or is_shared)

    def choices(device: PlantDevice) -> int:
        addressing = ways[device][1]
        return math.prod(len(addressing.keys[key]) for key in addressing.required if key not in given[device])

    take([*taken, *(Claim(number, "", "") for number in [bus.options.get("master")] if number)])
    proposals = {}
    # Given addresses come first, and then the devices that have the fewest to choose from.
    for device in sorted(ways, key=choices):
        for address, claims in _candidates(device, bus, *ways[device], given[device]):
            if not address or all(map(is_free, claims)):
                take(claims)
                proposals[device.name] = address
                break
    return proposals


def _way_of(
    device: PlantDevice, bus: Bus, keys: Collection[str], columns: Collection[str]
) -> tuple[Protocol, Addressing] | None:
    possible = [
        (protocol, addressing)
        for protocol in protocols()
        if protocol.bus_type == bus.type
        for addressing in protocol.addressings_of(device)
    ]
    return min(
        possible,
        key=lambda way: (way[1].keys.keys().isdisjoint(keys), way[1].keys.keys().isdisjoint(columns)),
        default=None,
    )


def _candidates(
    device: PlantDevice, bus: Bus, protocol: Protocol, addressing: Addressing, keys: Mapping[str, object]
) -> Iterator[tuple[Address, list[Claim]]]:
    known = {key: keys[key] for key in addressing.keys if key in keys}
    if any(value not in addressing.keys[key] for key, value in known.items()):
        return
    missing = [key for key in addressing.required if key not in known]
    for values in itertools.product(*(addressing.keys[key] for key in missing)):
        address = dict(zip(missing, values, strict=True))
        placed = device.with_keys(**known, **address)
        if bus.type == "can":
            yield address, protocol.claims(placed)
        elif (number := placed.keys[addressing.required[0]]) >= _FIRST_ON_A_LINE or not missing:
            yield address, [Claim(number, device.name, "address")]

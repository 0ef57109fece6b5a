"""Entries of a plant that reach the same device. None of them may be a way around the limits of another."""

from __future__ import annotations

import contextlib
import dataclasses
import ipaddress
from collections.abc import Iterable, Iterator, Mapping

from fieldbus.errors import InputError
from fieldbus.links.same_device import Endpoint
from fieldbus.plant.addresses import address_of, endpoint_of
from fieldbus.plant.model import PlantDevice, PlantFile


def lowest_limits(all_limits: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """For each set value the lowest of the limits that are given for it."""
    lowest: dict[str, float] = {}
    for limits in all_limits:
        lowest |= {name: min(limit, lowest.get(name, limit)) for name, limit in limits.items()}
    return lowest


def with_shared_limits(plant: PlantFile) -> PlantFile:
    """The plant, in which entries of one device have their lowest limits. Each later entry gets a warning."""
    devices = dict(plant.devices)
    position = {name: number for number, name in enumerate(devices)}
    for own, others in _twins(plant):
        everyone = [*own, *others]
        limits = lowest_limits(entry.limits for entry in everyone)
        block = next((entry.write_block for entry in everyone if entry.write_block), None)
        first = min(everyone, key=lambda entry: position[entry.name])
        for entry in own:
            shared = {} if entry.description_file else limits  # its fields have other names
            devices[entry.name] = dataclasses.replace(
                entry, limits={**entry.limits, **shared}, write_block=block
            )
            # On one bus, the check of IDs or addresses reports this as an error.
            if entry is not first and (entry.bus is None or entry.bus != first.bus):
                _warn(entry, first, is_certain=first in own)
    return dataclasses.replace(plant, devices=devices)


def _warn(entry: PlantDevice, first: PlantDevice, *, is_certain: bool) -> None:
    effect = "The lowest of their limits apply to both."
    if entry.description_file or first.description_file:
        effect = "Limits do not apply to an entry that has a description file."
    reaches, advice = "may reach", "Give each device its complete address."
    if is_certain:
        reaches, advice = "reaches", "Remove one entry, or correct its address."
    message = f"{entry.name} {reaches} the same device as {first.name}. {effect} {advice}"
    entry.source.report("bus" if entry.url is None else "url", message, "warning")


def _twins(plant: PlantFile) -> Iterator[tuple[list[PlantDevice], list[PlantDevice]]]:
    """The entries at one endpoint, and those that may be there too because an address leaves out a node."""
    routes: dict[object, dict[frozenset[object], tuple[Endpoint, list[PlantDevice]]]] = {}
    for entry in plant.devices.values():
        if entry.scheme in (None, "sim"):  # each sim:// entry gets a device of its own
            continue
        with contextlib.suppress(InputError):  # a device that cannot go online
            endpoint = endpoint_of(address_of(plant, entry))
            route = routes.setdefault((endpoint.route, _plain_host(endpoint.host)), {})
            selectors = frozenset((key, repr(value)) for key, value in endpoint.selectors.items())
            route.setdefault(selectors, (dataclasses.replace(endpoint, host=""), []))[1].append(entry)
    for route in routes.values():
        kinds = {frozenset(endpoint.selectors) for endpoint, _ in route.values()}
        for endpoint, own in route.values():
            candidates = route.values() if len(kinds) > 1 else ()
            others = [each for other, found in candidates if endpoint.likeness(other) == 1 for each in found]
            if len(own) + len(others) > 1:
                yield own, others


def _plain_host(host: str) -> str:
    """A host in one spelling. No name server is asked, since reading a plant must never wait for the network."""
    with contextlib.suppress(ValueError):
        host = str(ipaddress.ip_address(host))
    return "localhost" if host in ("127.0.0.1", "::1") else host.rstrip(".")

"""Where a plant's devices are, and which of them an address reaches."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from typing import TYPE_CHECKING

from fieldbus.errors import InputError
from fieldbus.links.address import Address, parse_url
from fieldbus.links.same_device import Endpoint
from fieldbus.objects.catalogue import Model, model_or_list
from fieldbus.objects.field import RATING_UNITS, Nominal
from fieldbus.objects.importer import importer_for
from fieldbus.plant.model import PlantDevice, PlantFile
from fieldbus.plant.protocol import protocol_of

if TYPE_CHECKING:
    from fieldbus.device.identify import Expectation


def address_of(plant: PlantFile, entry: PlantDevice) -> Address:
    """Where a plant's device is. One that cannot go online raises ``InputError``."""
    if entry.url is not None:
        address = parse_url(entry.url)
        return dataclasses.replace(address, options={**entry.options, **address.options})
    if entry.bus is None or entry.scheme is None:
        raise entry.error(
            "",
            f"{entry.name} is on no bus and has no url, so it cannot be reached. Give it one of them in the "
            "plant file.",
        )
    protocol, bus = protocol_of(entry.scheme), plant.buses[entry.bus]
    address = protocol.bus_address(bus)
    options = {**address.options, **protocol.link_options(entry, bus), **entry.options}
    return dataclasses.replace(address, options=options)


def endpoint_of(address: Address) -> Endpoint:
    """What an address leads to, however it is spelled."""
    return protocol_of(address.scheme).endpoint(address)


def entries_at(plant: PlantFile, address: Address) -> list[PlantDevice]:
    """The plant's devices that an address reaches. There are several only if it leaves out a node or the like."""
    endpoint, likenesses = endpoint_of(address), {}
    for entry in plant.devices.values():
        with contextlib.suppress(InputError):  # a device that cannot go online
            likenesses[entry] = endpoint.likeness(endpoint_of(address_of(plant, entry)))
    best = max(likenesses.values(), default=0)
    return [entry for entry, found in likenesses.items() if found == best > 0]


def _named_model(address: Address, name: str) -> Model:
    try:
        return model_or_list(name)
    except InputError:
        if (importer := importer_for(name)) is None:
            raise
    advice = f"Name it with the option {importer.key}= in place of model=."
    if address.scheme == "sim":
        advice = (
            f'To simulate its device, run: fieldbus sim "{name}". Then use the URL that this command prints.'
        )
    raise InputError(f"{address.label}: {name} is a description file, not a model. {advice}")


def expectation_of(address: Address, system_link: tuple[int, int] | None) -> tuple[Address, Expectation]:
    """Take out the options that every URL has: ``model``, ``nominal_*`` and ``system_link``."""
    from fieldbus.device.identify import Expectation  # reading a plant needs no link

    options = dict(address.options)
    named = [name for name in RATING_UNITS if options.pop(f"nominal_{name}", None) is not None]
    ratings = {name: address.number(f"nominal_{name}", 0, 1e9) for name in named}
    if not all(ratings.values()):
        raise InputError(f"{address.label}: a rating must be above 0.")
    if "system_link" in options:
        size = re.fullmatch(r"([1-7])x([1-9][0-9]?)", str(options.pop("system_link")))
        if size is None:
            raise InputError(f"{address.label}: write system_link as SERIESxPARALLEL, such as 2x2.")
        system_link = system_link or (int(size[1]), int(size[2]))
    name, model = options.pop("model", None), address.model
    if model is None and (name or address.scheme == "sim"):
        model = _named_model(address, name or address.target).rated(**ratings).linked(*system_link or (1, 1))
    expected = Expectation(model, system_link, Nominal(**ratings))
    return dataclasses.replace(address, options=options, model=model), expected

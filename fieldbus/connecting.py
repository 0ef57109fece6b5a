"""From a URL or a plant's entry to a connected device."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping

from fieldbus.device.device import Device
from fieldbus.device.identify import Expectation
from fieldbus.errors import InputError
from fieldbus.links.address import Address, Trace, load_plug_in, parse_url
from fieldbus.links.link import Link
from fieldbus.objects.catalogue import model_or_list
from fieldbus.objects.field import RATING_UNITS, Nominal
from fieldbus.plant.model import Bus, Plant, PlantDevice

ADDRESS_KEYS = ("rid", "node", "base_id", "broadcast_id", "node_id", "address")


def connect(url: str, *, trace: Trace | None = None) -> Device:
    """Connect to the device at a URL, such as ``ea+serial://COM3``. This changes nothing on it.

    ``trace`` is called with one line for each telegram.
    """
    return _open(dataclasses.replace(parse_url(url), trace=trace), None, {})


def connect_entry(plant: Plant, entry: PlantDevice, trace: Trace | None) -> Device:
    address = dataclasses.replace(address_of(plant, entry), name=entry.name, model=entry.model, trace=trace)
    return _open(address, entry.system_link, entry.limits)


def address_of(plant: Plant, entry: PlantDevice) -> Address:
    """Where a plant's device is."""
    if entry.url is not None:
        address = parse_url(entry.url)
        return dataclasses.replace(address, options={**entry.options, **address.options})
    if entry.bus is None or entry.scheme is None:
        raise entry.error("", f"{entry.name} is on no bus and has no url, so it cannot be reached.")
    own = {key: value for key in ADDRESS_KEYS if (value := getattr(entry, key)) is not None}
    own |= {"eds": str(entry.eds)} if entry.eds else {}
    own |= {"modules": ",".join(entry.modules)} if entry.modules and not plant.buses[entry.bus].plc else {}
    address = bus_address(plant.buses[entry.bus], entry.scheme)
    return dataclasses.replace(address, options={**address.options, **own, **entry.options})


def bus_address(bus: Bus, scheme: str) -> Address:
    """Where a plant's bus is, with no device's own options."""
    if bus.plc is not None:
        return parse_url(bus.plc)
    options = dict(bus.options)
    needed = ("interface", "channel") if bus.type == "can" else ("port",)
    for key in needed:
        if key not in options:
            raise bus.error("", f"{bus.name} needs '{key}' to go online.")
    target = "/".join(str(options.pop(key)) for key in needed)
    options |= {"bitrate" if bus.type == "can" else "baudrate": bus.bitrate} if bus.bitrate else {}
    options |= {"gsd": str(bus.gsd)} if bus.gsd else {}
    return Address(scheme, target, options)


def _open(address: Address, system_link: tuple[int, int] | None, limits: Mapping[str, float]) -> Device:
    address, expected = expectation_of(address, system_link)
    link: Link = load_plug_in(address.scheme)(address)
    try:
        return Device(link, expected, limits)
    except BaseException:
        link.close()
        raise


def expectation_of(address: Address, system_link: tuple[int, int] | None) -> tuple[Address, Expectation]:
    """Take out the options that every URL has: ``model``, ``nominal_*`` and ``system_link``."""
    options = dict(address.options)
    ratings = {
        name: address.number(f"nominal_{name}", 0, 1e9)
        for name in RATING_UNITS
        if f"nominal_{name}" in options
    }
    if not all(ratings.values()):
        raise InputError(f"{address.label}: a rating must be above 0.")
    for name in ratings:
        del options[f"nominal_{name}"]
    if "system_link" in options:
        size = re.fullmatch(r"([1-7])x([1-9][0-9]?)", str(options.pop("system_link")))
        if size is None:
            raise InputError(f"{address.label}: system_link is SERIESxPARALLEL, such as 2x2.")
        system_link = system_link or (int(size[1]), int(size[2]))
    name, model = options.pop("model", None), address.model
    if model is None and (name or address.scheme == "sim"):
        model = model_or_list(name or address.target).rated(**ratings).linked(*system_link or (1, 1))
    return dataclasses.replace(address, options=options, model=model), Expectation(
        model, system_link, Nominal(**ratings)
    )

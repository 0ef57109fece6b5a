"""A whole plant on loopback, and the plant file that points at it."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from fieldbus import plugins
from fieldbus.errors import InputError
from fieldbus.files import is_file, write_text
from fieldbus.links.address import Address, parse_url
from fieldbus.objects.field import nominal_fields
from fieldbus.objects.importer import importers
from fieldbus.plant.addresses import expectation_of
from fieldbus.plant.model import Bus, PlantDevice, PlantFile, PlantT, file_key, files_key
from fieldbus.plant.protocol import address_keys, protocol_of, protocols
from fieldbus.plant.reader import load_plant_file
from fieldbus.plant.values import model_of
from fieldbus.sim.create import default_link, server_options, virtual_device
from fieldbus.tomlfile import to_key, to_toml
from fieldbus.virtual.base import VirtualDevice

FIRST_LINE = "# A simulated plant on loopback. It works while the simulator runs."

_log = logging.getLogger("fieldbus")

_Serve = Callable[[VirtualDevice, Address], Address]


def serve_plant(
    serve: _Serve,
    tx_queue: int | None,
    plant: PlantT,
    path: Path,
    prepare: Callable[[VirtualDevice], object] | None,
) -> PlantT:
    """Carry out ``Simulation.serve_plant``, with that simulation's ``serve_at`` and ``tx_queue``."""
    if path.resolve() == plant.path.resolve():
        raise InputError("this is the plant file itself. Give the simulated plant another name.", path)
    buses = {name: _keys(bus) for name, bus in plant.buses.items()}
    devices = {name: _keys(entry) for name, entry in plant.devices.items()}
    hardware = [key for protocol in protocols() for key in protocol.hardware_keys]
    for bus in plant.buses.values():  # a bus with nothing to simulate must not lead to real hardware either
        for key in [*(bus.options if bus.type == "can" else ["port"]), *hardware]:
            buses[bus.name].pop(key, None)
    for number, entry in enumerate(plant.devices.values(), 1):
        try:
            served = _serve(serve, tx_queue, plant, entry, number)
        except InputError as error:
            raise entry.error("", f"{entry.name}: {error}") from error
        if served is None:
            if entry.url:
                del devices[entry.name]
            continue
        device, address = served
        if entry.bus is None:
            devices[entry.name]["url"] = address.url
        else:
            buses[entry.bus] |= protocol_of(address.scheme).simulated_bus(
                _without(address, [*address_keys(), "model"])
            )
        if prepare:
            prepare(device)
    lines = [FIRST_LINE, "format = 1"]
    for kind, entries in (("bus", buses), ("device", devices)):
        for name, keys in entries.items():
            lines += ["", f"[{kind}.{to_key(name)}]"]
            lines += [f"{to_key(key)} = {to_toml(value)}" for key, value in keys.items()]
    write_text(path, "\n".join(lines) + "\n")
    return load_plant_file(path, type(plant))


def _keys(entry: Bus | PlantDevice) -> dict[str, Any]:
    """An entry's keys as they are written, but with the full path of each file."""
    keys = {key.strip().lower(): value for key, value in entry.source.data.items()}
    files = entry.files | {"object_list": file_key(entry.source, "object_list")}
    lists = {key: files_key(entry.source, key) for key in files if isinstance(keys.get(key), list)}
    full: dict[str, Any] = {key: path.resolve().as_posix() for key, path in files.items() if path}
    return keys | full | {key: [path.resolve().as_posix() for path in lists[key]] for key in lists}


def _serve(
    serve: _Serve, tx_queue: int | None, plant: PlantFile, entry: PlantDevice, number: int
) -> tuple[VirtualDevice, Address] | None:
    if entry.scheme is None:
        return None
    model, system_link, protocol = entry.model, entry.system_link, protocol_of(entry.scheme)
    bus = plant.buses.get(entry.bus or "")
    if bus is None:
        address = dataclasses.replace(parse_url(entry.url or ""), model=model)
        address, expected = expectation_of(address, system_link)
        model, system_link = expected.model, expected.system_link
    else:
        address = Address(entry.scheme, "", protocol.link_options(entry, bus))
    wanted = protocol.simulated_address(address, bus)
    scheme, options = wanted.scheme, dict(wanted.options)
    key = protocol.description_key or ""
    is_described = model is None and protocol.is_described(address) and key in importers()
    if is_described:
        if not is_file(file := entry.description_file or Path(str(address.options[key]))):
            raise InputError(f"there is no file {file}. Check the path.")
        model = model_of(entry) or importers()[key].load(file, **address.options)
        options |= (dict(address.options) if bus else {}) | server_options(file)
    if model is None or (is_described and scheme not in plugins.names("servers")):
        reason = "has no simulator on its link" if is_described else "has no model"
        _log.warning("%s %s, so it is not simulated.", entry.name, reason)
        return None
    if scheme == "sim":  # each client would get a device of its own, so it needs a real link if it has one
        scheme = default_link(model)
    if bus is not None:
        options["bus"] = bus.name
        if tx_queue and bus.type == "can":
            options |= {"tx_queue": tx_queue} | ({"bitrate": bus.bitrate} if bus.bitrate else {})
    device = virtual_device(model, serial_number=number, system_link=system_link)
    field = model.objects.field("serial_number") if "serial_number" in model.objects else None
    if field and entry.serial_number and (entry.serial_number.isdigit() or field.type == "string"):
        device.poke(serial_number=entry.serial_number if field.type == "string" else int(entry.serial_number))
    address = serve(device, Address(scheme, "", options, entry.name))
    if bus is not None:  # what selects the device stays in its own table
        address = _without(address, protocol.link_options(entry, bus))
    elif entry.model is None and not is_described:
        stated: dict[str, Any] = nominal_fields(expected.ratings)
        stated |= {"system_link": "x".join(map(str, system_link))} if system_link else {}
        address = dataclasses.replace(address, options={**address.options, "model": model.name, **stated})
    return device, address


def _without(address: Address, keys: Collection[str]) -> Address:
    return dataclasses.replace(address, options={k: v for k, v in address.options.items() if k not in keys})

"""A whole plant on loopback, and the plant file that points at it."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fieldbus.connecting import ADDRESS_KEYS, expectation_of
from fieldbus.errors import InputError
from fieldbus.files import write_text
from fieldbus.links.address import Address, parse_url
from fieldbus.plant.model import Bus, Plant, PlantDevice
from fieldbus.plant.reader import load_plant
from fieldbus.sim.create import virtual_device
from fieldbus.sim.simulation import Simulation
from fieldbus.tomlfile import Table, to_key, to_toml
from fieldbus.virtual.base import VirtualDevice

_log = logging.getLogger("fieldbus")
_FILE_KEYS = ("object_list", "eds", "dbc", "gsd")


def serve_plant(
    simulation: Simulation, plant: Plant, path: Path, prepare: Callable[[VirtualDevice], object] | None
) -> Plant:
    if path.resolve() == plant.path.resolve():
        raise InputError("this is the plant file itself. Give the simulated plant another name.", path)
    buses = {name: _keys(bus.source) for name, bus in plant.buses.items()}
    devices = {name: _keys(entry.source) for name, entry in plant.devices.items()}
    for bus in plant.buses.values():  # a bus with nothing to simulate must not lead to real hardware either
        for key in [*bus.options, "plc"] if bus.type == "can" else ["port", "plc", "gsd"]:
            buses[bus.name].pop(key, None)
    for number, entry in enumerate(plant.devices.values(), 1):
        try:
            address = _serve(simulation, plant, entry, number)
        except InputError as error:
            raise entry.error("", f"{entry.name}: {error}") from error
        if address is None:
            if entry.url:
                del devices[entry.name]
        elif entry.bus is None:
            devices[entry.name]["url"] = address.url
        else:
            buses[entry.bus] |= _bus_keys(plant.buses[entry.bus], address)
        if address and prepare:
            prepare(simulation.devices[entry.name])
    lines = ["# A simulated plant on loopback. It works while the simulator runs.", "format = 1"]
    for kind, entries in (("bus", buses), ("device", devices)):
        for name, keys in entries.items():
            lines += [
                "",
                f"[{kind}.{to_key(name)}]",
                *(f"{to_key(key)} = {to_toml(keys[key])}" for key in keys),
            ]
    write_text(path, "\n".join(lines) + "\n")
    return load_plant(path)


def _keys(table: Table) -> dict[str, Any]:
    keys = {key.strip().lower(): value for key, value in table.data.items()}
    folder = Path(table.file.path).parent
    return keys | {
        key: (folder / keys[key].replace("\\", "/")).resolve().as_posix() for key in _FILE_KEYS if key in keys
    }


def _serve(simulation: Simulation, plant: Plant, entry: PlantDevice, number: int) -> Address | None:
    model, system_link, scheme = entry.model, entry.system_link, entry.scheme
    options = {key: value for key in ADDRESS_KEYS if (value := getattr(entry, key)) is not None}
    if entry.url is not None:
        address, expected = expectation_of(
            dataclasses.replace(parse_url(entry.url), model=model), system_link
        )
        model, system_link = expected.model, expected.system_link
        options = {key: value for key, value in address.options.items() if key in ADDRESS_KEYS}
        options |= {"card": "IF-G1"} if address.target.upper().startswith("GPIB") else {}
    if scheme is None:
        return None
    if model is None:
        _log.warning("%s has no model, so it is not simulated.", entry.name)
        return None
    if scheme == "sim":  # each client would get a device of its own
        scheme = "ve3+serial" if model.series_list.protocol == "canopen" else "ea+serial"
    if entry.bus is not None:
        options["bus"] = entry.bus
        options |= {key: value for key, value in plant.buses[entry.bus].options.items() if key == "cycle"}
        if simulation.tx_queue and plant.buses[entry.bus].type == "can":
            bitrate = plant.buses[entry.bus].bitrate
            options |= {"tx_queue": simulation.tx_queue} | ({"bitrate": bitrate} if bitrate else {})
        scheme = "s7" if plant.buses[entry.bus].plc else scheme
    device = virtual_device(model, serial_number=number, system_link=system_link)
    if entry.serial_number and (entry.serial_number.isdigit() or model.series_list.protocol == "ea"):
        device.poke(serial_number=entry.serial_number)
    address = simulation.serve_at(device, Address(scheme, "", options, entry.name))
    if entry.model is None:
        stated: dict[str, object] = {
            f"nominal_{name}": value for name, value in expected.ratings.known().items()
        }
        stated |= {"system_link": "x".join(map(str, system_link))} if system_link else {}
        address = dataclasses.replace(address, options={**address.options, "model": model.name, **stated})
    return address


def _bus_keys(bus: Bus, address: Address) -> dict[str, Any]:
    options = {key: value for key, value in address.options.items() if key not in (*ADDRESS_KEYS, "model")}
    if bus.plc:
        return {"plc": Address(address.scheme, address.target, options).url}
    if bus.type == "profibus":
        return {"port": address.target} | {
            key: options[key] for key in ("slot_time", "cycle") if key in options
        }
    interface, _, channel = address.target.partition("/")
    return {"interface": interface, "channel": channel} | options

"""The virtual devices of ``fieldbus sim MODEL`` and ``fieldbus run --simulate``."""

from __future__ import annotations

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus.links.address import Address, typed
from fieldbus.plant.protocol import protocol_of, protocols
from fieldbus.sim.create import default_link, server_options, virtual_device
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import VirtualDevice
from fieldbus_tools.models import named_model


def serve_model(
    simulation: Simulation,
    model: str,
    plant: Path,
    options: dict[str, str],
    ratings: Mapping[str, float],
    prepare: Callable[[VirtualDevice], VirtualDevice],
    *,
    link: str | None,
    twin: str | None,
) -> tuple[str, VirtualDevice]:
    """Return the URL and the device. ``twin`` is the model of a second device that answers at the same address."""
    keys = {key: typed(value) for key, value in options.items()}
    device = prepare(virtual_device(named_model(model, plant, **keys).rated(**ratings)))
    scheme = link.lower() if link else default_link(device.model)
    if twin:
        if not protocol_of(scheme).shares_addresses:
            schemes = ", ".join(each.scheme for each in protocols() if each.shares_addresses)
            raise InputError(f"--twin works on {schemes}, not on {scheme}.")
        options = {"bus": "shared", **options, "shared_address": "true"}
    address = simulation.serve_at(device, Address(scheme, "", options | server_options(model)))
    if twin:
        second = prepare(virtual_device(named_model(twin, plant, **keys), serial_number=2))
        simulation.serve_at(second, Address(scheme, "", options | server_options(twin), "twin"))
    own_list = {"model": str(Path(model).resolve())} if model.lower().endswith(".toml") else {}
    return dataclasses.replace(address, options={**address.options, **own_list}).url, device


@contextlib.contextmanager
def simulated_plant(plant: Path, target: str | None) -> Iterator[Path]:
    """The file of a simulated copy of the plant."""
    if target and "://" in target:
        raise InputError("--simulate is for devices of the plant file. Name one, or give a sim:// URL alone.")
    with tempfile.TemporaryDirectory() as folder, Simulation() as simulation:
        yield simulation.serve_plant(load_plant(plant), Path(folder, plant.name)).path

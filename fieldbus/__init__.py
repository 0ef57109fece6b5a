"""Programmable power supplies and electronic loads on a fieldbus.

Start with ``connect`` for one device, or ``load_plant`` for a plant file. All that ``__all__`` lacks is private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from fieldbus.errors import (
    DeviceError,
    FieldbusError,
    InputError,
    LinkError,
    NoAnswerError,
    NotSupportedError,
    SafetyError,
    UnconfirmedError,
)

if TYPE_CHECKING:
    from fieldbus.connecting import connect
    from fieldbus.device.results import Identity, Measurement, Written
    from fieldbus.ea.family.psi_operations import FunctionPoint, FunctionSequence
    from fieldbus.findings import Finding
    from fieldbus.kniel.operations import SequenceStep
    from fieldbus.links.address import Address
    from fieldbus.links.link import ByteLink, Link
    from fieldbus.objects.alarm import Alarm
    from fieldbus.objects.catalogue import Model, find_model
    from fieldbus.objects.field import Nominal
    from fieldbus.objects.vendors import Catalogue
    from fieldbus.public_device import Device
    from fieldbus.public_plant import Plant, load_plant
    from fieldbus.rig import Reading, Rig
    from fieldbus.sim.create import virtual_device
    from fieldbus.sim.simulation import Simulation
    from fieldbus.virtual.base import RefusalError, VirtualDevice
    from fieldbus.virtual.battery import BatteryState, VirtualBattery
    from fieldbus.virtual.supply import GenericSupply

# Loaded on first use, so that the command starts fast.
_HOMES = {
    "connecting": ("connect",),
    "public_device": ("Device",),
    "ea.family.psi_operations": ("FunctionPoint", "FunctionSequence"),
    "device.results": ("Identity", "Measurement", "Written"),
    "kniel.operations": ("SequenceStep",),
    "findings": ("Finding",),
    "links.address": ("Address",),
    "links.link": ("ByteLink", "Link"),
    "objects.catalogue": ("Model", "find_model"),
    "objects.alarm": ("Alarm",),
    "objects.field": ("Nominal",),
    "public_plant": ("Plant", "load_plant"),
    "rig": ("Reading", "Rig"),
    "sim.simulation": ("Simulation",),
    "objects.vendors": ("Catalogue",),
    "virtual.base": ("RefusalError", "VirtualDevice"),
    "virtual.battery": ("BatteryState", "VirtualBattery"),
    "virtual.supply": ("GenericSupply",),
    "sim.create": ("virtual_device",),
}

__all__ = [
    "Address",
    "Alarm",
    "BatteryState",
    "ByteLink",
    "Catalogue",
    "Device",
    "DeviceError",
    "FieldbusError",
    "Finding",
    "FunctionPoint",
    "FunctionSequence",
    "GenericSupply",
    "Identity",
    "InputError",
    "Link",
    "LinkError",
    "Measurement",
    "Model",
    "NoAnswerError",
    "Nominal",
    "NotSupportedError",
    "Plant",
    "Reading",
    "RefusalError",
    "Rig",
    "SafetyError",
    "SequenceStep",
    "Simulation",
    "UnconfirmedError",
    "VirtualBattery",
    "VirtualDevice",
    "Written",
    "connect",
    "find_model",
    "load_plant",
    "virtual_device",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"fieldbus.{module}"), name)
    raise AttributeError(f"module 'fieldbus' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

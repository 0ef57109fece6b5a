"""Programmable power supplies and electronic loads on a fieldbus.

Start with ``connect`` for one device, or ``load_plant`` for a plant file. All that ``__all__`` lacks is private.
"""

from typing import TYPE_CHECKING

from fieldbus.exports import lazy_exports

if TYPE_CHECKING:
    from fieldbus.connecting import connect as connect
    from fieldbus.device.results import Identity as Identity
    from fieldbus.device.results import Measurement as Measurement
    from fieldbus.device.results import Written as Written
    from fieldbus.ea.family.psi_operations import FunctionPoint as FunctionPoint
    from fieldbus.ea.family.psi_operations import FunctionSequence as FunctionSequence
    from fieldbus.errors import DeviceError as DeviceError
    from fieldbus.errors import FieldbusError as FieldbusError
    from fieldbus.errors import InputError as InputError
    from fieldbus.errors import LinkError as LinkError
    from fieldbus.errors import NoAnswerError as NoAnswerError
    from fieldbus.errors import NotSupportedError as NotSupportedError
    from fieldbus.errors import SafetyError as SafetyError
    from fieldbus.errors import UnconfirmedError as UnconfirmedError
    from fieldbus.findings import Finding as Finding
    from fieldbus.kniel.operations import SequenceStep as SequenceStep
    from fieldbus.links.address import Address as Address
    from fieldbus.links.link import ByteLink as ByteLink
    from fieldbus.links.link import Link as Link
    from fieldbus.objects.alarm import Alarm as Alarm
    from fieldbus.objects.catalogue import Model as Model
    from fieldbus.objects.catalogue import find_model as find_model
    from fieldbus.objects.field import Nominal as Nominal
    from fieldbus.objects.vendors import Catalogue as Catalogue
    from fieldbus.public_device import Device as Device
    from fieldbus.public_plant import Plant as Plant
    from fieldbus.public_plant import load_plant as load_plant
    from fieldbus.rig import Reading as Reading
    from fieldbus.rig import Rig as Rig
    from fieldbus.sim.create import virtual_device as virtual_device
    from fieldbus.sim.simulation import Simulation as Simulation
    from fieldbus.virtual.base import RefusalError as RefusalError
    from fieldbus.virtual.base import VirtualDevice as VirtualDevice
    from fieldbus.virtual.battery import BatteryState as BatteryState
    from fieldbus.virtual.battery import VirtualBattery as VirtualBattery
    from fieldbus.virtual.supply import GenericSupply as GenericSupply

# Loaded on first use, so that the command starts fast.
_MODULES = {
    "fieldbus.connecting": ["connect"],
    "fieldbus.device.results": ["Identity", "Measurement", "Written"],
    "fieldbus.ea.family.psi_operations": ["FunctionPoint", "FunctionSequence"],
    "fieldbus.errors": [
        "DeviceError",
        "FieldbusError",
        "InputError",
        "LinkError",
        "NoAnswerError",
        "NotSupportedError",
        "SafetyError",
        "UnconfirmedError",
    ],
    "fieldbus.findings": ["Finding"],
    "fieldbus.kniel.operations": ["SequenceStep"],
    "fieldbus.links.address": ["Address"],
    "fieldbus.links.link": ["ByteLink", "Link"],
    "fieldbus.objects.alarm": ["Alarm"],
    "fieldbus.objects.catalogue": ["Model", "find_model"],
    "fieldbus.objects.field": ["Nominal"],
    "fieldbus.objects.vendors": ["Catalogue"],
    "fieldbus.public_device": ["Device"],
    "fieldbus.public_plant": ["Plant", "load_plant"],
    "fieldbus.rig": ["Reading", "Rig"],
    "fieldbus.sim.create": ["virtual_device"],
    "fieldbus.sim.simulation": ["Simulation"],
    "fieldbus.virtual.base": ["RefusalError", "VirtualDevice"],
    "fieldbus.virtual.battery": ["BatteryState", "VirtualBattery"],
    "fieldbus.virtual.supply": ["GenericSupply"],
}

__all__, __getattr__, __dir__ = lazy_exports(__name__, _MODULES)

"""A command's TARGET: a device's name in the plant, or a URL."""

from __future__ import annotations

from pathlib import Path

from fieldbus import Device, load_plant
from fieldbus.connecting import Connector
from fieldbus.errors import InputError
from fieldbus.files import exists
from fieldbus.links.address import Trace
from fieldbus.objects.catalogue import Model, model_or_list
from fieldbus.plant.values import model_of
from fieldbus_tools.cli._output import remark
from fieldbus_tools.commissioning.targets import Targets


def tracer(trace: bool) -> Trace | None:
    """What ``--trace`` hands to a link."""
    return remark if trace else None


def is_url(target: str) -> bool:
    return "://" in target


def connector_of(
    target: str, plant_path: Path, trace: bool = False, *, with_limits: bool = True
) -> Connector:
    """How to reach a TARGET. A URL that reaches a device of the plant gets that device's limits."""
    targets = Targets(target, plant_path, tracer(trace), names_in_trace=False)
    return targets.connector(target, with_limits=with_limits)


def open_target(target: str, plant_path: Path, trace: bool = False) -> Device:
    """Connect to a TARGET."""
    return connector_of(target, plant_path, trace).connect()


def named_model(name: str, plant_path: Path | None = None) -> Model:
    """A model or a series by its name, an object list file, or else the model of a plant's device."""
    try:
        return model_or_list(name)
    except InputError:
        entry = load_plant(plant_path).devices.get(name) if plant_path and exists(plant_path) else None
        if entry is None or (model := model_of(entry)) is None:
            raise
        return model

"""A command's TARGET: a device's name in the plant, or a URL."""

from __future__ import annotations

import re
from pathlib import Path

from fieldbus import Device, load_plant
from fieldbus.connecting import Connector
from fieldbus.errors import InputError
from fieldbus.files import exists
from fieldbus.links.address import Trace
from fieldbus.objects.catalogue import Model, known_models, model_or_list
from fieldbus.plant.reader import require_plant_file
from fieldbus.plant.values import model_of
from fieldbus_tools.cli._output import remark
from fieldbus_tools.commissioning.targets import within_plant_file


def tracer(trace: bool) -> Trace | None:
    """What ``--trace`` hands to a link."""
    return remark if trace else None


def is_url(target: str) -> bool:
    return "://" in target


def connector_of(
    target: str, plant_path: Path, trace: bool = False, *, with_limits: bool = True
) -> Connector:
    """How to reach a TARGET. A URL that reaches a device of the plant gets that device's limits."""
    if is_url(target):
        connector = Connector.of_url(target, tracer(trace))
        return within_plant_file(connector, plant_path) if with_limits else connector
    require_plant_file(plant_path, f"Or give a URL such as ea+serial://COM3 in place of {target!r}.")
    plant = load_plant(plant_path)
    try:
        entry = plant.device(target)
    except InputError as error:
        if url := _url_meant_by(target):
            error.add_note(f"For a device that is not in the plant file, give a URL, such as {url}.")
        raise
    return Connector.of_entry(plant, entry, tracer(trace))


def _url_meant_by(target: str) -> str | None:
    """A URL for a TARGET that is a serial port, a model, or a URL without its slashes."""
    if re.fullmatch(r"COM\d+|/dev/\S+", target, re.IGNORECASE):
        return f"ea+serial://{target}"
    if broken := re.fullmatch(r"(\w+\+\w+|sim):/?(.+)", target):
        return f"{broken[1]}://{broken[2]}"
    if any(model.name.lower() == target.lower() for model in known_models()):
        return f'"sim://{target}" for a virtual device'
    return None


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

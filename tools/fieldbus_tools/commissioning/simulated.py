"""Whether a report is about a simulated device."""

from __future__ import annotations

import contextlib

from fieldbus import Device, Plant
from fieldbus.errors import FieldbusError
from fieldbus.sim.plant import FIRST_LINE


def is_simulated_plant(plant: Plant | None) -> bool:
    """Whether the simulator has written this plant's file."""
    if plant is not None:
        with contextlib.suppress(OSError), plant.path.open("rb") as file:
            return file.read(len(FIRST_LINE)) == FIRST_LINE.encode()
    return False


def is_simulated(device: Device) -> bool:
    """A virtual device behind a real link tells it by its manufacturer, or by an article number of zeros."""
    if device.link.is_simulated:
        return True
    with contextlib.suppress(FieldbusError):
        identity = device.identity()
        article = identity.article_number or ""
        return identity.manufacturer == "Simulated" or (bool(article) and not article.strip("0."))
    return False

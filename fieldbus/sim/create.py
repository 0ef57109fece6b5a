"""The virtual device that fits a model."""

from __future__ import annotations

import time

from fieldbus.ea.virtual.load import VirtualLoad
from fieldbus.ea.virtual.supply import VirtualSupply
from fieldbus.errors import InputError, NotSupportedError
from fieldbus.kniel.virtual import VirtualVe3
from fieldbus.objects.catalogue import Model, model_or_list, require_ratings
from fieldbus.virtual.base import Clock, VirtualDevice


def virtual_device(
    model: str | Model,
    *,
    clock: Clock = time.monotonic,
    serial_number: int = 1,
    system_link: tuple[int, int] | None = None,
) -> VirtualDevice:
    """A simulated device, in local control with its output off.

    With ``system_link`` (series, parallel) it is that link's master; a ``Model`` then has the link's ratings.
    """
    if isinstance(model, str):
        model = model_or_list(model).linked(*system_link or (1, 1))
    require_ratings(model, "Give it as ?nominal_{0}=... in a URL, or to 'fieldbus sim' as --{0}.")
    objects, nominal = model.series_list, model.nominal
    for rating, value in nominal.known().items():
        if not 0.01 <= value <= 1e6:
            raise InputError(f"a simulated device's rated {rating} must be 0.01 to 1000000, not {value:g}.")
    if objects.protocol == "canopen":
        if "sequence_mode" not in objects:
            raise NotSupportedError(
                f"of all CANopen devices only the VE3PUID can be simulated, not the {model.name}."
            )
        return VirtualVe3(model, clock, serial_number)
    # A device states its own resistance ranges, so a simulated one may choose any that the catalogue lacks.
    if objects.kind == "load":
        ranges = {"resistance": 10.0, "resistance_2": 400.0}
        return VirtualLoad(model.rated(**ranges | nominal.known()), clock, serial_number)
    if "nominal_resistance" in objects and nominal.resistance is None:
        model = model.rated(resistance=float(f"{10 * (nominal.voltage or 1) / (nominal.current or 1):.4g}"))
    supply = VirtualSupply(model, clock, serial_number)
    if system_link:
        supply.join_system_link(*system_link)
    return supply

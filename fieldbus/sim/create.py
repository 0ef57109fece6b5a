"""The virtual device that fits a model."""

from __future__ import annotations

import time

from fieldbus.device.family import family_of
from fieldbus.errors import InputError
from fieldbus.objects.catalogue import Model, model_or_list, require_ratings
from fieldbus.virtual.base import Clock, VirtualDevice


def virtual_device(
    model: str | Model,
    *,
    clock: Clock = time.monotonic,
    serial_number: int = 1,
    system_link: tuple[int, int] | None = None,
) -> VirtualDevice:
    """Make a simulated device, in local control with its output off.

    Args:
        model: A model, its name, or the path of an object list file.
        clock: Gives its time in seconds. A test can pass a clock that jumps.
        serial_number: What it reports as its serial number.
        system_link: The units in series and in parallel whose master it is. A ``Model`` must then have the
            ratings of the whole.

    Returns:
        The virtual device of the model's family.

    Raises:
        InputError: The model is unknown, or a rating is missing or out of range.
        NotSupportedError: Its family has no virtual device.
    """
    if isinstance(model, str):
        model = model_or_list(model).linked(*system_link or (1, 1))
    require_ratings(model, "Give it as ?nominal_{0}=... in a URL, or to 'fieldbus sim' as --{0}.")
    for rating, value in model.nominal.known().items():
        if not 0.01 <= value <= 1e6:
            raise InputError(f"a simulated device's rated {rating} must be 0.01 to 1000000, not {value:g}.")
    return family_of(model.series_list).virtual_device(model, clock, serial_number, system_link)

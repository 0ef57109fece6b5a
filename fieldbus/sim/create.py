"""The virtual device that fits a model."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

from fieldbus.device.family import family_of
from fieldbus.errors import InputError, NotSupportedError
from fieldbus.files import StrPath
from fieldbus.objects.catalogue import Model, model_or_list, require_ratings
from fieldbus.objects.importer import importer_for
from fieldbus.plant.protocol import protocol_of
from fieldbus.virtual.base import Clock, VirtualDevice


def virtual_device(
    model: StrPath | Model,
    *,
    clock: Clock = time.perf_counter,
    serial_number: int = 1,
    system_link: tuple[int, int] | None = None,
    **options: Any,
) -> VirtualDevice:
    """Make a simulated device, in local control with its output off.

    Args:
        model: A model, its name, or the path of an object list file or a description file, such as an EDS.
        clock: Gives its time in seconds. A test can pass a clock that jumps.
        serial_number: What it reports as its serial number.
        system_link: The units in series and in parallel whose master it is. A ``Model`` must then have the
            ratings of the whole.
        **options: The plant keys that go with a description file, such as ``node_id`` or ``modules``.

    Returns:
        The virtual device of the model's family, or else of its protocol.

    Raises:
        InputError: The model is unknown, the file cannot be read, or a rating is missing or out of range.
        NotSupportedError: Its family has no virtual device.
    """
    if not isinstance(model, Model) and (importer := importer_for(model)):
        model = importer.load(model, **options)
    elif options:
        raise TypeError(f"virtual_device() takes {next(iter(options))!r} only with a description file.")
    elif not isinstance(model, Model):
        model = model_or_list(os.fspath(model)).linked(*system_link or (1, 1))
    require_ratings(model, "Give it as ?nominal_{0}=... in a URL, or to 'fieldbus sim' as --{0}.")
    for rating, value in model.nominal.known().items():
        if not 0.01 <= value <= 1e6:
            raise InputError(f"a simulated device's rated {rating} must be 0.01 to 1000000, not {value:g}.")
    try:
        return family_of(model.series_list).virtual_device(model, clock, serial_number, system_link)
    except NotSupportedError:
        for scheme in model.series_list.links:
            if device := protocol_of(scheme).virtual_device(model, clock, serial_number):
                return device
        raise


def default_link(model: Model) -> str:
    """The scheme on which a model is served where the user names none. Raises ``InputError`` if it has none."""
    if scheme := family_of(model.series_list).default_link or next(iter(model.series_list.links), ""):
        return scheme
    raise InputError(f"the list of the {model.series} names no links. Add 'links' to it, or give --link.")


def server_options(model: StrPath | Model | VirtualDevice) -> dict[str, str]:
    """The option that tells a server which description file its device was made from, if ``model`` is one."""
    if isinstance(model, Model | VirtualDevice) or (importer := importer_for(model)) is None:
        return {}
    return {importer.key: Path(model).resolve().as_posix()}

"""What a device says of itself, held against the plant file, whose ratings scale every value."""

from __future__ import annotations

import math

from fieldbus.errors import InputError
from fieldbus.objects.catalogue import Model, find_model, find_series
from fieldbus.objects.field import RATING_UNITS, Value
from fieldbus.plant.model import PlantDevice

IDENTITY = frozenset(("device_type", *(f"nominal_{rating}" for rating in RATING_UNITS)))


def contradiction(entry: PlantDevice, name: str, value: Value) -> str | None:
    """A warning, if this value of one of the ``IDENTITY`` names shows that the plant file is wrong."""
    if (planned := entry.model) is None:
        return None
    ratings = {} if entry.system_link else planned.nominal.known()
    if name == "device_type":
        if not _is_another(str(value), planned, ratings):
            return None
        problem = f"calls itself {value!r}, and the plant has a {planned.name}"
    else:
        rating = name.removeprefix("nominal_")
        if isinstance(value, str) or not _differ({rating: value}, ratings):
            return None
        problem = f"gives its nominal {rating} as {value:g}, and the plant as {ratings[rating]:g}"
    return f"{entry.name} {problem}. Values are scaled by the plant's, so correct the plant file."


def _is_another(device_type: str, planned: Model, ratings: dict[str, float]) -> bool:
    if find_series(planned.series) is not planned.series_list:  # a user's own list
        return False
    try:
        told = find_model(device_type)
    except InputError:
        return False
    # The PSI 800 R's list shows it calling itself a PS 8000.
    is_misnamed = (planned.series, told.series) == ("PSI 800 R", "PS 8000")
    return (told.series != planned.series and not is_misnamed) or _differ(told.nominal.known(), ratings)


def _differ(told: dict[str, float], planned: dict[str, float]) -> bool:
    return any(not math.isclose(told[name], planned[name], rel_tol=1e-4) for name in told.keys() & planned)

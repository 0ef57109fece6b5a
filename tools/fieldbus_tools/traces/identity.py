"""Compares what a device reports of itself with the plant file, whose ratings scale every value."""

from __future__ import annotations

from fieldbus.errors import InputError, with_article
from fieldbus.objects.catalogue import Model, differing_rating, find_model, has_own_list, look_alike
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
        problem = f"calls itself {value!r}, and the plant has {with_article(planned.name)}"
    else:
        rating = name.removeprefix("nominal_")
        if isinstance(value, str) or not differing_rating({rating: value}, ratings):
            return None
        problem = f"reports its rated {rating} as {value:g}, but the plant file says {ratings[rating]:g}"
    return (
        f"{entry.name} {problem}. The values are scaled with the ratings in the plant file. Correct the "
        "plant file."
    )


def _is_another(device_type: str, planned: Model, ratings: dict[str, float]) -> bool:
    if has_own_list(planned):
        return False
    try:
        reported = find_model(device_type)
    except InputError:
        return False
    is_other_series = reported.series != planned.series and look_alike(reported.series) != planned.series
    return is_other_series or differing_rating(reported.nominal.known(), ratings) is not None

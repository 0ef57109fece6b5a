"""Series and models by name. A rating is never guessed."""

from __future__ import annotations

import dataclasses
import functools
import math
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.field import RATING_UNITS, Nominal
from fieldbus.objects.model import ObjectList
from fieldbus.objects.model_names import Reading, normalised, readings
from fieldbus.objects.reader import LISTS, load_object_list

POWER_UNITS = {"1mW": 1000, "100mW": 10}
#: The series on the right may give its type as that on the left, as its own list shows it doing.
LOOK_ALIKES = {"PS 8000": "PSI 800 R"}


@dataclass(frozen=True)
class Model:
    """An object list with ratings. ``objects`` is that list in real units."""

    name: str
    nominal: Nominal
    series_list: ObjectList = dataclasses.field(repr=False)
    power_unit: str | None = None

    @property
    def series(self) -> str:
        """The name of its series, such as ``PSI 9000``."""
        return self.series_list.series

    @cached_property
    def objects(self) -> ObjectList:
        """Its object list, scaled by its ratings."""
        objects = self.series_list.scaled(self.nominal)
        if self.power_unit is None:
            return objects
        return objects.with_field(
            dataclasses.replace(objects.field("power"), counts=POWER_UNITS[self.power_unit])
        )

    @property
    def ratings_text(self) -> str:
        """The ratings that scale its values, such as ``80 V, 170 A, 5000 W``. Empty if none is known."""
        known = self.nominal.known()
        names = [name for name in ("voltage", "current", "power") if name in known]
        return ", ".join(f"{known[name]:g} {RATING_UNITS[name]}" for name in names)

    @property
    def name_with_ratings(self) -> str:
        """Such as ``PSI 8080-170 3U (80 V, 170 A, 5000 W)``."""
        return f"{self.name} ({self.ratings_text})" if self.ratings_text else self.name

    def rated(self, **ratings: float) -> Model:
        """This model with further ratings, or other ones."""
        return dataclasses.replace(self, nominal=dataclasses.replace(self.nominal, **ratings))

    def linked(self, series: int, parallel: int) -> Model:
        """A System Link of so many of this model, as its master scales it."""
        factors = {"voltage": series, "current": parallel, "power": series * parallel}
        known = self.nominal.known()
        return self.rated(**{name: known[name] * factors.get(name, series / parallel) for name in known})

    def missing_ratings(self) -> list[str]:
        """Which of voltage, current and power the list needs and nobody has given."""
        needed = {field.rating for item in self.series_list for field in item.fields}
        known = self.nominal.known()
        return [name for name in ("voltage", "current", "power") if name in needed and name not in known]


@functools.cache
def _catalogue() -> dict[str, Any]:
    with (Path(__file__).parent / "catalogue.toml").open("rb") as file:
        return tomllib.load(file)


def _squeeze(name: str) -> str:
    return normalised(name).replace(" ", "")


def series_names() -> list[str]:
    """The series that we have a list for."""
    return list(_catalogue()["series"])


def fallback_series() -> str:
    """The series with which a link probes if it names none itself."""
    return str(_catalogue()["fallback_series"])


@functools.cache
def _series_list(series: str) -> ObjectList:
    return dataclasses.replace(
        load_object_list(LISTS / _catalogue()["series"][series]["list"]), series=series
    )


def find_series(name: str) -> ObjectList | None:
    """The object list of a series, whatever the name's spaces and case."""
    return next(
        (_series_list(series) for series in series_names() if _squeeze(series) == _squeeze(name)), None
    )


def known_models() -> list[Model]:
    """The models whose ratings a manual states."""
    return [find_model(name) for name in _catalogue()["models"]]


@functools.lru_cache(maxsize=1024)
def _readings(name: str) -> tuple[Reading, ...]:
    return tuple(readings(name, _catalogue()))


def find_model(name: str) -> Model:
    """A model or a series by name. Ratings that neither the name nor the catalogue gives stay None.

    Raises ``InputError`` for a name that we do not know, and for one that can be read in two ways.
    """
    if objects := find_series(name):
        return Model(objects.series, Nominal(), objects)
    if not (found := _readings(name)):
        hint = did_you_mean(name, [*_catalogue()["models"], *series_names()])
        raise InputError(
            f"{name[:100]!r} is no model or series that we know.{hint} 'fieldbus objects' lists them."
        )
    if len(found) > 1:
        ways = " or as ".join(f"{way.current:g} A with {' '.join(way.suffixes)}" for way in found)
        raise InputError(f"{name!r} can be read as {ways}. Put a space after the current.")
    (reading,) = found
    model = Model(name.strip(), Nominal(reading.voltage, reading.current), _series_list(reading.series))
    if len(reading.suffixes) <= 1 and set(reading.suffixes) <= set(_catalogue()["housings"]):
        for listed, ratings in _catalogue()["models"].items():
            if _readings(listed) == (dataclasses.replace(reading, suffixes=()),):
                return dataclasses.replace(model, name=listed).rated(**ratings)
    return model


def reported_model(device_type: str) -> Model:
    """As ``find_model``, for the type that a device gives, which may be cut off after 16 characters.

    Where only the series is certain, the model has no ratings, and the device's own must be read.
    """
    try:
        return find_model(device_type)
    except InputError:
        found = _readings(device_type) or _readings(device_type.strip().rpartition(" ")[0])
        if not found:
            raise
    return Model(device_type.strip(), Nominal(), _series_list(found[0].series))


def generation_warning(name: str) -> str | None:
    """A warning, if a model's name has a suffix of the generation that our object lists do not cover."""
    for reading in _readings(name):
        newer = _catalogue()["series"][reading.series].get("newer", ())
        if suffix := next((suffix for suffix in reading.suffixes if suffix in newer), None):
            return (
                f"the suffix {suffix} suggests that the {name.strip()} probably belongs to the generation after "
                "2012. That generation has another protocol, which these object lists do not cover. "
                "Check the device's year and its interface card."
            )
    return None


def listed_cards(model: Model) -> tuple[str, ...]:
    """The interface cards that the manuals name for a model's series."""
    entry = {} if has_own_list(model) else _catalogue()["series"][model.series]
    return tuple(entry.get("listed_cards", model.series_list.cards))


def model_or_list(name: str) -> Model:
    """As ``find_model``, or the series of an object list file. Only for names that the user gave."""
    if not name.lower().endswith(".toml"):
        return find_model(name)
    objects = load_object_list(name)
    return Model(objects.series, Nominal(), objects)


def has_own_list(model: Model) -> bool:
    """Whether its object list is a user's, so that our catalogue says nothing of its name."""
    return find_series(model.series) is not model.series_list


def differing_rating(one: Mapping[str, float], other: Mapping[str, float]) -> str | None:
    """The first rating that both give, with different values."""
    shared = (name for name in RATING_UNITS if name in one and name in other)
    return next((name for name in shared if not math.isclose(one[name], other[name], rel_tol=1e-4)), None)


def require_ratings(model: Model, way_out: str) -> Model:
    """The model, if all its values can be scaled. ``way_out`` has ``{}`` for the first missing rating."""
    if missing := model.missing_ratings():
        raise InputError(
            f"the manuals give no {' or '.join(missing)} rating for the {model.name}, and we never guess one. "
            + way_out.format(missing[0])
        )
    return model

"""Series and models by name. A rating is never guessed."""

from __future__ import annotations

import dataclasses
import functools
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.field import RATING_UNITS, Nominal
from fieldbus.objects.model import ObjectList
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
    text = re.sub(r"[\s_]", "", name.upper()).replace(",", ".")
    return re.sub("^(EA|KNIEL)-?", "", re.sub("[\u2010-\u2015]", "-", text))


def series_names() -> list[str]:
    """The series that we have a list for."""
    return list(_catalogue()["series"])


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


def _parse(name: str) -> tuple[str, float, float] | None:
    for series, entry in _catalogue()["series"].items():
        if (match := re.fullmatch(entry["pattern"], _squeeze(name), re.ASCII)) and all(
            map(float, match.groups())
        ):
            return series, float(match[1]), float(match[2])
    return None


def find_model(name: str) -> Model:
    """A model or a series by name. Ratings that neither the name nor the catalogue gives stay None."""
    if objects := find_series(name):
        return Model(objects.series, Nominal(), objects)
    parsed = _parse(name)
    if parsed is None:
        hint = did_you_mean(name, [*_catalogue()["models"], *series_names()])
        raise InputError(
            f"{name[:100]!r} is no model or series that we know.{hint} 'fieldbus objects' lists them."
        )
    series, voltage, current = parsed
    model = Model(name.strip(), Nominal(voltage, current), _series_list(series))
    for listed, ratings in _catalogue()["models"].items():
        # A suffix may mark another power class, so only the listed housings take the listed ratings.
        if _parse(listed) == parsed and re.search(_catalogue()["housings"], _squeeze(name)):
            return dataclasses.replace(model, name=listed).rated(**ratings)
    return model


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

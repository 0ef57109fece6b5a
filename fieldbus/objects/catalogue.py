"""Series and models by name. A rating is never guessed."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.field import RATING_UNITS, Nominal
from fieldbus.objects.model import ObjectList
from fieldbus.objects.model_names import Reading, normalised, readings
from fieldbus.objects.reader import load_object_list
from fieldbus.objects.vendors import Catalogue, ListRules, Series, catalogues, list_rules


@dataclass(frozen=True)
class Model:
    """An object list with ratings. ``find_model`` gives one by its name.

    Attributes:
        name: The model's name, as its catalogue spells it.
        nominal: Its ratings.
        series_list: The object list of its series, in percent. ``objects`` is that list in real units.
        power_unit: The unit in which the device reports its power, where that differs from its list.
    """

    name: str
    nominal: Nominal
    series_list: ObjectList = dataclasses.field(repr=False)
    power_unit: str | None = None

    @property
    def series(self) -> str:
        """The name of its series."""
        return self.series_list.series

    @cached_property
    def objects(self) -> ObjectList:
        """Its object list, scaled by its ratings."""
        objects = self.series_list.scaled(self.nominal)
        if self.power_unit is None:
            return objects
        counts = power_units(objects)[self.power_unit]
        return objects.with_field(dataclasses.replace(objects.field("power"), counts=counts))

    @property
    def ratings_text(self) -> str:
        """The ratings that scale its values, such as ``80 V, 170 A, 5000 W``. Empty if none is known."""
        known = self.nominal.known()
        names = [name for name in ("voltage", "current", "power") if name in known]
        return ", ".join(f"{known[name]:g} {RATING_UNITS[name]}" for name in names)

    @property
    def name_with_ratings(self) -> str:
        """Its name, followed by ``ratings_text`` in brackets."""
        return f"{self.name} ({self.ratings_text})" if self.ratings_text else self.name

    def rated(self, **ratings: float) -> Model:
        """Add ratings, or replace them.

        Args:
            **ratings: Any of ``voltage``, ``current``, ``power``, ``resistance`` and ``resistance_2``.

        Returns:
            A new model. This one does not change.

        Raises:
            TypeError: A name is no rating.
        """
        return dataclasses.replace(self, nominal=dataclasses.replace(self.nominal, **ratings))

    def linked(self, series: int, parallel: int) -> Model:
        """Work out the ratings of several such units that one master controls.

        Args:
            series: How many units are in series.
            parallel: How many units are in parallel.

        Returns:
            A model with the ratings of the whole, by which the master scales its values.
        """
        factors = {"voltage": series, "current": parallel, "power": series * parallel}
        known = self.nominal.known()
        return self.rated(**{name: known[name] * factors.get(name, series / parallel) for name in known})

    def missing_ratings(self) -> list[str]:
        """Return those of voltage, current and power that the list needs and nobody has given."""
        needed = {field.rating for item in self.series_list for field in item.fields}
        known = self.nominal.known()
        return [name for name in ("voltage", "current", "power") if name in needed and name not in known]


@functools.cache
def _all_series() -> dict[str, tuple[Catalogue, Series]]:
    found: dict[str, tuple[Catalogue, Series]] = {}
    for catalogue in catalogues():
        found |= {name: (catalogue, entry) for name, entry in catalogue.series.items() if name not in found}
    return found


def _is_same(one: str, other: str, catalogue: Catalogue) -> bool:
    return normalised(one, catalogue).replace(" ", "") == normalised(other, catalogue).replace(" ", "")


def series_names() -> list[str]:
    """The series that have a list."""
    return list(_all_series())


def models_of_protocol(protocol: str) -> list[Model]:
    """One model, with no ratings, for each series whose list has this protocol."""
    return [model for name in series_names() if (model := find_model(name)).series_list.protocol == protocol]


def fallback_series() -> str:
    """The series whose list asks a device for its type, where its link names none."""
    return next(each.fallback_series for each in catalogues() if each.fallback_series)


def look_alike(series: str) -> str | None:
    """The other series whose devices may give their type as one of this series."""
    return next((name for name, (_, entry) in _all_series().items() if entry.reports_as == series), None)


def power_units(objects: ObjectList) -> Mapping[str, int]:
    """The units in which a device with this list may report its power, with their counts in a watt."""
    return list_rules().get(objects.protocol, ListRules()).power_units


@functools.cache
def _series_list(series: str) -> ObjectList:
    catalogue, entry = _all_series()[series]
    return dataclasses.replace(load_object_list(catalogue.folder / entry.list), series=series)


@functools.lru_cache(maxsize=1024)
def find_series(name: str) -> ObjectList | None:
    """The object list of a series, whatever the name's spaces and case."""
    matching = (series for series, (owner, _) in _all_series().items() if _is_same(series, name, owner))
    return next(map(_series_list, matching), None)


def _model_names() -> list[str]:
    return [name for catalogue in catalogues() for name in catalogue.models]


def known_models() -> list[Model]:
    """The models whose ratings a manual states."""
    return [find_model(name) for name in _model_names()]


@functools.lru_cache(maxsize=1024)
def _readings(name: str) -> tuple[Reading, ...]:
    return next((tuple(found) for each in catalogues() if (found := readings(name, each))), ())


def find_model(name: str) -> Model:
    """Look up a model or a series in the installed catalogues.

    Args:
        name: The name as on the type plate. Spaces, letter case and the maker's name do not matter.

    Returns:
        The model. Ratings that neither the name nor the catalogue gives are None.

    Raises:
        InputError: The name is unknown, or it can be read in two ways.
    """
    if objects := find_series(name):
        return Model(objects.series, Nominal(), objects)
    for catalogue in catalogues():
        for listed, (series, nominal) in catalogue.models.items():
            if series and _is_same(listed, name, catalogue):
                return Model(listed, nominal, _series_list(series))
    if not (found := _readings(name)):
        hint = did_you_mean(name, [*_model_names(), *series_names()])
        raise InputError(
            f"{name[:100]!r} is not a known model or series.{hint} 'fieldbus objects' lists them. Put a "
            "name with a space in quotes."
        )
    if len(found) > 1:
        ways = " or as ".join(f"{way.current:g} A with {' '.join(way.suffixes)}" for way in found)
        raise InputError(f"{name!r} can be read as {ways}. Put a space after the current.")
    (reading,) = found
    model = Model(name.strip(), Nominal(reading.voltage, reading.current), _series_list(reading.series))
    catalogue, _ = _all_series()[reading.series]
    if len(reading.suffixes) <= 1 and set(reading.suffixes) <= set(catalogue.housings):
        for listed, (_, nominal) in catalogue.models.items():
            if _readings(listed) == (dataclasses.replace(reading, suffixes=()),):
                return dataclasses.replace(model, name=listed).rated(**nominal.known())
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
        catalogue, entry = _all_series()[reading.series]
        if suffix := next((suffix for suffix in reading.suffixes if suffix in entry.newer), None):
            return catalogue.newer_warning.format(suffix=suffix, name=name.strip())
    return None


def listed_cards(model: Model) -> tuple[str, ...]:
    """The interface cards that the manuals name for a model's series."""
    listed = None if has_own_list(model) else _all_series()[model.series][1].listed_cards
    return tuple(listed or model.series_list.cards)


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


def require_ratings(model: Model, advice: str) -> Model:
    """The model, if all its values can be scaled. ``advice`` has ``{}`` for the first missing rating."""
    if missing := model.missing_ratings():
        raise InputError(
            f"the manuals give no {' or '.join(missing)} rating for the {model.name}, and the toolkit never "
            "guesses one. " + advice.format(missing[0])
        )
    return model

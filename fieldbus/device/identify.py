"""Finding out which device is at the end of a link, and whether it is the one that was expected."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

from fieldbus import plugins
from fieldbus.errors import DeviceError, InputError, LinkError, NotSupportedError, with_article
from fieldbus.links.link import Link
from fieldbus.objects.catalogue import (
    Model,
    differing_rating,
    find_model,
    has_own_list,
    reported_model,
    require_ratings,
)
from fieldbus.objects.field import RATING_UNITS, Nominal, Value
from fieldbus.objects.model import DeviceObject, ObjectList

Reader = Callable[[DeviceObject, list[str]], dict[str, Value]]


@dataclass(frozen=True)
class Expectation:
    """What the plant file or the URL says about a device.

    ``system_link`` is the number of units in series and in parallel. The ratings of ``model`` are those of all.
    """

    model: Model | None = None
    system_link: tuple[int, int] | None = None
    ratings: Nominal = Nominal()  # noqa: RUF009 (frozen)
    #: Why the plant file allows no write but a switch-off.
    write_block: str | None = None


@dataclass(frozen=True)
class Identification:
    """The model that the device reports, and why it must not be written to, if so."""

    model: Model
    mismatch: str | None = None


class Identifier:
    """Asks a device for ``device_type`` and its ``nominal_*`` ratings, as far as its list has them.

    Args:
        link: The link to the device.
        read: Reads fields of one object.
        expected: What the plant file or the URL says.
        objects: The list with which the first questions are asked.
    """

    def __init__(self, link: Link, read: Reader, expected: Expectation, objects: ObjectList):
        self._link, self._read, self._expected, self._objects = link, read, expected, objects
        self._label = link.address.label

    def identify(self) -> Identification:
        """Ask the device, and leave its list in ``link.objects``.

        Raises:
            NotSupportedError: The device is of no known series, and no model is expected.
            InputError: A rating is missing that neither the device nor the plant file gives.
            LinkError: The device does not answer.
        """
        if self._link.fixed_model is not None:
            self._use(self._link.fixed_model.objects)
            return Identification(self._link.fixed_model)
        self._use(self._objects)
        model = self._model_of_type(str(self._ask("device_type") or "").strip())
        self._use(model.series_list)
        reported, stated, planned = self._ratings(), self._expected.ratings.known(), self._expected.model
        units = self._linked_units()
        model = model.rated(**stated | reported).linked(*units or (1, 1))
        if planned and planned.series == model.series:
            model = Model(model.name, model.nominal, model.series_list, planned.power_unit)
            model = model.rated(**planned.nominal.known() | model.nominal.known())
        try:
            require_ratings(model, "Add ?nominal_{}=... to its URL, or 'nominal' to the plant file.")
        except InputError as error:
            raise InputError(f"{self._label}: {error}") from None
        self._use(model.objects)
        return Identification(model, self._mismatch(model, units, reported))

    def require_vendor(self) -> None:
        """Refuse a device of another vendor, where the list's ``output`` would mean something else.

        This is asked before a switch-off for which no model is expected.

        Raises:
            NotSupportedError: The device's ``vendor_id`` is not that of the list.
        """
        found = self._ask("vendor_id")
        if found is not None and found != self._objects.field("vendor_id").default:
            raise NotSupportedError(
                f"{self._label} has the vendor ID 0x{int(found):X}, so it is not {with_article(self._objects.series)}. "
                "Nothing was written to it. Check the address."
            )

    def _use(self, objects: ObjectList) -> None:
        self._link.objects = self._objects = objects

    def _ask(self, name: str, *, may_refuse: bool = False) -> Value | None:
        if name not in self._objects or not self._link.can_read(*self._objects.places(name)[0]):
            return None
        try:
            return self._read(self._objects.object_of(name), [name])[name]
        except DeviceError:
            if may_refuse:
                return None
            raise

    def _model_of_type(self, name: str) -> Model:
        planned = self._expected.model
        if planned is None or not has_own_list(planned):
            with contextlib.suppress(InputError):
                return reported_model(name)
        if planned is None:
            raise NotSupportedError(
                f"{self._label} reports the type {name!r}, which belongs to no known series. Name its model "
                "or its object list: ?model=my-list.toml in the URL, or object_list in a plant file."
            )
        return Model(name or planned.name, Nominal(), planned.series_list)

    def _ratings(self) -> dict[str, float]:
        reported = {}
        for rating in RATING_UNITS:
            is_optional = rating.startswith("resistance")
            value = self._ask(f"nominal_{rating}", may_refuse=is_optional)
            if isinstance(value, float) and 0 < value < math.inf:
                reported[rating] = value
            elif value is not None and not is_optional:
                raise LinkError(
                    f"{self._label} reports its rated {rating} as {value}, so nothing can be scaled."
                )
        return reported

    def _linked_units(self) -> tuple[int, int] | None:
        """How many units in series and in parallel the device controls, which multiplies its ratings."""
        if self._expected.system_link:
            raise InputError(
                f"{self._label}: the {self._objects.series} has no System Link. Remove 'system_link'."
            )
        return None

    def _mismatch(
        self, model: Model, units: tuple[int, int] | None, reported: dict[str, float]
    ) -> str | None:
        planned = self._expected.model
        if planned and planned.series != model.series:
            actual, expected = with_article(self._name_of(model)), with_article(planned.name)
            return f"it is {actual}, but {expected} is expected. Check the address, or correct the model"
        if units and units != (self._expected.system_link or (1, 1)):
            if units == (1, 1):
                return "it is not a System Link master, but 'system_link' says that it is"
            return (
                "it is a System Link master, which multiplies its ratings. If that is intended, give it "
                f"system_link = {{ series = {units[0]}, parallel = {units[1]} }} in the plant file"
            )
        pairs = [(planned.nominal.known(), model.nominal.known())] if planned else []
        for wanted, found in [*pairs, (self._expected.ratings.known(), reported)]:
            if rating := differing_rating(wanted, found):
                unit = RATING_UNITS[rating]
                return (
                    f"it is rated {found[rating]:g} {unit}, but {wanted[rating]:g} {unit} is expected. "
                    "Check the address, or correct the model or its 'nominal' ratings"
                )
        return None

    def _name_of(self, model: Model) -> str:
        return model.name


def identifier_of(link: Link, read: Reader, expected: Expectation) -> Identifier:
    """The identifier of the expected model's family, or else of the series with which the link probes."""
    objects = (link.fixed_model or expected.model or find_model(link.probe_series)).series_list
    identifier: type[Identifier] = plugins.load("families", objects.family).identifier
    return identifier(link, read, expected, objects)

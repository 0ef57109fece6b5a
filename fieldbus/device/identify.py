"""Finding out which device is at the end of a link, and whether it is the one that was expected."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from fieldbus.errors import DeviceError, InputError, LinkError, NoAnswerError, NotSupportedError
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

_PSI_800_R, _PSI_800_R_CLASS = "PSI 800 R", 4

Reader = Callable[[DeviceObject, list[str]], dict[str, Value]]


@dataclass(frozen=True)
class Expectation:
    """What the plant file or the URL says about a device. ``model`` includes the System Link."""

    model: Model | None = None
    system_link: tuple[int, int] | None = None
    ratings: Nominal = Nominal()  # noqa: RUF009 (frozen)
    #: Why the plant file allows no write but an off.
    write_block: str | None = None


@dataclass(frozen=True)
class Identification:
    """The model by the device's own word, and why it must not be written to, if so."""

    model: Model
    mismatch: str | None = None


def identify(link: Link, read: Reader, expected: Expectation) -> Identification:
    if link.fixed_model is not None:
        link.objects = link.fixed_model.objects
        return Identification(link.fixed_model)

    def ask(objects: ObjectList, name: str, *, optional: bool = False) -> Value | None:
        if name not in objects or not link.can_read(objects.object_of(name), objects.field(name)):
            return None
        try:
            return read(objects.object_of(name), [name])[name]
        except DeviceError:
            if optional:
                return None
            raise

    planned = expected.model
    link.objects = (planned or find_model(link.probe_series)).series_list
    device_type = str(ask(link.objects, "device_type") or "").strip()
    _refuse_ps_2000(link, device_type)
    is_psi_800_r = False
    if link.objects.protocol == "ea" and not (planned and has_own_list(planned)):
        # A PSI 800 R may give its type as that of a PS 8000. Its class settles it, and a refusal means nothing.
        link.objects = find_model(_PSI_800_R).series_list
        with contextlib.suppress(NoAnswerError):  # the next read shows whether the device has gone
            is_psi_800_r = ask(link.objects, "device_class", optional=True) == _PSI_800_R_CLASS
    model = _psi_800_r(device_type) if is_psi_800_r else _model_of_type(link, device_type, planned)
    objects = link.objects = model.series_list

    if expected.system_link and "system_link_role" not in objects:
        raise InputError(
            f"{link.address.label}: the {model.series} has no System Link. Remove 'system_link'."
        )

    reported = {}
    for rating in RATING_UNITS:
        value = ask(objects, f"nominal_{rating}", optional=rating.startswith("resistance"))
        if isinstance(value, float) and 0 < value < math.inf:
            reported[rating] = value
        elif value is not None and not rating.startswith("resistance"):
            raise LinkError(
                f"{link.address.label} gives its rated {rating} as {value}, so nothing can be scaled."
            )
    role = ask(objects, "system_link_role", optional=True)
    size = expected.system_link if role is None else None
    if role == "master":
        size = int(ask(objects, "system_link_series") or 1), int(ask(objects, "system_link_parallel") or 1)
    stated = expected.ratings.known()
    model = model.rated(**stated | reported).linked(*size or (1, 1))
    if planned and planned.series == model.series:
        model = Model(model.name, model.nominal, objects, planned.power_unit)
        model = model.rated(**planned.nominal.known() | model.nominal.known())
    try:
        require_ratings(model, "Add ?nominal_{}=... to its URL, or 'nominal' to the plant file.")
    except InputError as error:
        raise InputError(f"{link.address.label}: {error}") from None
    link.objects = model.objects
    linked = None if role is None else size or (1, 1)
    return Identification(model, _mismatch(model, expected, linked, stated, reported))


def _psi_800_r(name: str) -> Model:
    series = find_model(_PSI_800_R)
    try:
        return Model(name, reported_model(name).nominal, series.series_list)
    except InputError:
        return Model(name or series.name, Nominal(), series.series_list)


def _refuse_ps_2000(link: Link, name: str) -> None:
    if re.match(r"(EA-?)?\s*PS\s*2\d{3}", name, re.IGNORECASE):
        raise NotSupportedError(
            f"{link.address.label} is a {name!r}. The PS 2000 B's protocol looks like this one, "
            "but its objects mean other things, so every value would be wrong."
        )


def _model_of_type(link: Link, name: str, planned: Model | None) -> Model:
    is_own_list = planned is not None and has_own_list(planned)
    try:
        if not is_own_list:
            return reported_model(name)
    except InputError:
        pass
    if planned is None:
        raise NotSupportedError(
            f"{link.address.label} calls itself {name!r}, which is of no series that we know. "
            "Name its model or its object list: ?model=my-list.toml in the URL, or object_list in a plant file."
        )
    return Model(name or planned.name, Nominal(), planned.series_list)


def _mismatch(
    model: Model,
    expected: Expectation,
    linked: tuple[int, int] | None,
    stated: dict[str, float],
    reported: dict[str, float],
) -> str | None:
    planned = expected.model
    if planned and planned.series != model.series:
        is_misnamed = model.series == _PSI_800_R and not model.name.endswith("R")
        found_name = f"{model.series} that calls itself {model.name}" if is_misnamed else model.name
        return f"it is a {found_name}, but a {planned.name} is expected"
    if linked is not None and linked != (expected.system_link or (1, 1)):
        if linked == (1, 1):
            return "it is no System Link master, but 'system_link' says that it is"
        return (
            "it is a System Link master, which multiplies its ratings. To agree, give it "
            f"system_link = {{ series = {linked[0]}, parallel = {linked[1]} }} in the plant file"
        )
    pairs = [(planned.nominal.known(), model.nominal.known())] if planned else []
    for wanted, found in [*pairs, (stated, reported)]:
        if rating := differing_rating(wanted, found):
            unit = RATING_UNITS[rating]
            return f"it is rated {found[rating]:g} {unit}, but {wanted[rating]:g} {unit} is expected"
    return None

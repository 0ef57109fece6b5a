"""The family of EA's loads. On a load, ``*_set`` means the active level."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from fieldbus.device.access import Access
from fieldbus.device.limits import check_stored
from fieldbus.device.request import Step
from fieldbus.device.rules import Values
from fieldbus.ea.family import load_order
from fieldbus.ea.family.common import EaFamily
from fieldbus.ea.family.load_operations import BatteryTest, Levels
from fieldbus.ea.family.playback import LoadPlayback
from fieldbus.ea.family.settings import LoadSettings
from fieldbus.errors import DeviceError, NotSupportedError, SafetyError, UnconfirmedError
from fieldbus.links.link import DoubtfulRefusalError
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Value
from fieldbus.virtual.base import Clock, VirtualDevice

ACTIVE_NAMES = ("voltage_set", "current_set", "power_set", "resistance_set")
_PREFIXES = {"A": ["level_a"], "B": ["level_b"], "AB": ["pulse_a", "pulse_b"], "battery": ["battery"]}
_MODES = ("level_mode", "regulation_mode")


class EaLoad(EaFamily):
    settings = LoadSettings
    operations = {"levels": Levels, "battery_test": BatteryTest}  # noqa: RUF012
    foreseeable_moves = _MODES
    playback = LoadPlayback

    def stand_in(self, access: Access, name: str) -> str:
        return "level_a_resistance_2" if name == "resistance_set" and _has_levels(access) else name

    def depends_on_mode(self, name: str) -> bool:
        return name in ACTIVE_NAMES or name.startswith("level_a_")

    def reaches(self, access: Access, name: str) -> bool:
        return not (name.startswith("level_a_") and access.link.writes_active_level)

    def available(self, access: Access, names: list[str]) -> list[str]:
        others = [name for name in names if name not in ACTIVE_NAMES]
        return others if others != names and access.peek("level_mode") in ("AB", "battery") else names

    def resolve(self, access: Access, names: Collection[str], request: Values) -> dict[str, str]:
        meant = super().resolve(access, names, request)
        if fixed := [name for name in names if not self.reaches(access, name)]:
            raise NotSupportedError(
                f"{access.label}: {access.link.title} reaches only the active level, not {fixed[0]}."
            )
        active = [name for name in names if name in ACTIVE_NAMES]
        if not (active and _has_levels(access)):
            return meant
        level, regulation = _modes(access, request)
        if level in ("AB", "battery"):
            instead = " or ".join(f"{prefix}_current" for prefix in _PREFIXES[str(level)])
            raise SafetyError(
                f"{access.label} is in {'A/B' if level == 'AB' else level} mode, in which no single level "
                f"is active, so {active[0]} has no meaning. Use {instead}, or set level_mode to A."
            )
        if request and "voltage_set" in active and regulation not in (None, "CV"):
            raise SafetyError(f"{access.label} takes voltage_set only in CV. Set regulation_mode=CV first.")
        (prefix,) = _prefixes(access, level)
        return meant | {name: _field_name(prefix, name, regulation) for name in active}

    def in_force(self, access: Access, request: Values) -> list[str]:
        if not _has_levels(access):
            return super().in_force(access, request)
        level, regulation = _modes(access, request)
        idle = {"voltage_set"} if regulation != "CV" else set()
        idle |= {"resistance_set"} if regulation not in ("CR1", "CR2") else set()
        names = [name for name in access.limits if name not in idle]
        return [
            _field_name(prefix, name, regulation) for prefix in _prefixes(access, level) for name in names
        ]

    def check_request(self, access: Access, values: Values, consent: bool) -> None:
        super().check_request(access, values, consent)
        load_order.check_pulse_levels(access, values)

    def _check_coming_values(self, access: Access, values: Values) -> None:
        # The regulation is written first, then the values, and then the level.
        if "regulation_mode" in values:
            check_stored(access, self.in_force(access, {"regulation_mode": values["regulation_mode"]}))
        super()._check_coming_values(access, values)

    def rank(self, field: Field, value: Value) -> int:
        # A level gets its values before it acts.
        return 5 if field.name == "level_mode" else super().rank(field, value)

    def steps(self, access: Access, values: Values) -> Iterator[Step]:
        return load_order.reordered(access, list(super().steps(access, values)), values)

    def advice(self, access: Access, error: DeviceError, step: Values, request: Values) -> str:
        is_refusal = not isinstance(error, UnconfirmedError | DoubtfulRefusalError)
        if is_refusal and step.keys() & load_order.PULSE_TIMES and "level_mode" not in request:
            return "A load takes this only in A/B mode. Give level_mode=AB with it."
        return ""

    def virtual_device(
        self, model: Model, clock: Clock, serial_number: int, system_link: tuple[int, int] | None
    ) -> VirtualDevice:
        from fieldbus.ea.virtual.load import VirtualLoad

        # A device states its own resistance ranges, so a simulated one may choose any that the catalogue lacks.
        ranges = {"resistance": 10.0, "resistance_2": 400.0}
        return VirtualLoad(model.rated(**ranges | model.nominal.known()), clock, serial_number)


def _has_levels(access: Access) -> bool:
    """A user's own list for a load may have plain set values."""
    return "level_mode" in access.model.objects


def _modes(access: Access, request: Values) -> tuple[object, object]:
    to_read = [name for name in _MODES if name not in request and access.can_read(name)]
    known = {**access.read(*to_read), **request}
    return known.get("level_mode"), known.get("regulation_mode")


def _prefixes(access: Access, level: object) -> list[str]:
    return _PREFIXES.get("A" if level == "B" and access.link.writes_active_level else str(level), ["level_a"])


def _field_name(prefix: str, name: str, regulation: object) -> str:
    large_range = name == "resistance_set" and regulation == "CR2"
    return f"{prefix}_{name.removesuffix('_set')}{'_2' if large_range else ''}"

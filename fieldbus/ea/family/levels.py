"""On a load, ``*_set`` means the active level."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from fieldbus.device.access import Access
from fieldbus.errors import NotSupportedError, SafetyError

ACTIVE_NAMES = ("voltage_set", "current_set", "power_set", "resistance_set")
_PREFIXES = {"A": ["level_a"], "B": ["level_b"], "AB": ["pulse_a", "pulse_b"], "battery": ["battery"]}


def has_levels(access: Access) -> bool:
    return "level_mode" in access.model.objects


def stand_in(access: Access, name: str) -> str:
    """A field with the range of ``name``, before the device is asked which level is active."""
    return "level_a_resistance_2" if name == "resistance_set" and has_levels(access) else name


def _modes(access: Access, request: Mapping[str, object]) -> tuple[object, object]:
    missing = [
        name for name in ("level_mode", "regulation_mode") if name not in request and access.can_read(name)
    ]
    known = {**access.read(*missing), **request}
    return known.get("level_mode"), known.get("regulation_mode")


def resolve(
    access: Access, names: Collection[str], request: Mapping[str, object] | None = None
) -> dict[str, str]:
    """For each name, the field that it means now, or once ``request`` has been written."""
    meant = {name: name for name in names}
    if not has_levels(access):
        return meant
    if access.link.writes_active_level and (fixed := [name for name in names if name.startswith("level_a_")]):
        raise NotSupportedError(
            f"{access.label}: {access.link.title} reaches only the active level, not {fixed[0]}."
        )
    if not (active := [name for name in names if name in ACTIVE_NAMES]):
        return meant
    level, regulation = _modes(access, request or {})
    if level in ("AB", "battery"):
        instead = " or ".join(f"{prefix}_current" for prefix in _PREFIXES[str(level)])
        raise SafetyError(
            f"{access.label} is in {'A/B' if level == 'AB' else level} mode, where no one level is active, "
            f"so {active[0]} means nothing. Use {instead}, or set level_mode to A."
        )
    if request and "voltage_set" in active and regulation not in (None, "CV"):
        raise SafetyError(f"{access.label} takes voltage_set only in CV. Set regulation_mode=CV first.")
    prefix = "level_b" if level == "B" and not access.link.writes_active_level else "level_a"
    return meant | {name: _field_name(prefix, name, regulation) for name in active}


def _field_name(prefix: str, name: str, regulation: object) -> str:
    large_range = name == "resistance_set" and regulation == "CR2"
    return f"{prefix}_{name.removesuffix('_set')}{'_2' if large_range else ''}"


def in_force(access: Access, names: Collection[str], request: Mapping[str, object]) -> list[str]:
    """The fields that would act as these set values with the output on, once ``request`` has been written."""
    if not has_levels(access):
        return list(names)
    level, regulation = _modes(access, request)
    prefixes = _PREFIXES.get(str(level), ["level_a"])
    if access.link.writes_active_level and level == "B":
        prefixes = ["level_a"]
    idle = {"voltage_set"} if regulation != "CV" else set()
    idle |= {"resistance_set"} if regulation not in ("CR1", "CR2") else set()
    return [
        _field_name(prefix, name, regulation) for prefix in prefixes for name in names if name not in idle
    ]

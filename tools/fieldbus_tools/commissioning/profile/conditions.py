"""Conditions such as ``current<0.5A``. They are parsed, and never evaluated as code."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from fieldbus import Device
from fieldbus.errors import InputError, LinkError, SafetyError, did_you_mean
from fieldbus.objects.field import Field
from fieldbus.plant.values import own_name, unknown_name
from fieldbus_tools.commissioning.recording.meter import SUMS
from fieldbus_tools.sheets.cells import Notation
from fieldbus_tools.values import parse_value

MAX_LENGTH = 1000

_COMPARISONS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_CONDITION = re.compile(r"([^<>=]+)(<=?|>=?)([^<>=]+)")
_OR = re.compile(r" (?:or|oder) ", re.IGNORECASE)
_CELSIUS = re.compile(r" ?(?:\u00b0 ?|deg ?)?C$", re.IGNORECASE)
_NO_VALUE = re.compile(r"\b(?:sna|n/?a|error|fehler|init)\b|not.?avail|invalid|ung\w+ltig", re.IGNORECASE)
_SUM_UNITS = {"charge_ah": "Ah", "energy_wh": "Wh"}


class ConditionError(SafetyError):
    """A stop condition of a run is met, or a value that a condition needs is missing, stale or no number."""


@dataclass(frozen=True)
class Condition:
    """``field`` is a value of the device, or with ``is_sum`` the present step's charge or energy."""

    text: str
    device: Device
    field: Field
    is_sum: bool
    comparison: str
    threshold: float

    def is_met(self, value: float) -> bool:
        return bool(_COMPARISONS[self.comparison](value, self.threshold))

    def shown(self, value: float) -> str:
        return f"{self.device.name}.{self.field.name} is {value:.6g} {self.field.unit}".rstrip()


def missing_value(device: str, reason: object) -> ConditionError:
    return ConditionError(f"a condition needs a value of {device}, which is missing or stale: {reason}")


class ConditionParser:
    """``own`` are the profile's devices. ``others`` gives the names of the plant's, and ``connect`` reaches one."""

    def __init__(
        self, own: Mapping[str, Device], others: Callable[[], list[str]], connect: Callable[[str], Device]
    ):
        self._own, self._others, self._connect = own, others, connect

    def parse(
        self, text: str, defaults: Sequence[Device], notation: Notation | None
    ) -> tuple[Condition, ...]:
        """The conditions that ``or`` joins. A name with no device holds for each of ``defaults`` that has it."""
        if len(text) > MAX_LENGTH:
            raise InputError(f"a condition has at most {MAX_LENGTH} characters.")
        text = " ".join(text.replace("\u2264", "<=").replace("\u2265", ">=").replace("\u2212", "-").split())
        return tuple(each for part in _OR.split(text) for each in self._comparison(part, defaults, notation))

    def _comparison(
        self, text: str, defaults: Sequence[Device], notation: Notation | None
    ) -> list[Condition]:
        match = _CONDITION.fullmatch(text)
        if match is None:
            raise InputError(
                f"{text[:80]!r} is not a condition. Write NAME<VALUE or NAME>VALUE, as in current<0.5A. "
                "Join several with 'or'."
            )
        devices, name = self._devices_of(match[1].strip(), defaults)
        having = [each for each in devices if _has(each, name)]
        conditions = []
        for device in having or devices:
            field, is_sum = _field_of(device, name)
            threshold = _threshold(field, match[3].strip(), notation)
            conditions.append(Condition(text, device, field, is_sum, match[2], threshold))
        return conditions

    def _devices_of(self, name: str, defaults: Sequence[Device]) -> tuple[Sequence[Device], str]:
        if found := _prefix(name, list(self._own)):
            return [self._own[found]], name[len(found) + 1 :]
        others = self._others() if "." in name else []
        if found := _prefix(name, others):
            try:
                return [self._connect(found)], name[len(found) + 1 :]
            except LinkError as error:
                raise missing_value(found, error) from error
        if "." in name and not any(_has(each, name) for each in defaults):
            device = name.partition(".")[0]
            hint = did_you_mean(device, [*self._own, *others]) or " Name a device of the plant file."
            raise InputError(f"there is no device {device[:80]!r}.{hint}")
        if not defaults:
            choices = " or ".join(f"{device}.{name[:80]}" for device in list(self._own)[:3])
            raise InputError(f"{name[:80]} could belong to several devices. Write {choices}.")
        return defaults, name


def _has(device: Device, name: str) -> bool:
    lower = name.lower()
    return device.can_read(SUMS.get(lower, lower)) or own_name(device.model.objects, name) is not None


def _prefix(name: str, devices: list[str]) -> str | None:
    fitting = [device for device in devices if name.lower().startswith(f"{device.lower()}.")]
    return max(fitting, key=len, default=None)


def _field_of(device: Device, written: str) -> tuple[Field, bool]:
    objects, lower = device.model.objects, written.lower()
    name = lower if device.can_read(lower) else own_name(objects, written)
    if name is None and lower in SUMS:
        has_power = device.can_read("power") or device.can_read("voltage")
        if not (device.can_read("current") and (has_power or SUMS[lower] == "current")):
            raise InputError(f"{device.name} does not measure the values from which {lower} is calculated.")
        return Field(lower, "float", unit=_SUM_UNITS[lower]), True
    if name is None:
        raise InputError(f"{device.name}: {unknown_name(objects, written)}")
    if device.is_alarm_buffer(name):
        raise InputError(f"{name} is read on request, since reading may clear it. Use alarm_active>0.")
    if not device.can_get(name):
        raise InputError(f"{device.name}: {name} cannot be read over {device.link.title}.")
    field = device.field(name)
    if field.type in ("string", "bytes", "action"):
        raise InputError(f"{device.name}: {name} is not a number, so it cannot be compared.")
    return (field if field.name == name else replace(field, name=name)), False


def _threshold(field: Field, text: str, notation: Notation | None) -> float:
    if _CELSIUS.fullmatch(field.unit):
        text = _CELSIUS.sub("", text)
    elif field.unit and text.endswith(field.unit) and any(map(str.isdigit, field.unit)):
        text = text.removesuffix(field.unit).strip()  # such as 1/min
    number = Field(field.name, "float") if field.type in ("bool", "enum") else field
    value = float(parse_value(number, notation.plain(text, "") if notation else text))
    if not math.isfinite(value):
        raise InputError(f"{text[:40]} is too large a number.")
    return value


def number_of(field: Field, value: object) -> float | None:
    """A reading as a condition compares it. None for NaN, and for a code such as "not available"."""
    if field.type == "enum" and isinstance(value, str):
        value = next((code for code, name in field.codes.items() if name == value), None)
    if not (isinstance(value, int | float) and math.isfinite(value)):
        return None
    is_code = field.unit and field.codes and _NO_VALUE.search(field.codes.get(field.to_raw(value), ""))
    return None if is_code else float(value)

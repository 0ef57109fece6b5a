"""What a device's calls return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from fieldbus.objects.field import Value


@dataclass(frozen=True, slots=True)
class Measurement:
    """Actual values in V, A and W."""

    voltage: float
    current: float
    power: float


@dataclass(frozen=True, slots=True)
class Identity:
    """Who a device is. None is what its series or its link cannot tell."""

    model: str
    series: str
    serial_number: str | None = None
    article_number: str | None = None
    firmware: str | None = None
    manufacturer: str | None = None
    user_text: str | None = None
    calibration_date: str | None = None


@dataclass(frozen=True, slots=True)
class Written:
    """The values that the device now holds, in its own steps, and the names that could not be read back."""

    values: Mapping[str, Value]
    unconfirmed: tuple[str, ...] = ()

"""What a device's calls return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from fieldbus.objects.field import Value


@dataclass(frozen=True, slots=True)
class Measurement:
    """The actual ``voltage`` in V, ``current`` in A and ``power`` in W."""

    voltage: float
    current: float
    power: float


@dataclass(frozen=True, slots=True)
class Identity:
    """Who a device is. A text is None if the series or the link cannot tell it.

    Attributes:
        model: The model that the device reports.
        series: The series of that model.
        serial_number: Its serial number.
        article_number: The vendor's article number.
        firmware: The version of its firmware.
        manufacturer: The vendor's name, as the device gives it.
        user_text: A text that a user has stored in the device.
        calibration_date: When it was last calibrated.
    """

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
    """The result of a write.

    Attributes:
        values: The values that the device now holds, rounded to its own steps.
        unconfirmed: The names of those that could not be read back.
    """

    values: Mapping[str, Value]
    unconfirmed: tuple[str, ...] = ()

"""A field: one named value inside an object, and its codec."""

from __future__ import annotations

import dataclasses
import math
import numbers
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.timeformat import TimeRange, decode_time, encode_time

Value = bool | int | float | str
ByteOrder = Literal["big", "little"]

TYPES = ("bool", "action", "uint", "enum", "percent", "float", "time", "string")
GUARDS = ("switches_on", "moves_set_values", "auto_on")
RATING_UNITS = {"voltage": "V", "current": "A", "power": "W", "resistance": "Ohm", "resistance_2": "Ohm"}
FULL_SCALE = 0x6400
NODE_DEFAULT = re.compile(r"\$NODEID\+(0x[0-9A-Fa-f]{1,8})")


@dataclass(frozen=True, slots=True)
class Nominal:
    """A model's ratings in V, A, W and ohms. None is unknown: values that need it stay in percent."""

    voltage: float | None = None
    current: float | None = None
    power: float | None = None
    resistance: float | None = None
    resistance_2: float | None = None

    def known(self) -> dict[str, float]:
        """The ratings that are known, by name."""
        return {name: value for name in RATING_UNITS if (value := getattr(self, name)) is not None}


@dataclass(frozen=True, slots=True, eq=False)
class Field:
    """One value. ``docs/object-lists.md`` explains each attribute under its key in the file."""

    name: str
    type: str
    description: str = ""
    byte: int = 0
    size: int = 1
    bit: int = 0
    bits: int = 8
    byte_order: ByteOrder = "big"
    unit: str = ""
    # A number is raw * span / counts, which keeps round values round.
    span: float = 1
    counts: int = 1
    minimum: float | None = None
    maximum: float | None = None
    rating: str | None = None
    reach: float = 1
    codes: Mapping[int, str] = dataclasses.field(default_factory=dict)
    times: tuple[TimeRange, ...] = ()
    trigger: int = 1
    default: Value | None = None
    readable: bool = True
    writable: bool = False
    also: str | None = None
    when: str | None = None
    set_value: bool = False
    volatile: bool = False
    selects: bool = False
    guard: str | None = None
    assumed: str = ""
    #: This field's bits within its ``size`` bytes.
    mask: int = dataclasses.field(init=False)
    #: The name under which it decodes: with ``_percent`` added while its rating is unknown.
    key: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "mask", ((1 << self.bits) - 1) << self.bit)
        object.__setattr__(
            self, "key", f"{self.name}_percent" if self.rating and self.unit == "%" else self.name
        )

    @property
    def factor(self) -> float:
        return self.span / self.counts

    def scaled(self, nominal: Nominal) -> Field:
        """This field of a model with the given ratings."""
        rated = getattr(nominal, self.rating) if self.rating else None
        if self.rating is None or rated is None:
            return self
        top = round(rated * self.reach, 9)
        if self.type == "percent":
            return dataclasses.replace(self, span=top, maximum=top, unit=RATING_UNITS[self.rating])
        return dataclasses.replace(self, maximum=top)

    def factory_value(self, node_id: int = 0) -> Value | None:
        """The default, with "nominal" and ``$NODEID`` worked out. None where the manual gives none."""
        if self.default == "nominal" and self.type != "enum":
            return self.maximum if self.type == "percent" else round((self.maximum or 0) / self.reach, 9)
        if self.type == "uint" and (match := NODE_DEFAULT.fullmatch(str(self.default))):
            return int(match[1], 16) + node_id
        return self.default

    def raw(self, data: bytes) -> int:
        """This field's bits of an object's data."""
        return (
            int.from_bytes(data[self.byte : self.byte + self.size], self.byte_order) & self.mask
        ) >> self.bit

    def decode(self, data: bytes) -> Value:
        """This field's value in an object's data."""
        if self.type == "string":
            return data.split(b"\0")[0].decode("latin-1")
        return self.from_raw(self.raw(data))

    def from_raw(self, raw: int) -> Value:
        """The value of these bits. A code or time that means nothing comes as text that says so."""
        if self.type == "percent" or (self.type == "uint" and self.unit):
            return raw * self.span / self.counts
        if self.type == "bool":
            return bool(raw)
        if self.type == "enum":
            return self.codes.get(raw, f"unknown ({raw})")
        if self.type == "action":
            return raw == self.trigger
        if self.type == "float":
            return float(f"{struct.unpack('>f', raw.to_bytes(4))[0]:.7g}")
        if self.type == "time":
            seconds = decode_time(raw)
            return f"invalid time (0x{raw:04X})" if seconds is None else seconds
        return raw

    def to_raw(self, value: Value) -> int:
        """The bits for a value that ``check`` or ``from_raw`` gave."""
        if self.type == "enum":
            code = next((code for code, name in self.codes.items() if name == value), None)
            return int(str(value).removeprefix("unknown (")[:-1]) if code is None else code
        if self.type == "action":
            return self.trigger if value else int(not self.trigger)
        if self.type == "float":
            return int.from_bytes(struct.pack(">f", value))
        if self.type == "time":
            return encode_time(float(value), self.times)
        return round(float(value) * self.counts / self.span)

    def put(self, data: bytearray, raw: int) -> None:
        """Set this field's bits in an object's data."""
        place = slice(self.byte, self.byte + self.size)
        word = int.from_bytes(data[place], self.byte_order) & ~self.mask | raw << self.bit
        data[place] = word.to_bytes(self.size, self.byte_order)

    def quantise(self, value: Value) -> Value:
        """What a device holds after ``value`` is written."""
        return value if self.type == "string" else self.from_raw(self.to_raw(value))

    def show(self, value: object) -> str:
        """A value with its unit, for people."""
        if isinstance(value, bool):
            return "on" if value else "off"
        return f"{value:.6g} {self.unit}".rstrip() if isinstance(value, float) else str(value)

    def check(self, value: object) -> Value:
        """The value in its plain form. One of the wrong kind or out of range is refused, never clamped."""
        if self.type in ("bool", "action"):
            if isinstance(value, str) or value not in (True, False):
                raise InputError(f"{self.name} takes True or False, not {value!r}.")
            return bool(value)
        if self.type == "enum":
            return self._check_code(value)
        if self.type == "string":
            if not (
                isinstance(value, str) and value.isascii() and value.isprintable() and len(value) < self.size
            ):
                raise InputError(f"{self.name} takes up to {self.size - 1} ASCII characters, not {value!r}.")
            return value
        return self._check_number(value)

    def _check_code(self, value: object) -> str:
        if type(value) is int and value in self.codes:
            return self.codes[value]
        names = dict.fromkeys(self.codes.values())
        for name in names:
            if isinstance(value, str) and name.lower() == value.lower():
                return name
        hint = did_you_mean(str(value), names)
        raise InputError(f"{self.name} is one of {', '.join(names)}, not {value!r}.{hint}")

    def _check_number(self, value: object) -> int | float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"{self.name} takes a number, not {value!r}.")
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        low, high = self.minimum or 0.0, self.maximum if self.maximum is not None else 3.4e38
        if not low <= number <= high * (1 + 1e-12):
            raise InputError(
                f"{self.name} = {self.show(number)} is outside its range, {low:g} to {self.show(float(high))}."
            )
        if self.type == "uint" and not self.unit:
            if not number.is_integer():
                raise InputError(f"{self.name} takes a whole number, not {value!r}.")
            return int(number)
        return number

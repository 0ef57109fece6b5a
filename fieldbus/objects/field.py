"""A field: one named value inside an object, and its codec."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import numbers
import re
import struct
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

from fieldbus.errors import InputError, did_you_mean

Value = bool | int | float | str
ByteOrder = Literal["big", "little"]

TYPES = ("bool", "action", "uint", "int", "enum", "percent", "float", "string", "bytes")
GUARDS = ("switches_on", "moves_set_values", "auto_on")
RATING_UNITS = {"voltage": "V", "current": "A", "power": "W", "resistance": "Ohm", "resistance_2": "Ohm"}
SET_VALUES = ("voltage_set", "current_set", "power_set")
#: The names that mean the same on every supply and load.
COMMON_NAMES = ("voltage", "current", "power", *SET_VALUES, "output", "remote", "regulation", "alarm_active")
NODE_DEFAULT = re.compile(r"\$NODEID\+(0x[0-9A-Fa-f]{1,8})")


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


@dataclass(frozen=True, slots=True)
class Nominal:
    """A model's ratings. None means unknown, and the values that need this rating then stay in percent.

    Attributes:
        voltage: In V.
        current: In A.
        power: In W.
        resistance: In ohms.
        resistance_2: In ohms, for a load's second and larger resistance range.
    """

    voltage: float | None = None
    current: float | None = None
    power: float | None = None
    resistance: float | None = None
    resistance_2: float | None = None

    def known(self) -> dict[str, float]:
        """Return the ratings that are known, by name."""
        return {name: value for name in RATING_UNITS if (value := getattr(self, name)) is not None}


def nominal_fields(nominal: Nominal) -> dict[str, float]:
    """The known ratings by the names that they have as fields and as URL options, such as ``nominal_voltage``."""
    return {f"nominal_{name}": value for name, value in nominal.known().items()}


@dataclass(frozen=True, slots=True, eq=False)
class Field:
    """One value. ``docs/object-lists.md`` explains each attribute under its key in the file.

    It is ``bits`` wide from ``bit``, in the word that its ``size`` bytes from ``byte`` make in ``byte_order``.
    The type ``int`` is signed, and a ``float`` of 64 bits is a double. A ``string`` or ``bytes`` is all of its object.

    Attributes:
        name: The name under which it is read and written.
        type: Such as ``uint``, ``enum`` or ``percent``.
        description: What it is, in words.
        unit: The unit of its values.
        span, counts, offset: A number is ``raw * span / counts + offset``. The fraction keeps round values round.
        minimum, maximum: The range of a write, where it has one.
        rating: The rating that scales or bounds it, such as ``voltage``. In a file, this is the key ``of``.
        reach: Its highest value, as a multiple of that rating.
        codes: The names of its raw values.
        trigger: The raw value that starts an ``action``.
        default: Its factory value, as the list gives it.
        readable, writable: What a host may do with it.
        also: A common name under which it is decoded too.
        when: The code for which the value under ``also`` is True.
        set_value: Whether a plant's limits apply to it.
        volatile: Whether it is a state and no setting, so that a snapshot leaves it out.
        selects: Whether it chooses what other fields mean, so that it is written before them.
        guard: Why a write needs care: ``switches_on``, ``moves_set_values`` or ``auto_on``.
        assumed: What was assumed about it where the manual is unclear.
        multiplexer: The field of the same object that decides whether this one is there.
        multiplexer_values: The raw values of that field which select this one.
    """

    name: str
    type: str
    description: str = ""
    byte: int = 0
    size: int = 1
    bit: int = 0
    bits: int = 8
    byte_order: ByteOrder = "big"
    unit: str = ""
    span: float = 1
    counts: int = 1
    minimum: float | None = None
    maximum: float | None = None
    rating: str | None = None
    reach: float = 1
    codes: Mapping[int, str] = dataclasses.field(default_factory=dict)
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
    offset: float = 0
    #: Whether an unscaled integer stays an ``int`` although it has a unit.
    whole: bool = False
    #: The significant digits that its numbers are rounded to. With None, only a 32-bit float is rounded, to 7.
    digits: int | None = None
    #: The encoding of a string. With ``ascii``, other bytes from the device are read as Latin-1.
    encoding: str = "ascii"
    multiplexer: str | None = None
    multiplexer_values: Collection[int] = ()
    #: The values that put no power on the output, where this field can switch it on.
    off_values: tuple[Value, ...] = (False,)
    #: The ranges of a field of the type ``time``. Other fields have none.
    times: tuple[object, ...] = ()
    #: Whether its values are of the type ``int``.
    is_whole: bool = dataclasses.field(init=False)
    #: This field's bits within its ``size`` bytes.
    mask: int = dataclasses.field(init=False)
    #: The name under which it decodes: with ``_percent`` added while its rating is unknown.
    key: str = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "mask", ((1 << self.bits) - 1) << self.bit)
        object.__setattr__(
            self, "key", f"{self.name}_percent" if self.rating and self.unit == "%" else self.name
        )
        is_count = self.type in ("uint", "int") and self.span == self.counts and not self.offset
        object.__setattr__(self, "is_whole", is_count and (self.whole or not self.unit))

    @property
    def factor(self) -> float:
        """The value of one count."""
        return self.span / self.counts

    @property
    def signed(self) -> bool:
        """Whether its bits are a number in two's complement."""
        return self.type == "int"

    @property
    def raw_range(self) -> tuple[int, int]:
        """The lowest and the highest count that its bits hold."""
        first = -(1 << self.bits - 1) if self.signed else 0
        return first, first + (1 << self.bits) - 1

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest number that ``check`` accepts.

        Where the field states none, an integer takes all that its bits hold, and a float starts at 0.
        """
        ends: list[float] = [0, sys.float_info.max if self.bits == 64 else 3.4e38]
        if self.type in ("uint", "int"):
            ends = sorted(map(self._number, self.raw_range))
        return (
            ends[0] if self.minimum is None else self.minimum,
            ends[1] if self.maximum is None else self.maximum,
        )

    def switches_on(self, value: Value) -> bool:
        """Tell whether a write may put power on the output.

        Args:
            value: The value to write.

        Returns:
            True if this field can switch on, and the value is none of its ``off_values``.
        """
        return (self.name == "output" or self.guard == "switches_on") and value not in self.off_values

    def scaled(self, nominal: Nominal) -> Field:
        """Scale this field by a model's ratings.

        Args:
            nominal: The ratings.

        Returns:
            The field in real units, or this one if it needs no rating or its rating is unknown.
        """
        rated = getattr(nominal, self.rating) if self.rating else None
        if self.rating is None or rated is None:
            return self
        top = round(rated * self.reach, 9)
        if self.type == "percent":
            return dataclasses.replace(self, span=top, maximum=top, unit=RATING_UNITS[self.rating])
        # The rating may be more than the bits hold, and such a value would spill into the next field.
        most = max(map(self._number, self.raw_range))
        minimum = max(self.minimum, -top) if self.minimum else self.minimum
        return dataclasses.replace(self, minimum=minimum, maximum=min(top, most))

    def factory_value(self, node_id: int = 0) -> Value | None:
        """Work out the default, which the list may give as "nominal" or with ``$NODEID``.

        Args:
            node_id: The device's CANopen node ID.

        Returns:
            The value, or None where the list gives none.
        """
        if self.default == "nominal" and self.type != "enum":
            return self.maximum if self.type == "percent" else round((self.maximum or 0) / self.reach, 9)
        if self.type == "uint" and (match := NODE_DEFAULT.fullmatch(str(self.default))):
            return int(match[1], 16) + node_id
        return self.default

    def raw(self, data: bytes) -> int:
        """Take this field's bits out of an object's data.

        Args:
            data: All bytes of the object.

        Returns:
            The bits as a number, with its sign.
        """
        word = int.from_bytes(data[self.byte : self.byte + self.size], self.byte_order)
        raw = (word & self.mask) >> self.bit
        return self._with_sign(raw) if self.type == "int" else raw

    def _with_sign(self, raw: int) -> int:
        return raw - (1 << self.bits) if raw >> self.bits - 1 == 1 else raw

    def _number(self, raw: float) -> float:
        if self.digits:
            # The offset is added in counts, which loses no digits where the value is near 0.
            count = raw + _rounded(self.offset / self.factor, 15)
            return _rounded(count * self.factor, self.digits)
        return raw if self.is_whole else raw * self.span / self.counts + self.offset

    def decode(self, data: bytes) -> Value:
        """Take this field's value out of an object's data. ``DeviceObject.decode`` also heeds multiplexers.

        Args:
            data: All bytes of the object.

        Returns:
            The value in real units. A string ends at its NUL, and bytes come as hex.
        """
        if self.type == "string":
            encoding = "latin-1" if self.encoding == "ascii" else self.encoding
            return data.decode(encoding, "replace").partition("\0")[0]
        return data.hex(" ").upper() if self.type == "bytes" else self.from_raw(self.raw(data))

    def from_raw(self, raw: int) -> Value:
        """Turn a raw number into a value.

        Args:
            raw: The field's bits.

        Returns:
            The value in real units. A code that means nothing comes as text that says so.
        """
        if self.type in ("percent", "uint"):
            if self.digits:
                return self._number(raw)
            return raw if self.is_whole else raw * self.span / self.counts + self.offset
        if self.type == "int":
            return self._number(self._with_sign(raw))
        if self.type == "bool":
            return bool(raw)
        if self.type == "enum":
            return self.codes.get(raw, f"unknown ({raw})")
        if self.type == "action":
            return raw == self.trigger
        if self.type == "float":
            if self.bits == 64:
                return self._number(struct.unpack(">d", raw.to_bytes(8))[0])
            number = struct.unpack(">f", raw.to_bytes(4))[0]
            return self._number(number if self.digits else _rounded(number, 7))
        return raw

    def to_raw(self, value: Value) -> int:
        """Turn a value into a raw number.

        Args:
            value: A value that ``check`` or ``from_raw`` gave.

        Returns:
            The nearest count.
        """
        if self.type == "enum":
            code = next((code for code, name in self.codes.items() if name == value), None)
            return int(str(value).removeprefix("unknown (")[:-1]) if code is None else code
        if self.type == "action":
            return self.trigger if value else int(not self.trigger)
        if (self.is_whole or self.type == "bool") and isinstance(value, int):
            return int(value)
        count = (float(value) - self.offset) * self.counts / self.span
        if self.type == "float":
            return int.from_bytes(struct.pack(">d" if self.bits == 64 else ">f", count))
        return round(count)

    def put(self, data: bytearray, raw: int) -> None:
        """Set this field's bits in an object's data.

        Args:
            data: All bytes of the object, which are changed in place.
            raw: A count from ``to_raw``.
        """
        place = slice(self.byte, self.byte + self.size)
        if raw < 0 and self.signed:
            raw += 1 << self.bits
        word = int.from_bytes(data[place], self.byte_order) & ~self.mask | raw << self.bit
        data[place] = word.to_bytes(self.size, self.byte_order)

    def quantise(self, value: Value) -> Value:
        """Round a value as the device does.

        Args:
            value: A checked value.

        Returns:
            What the device holds after the value is written.
        """
        return value if self.type in ("string", "bytes") else self.from_raw(self.to_raw(value))

    def show(self, value: object) -> str:
        """Format a value for people.

        Args:
            value: Any value of this field.

        Returns:
            The value with its unit.
        """
        if isinstance(value, bool):
            return "on" if value else "off"
        if isinstance(value, float):
            is_real = self.type == "float"
            digits = 15 if self.bits == 64 else min(self.digits or 6, 7 if is_real else 15)
            return f"{value:.{digits}g} {self.unit}".rstrip()
        return f"{value} {self.unit}".rstrip() if self.whole and isinstance(value, int) else str(value)

    def check(self, value: object) -> Value:
        """Check a value before it is written. It is never clamped.

        Args:
            value: The value in real units.

        Returns:
            The value in its plain form.

        Raises:
            InputError: It is of the wrong kind or out of range.
        """
        if self.type in ("bool", "action"):
            if isinstance(value, str) or value not in (True, False):
                raise InputError(f"{self.name} takes True or False, not {value!r}.")
            return bool(value)
        if self.type == "enum":
            return self._check_code(value)
        if self.type == "string":
            return self._check_text(value)
        return self._check_hex(value) if self.type == "bytes" else self._check_number(value)

    def _check_text(self, value: object) -> str:
        if isinstance(value, str) and value.isprintable():
            with contextlib.suppress(UnicodeError):
                if len(value.encode(self.encoding)) < self.size:
                    return value
        room = (self.size - 1) // len("a".encode(self.encoding))
        raise InputError(f"{self.name} takes up to {room} {self.encoding.upper()} characters, not {value!r}.")

    def _check_hex(self, value: object) -> str:
        with contextlib.suppress(ValueError):
            data = bytes.fromhex(value) if isinstance(value, str) else value
            if isinstance(data, bytes | bytearray) and len(data) <= self.size:
                return data.hex(" ").upper()
        raise InputError(f"{self.name} takes up to {self.size} bytes in hex, such as '01 FF', not {value!r}.")

    def _check_code(self, value: object) -> str:
        if type(value) is int and value in self.codes:
            return self.codes[value]
        names = dict.fromkeys(self.codes.values())
        for name in names:
            if isinstance(value, str) and name.lower() == value.lower():
                return name
        hint = did_you_mean(str(value), names)
        raise InputError(f"{self.name} must be one of {', '.join(names)}, not {value!r}.{hint}")

    def _check_number(self, value: object) -> int | float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"{self.name} takes a number, not {value!r}.")
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        low, high = self.bounds
        # A large integer is compared exactly. Any other number may miss its limit by a rounding error.
        exact = int(value) if self.is_whole and isinstance(value, numbers.Integral) else number
        slack = 0 if self.is_whole else 6e-8 if self.type == "float" and self.digits == 8 else 1e-12
        if not (math.isfinite(number) and low - abs(low) * slack <= exact <= high + abs(high) * slack):
            raise self._out_of_range(exact, low, high)
        if self.whole and not self._fits_bits(exact):  # a file's limits may be wider than its type
            ends = (-3.4e38, 3.4e38) if self.type == "float" else self.raw_range
            least, most = sorted(map(self._number, ends))
            raise self._out_of_range(exact, max(low, least), min(high, most))
        if self.is_whole and not number.is_integer():
            raise InputError(f"{self.name} takes a whole number, not {value!r}.")
        return int(exact) if self.is_whole else number

    def _fits_bits(self, number: float) -> bool:
        try:
            raw = self.to_raw(number)
        except OverflowError:
            return False
        return self.type == "float" or self.raw_range[0] <= raw <= self.raw_range[1]

    def _out_of_range(self, number: float, low: float, high: float) -> InputError:
        if self.whole and self.is_whole and abs(number) < 1e30:
            shown = self.show(number), f"{int(low)}", self.show(int(high))
        else:
            number = float(number) if abs(number) <= sys.float_info.max else math.inf
            shown = self.show(number), f"{low:g}", self.show(float(high))
        return InputError("{} = {} is outside its range, {} to {}.".format(self.name, *shown))

"""Numbers, times and truth values as spreadsheets write them in any locale. Nothing is guessed."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value
from fieldbus_tools.values import parse_duration, parse_value

_NUMBER = re.compile(
    r"([-+]?)([\d.,](?:[\d.,' \u2019]{0,40}[\d.,])?)([eE][-+]?\d{1,3})? ?(\D{0,8})", re.ASCII
)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' \u2019])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_EITHER = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_PLAIN = re.compile(r"\d*([.,])?\d*")
_CLOCK = re.compile(r"(\d{1,5}):([0-5]?\d):([0-5]?\d(?:[.,]\d{1,9})?)", re.ASCII)
_MINUTES = re.compile(r"(\d{1,4}):([0-5]\d[.,]\d{1,9})", re.ASCII)
# TRUE and FALSE as Excel translates them, and the German for on, off, yes and no.
_TRUE = "wahr vrai verdadero vero verdadeiro waar sant sand sann tosi prawda pravda igaz an ja 1.0 1.00"
_FALSE = "falsch faux falso onwaar falskt falsk usann ep\u00e4tosi fa\u0142sz nepravda hamis nein 0.0 0.00"
_TRUTH = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)


@dataclass(frozen=True)
class Notation:
    """A file's decimal mark and its thousands mark, where its own cells prove them."""

    decimal: str | None = None
    thousands: str | None = None
    #: Whether the command has the option ``--decimal``.
    has_option: bool = True

    @classmethod
    def stated(cls, decimal: str) -> Notation:
        return cls(decimal, "." if decimal == "," else ",")

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str) -> Notation:
        """1,5 proves a decimal comma and 1.200,5 a thousands point too. 1,500 proves nothing."""
        decimals, thousands = set(), set()
        for cell in cells:
            if not (match := _NUMBER.fullmatch(cell)) or (_EITHER.fullmatch(match[2]) and not match[3]):
                continue
            if plain := _PLAIN.fullmatch(match[2]):
                decimals.add(plain[1])
            elif grouped := _GROUPED.fullmatch(match[2]):
                thousands.add(grouped[1])
                decimals.add(grouped[2])
        # A locale that puts commas between cells has a decimal point.
        decimals = decimals - {None} or ({"."} if delimiter == "," else set())
        if decimals & thousands or len(decimals) > 1:
            return cls()
        return cls(next(iter(decimals), None), next(iter(thousands & {".", ","}), None))

    def plain(self, text: str, unit: str) -> str:
        """A number with a decimal point, no thousands marks, and its unit. Other text stays as it is."""
        match = _NUMBER.fullmatch(text.replace("\u2212", "-"))
        if match is None:
            return text
        sign, digits, exponent, own_unit = match.groups("")
        either = None if exponent else _EITHER.fullmatch(digits)
        if either and either[1] not in (self.decimal, self.thousands):
            whole, fraction = digits.replace(either[1], ""), digits.replace(",", ".").rstrip("0").rstrip(".")
            advice = ", or name the file's decimal mark with --decimal point or --decimal comma"
            raise InputError(
                f"{digits} could be {fraction} or {whole}. Write {digits}0 or {whole}{advice * self.has_option}."
            )
        is_grouped = either[1] == self.thousands if either else not _PLAIN.fullmatch(digits)
        if is_grouped:
            if not (grouped := _GROUPED.fullmatch(digits)):
                raise InputError(f"{text!r} is not a number. A spreadsheet may have converted it to a date.")
            digits = digits.replace(grouped[1], "")
        return f"{sign}{digits.replace(',', '.')}{exponent} {own_unit or unit}".rstrip()

    def value(self, field: Field, text: str, unit: str) -> Value:
        """A cell's value for a field."""
        if field.type == "bool":
            truth = _TRUTH.get(text.lower().replace(",", "."))
            return parse_value(field, text[:80]) if truth is None else truth
        return parse_value(
            field, text[:80] if field.type in ("enum", "string") else self.plain(text[:80], unit)
        )

    def seconds(self, text: str, unit: str) -> float:
        """A time such as ``1.5``, ``200 ms``, ``0:01:30`` or ``01:30.0``."""
        if match := _CLOCK.fullmatch(text) or _MINUTES.fullmatch(text):
            parts = [float(part.replace(",", ".")) for part in reversed(match.groups())]
            return float(sum(part * 60**place for place, part in enumerate(parts)))
        if ":" in text:
            raise InputError(f"{text[:40]!r} could be minutes or hours. Write it as h:mm:ss, or in seconds.")
        return parse_duration(self.plain(text[:80], unit))

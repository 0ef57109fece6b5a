"""Reads one entry from its keys. The XDD reader hands its attributes over under the EDS's names."""

from __future__ import annotations

import re

from eds_dbc.dictionary.datatypes import TYPES_BY_CODE, TYPES_BY_NAME, DataType, type_of
from eds_dbc.dictionary.model import DictionaryObject, Entry, ObjectType, Value, address, resolve
from eds_dbc.eds.ini import Key, Section
from eds_dbc.eds.values import parse_value, without_comment
from eds_dbc.report import Report, quoted
from fieldbus.errors import InputError, with_article

MAX_ENTRIES = 200_000

_ACCESS_TYPES = ("ro", "wo", "rw", "rwr", "rww", "const")
_VALUE_KEYS = {"default": "DefaultValue", "value": "ParameterValue", "low": "LowLimit", "high": "HighLimit"}
_FIRST_COMPLEX_TYPE = 0x20
_REAL32_MAX = 3.4028235e38
#: It does not match 1,000, where the comma may separate thousands.
_DECIMAL_COMMA = re.compile(r"[-+]?(?![1-9][0-9]{0,2},[0-9]{3}$)[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?")


def check_entry_count(count: int, report: Report) -> None:
    """Refuse a file that has too many entries."""
    if count > MAX_ENTRIES:
        raise InputError(f"the file has more than the limit of {MAX_ENTRIES} entries.", report.path)


def read_object(section: Section, index: int, has_subindices: bool) -> DictionaryObject:
    """The object that ``section`` describes. The caller adds its entries."""
    kind = _object_type(section, has_subindices)
    return DictionaryObject(
        index, section.text("ParameterName"), kind, {}, section.text("Description"), section.line
    )


def _object_type(section: Section, has_subindices: bool) -> ObjectType:
    """The object's code. Where it is missing or wrong, the sub-objects decide."""
    code = section.number("ObjectType")
    fallback = ObjectType.RECORD if has_subindices else ObjectType.VAR
    line = section.line_of("ObjectType")
    if code is None:
        return fallback
    if code not in tuple(ObjectType):
        section.report.error(line, f"ObjectType {code} does not exist. 7 is VAR, 8 ARRAY and 9 RECORD.")
        return fallback
    if has_subindices and not ObjectType(code).has_subindices:
        section.report.error(
            line, f"[{section.name}] is {with_article(ObjectType(code).name)}, but has sub-objects."
        )
        return fallback
    return ObjectType(code)


def _fits(value: Value, data_type: DataType) -> bool:
    if isinstance(number := resolve(value, 1), int):
        low, high = data_type.bounds
        return low <= number <= high
    return not (isinstance(value, float) and data_type.bits == 32 and _REAL32_MAX < abs(value) < float("inf"))


def read_value(key: Key, data_type: DataType, place: str, report: Report) -> Value | None:
    """A key's value in the entry's type, or None with a finding if it has none."""
    if not (key.text if data_type.kind == "text" else without_comment(key.text)):
        return None
    what = f"{place}: {key.name} {quoted(key.text)}"
    # A type that the vendor defines may be a number as well as bytes.
    if data_type.code not in TYPES_BY_CODE:
        try:
            return parse_value(key.text, TYPES_BY_NAME["UNSIGNED64"])
        except ValueError:
            return key.text
    try:
        value = parse_value(
            key.text, data_type, lambda remark: report.warning(key.line, f"{what}: {remark}.")
        )
    except ValueError as error:
        report.error(key.line, f"{what} {error}, as {data_type.name} needs.")
        return None
    if not _fits(value, data_type):
        span = " ({} to {})".format(*data_type.bounds) if data_type.is_integer else ""
        report.error(key.line, f"{what} does not fit {data_type.name}{span}.")
    return value


def _data_type(section: Section, place: str, is_domain: bool) -> DataType:
    word = without_comment(section.text("DataType")).upper()
    line = section.line_of("DataType")
    if word in TYPES_BY_NAME:
        section.report.warning(line, f"{place}: write DataType {word} as 0x{TYPES_BY_NAME[word].code:04X}.")
        return TYPES_BY_NAME[word]
    if not word and is_domain:
        return TYPES_BY_NAME["DOMAIN"]
    if not word:
        section.report.error(line, f"{place} has no DataType.")
    code = section.number("DataType")
    if code is not None and code not in TYPES_BY_CODE:
        if _FIRST_COMPLEX_TYPE <= code < 0x1000:
            section.report.warning(
                line, f"{place}: DataType 0x{code:04X} is not a basic type, so it is read as bytes."
            )
        else:
            section.report.error(line, f"{place}: DataType 0x{code:04X} does not exist.")
    return type_of(code or 0)


def _access(section: Section, place: str, is_domain: bool) -> str:
    word = without_comment(section.text("AccessType")).lower()
    if word in _ACCESS_TYPES:
        return word
    if not word and is_domain:
        return "rw"
    fault = f"{place}: AccessType {quoted(word)} does not exist" if word else f"{place} has no AccessType"
    section.report.error(section.line_of("AccessType"), f"{fault}. Use {', '.join(_ACCESS_TYPES)}.")
    return "ro"


def read_scale(section: Section, name: str, place: str, neutral: float = 1.0) -> float | None:
    """A factor or an offset, or ``neutral`` if the key is absent. None for one that cannot be used."""
    key = section.get(name)
    if key is None or not (word := without_comment(key.text)):
        return neutral
    if _DECIMAL_COMMA.fullmatch(word):
        section.report.mended(key.line, f"{place}: we read the comma in {key.name} as a decimal point.")
        key = key._replace(text=word.replace(",", "."))
    number = read_value(key, TYPES_BY_NAME["REAL64"], place, section.report)
    if not isinstance(number, float):
        return None
    if abs(number) < 1e30 and (not neutral or abs(number) > 1e-30):
        return number
    section.report.error(key.line, f"{place}: the {name.lower()} {number:g} gives no usable value.")
    return None


def read_entry(section: Section, index: int, subindex: int | None, *, is_domain: bool = False) -> Entry:
    """The entry that ``section`` describes. ``subindex`` is None for an object without sub-objects."""
    place, report = address(index, subindex), section.report
    if not section.text("ParameterName"):
        report.warning(section.line, f"{place} has no name.")
    data_type = _data_type(section, place, is_domain)
    keys = {name: key for name, key_name in _VALUE_KEYS.items() if (key := section.get(key_name))}
    values = {name: read_value(key, data_type, place, report) for name, key in keys.items()}
    is_number = data_type.is_integer or data_type.kind == "real"
    mappable = section.number("PDOMapping") or 0
    if mappable > 1:
        report.warning(section.line_of("PDOMapping"), f"{place}: PDOMapping must be 0 or 1.")
    factor = read_scale(section, "Factor", place)
    return Entry(
        index,
        subindex or 0,
        section.text("ParameterName"),
        data_type,
        _access(section, place, is_domain),
        values.get("default"),
        values.get("value"),
        values.get("low") if is_number else None,
        values.get("high") if is_number else None,
        mappable=bool(mappable),
        flags=section.number("ObjFlags") or 0,
        denotation=section.text("Denotation"),
        description=section.text("Description"),
        unit=section.text("Unit") if factor else "",  # raw counts must not pass for the unit
        factor=factor or 1.0,
        line=section.line,
        lines={name: key.line for name, key in keys.items()},
    )

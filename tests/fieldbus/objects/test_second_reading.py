"""Every object of every series against second_reading.toml, which explains its notation.

The reading is model-labelled and was made from the manuals without sight of the lists. Where the two differ
for a good reason, the reason stands in one of the tables below.
"""

from __future__ import annotations

import dataclasses
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path

import pytest

from fieldbus.objects.catalogue import find_model, series_names
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject

READING = tomllib.loads(Path(__file__).with_name("second_reading.toml").read_text(encoding="utf-8"))
EA_SERIES = {
    "PSI 9000": "psi9000",
    "PSI 8000": "psi8000",
    "PS 8000": "ps8000",
    "PSI 800 R": "psi800r",
    "EL 3000": "el",
    "EL 9000": "el",
}
CONDITIONS = {
    "1": "output_off",
    "2": "resistance_option",
    "3": "function_transfer",
    "4": "function_active",
    "5": "function_inactive",
    "off": "output_off",
    "auto-off": "off_in_auto",
}
RATINGS = {
    "U": "voltage",
    "I": "current",
    "P": "power",
    "R": "resistance",
    "R1": "resistance",
    "R2": "resistance_2",
}
# All unlike, so that a value scaled by the wrong rating shows.
NOMINAL = {"voltage": 80.0, "current": 50.0, "power": 3000.0, "resistance": 16.0, "resistance_2": 400.0}
UNITS = {"voltage": "V", "current": "A", "power": "W", "resistance": "Ohm", "resistance_2": "Ohm"}
FLOAT_UNITS = {"u": "V", "i": "A", "p": "W", "r": "Ohm", "r1": "Ohm", "r2": "Ohm", "battery": "Ah"}
SIZES = {"u8": 1, "u16": 2, "u32": 4}

# The lists show these rows of flags as one code. They are compared bit by bit.
FLAG_ROWS = {
    ("ea", 56): "function_command",
    ("ea", 74): "function_state",
    ("ea", 75): "progress_state",
    ("canopen", 0x2020): "regulation",
}
# A footnote of the loads' list, which the reading's notation has no place for.
CV_ONLY = {50, 59, 80, 85}
# These come from the VE3PUID's other chapters, not from its dictionary, so the reading cannot judge them.
OUTSIDE_THE_DICTIONARY = {"remote", "not_config", "off_in_sequence"}
# The dictionary ties only the operation mode to standby. Section 3.3.1 ties the control mode to it too.
OTHER_CONDITIONS = {0x2011: {"output_off"}}
OTHER_RANGES = {
    "stop_sequence": (0, 5),  # The manual gives no range, but there are five sequences of ten points.
    "stop_point": (0, 10),
    **{f"function_slot{n}": (0, 5) for n in range(1, 6)},  # Assumed: 0 leaves a place empty.
    "battery_time": (0, 359940),  # The table starts at 1 s; a test that has not begun has run for 0 s.
}
# A host cannot make a device busy or unlock an option, though the objects around these bits are writable.
READ_ONLY = {"profile_busy", "resistance_unlocked"}
# The series without resistance control share the others' code table. Their lists leave code 1 unnamed.
UNUSED_CODES = {("PS 8000", "regulation"): 1, ("PSI 800 R", "regulation"): 1}


@dataclass(frozen=True)
class Value:
    """One value of the reading."""

    place: str
    meaning: str
    kind: str
    bounds: tuple[str, str] | None
    read_only: bool


@dataclass(frozen=True)
class Entry:
    """One object of the reading. ``count`` is its place, from 1, in a range of like objects."""

    head: list[str]
    values: list[Value]
    count: int


def numbers(key: str) -> range:
    first, last, step = re.fullmatch(r"(\d+)(?:\.\.(\d+))?(?:/(\d+))?", key).groups()
    return range(int(first), int(last or first) + 1, int(step or 1))


def parse_value(text: str) -> Value:
    place, meaning, kind, *rest = text.split()
    bounds = next((tuple(word.split("..")) for word in rest if ".." in word), None)
    return Value(place, meaning, kind, bounds, "ro" in rest)


def parse_entry(text: str, count: int = 1) -> Entry:
    head, *values = text.split(";")
    return Entry(head.split(), [parse_value(value) for value in values], count)


def read_group(group: str) -> dict[int, Entry]:
    rows = dict(READING["ea"][group])
    entries = {}
    for other in rows.pop("with", []):
        entries |= read_group(other)
    for key, text in rows.items():
        entries |= {number: parse_entry(text, count) for count, number in enumerate(numbers(key), 1)}
    return entries


EA = {series: read_group(group) for series, group in EA_SERIES.items()}
MAKER = {int(index, 16): parse_entry(text) for index, text in READING["ve3puid"]["maker"].items()}
COMMUNICATION = {
    (int(index, 16), int(part.split()[0], 16)): part.split()[1:]
    for index, text in READING["ve3puid"]["communication"].items()
    for part in text.split(";")
}
OBJECTS = {series: find_model(series).rated(**NOMINAL).objects for series in [*EA_SERIES, "VE3PUID"]}


def read_bits(place: str, length: int) -> tuple[int, int]:
    """The lowest bit and the width of a place, with the object's data taken as one number."""
    if place == "all":
        return 0, 8 * length
    unit, _, bits = place.replace("c", "b1").partition(".")
    size = 2 if unit.startswith("w") else 1
    below = 8 * (length - size * (int(unit[1:]) + 1)) if unit else 0
    if not bits:
        return below, 8 * size
    low, _, high = bits.partition("-")
    return below + int(low), int(high or low) - int(low) + 1


def listed_bits(field: Field, length: int) -> tuple[int, int]:
    below = length - field.byte - field.size if field.byte_order == "big" else field.byte
    return 8 * below + field.bit, field.bits


def listed_fields(series: str, item: DeviceObject) -> list[Field]:
    row = FLAG_ROWS.get((OBJECTS[series].protocol, item.number))
    fields = [field for field in item.fields if field.name != row]
    for field in item.fields:
        if field.name == row:
            fields += [
                dataclasses.replace(
                    field, name=field.codes[1 << n].lower(), type="bool", bit=field.bit + n, bits=1
                )
                for n in range(field.bits)
            ]
    return fields


def names_for(meaning: str, count: int) -> list[str]:
    sequence, point = divmod(count - 1, 10)
    return READING["names"].get(meaning, meaning).format(n=count, s=sequence + 1, p=point + 1).split()


def check_values(series: str, item: DeviceObject, entry: Entry) -> None:
    fields = listed_fields(series, item)
    listed = {listed_bits(field, item.length): field for field in fields}
    read = {read_bits(value.place, item.length): value for value in entry.values}
    assert sorted(listed_bits(field, item.length) for field in fields) == sorted(read)
    for place, value in read.items():
        field = listed[place]
        assert field.name in names_for(value.meaning, entry.count)
        assert field.byte_order == ("little" if series == "VE3PUID" else "big")
        assert field.writable == (item.writable and not value.read_only and field.name not in READ_ONLY)
        check_kind(series, item, field, value)


def check_kind(series: str, item: DeviceObject, field: Field, value: Value) -> None:
    if value.kind == "text":
        assert field.type == "string"
    elif value.kind == "flag":
        assert field.type in ("bool", "action")
        assert (field.from_raw(0), field.from_raw(1)) == (False, True)
    elif value.kind == "float":
        assert (field.from_raw(0x42A00000), field.unit) == (80.0, FLOAT_UNITS[value.meaning.split("_")[0]])
    elif value.kind == "time":
        check_time(series, item.number, field)
    elif value.kind.startswith("{"):
        check_codes(series, field, value.kind)
    elif value.kind.startswith("%"):
        check_percent(field, value.kind)
    elif field.type == "action":
        assert value.bounds == (str(field.trigger), str(field.trigger))
    elif item.number == 77:
        assert field.type == "enum"  # The alarm tables are no part of the object lists.
    else:
        check_count(field, value)


def check_time(series: str, number: int, field: Field) -> None:
    times = READING["times"]["el" if series.startswith("EL") else "psi"]
    (bounds,) = (tuple(bounds) for key, bounds in times.items() if number in numbers(key))
    assert field.type == "time"
    assert (field.minimum, field.maximum) == pytest.approx(OTHER_RANGES.get(field.name, bounds))


def check_codes(series: str, field: Field, kind: str) -> None:
    read = {int(code): meaning for code, meaning in re.findall(r"(\d+)=(\w+)", kind)}
    assert field.type == "enum"
    assert set(field.codes) - {UNUSED_CODES.get((series, field.name))} == set(read)
    for code, meaning in read.items():
        assert field.from_raw(code).lower() in READING["code_names"].get(meaning, meaning).split()


def check_percent(field: Field, kind: str) -> None:
    letter, _, factor = kind[1:].partition("*")
    if letter == "selected":
        full, unit = 100, "%"
    else:
        full, unit = NOMINAL[RATINGS[letter]] * float(factor or 1), UNITS[RATINGS[letter]]
    assert (field.type, field.unit) == ("percent", unit)
    assert (field.minimum, field.maximum, field.from_raw(0x6400)) == pytest.approx((0, full, full))
    assert field.to_raw(full / 4) == 0x1900


def check_count(field: Field, value: Value) -> None:
    factor, unit = value.kind.split("*") if "*" in value.kind else ("1", "")
    step = float(factor)
    assert (field.type, field.unit) == ("uint", unit)
    assert (field.factor, field.from_raw(1)) == pytest.approx((step, step))
    if value.meaning.endswith("_nom"):
        assert field.factory_value() == NOMINAL[RATINGS[value.meaning[0].upper()]]
        return
    bounds = tuple(
        float(bound[:-1]) * NOMINAL[RATINGS[bound[-1]]] if bound[-1] in RATINGS else int(bound) * step
        for bound in value.bounds or ("0", str(2**field.bits - 1))
    )
    assert (field.minimum, field.maximum) == pytest.approx(OTHER_RANGES.get(field.name, bounds))


def conditions(marks: str) -> set[str]:
    return {CONDITIONS[mark] for mark in marks.split("+") if mark not in ("-", "pdo")}


def test_every_series_has_been_read():
    assert set(series_names()) - {"ACME"} == set(OBJECTS)  # the example plug-in may be installed


@pytest.mark.parametrize("series", EA_SERIES)
def test_ea_list_has_the_objects_that_were_read_and_no_others(series):
    assert sorted(item.number for item in OBJECTS[series]) == sorted(EA[series])


@pytest.mark.parametrize(("series", "number"), [(series, number) for series in EA for number in EA[series]])
def test_ea_object(series, number):
    item, entry = OBJECTS[series].at(number), EA[series][number]
    access, marks, length = entry.head
    footnote = {"cv_mode"} if series.startswith("EL") and number in CV_ONLY else set()
    assert (item.access, item.length) == (access, int(length))
    assert set(item.conditions) == conditions(marks) | footnote
    assert item.masked == entry.values[0].place.startswith("c")
    check_values(series, item, entry)


def test_ve3puid_has_the_entries_that_were_read_and_no_others():
    read = [*COMMUNICATION, *((index, sub) for index in MAKER for sub in (0, 1))]
    assert sorted((item.number, item.subindex) for item in OBJECTS["VE3PUID"]) == sorted(read)


@pytest.mark.parametrize("index", MAKER, ids="{:04X}h".format)
def test_ve3puid_maker_object(index):
    count, item = (OBJECTS["VE3PUID"].at(index, sub) for sub in (0, 1))
    access, kind, marks = MAKER[index].head
    assert (count.access, count.length, count.fields[0].factory_value()) == ("ro", 1, 1)
    assert (item.access, item.length, item.pdo) == (access, SIZES[kind], marks == "pdo")
    check_values("VE3PUID", item, MAKER[index])


@pytest.mark.parametrize("index", MAKER, ids="{:04X}h".format)
def test_ve3puid_conditions(index):
    listed = set(OBJECTS["VE3PUID"].at(index, 1).conditions)
    assert listed - OUTSIDE_THE_DICTIONARY == OTHER_CONDITIONS.get(index, conditions(MAKER[index].head[2]))


@pytest.mark.parametrize("place", COMMUNICATION, ids=lambda place: "{:04X}h-{}".format(*place))
def test_ve3puid_communication_entry(place):
    item = OBJECTS["VE3PUID"].at(*place)
    access, kind, *default = COMMUNICATION[place]
    (field,) = item.fields
    assert (item.access, item.pdo, item.conditions) == (access, False, ())
    assert ("text" if item.is_string else f"u{8 * item.length}") == kind
    factory = field.factory_value(node_id=5)
    if default:
        number, _, node = default[0].partition("+")
        assert field.to_raw(factory) == int(number, 16) + (5 if node else 0)
    elif place[0] in (0x1010, 0x1011) and place[1] == 0:
        assert factory == 2  # The table leaves the cell empty and lists two sub-indices.
    else:
        assert factory is None

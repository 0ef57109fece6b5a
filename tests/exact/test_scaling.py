"""From ratings to scale factors, and from values to bits.

Each test makes its own fields and lists, so that none rests on what another has left in a cache.
"""

import dataclasses
import shutil

import pytest

from fieldbus import InputError, Model, Nominal, find_model
from fieldbus.ea.catalogue import LISTS
from fieldbus.ea.timeformat import TimeRange, decode_time, encode_time
from fieldbus.objects import catalogue
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject, idle_limits

hexed = bytes.fromhex


def fresh(name, power_unit=None):
    model = find_model(name)
    return Model(model.name, model.nominal, dataclasses.replace(model.series_list), power_unit)


def percent(**options):
    return Field(
        "ovp", "percent", size=2, bits=16, unit="%", span=100, counts=0x6400, rating="voltage", **options
    )


def refused(field, *values):
    for value in values:
        with pytest.raises(InputError, match=field.name):
            field.check(value)


def test_0x6400_is_the_rating_times_the_reach():
    field = percent(reach=1.1, default="nominal").scaled(Nominal(voltage=65))
    assert (field.key, field.unit, field.maximum, field.factory_value()) == ("ovp", "V", 71.5, 71.5)
    assert (field.from_raw(0x3200), field.to_raw(35.75), field.factor) == (35.75, 0x3200, 71.5 / 0x6400)
    assert field.quantise(0.002) == 71.5 / 0x6400
    unknown = percent().scaled(Nominal(current=10))
    assert (unknown.key, unknown.from_raw(0x3200)) == ("ovp_percent", 50)


def test_a_rating_bounds_a_number_in_thousandths_and_does_not_scale_it():
    field = Field(
        "amps",
        "uint",
        size=2,
        bits=16,
        unit="A",
        counts=1000,
        rating="current",
        reach=1.05,
        default="nominal",
    )
    field = field.scaled(Nominal(current=12.5))
    assert (field.key, field.maximum, field.factory_value()) == ("amps", 13.125, 12.5)
    assert (field.from_raw(12500), field.to_raw(1.2346), field.check(0.5)) == (12.5, 1235, 0.5)
    assert Field("duty", "uint", unit="%").key == "duty"


def test_factory_values():
    cob_id = Field("cob_id", "uint", default="$NODEID+0x180")
    assert (cob_id.factory_value(5), cob_id.factory_value()) == (0x185, 0x180)
    assert Field("mode", "enum", default="nominal").factory_value() == "nominal"
    assert Field("steps", "uint", default=3).factory_value() == 3
    assert Field("volts", "uint", default="nominal").factory_value() == 0


def test_a_field_changes_only_its_own_bits():
    for order, after in (("big", "FF FC 7F FF"), ("little", "FF 7F FC FF")):
        field, data = (
            Field("n", "uint", byte=1, size=2, bit=4, bits=6, byte_order=order),
            bytearray(b"\xff" * 4),
        )
        field.put(data, 0b000111)
        assert (field.mask, data, field.decode(data)) == (0x03F0, hexed(after), 7)
    data = bytearray(hexed("01 80"))
    Field("n", "uint", size=2, bit=4, bits=4, byte_order="little").put(data, 5)
    assert data == hexed("51 80")


def test_each_type_both_ways():
    mode = Field("mode", "enum", codes={0: "CC", 2: "CV"})
    for field, raw, value in [
        (Field("on", "bool"), 1, True),
        (Field("on", "bool"), 0, False),
        (Field("count", "uint"), 7, 7),
        (mode, 2, "CV"),
        (mode, 0, "CC"),
        (mode, 13, "unknown (13)"),
        (Field("save", "action", trigger=0x65766173), 0x65766173, True),
        (Field("save", "action"), 0, False),
        (Field("recall", "action", trigger=0), 1, False),
        (Field("volts", "float"), 0x3DCCCCCD, 0.1),
    ]:
        assert (field.from_raw(raw), type(field.from_raw(raw)), field.to_raw(value)) == (
            value,
            type(value),
            raw,
        )
    text = Field("text", "string", size=4)
    assert (text.decode(b"a \xe4\0b"), text.quantise("ab")) == ("a ä", "ab")


def test_both_ends_of_a_range_are_inside_it():
    volts = Field("volts", "float", unit="V", minimum=2, maximum=80)
    assert (volts.check(2), volts.check(80), volts.check(80 + 1e-13)) == (2, 80, 80 + 1e-13)
    refused(volts, 1.999, 80.000001)
    assert Field("any", "float").check(3.4e38) == 3.4e38
    refused(Field("any", "float"), 3.5e38, -1)
    zero = Field("count", "uint", maximum=0)
    assert (zero.check(0.0), type(zero.check(0.0))) == (0, int)
    refused(zero, 1)
    refused(Field("count", "uint"), 1.5, True, "1")


def test_switches_codes_and_texts_in_their_plain_form():
    for kind in ("bool", "action"):
        assert Field("on", kind).check(1) is True
        assert Field("on", kind).check(0) is False
        refused(Field("on", kind), 2, "on")
    mode = Field("mode", "enum", codes={0: "CC", 1: "CV"})
    assert (mode.check(1), mode.check("cv"), mode.check("CC")) == ("CV", "CV", "CC")
    refused(mode, 2, True, "CP", None)
    assert Field("text", "string", size=4).check("abc") == "abc"
    refused(Field("text", "string", size=4), "abcd", "ä", "a\n", 1)


def test_values_for_people():
    volts = Field("volts", "float", unit="V")
    assert [volts.show(value) for value in (True, False, 12.5, "none")] == ["on", "off", "12.5 V", "none"]
    assert Field("factor", "float").show(0.5) == "0.5"


def test_times_round_down_and_stay_in_their_range():
    ranges = (TimeRange(0x2000, 30, 990, 10), TimeRange(0x3000, 2000, 9900, 100))
    words = {20e-6: 0x2014, 39e-6: 0x201E, 1.5e-3: 0x23DE, 2e-3: 0x30C8, 1: 0x33DE}
    assert {seconds: encode_time(seconds, ranges) for seconds in words} == words
    assert encode_time(3599.999, (TimeRange(0x8000, 0, 3_600_000_000, 1_000_000),)) == 0x8E0F
    assert [decode_time(word) for word in (0x1387, 0x8E0F, 0xD76F, 0xA000)] == [9.998, 3599, 359940, None]


def test_an_object_encodes_whole_unless_it_has_a_mask():
    psi = fresh("PSI 9080-100").objects
    assert psi.at(54).encode({"remote": True, "output": False}) == hexed("11 10")
    assert psi.at(54).decode(hexed("10 11"), write=True) == {"remote": True}
    assert psi.at(54).decode(hexed("10 11"))["output"] is True
    fields = (Field("a", "uint"), Field("b", "uint", byte=1))
    pair = DeviceObject(1, None, "pair", "rw", 2, fields)
    assert pair.encode({"b": 2, "a": 1}) == b"\x01\x02"
    assert pair.decode(b"\x00\x02", write=True) == {"a": 0, "b": 2}
    for values, cause in (({"a": 1}, "Give b too"), ({"a": 1, "b": 2, "c": 3}, "no field 'c'")):
        with pytest.raises(InputError, match=cause):
            pair.encode(values)
    for data in (b"\x01", b"\x01\x02\x03"):
        with pytest.raises(InputError, match="object 1 "):
            pair.decode(data)


def test_only_eas_strings_end_with_a_nul():
    fields = (Field("text", "string", size=4),)
    ea, canopen = (DeviceObject(0x1008, subindex, "text", "rw", 4, fields) for subindex in (None, 0))
    assert (ea.encode({"text": "ab"}), canopen.encode({"text": "ab"})) == (b"ab\0", b"ab")
    assert [ea.fits(bytes(length)) for length in (1, 4, 5)] == [True, True, False]
    assert canopen.label == "1008h sub 0"


def test_a_common_name_stands_beside_the_fields_own():
    psi = fresh("PSI 9080-100").objects
    assert [item.number for item, _ in psi.places("output")] == [54, 70]
    assert "output" in psi
    assert "output" in psi.names
    assert [(psi.at(n).readable, psi.at(n).writable) for n in (50, 70)] == [(True, True), (True, False)]
    for data, remote in (("01 01", True), ("02 01", False)):
        assert psi.at(70).decode(hexed(data)).items() >= {"remote": remote, "output": True}.items()
    assert "voltage_set" not in fresh("PSI 9000").objects.at(72).decode(bytes(6))


def test_power_unit_changes_the_actual_power_and_nothing_else():
    for unit, watts in ((None, 3), ("1mW", 3), ("100mW", 300)):
        objects = fresh("VE3PUID 30.125", unit).objects
        assert (objects.field("power").from_raw(3000), objects.field("voltage").from_raw(3000)) == (watts, 3)
    psi = fresh("PSI 9080-100").objects
    halved = psi.with_field(dataclasses.replace(psi.field("power"), span=1500))
    assert halved.at(71).decode(hexed("64 00" * 3)) == {"voltage": 80, "current": 100, "power": 1500}


def test_a_system_link_multiplies_the_ratings():
    assert find_model("PSI 9080-050").linked(2, 4).nominal == Nominal(160, 200, 12000, 8)


def test_a_limit_needs_a_set_value_of_its_quantity():
    limits = ["voltage_set", "current_set", "power_set"]
    assert idle_limits(find_model("VE3PUID 30.125").objects, limits) == ["power_set"]


def test_ratings_come_from_the_name_or_from_a_manual():
    for name, series, listed, nominal in [
        ("psi9000", "PSI 9000", "PSI 9000", Nominal()),
        ("PSI 9080-50", "PSI 9000", "PSI 9080-050", Nominal(80, 50, 1500, 16)),
        ("PS 8065-10 T", "PS 8000", "PS 8065-10", Nominal(65, 10, 650)),
        ("PS 8065-10 2U T", "PS 8000", "PS 8065-10 2U T", Nominal(65, 10)),
        (" EL 9080-200 HP ", "EL 9000", "EL 9080-200 HP", Nominal(80, 200)),
    ]:
        model = find_model(name)
        assert (model.series, model.name, model.nominal) == (series, listed, nominal)
    assert find_model("PS 8065-10") in catalogue.known_models()
    assert find_model("PS 8065-10").name_with_ratings == "PS 8065-10 (65 V, 10 A, 650 W)"
    assert find_model("PS 8000").name_with_ratings == "PS 8000"
    with pytest.raises(InputError, match="not a known model or series"):
        find_model("PSU 1")
    with pytest.raises(InputError, match="can be read as"):
        find_model("PSI8080-10024U")


def test_a_model_without_all_its_ratings_is_refused():
    assert find_model("PSI 9000").missing_ratings() == ["voltage", "current", "power"]
    assert catalogue.require_ratings(find_model("PS 8065-10"), "") == find_model("PS 8065-10")
    with pytest.raises(InputError, match="Give power"):
        catalogue.require_ratings(find_model("PSI 9360-30"), "Give {}.")


def test_a_type_that_is_cut_off_gives_only_the_series():
    assert catalogue.reported_model("PS 8065-10") == find_model("PS 8065-10")
    cut = catalogue.reported_model("PSI 8080-170 3U ?")
    assert (cut.name, cut.series, cut.nominal) == ("PSI 8080-170 3U ?", "PSI 8000", Nominal())
    with pytest.raises(InputError):
        catalogue.reported_model("PSU 1")


def test_ratings_differ_from_a_ten_thousandth_on():
    assert catalogue.differing_rating({"voltage": 80, "power": 1}, {"voltage": 80.004, "current": 1}) is None
    assert (
        catalogue.differing_rating({"voltage": 80, "power": 100}, {"voltage": 80, "power": 100.02}) == "power"
    )


def test_the_later_generation_and_the_listed_cards():
    assert "suffix 3U" in catalogue.generation_warning("PSI 9080-170 3U")
    assert [catalogue.generation_warning(name) for name in ("PSI 9080-100", "PSI 8080-170 3U")] == [
        None,
        None,
    ]
    assert catalogue.listed_cards(find_model("PSI 800 R")) == ("IF-R2", "IF-U2", "IF-C2", "IF-E2")
    assert "IF-PB1" in catalogue.listed_cards(find_model("PSI 9000"))


def test_a_users_own_list_has_no_ratings(tmp_path):
    model = catalogue.model_or_list(str(shutil.copy(LISTS / "psi-800-r.toml", tmp_path / "mine.TOML")))
    assert (model.name, model.nominal, catalogue.has_own_list(model)) == ("PSI 800 R", Nominal(), True)
    assert catalogue.listed_cards(model) == model.series_list.cards
    assert not catalogue.has_own_list(catalogue.model_or_list("PSI 800 R"))

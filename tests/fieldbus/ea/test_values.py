"""The codecs of values, against the programming guide's worked examples."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbus import InputError, NotSupportedError, find_model
from fieldbus.ea import codes
from fieldbus.ea.timeformat import decode_time
from tests.fieldbus.links import MODELS

PSI, LOAD = find_model("PSI 9080-100").objects, find_model("EL 9080-200").objects


def encoded(objects, **values):
    return objects.object_of(next(iter(values))).encode(values).hex().upper()


def test_percent_examples_of_section_1_7():
    assert PSI.at(50).decode(bytes.fromhex("3200")) == {"voltage_set": 40}
    assert PSI.at(50).decode(bytes.fromhex("2454")) == {"voltage_set": 29.0625}
    assert encoded(MODELS["PSI 8000"].objects, power_set=500) == "4E20"


@pytest.mark.parametrize(
    ("values", "data"),
    [
        ({"remote": True}, "1010"),
        ({"remote": False}, "1000"),
        ({"output": True}, "0101"),
        ({"output": False}, "0100"),
    ],
)
def test_mask_examples_of_sections_3_3_3_and_4_9_3(values, data):
    assert encoded(PSI, **values) == data
    assert PSI.at(54).decode(bytes.fromhex(data), write=True) == values


def test_step_command_of_section_3_3_2():
    assert encoded(PSI, function_command="step") == "0F02"


@pytest.mark.parametrize(
    ("objects", "name", "seconds", "word"),
    [
        (LOAD, "rise_time", 0.075, 0x62EE),
        (LOAD, "rise_time", 30e-6, 0x201E),
        (LOAD, "rise_time", 99e-6, 0x2063),
        (LOAD, "rise_time", 0.99e-3, 0x23DE),
        (LOAD, "rise_time", 1e-3, 0x3064),
        (LOAD, "rise_time", 9.9e-3, 0x33DE),
        (LOAD, "rise_time", 0.099, 0x63DE),
        (LOAD, "rise_time", 0.2, 0x70C8),
        (LOAD, "pulse_a_width", 50e-6, 0x2032),
        (LOAD, "pulse_a_width", 9.95e-3, 0x33E3),
        (LOAD, "pulse_a_width", 0.0999, 0x63E7),
        (LOAD, "pulse_a_width", 0.999, 0x73E7),
        (LOAD, "pulse_a_width", 5, 0x41F4),
        (LOAD, "pulse_a_width", 10, 0x9064),
        (LOAD, "pulse_a_width", 100, 0x93E8),
        (LOAD, "battery_time", 1859, 0x8743),
        (LOAD, "battery_time", 1330 * 60, 0xC532),
        (PSI, "overvoltage_delay", 0.002, 0x0001),
        (PSI, "overvoltage_delay", 9.998, 0x1387),
        (PSI, "overvoltage_delay", 10, 0x43E8),
        (PSI, "overvoltage_delay", 59.99, 0x576F),
        (PSI, "overvoltage_delay", 60, 0x803C),
        (PSI, "overvoltage_delay", 3599, 0x8E0F),
        (PSI, "overvoltage_delay", 3600, 0xC03C),
        (PSI, "overvoltage_delay", 99 * 3600 + 59 * 60, 0xD76F),
    ],
)
def test_time_tables_and_examples_of_section_3_4(objects, name, seconds, word):
    assert objects.field(name).to_raw(objects.field(name).check(seconds)) == word
    assert decode_time(word) == pytest.approx(seconds)


def test_999_microseconds_round_down_to_950():
    assert encoded(LOAD, pulse_a_width=999e-6) == "23B6"


def test_a_word_in_no_time_range_is_no_number():
    assert LOAD.at(92).decode(b"\xa0\x00") == {"rise_time": "invalid time (0xA000)"}


def test_ovp_scales_to_110_percent_only_where_the_list_says_so():
    assert find_model("PS 8065-10").objects.at(38).decode(b"\x64\x00") == {"ovp_threshold": 71.5}
    assert PSI.at(38).decode(b"\x64\x00") == {"ovp_threshold": 80}


def test_an_unknown_rating_decodes_under_another_name():
    assert PSI.at(53).decode(b"\x32\x00") == {"resistance_set_percent": 50}
    assert find_model("PSI 9080-050").objects.at(53).decode(b"\x32\x00") == {"resistance_set": 8}


def test_floats_and_strings():
    assert PSI.at(2).decode(bytes.fromhex("42A00000")) == {"nominal_voltage": 80}
    assert PSI.at(0).decode(b"PSI 9080-050\0xyz") == {"device_type": "PSI 9080-050"}
    assert PSI.at(7).encode({"user_text": "rack 2"}) == b"rack 2\0"


def test_alarm_example_of_section_3_8_2_shows_both_editions():
    (alarm,) = codes.decode_alarms(bytes.fromhex("012000000000"))
    assert (alarm.code, alarm.name, alarm.kind, alarm.active) == (32, "OT2", "alarm", True)
    assert "2009 manual: OT1" in alarm.meaning
    assert codes.encode_alarms([alarm]).hex() == "012000000000"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("voltage_set", bad) for bad in (80.01, -0.001, math.nan, math.inf, 10**400, "24", True, None)],
        *[("output", bad) for bad in ("off", 2, None)],
        ("user_text", "sixteen letters."),
        ("user_text", "ä"),
        ("profile", 1.5),
        ("overvoltage_reaction", "alram"),
        ("overvoltage_delay", 0),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        PSI.field(name).check(value)


@pytest.mark.parametrize(
    "name", ["ea-psi 9080-100", "PSI9080-100", " PSI 9080 - 100 ", "EA-PSI 9080\u2013100"]
)
def test_model_names_match_whatever_their_spelling(name):
    assert find_model(name) == find_model("PSI 9080-100")


def test_a_rating_is_never_guessed():
    assert find_model("VE3PUID 300.12.5").nominal.current == 12.5
    assert find_model("PSI 9080-50").nominal.power == 1500
    for name in ("PSI 9360-30", "EL 9080-200 HP", "PS 8080-120 2U"):
        assert find_model(name).missing_ratings() == ["power"]
    assert find_model("PS 8080-120 2U").nominal.current == 120
    with pytest.raises(NotSupportedError, match="Did you mean 'voltage_set'"):
        PSI.field("votlage_set")


def test_an_action_whose_trigger_is_zero_is_not_set_off_by_false():
    item = find_model("VE3PUID").objects.object_of("recall")
    assert [item.decode(item.encode({"recall": value}))["recall"] for value in (True, False)] == [True, False]


@given(st.sampled_from([item for model in MODELS.values() for item in model.objects]), st.data())
def test_any_bytes_decode_and_what_is_legal_encodes_back(item, data):
    raw = data.draw(st.binary(min_size=item.length, max_size=item.length))
    values = item.decode(raw)
    for field in item.fields:
        try:
            value = field.check(values[field.key])
        except InputError:
            continue
        assert field.quantise(field.quantise(value)) == field.quantise(value)
        if field.type not in ("time", "float"):
            assert field.quantise(value) == value

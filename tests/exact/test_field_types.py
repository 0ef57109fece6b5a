"""Signs, offsets, doubles, bytes and multiplexers, each against bytes that were worked out by hand."""

import sys

import pytest

from fieldbus import InputError, Nominal, NotSupportedError, find_model
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject, ObjectList


def alone(field):
    return DeviceObject(1, 0, "one", "rw", field.size, (field,))


@pytest.mark.parametrize(
    ("keys", "value", "data"),
    [
        ({"type": "int"}, -128, "80"),
        ({"type": "int"}, 127, "7F"),
        ({"type": "int"}, 0, "00"),
        ({"type": "int", "bit": 2, "bits": 3}, -1, "1C"),
        ({"type": "int", "size": 3, "bits": 24, "byte_order": "little"}, -2, "FE FF FF"),
        ({"type": "uint", "size": 8, "bits": 64}, 2**64 - 2, "FF FF FF FF FF FF FF FE"),
        ({"type": "int", "span": 3, "counts": 2, "offset": 10}, 4.0, "FC"),
        ({"type": "int", "offset": 10}, 6.0, "FC"),
        ({"type": "uint", "span": 3, "counts": 2, "offset": -40}, -34.0, "04"),
        ({"type": "uint", "unit": "V", "whole": True}, 7, "07"),
        ({"type": "uint", "unit": "V"}, 7.0, "07"),
        ({"type": "uint", "span": 0.1, "offset": -0.3, "digits": 12}, 0.0, "03"),
        ({"type": "uint", "span": 0.1, "offset": -0.3, "digits": 12}, 0.3, "06"),
        ({"type": "float", "size": 8, "bits": 64}, 1e300, "7E 37 E4 3C 88 00 75 9C"),
        ({"type": "float", "size": 4, "bits": 32, "offset": 1}, 2.5, "3F C0 00 00"),
        ({"type": "float", "size": 4, "bits": 32}, 0.3333333, "3E AA AA AA"),
        ({"type": "float", "size": 4, "bits": 32, "digits": 9}, 0.100000001, "3D CC CC CD"),
        ({"type": "bytes", "size": 2}, "0A FF", "0A FF"),
        ({"type": "string", "size": 8, "encoding": "utf-16-le"}, "\u03a9", "A9 03"),
    ],
)
def test_a_value_and_its_bytes(keys, value, data):
    field = Field("x", **keys)
    assert alone(field).encode({"x": value}) == bytes.fromhex(data)
    found = alone(field).decode(bytes.fromhex(data))["x"]
    assert (found, type(found), field.quantise(value)) == (value, type(value), value)


@pytest.mark.parametrize(
    ("keys", "bounds"),
    [
        ({"type": "int"}, (-128, 127)),
        ({"type": "uint", "bits": 3}, (0, 7)),
        ({"type": "int", "span": -2, "offset": 1}, (-253, 257)),
        ({"type": "float", "bits": 32}, (0, 3.4e38)),
        ({"type": "float", "bits": 64}, (0, sys.float_info.max)),
    ],
)
def test_the_range_of_the_bits(keys, bounds):
    assert Field("x", **keys).bounds == bounds


def test_a_large_integer_is_held_against_its_limit_exactly():
    field = Field("x", "uint", size=8, bits=64, maximum=2**60)
    assert field.check(2**60) == 2**60
    with pytest.raises(InputError, match="outside its range"):
        field.check(2**60 + 1)


@pytest.mark.parametrize(("minimum", "rated", "bounds"), [(-128, 50, (-50, 50)), (-20, 500, (-20, 127))])
def test_a_rating_narrows_a_signed_range_on_both_sides(minimum, rated, bounds):
    assert (
        Field("x", "int", rating="current", minimum=minimum).scaled(Nominal(current=rated)).bounds == bounds
    )


def test_bytes_and_texts_that_do_not_fit():
    field = Field("x", "bytes", size=2)
    assert (field.check(b"\x0a\xff"), field.check("0aff"), alone(field).fits(b"\1")) == (
        "0A FF",
        "0A FF",
        True,
    )
    for value in ("01 02 03", "xy", 5):
        with pytest.raises(InputError, match="up to 2 bytes"):
            field.check(value)
    text = Field("x", "string", size=8, encoding="utf-8")
    assert (text.decode(b"a\xff\0b\0"), text.decode(b"ab")) == ("a\ufffd", "ab")


def test_nested_multiplexers_select_the_fields():
    fields = (
        Field("outer", "uint"),
        Field("inner", "int", byte=1, multiplexer="outer", multiplexer_values=(1,)),
        Field("deep", "uint", byte=2, multiplexer="inner", multiplexer_values=(-1,)),
        Field("last", "uint", byte=3),
    )
    item = DeviceObject(1, None, "page", "rw", 4, fields)
    cases = {
        "01 FF 07 09": {"outer": 1, "inner": -1, "deep": 7, "last": 9},
        "01 02 00 09": {"outer": 1, "inner": 2, "last": 9},
        "02 00 00 09": {"outer": 2, "last": 9},
    }
    for data, values in cases.items():
        assert (item.decode(bytes.fromhex(data)), item.encode(values)) == (values, bytes.fromhex(data))
        assert [field.name for field in fields if item.selects(field, values)] == list(values)
    assert item.decode(bytes.fromhex("02 FF 07 09")) == cases["02 00 00 09"]
    assert not item.selects(fields[2], {"outer": 2, "inner": -1})


def test_other_spellings_and_names_that_are_common_by_chance():
    item = alone(Field("output", "uint"))
    objects = ObjectList(
        "io", "own", "node", "", (item,), resolve_alias={"2000": "output"}.get, not_common={"output"}
    )
    assert (objects.object_of("2000"), "output" in objects, "other" in objects) == (item, False, False)
    with pytest.raises(NotSupportedError):
        objects.places("2001")


def test_what_switches_on():
    command = Field("command", "enum", guard="switches_on", off_values=("stop",))
    output, other = Field("output", "bool"), Field("other", "bool")
    asked = [(output, True), (output, False), (other, True), (command, "run"), (command, "stop")]
    assert [field.switches_on(value) for field, value in asked] == [True, False, False, True, False]


def test_a_time_that_means_nothing_is_text():
    field = find_model("EL 9080-200").objects.field("rise_time")
    assert field.from_raw(field.to_raw(0.001)) == 0.001
    assert field.from_raw(0xB000) == "invalid time (0xB000)"


def test_limits_that_are_wider_than_the_type_do_not_let_a_value_wrap():
    field = Field("x", "int", whole=True, minimum=-1000, maximum=1000)
    assert (field.check(-128), field.check(127)) == (-128, 127)
    for value in (-129, 128):
        with pytest.raises(InputError, match=f"{value} is outside .* -128 to 127"):
            field.check(value)
    real = Field("x", "float", size=4, bits=32, whole=True, minimum=-1e300, maximum=1e300)
    assert real.check(-1.5) == -1.5
    with pytest.raises(InputError, match=r"-3.4e\+38 to 3.4e\+38"):
        real.check(1e39)


def test_the_output_of_another_vendors_device_is_not_the_common_one():
    objects = ObjectList("io", "own", "node", "", (alone(Field("output", "bool")),), needs_consent=True)
    assert ("output" in objects, objects.own_name("output")) == (False, "output")


def test_a_time_has_the_mask_of_its_range_in_the_series():
    field = find_model("EL 9080-200").objects.field("rise_time")
    # 30 us, 990 us, 1 ms and 200 ms, and then 10 us, which is out of range.
    assert all(map(field.has_right_mask, (0x201E, 0x23DE, 0x3064, 0x70C8, 0x200A)))
    # 1 ms, 30 us and 200 ms under the masks of other ranges, and a word that is no time.
    assert not any(map(field.has_right_mask, (0x23E8, 0x3003, 0x67D0, 0xB000)))

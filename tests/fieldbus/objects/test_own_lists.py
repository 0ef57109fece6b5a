"""Lists for a protocol of one's own: sign, offset, multiplexing and off values, with cantools as the reference."""

import json
import random

import pytest
from cantools.database import load_string

from fieldbus import InputError, Nominal
from fieldbus.objects.reader import load_object_list

OWN = 'protocol = "mine"\nfamily = "generic"\n'
PAGE = '{ name = "page", type = "uint", size = 1 }'
PAGES = f"""{PAGE},
{{ name = "ripple", type = "int", byte = 1, size = 2, multiplexer = "page", multiplexer_values = [0, 2] }},
{{ name = "heat", type = "uint", byte = 1, offset = -40, multiplexer = "page", multiplexer_values = [1] }}"""


@pytest.fixture
def load(tmp_path):
    def load(fields, head=OWN, length=4, address="number = 9"):
        text = f'series = "S"\n{head}\n[[object]]\n{address}\naccess = "rw"\nlength = {length}\nfields = [{fields}]'
        (tmp_path / "list.toml").write_text(text, encoding="utf-8")
        return load_object_list(tmp_path / "list.toml")

    return load


def cantools_message(length, *signals):
    lines = [
        'VERSION ""',
        "BS_:",
        "BU_: A",
        f"BO_ 1 M: {length} A",
        *(f' SG_ {s} [0|0] "" A' for s in signals),
    ]
    return load_string("\n".join(lines) + "\n", "dbc").messages[0]


@pytest.mark.parametrize("order", ["big", "little"])
@pytest.mark.parametrize("kind", ["uint", "int"])
def test_sign_factor_and_offset_give_the_bytes_of_cantools(load, order, kind):
    chance = random.Random(f"{order}{kind}")
    for _ in range(25):
        size = chance.randint(1, 4)
        byte, bits = chance.randint(0, 7 - size), chance.randint(2, 8 * size)
        bit = chance.randint(0, 8 * size - bits)
        factor, offset = chance.choice([1, 0.1, 0.001, 0.25, 5]), chance.choice([0, -40, 0.5, 273.15])
        keys = (
            f"byte = {byte}, size = {size}, bit = {bit}, bits = {bits}, factor = {factor}, offset = {offset}"
        )
        (item,) = load(
            f'{{ name = "x", type = "{kind}", unit = "V", {keys} }}', f'{OWN}byte_order = "{order}"', 7
        )
        top = bit + bits - 1
        start = 8 * byte + bit if order == "little" else 8 * (byte + size - 1 - top // 8) + top % 8
        layout = f"{start}|{bits}@{int(order == 'little')}{'-' if kind == 'int' else '+'}"
        message = cantools_message(7, f"x : {layout} ({factor},{offset})")
        low = -(1 << bits - 1) if kind == "int" else 0
        high = low + (1 << bits) - 1
        for raw in (low, high, 0, chance.randint(low, high)):
            value = round(raw * factor + offset, 6)
            assert item.encode({"x": value}) == message.encode({"x": value}, strict=False)
            data = chance.randbytes(7)
            assert item.decode(data) == pytest.approx(message.decode(data), rel=1e-12, abs=1e-9)
        for raw in (low - 1, high + 1):
            with pytest.raises(InputError, match="outside its range"):
                item.encode({"x": raw * factor + offset})


def test_a_multiplexer_selects_the_fields_that_cantools_selects(load):
    (item,) = load(PAGES, length=3)
    message = cantools_message(
        3, "page M : 7|8@0+ (1,0)", "ripple m0 : 15|16@0- (1,0)", "heat m1 : 15|8@0+ (1,-40)"
    )
    for values in ({"page": 0, "ripple": -2}, {"page": 1, "heat": -15}):
        data = item.encode(values)
        assert data == message.encode(values, strict=False)
        assert item.decode(data) == message.decode(data) == values
    assert item.decode(b"\x03\xff\xff") == {"page": 3}
    with pytest.raises(InputError, match="no ripple with this value of page"):
        item.encode({"page": 1, "heat": 0, "ripple": 0})


def test_a_rating_bounds_both_signs_and_never_exceeds_the_bits(load):
    objects = load('{ name = "current_set", type = "int", size = 2, factor = 0.01, of = "current" }')
    assert objects.scaled(Nominal(current=10)).field("current_set").bounds == (-10, 10)
    assert objects.scaled(Nominal(current=500)).field("current_set").bounds == (-327.68, 327.67)


def test_a_percent_value_has_the_full_scale_of_its_list(load):
    objects = load('{ name = "voltage_set", type = "percent", of = "voltage", full_scale = 4095 }', length=2)
    assert objects.scaled(Nominal(voltage=60)).at(9).encode({"voltage_set": 60}) == b"\x0f\xff"


@pytest.mark.parametrize(
    ("head", "keys", "off"), [(OWN, "", []), ("", "", ["stop"]), ("", ', off_values = ["IDLE"]', ["idle"])]
)
def test_only_off_values_do_not_switch_on(load, head, keys, off):
    codes = '{ 0 = "idle", 1 = "stop", 2 = "run" }'
    field = load(
        f'{{ name = "x", type = "enum", guard = "switches_on", codes = {codes}{keys} }}', head
    ).field("x")
    assert [name for name in field.codes.values() if not field.switches_on(name)] == off


@pytest.mark.parametrize(
    ("head", "address", "family"),
    [
        ("", "number = 1", "ea-supply"),
        ('kind = "load"', "number = 1", "ea-load"),
        ('protocol = "CANopen"', "index = 0x2000", "ve3puid"),
        ('protocol = "canopen"\nfamily = "generic"', "index = 0x2000", "generic"),
    ],
)
def test_the_catalogues_give_the_family_of_a_list_that_names_none(load, head, address, family):
    assert load(PAGE, head, address=address).family == family


def test_only_ea_lists_have_eas_limits(load):
    assert load(PAGE, length=40, address="number = 40001").at(40001).length == 40
    with pytest.raises(InputError, match="Use 0 to 254"):
        load(PAGE, "", address="number = 40001")
    with pytest.raises(InputError, match="does not fit one CAN frame"):
        load(PAGE, "", length=8)


@pytest.mark.parametrize(
    ("head", "fields", "message"),
    [
        ('protocol = "canopn"', PAGE, "canopen.*needs a family"),
        ('family = "genric"', PAGE, "family 'genric' is not one of"),
        ('include = ["ea-bse"]', PAGE, "no part 'ea-bse'.*ea-base"),
        (OWN, PAGES.replace("[1]", "[2]"), "heat overlaps"),
        (OWN, PAGES.replace("[1]", "[256]"), "from 0 to 255"),
        (OWN, PAGES.replace("[1]", "[]"), "heat needs multiplexer_values"),
        (OWN, '{ name = "x", type = "uint", multiplexer = "x", multiplexer_values = [1] }', "an earlier"),
        (OWN, '{ name = "x", type = "uint", multiplexer_values = [1] }', "needs a multiplexer"),
        (OWN, '{ name = "x", type = "uint", min = -1 }', "0 <= min <= max <= 255"),
        (OWN, '{ name = "x", type = "int", max = 128 }', "-128 <= min <= max <= 127"),
        (OWN, '{ name = "x", type = "uint", offset = 1e300 }', "out of range"),
        (OWN, '{ name = "x", type = "uint", off_values = [1] }', "with guard"),
        (
            OWN,
            '{ name = "output", type = "bool", guard = "switches_on", off_values = [true] }',
            "other than output",
        ),
        (OWN, '{ name = "x", type = "uint", guard = "switches_on", off_values = ["a"] }', "takes a number"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, head, fields, message):
    with pytest.raises(InputError, match=rf"list.toml:\d+: .*{message}"):
        load(fields, head)


def test_check_warns_of_an_integer_that_may_have_lost_its_size(load, cli, tmp_path):
    path = str(tmp_path / "list.toml")
    load('{ name = "x", type = "uint" }', length=2)
    assert "x takes only 1 of its object's 2 bytes" in cli("check", path).out
    load('{ name = "x", type = "uint", size = 1 }', length=2)
    assert "takes only" not in cli("check", path).out


def test_the_objects_command_shows_offset_and_multiplexing(load, cli, tmp_path):
    load(PAGES)
    path = str(tmp_path / "list.toml")
    heat = json.loads(cli("objects", path, "--json").out)["objects"][0]["fields"][2]
    assert (heat["offset"], heat["multiplexer"], heat["multiplexer_values"]) == (-40, "page", [1])
    assert "while page is 0 or 2" in cli("objects", path).out

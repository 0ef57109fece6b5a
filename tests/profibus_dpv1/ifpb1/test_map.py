"""The IF-PB1 map. "The guide" is EA's programming guide of 2015."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gsd
from fieldbus.errors import InputError, NotSupportedError
from profibus_dpv1 import IfPb1, Layout, RecordWrite
from profibus_dpv1.ifpb1.stand_in import STAND_IN_NAME, stand_in_gsd

PSI = IfPb1("PSI 9080-100")
SWAPPED = ("condition", "actual_values", "parameter_channel")


def vendor_file(*modules, ident="0xA000"):
    lines = [f"Module = {module}\nEndModule" for module in modules]
    head = f"#Profibus_DP\nIdent_Number = {ident}\n19.2_supp = 1\nDPV1_Slave = 1\nUser_Prm_Data = 0,0,0,7\n"
    return head + "\n".join(lines)


GERMAN = vendor_file('"Parameterkanal DPV1" 0x13,0x23', '"Gerätezustand DPV0" 0x50', '"Istwerte U/I/P" 0x52')


@pytest.mark.parametrize(
    ("name", "value", "index", "data"),
    [
        ("remote", True, 6, "10 10"),
        ("remote", False, 6, "10 00"),
        ("output", True, 6, "01 01"),
        ("output", False, 6, "01 00"),
        ("voltage_set", 40, 7, "32 00"),
        ("current_set", 25, 8, "19 00"),
        ("power_set", 3000, 15, "64 00"),
    ],
)
def test_writes_as_in_the_guides_section_4_9_3_1(name, value, index, data):
    assert PSI.write(name, value) == RecordWrite(3, index, bytes.fromhex(data))
    assert PSI.decode_record(index, bytes.fromhex(data)) == {name: value}


@pytest.mark.parametrize("series", ["PSI 9000", "PSI 8000", "PS 8000"])
def test_the_record_table_of_the_guides_section_4_9_2_1(series):
    table = {
        (each.slot, each.index, each.length, each.object.number, each.access)
        for each in IfPb1(series).records
    }
    read = [
        (0, 16, 0),
        (1, 16, 1),
        (2, 4, 2),
        (3, 4, 3),
        (13, 4, 4),
        (4, 16, 6),
        (5, 16, 9),
        (9, 6, 72),
        (10, 6, 77),
    ]
    write = [(6, 2, 54), (7, 2, 50), (8, 2, 51), (15, 2, 52)]
    assert table == {(3, *row, "read") for row in read} | {(3, *row, "write") for row in write}


def test_the_image_follows_the_configured_order():
    expected = {
        "voltage": 80,
        "current": 30,
        "power": 2400,
        "remote": True,
        "output": True,
        "regulation": "CC",
    }
    swapped = IfPb1("PSI 9080-100", Layout.default(SWAPPED))
    for card, image in ((PSI, "64 00 1E 00 50 00 01 05 00"), (swapped, "01 05 64 00 1E 00 50 00 00")):
        assert expected.items() <= card.decode_inputs(bytes.fromhex(image)).items()
        assert card.encode_inputs(expected) == bytes.fromhex(image)


@pytest.mark.parametrize(
    ("index", "data", "values"),
    [
        (0, b"PSI 9080-100\0\0\0\0", {"device_type": "PSI 9080-100"}),
        (2, bytes.fromhex("42 A0 00 00"), {"nominal_voltage": 80}),
        (9, bytes.fromhex("32 00 19 00 64 00"), {"voltage_set": 40, "current_set": 25, "power_set": 3000}),
        (10, bytes.fromhex("01 02 00 00 00 00"), {"alarm1_type": "alarm_active", "alarm1_code": "OT"}),
    ],
)
def test_read_records_both_ways(index, data, values):
    decoded = PSI.decode_record(index, data)
    assert values.items() <= decoded.items()
    assert PSI.encode_record(index, values) == PSI.encode_record(index, decoded) == data


def test_a_ps_8000_does_not_tell_its_power_set_value():
    assert "power_set" not in IfPb1("PS 8065-10").decode_record(9, bytes(6))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: PSI.write("ovp_threshold", 50), "IF-PB1 cannot write ovp_threshold"),
        (lambda: PSI.write("voltage_set", 80.1), "outside its range"),
        (lambda: PSI.write("voltage_set", float("nan")), "outside its range"),
        (lambda: IfPb1("PSI 8160-60").write("power_set", 50), "never guess"),
        (lambda: PSI.decode_inputs(bytes(7)), "at least 8 bytes"),
        (lambda: PSI.decode_record(11, b""), "no record 11"),
        (lambda: PSI.decode_record(7, b"\0"), "2 data bytes, not 1"),
        (lambda: PSI.encode_inputs({"voltage_set": 1}), "not a value of object 71 or object 70"),
        (lambda: Layout.default(SWAPPED[::-1]), "must be in slot 3"),
    ],
)
def test_bad_requests_are_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_other_series_do_not_take_the_card():
    with pytest.raises(NotSupportedError, match="These do: PSI 9000, PSI 8000, PS 8000"):
        IfPb1("EL 9080-200")


@given(st.floats(0, 80))
def test_a_set_value_comes_back_within_half_a_count(volts):
    assert PSI.decode_record(7, PSI.write("voltage_set", volts).data)["voltage_set"] == pytest.approx(
        volts, abs=80 / 25600 / 2 + 1e-9
    )


@pytest.mark.parametrize(
    "text",
    [
        GERMAN,
        vendor_file('"Actual values U/I/P" 0x52', '"Device condition" 0x50', '"Parameter channel" 0x13,0x23'),
        vendor_file('"c" 0x13,0x23', '"a" 0x52', '"b" 0x50'),
    ],
)
def test_a_users_file_is_recognised_by_names_and_sizes(text):
    layout = Layout.from_gsd(gsd.loads(text))
    assert (layout.config.hex(" "), layout.user_data.hex(" ")) == ("52 50 13 23", "80 00 00 07")
    assert (layout.inputs, layout.outputs) == (12, 4)


def test_names_tell_two_modules_of_six_bytes_apart():
    file = gsd.loads(vendor_file('"Zustand" 0x15', '"Istwerte" 0x52', '"Parameterkanal" 0xB0'))
    card = IfPb1("PSI 9080-100", Layout.from_gsd(file, SWAPPED))
    assert card.decode_inputs(bytes.fromhex("0001 0000 0000 3200 0000 0000 00"))["voltage"] == 40


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (vendor_file('"a" 0x52', ident="0x0A00"), "has 0xA000"),
        (vendor_file('"Istwerte" 0x53', '"Zustand" 0x50', '"Parameter" 0xB0'), "no module could be 'Actual"),
    ],
)
def test_another_file_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        Layout.from_gsd(gsd.loads(text))


@pytest.mark.parametrize(
    ("config", "kinds"),
    [
        ("52 50 13 23", "actual_values condition parameter_channel"),
        ("50 50 50 11 B3", "actual_values condition parameter_channel"),
        ("11 15 B0", "condition actual_values parameter_channel"),
        ("15 15 B0", "actual_values condition parameter_channel"),
        ("D2 91", "actual_values condition"),
    ],
)
def test_modules_are_found_in_get_cfg(config, kinds):
    layout = Layout.from_config(bytes.fromhex(config))
    assert [module.kind for module in layout.modules] == kinds.split()
    assert layout.config == bytes.fromhex(config)


def test_the_stand_in_is_a_clean_file_that_says_what_it_is(tmp_path):
    path = tmp_path / STAND_IN_NAME
    path.write_bytes(stand_in_gsd())
    assert gsd.check_file(path) == []
    assert Layout.from_file(path) == Layout.default()
    for text in (STAND_IN_NAME.replace("-", " "), path.read_text().splitlines()[0].lower()):
        assert "reconstruction" in text
        assert "not for real cards" in text

"""Files as vendors write them: one odd line costs only that line."""

from pathlib import Path

import pytest

import gsd
from fieldbus.errors import InputError
from gsd import summary

CASES = Path(__file__).with_name("cases")
TEXT = Path(__file__).with_name("coupler.gsd").read_text("utf-8")


def odd(good, bad):
    assert good in TEXT
    return gsd.loads(TEXT.replace(good, bad, 1))


@pytest.mark.parametrize("name", ["gsd_not_bit_with_bang.gsd", "gsd_keyword_with_space.gsd"])
def test_a_misspelt_keyword_gets_a_warning(cli, caplog, name):
    result = cli("show", CASES / name, "--json")
    assert (result.status, len(result.json["modules"])) == (0, 1)
    assert "is read as" in caplog.text


def test_a_compact_station_takes_its_module_though_max_module_is_0():
    assert gsd.configure(gsd.load(CASES / "gsd_compact_max_module_0.gsd")).chk_cfg.hex() == "1727"


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ("1\nEndModule", "1"),
        ("1\nEndModule", "1\nEnd Module"),
        ("1\nEndModule", "1\nEndModul"),
        ("1\nEndModule", "1\nEndModule\nEndModule"),
        ("EndPrmText", ""),
        ("0-1\nEndExtUserPrmData", "0-1"),
        ("Unit_Diag_Area_End", ""),
        ("EndUnitDiagType", ""),
        ("EndSlotDefinition", ""),
        ('Module = "2 AI"', 'Modul = "2 AI"'),
        ('"Head" 0x00', '"Head 0x00'),
        ('"Head" 0x00', '"Head" 0x00 \\'),
        ("0x83,0x41", "0x83,\n0x41"),
        ("0x00, \\ ;", "0x00, ;"),
        ("0xF1", "0xF1, \\"),
        ("A text; \\", "A text;"),
        ('Revision = "2"', 'Revision = "2'),
        ('Revision = "2"', 'Revision = "2\\'),
        ("Max_Module = 4", "Max_Module 4"),
        ("Max_Module = 4", "Max_Module = 4 // four"),
        ("Max_Module = 4", 'Max_Module = 4\nMax_Diag_Data_Len =\n*** "remark\nText of a vendor'),
        ("Max_Module = 4", "\\\nMax_Module = 4"),
        ("Min_Slave_Intervall", "Min_Slave_Interval"),
        ("Data_Const(0) = 0x05", "Data_Cosnt(0) = 0x05"),
        ("Signed16", "Signed 16"),
        ("#Profibus_DP", ""),
    ],
)
def test_what_has_one_meaning_is_read_with_a_finding(good, bad):
    file, clean = odd(good, bad), gsd.loads(TEXT)
    assert file.findings
    assert summary.as_json(file) == summary.as_json(clean)
    assert (file.diagnosis, file.channel_texts) == (clean.diagnosis, clean.channel_texts)
    assert gsd.configure(file).user_data == gsd.configure(clean).user_data


@pytest.mark.parametrize(
    ("good", "bad"),
    [("= 0x05", "= 0x5G"), ("Signed16", "Float32"), ("Ref(1) = 2", "Ref(1) = 9"), ("Bit(7) 0 0-1", "Bit(7)")],
)
def test_lost_parameter_bytes_cost_only_their_module(good, bad):
    file = odd(good, bad)
    assert gsd.configure(file, ["Head", "Drive"]).chk_cfg.hex() == "00c28341aabb"
    with pytest.raises(InputError, match="the bytes of '2 AI' are not certain"):
        gsd.configure(file, ["Head", "2 AI"])


def test_the_check_of_a_plant_names_a_lost_line(cli, tmp_path):
    (tmp_path / "io.gsd").write_text(TEXT.replace("0xC2,0x83", "0xC2,0x8G"), "utf-8")
    plant = '[bus.dp]\ntype = "profibus"\n[device.io]\ngsd = "io.gsd"\nbus = "dp"\naddress = 5\n'
    (tmp_path / "plant.toml").write_text(plant)
    assert "warning: expected a number" in cli("check", tmp_path / "plant.toml").out


@pytest.mark.parametrize(
    ("text", "allowed"),
    [
        ("0xFFFE 0xFF9C-0x0064", range(-100, 101)),
        ("0xFFFE 0xFF9C - 0xFFFF", range(-100, 0)),
        ("-0x2 -0x8000-0x7FFF", range(-32768, 32768)),
    ],
)
def test_a_signed_parameter_may_be_given_as_its_bits(text, allowed):
    parameter = odd("-2 -100-100", text).parameters[2]
    assert (parameter.default, parameter.allowed) == (-2, (allowed,))


def test_a_range_of_all_bits_allows_negative_values():
    assert -32768 in odd("-2 -100-100", "0 0x0000-0xFFFF").parameters[2].allowed[0]


@pytest.mark.parametrize("bad", ["Ref[3] = 1", "Ref(3 = 1", "Ref3) = 1", "Ref3 = 1"])
def test_wrong_brackets_lose_no_parameter(bad):
    file = odd("Ref(3) = 1", bad)
    assert [(offset, each.name) for offset, each in file.block.parameters] == [(3, "Fan")]
    assert "is read as" in file.findings[0].message


@pytest.mark.parametrize("text", ["0ABC", "0ABCh", "16#0ABC", "0x0ABCh"])
def test_an_ident_number_without_0x(text):
    assert odd("0x1234", text).ident == 0xABC

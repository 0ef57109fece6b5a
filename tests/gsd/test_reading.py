import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gsd
from fieldbus.errors import InputError
from gsd import lexer, reader, summary

COUPLER = Path(__file__).with_name("coupler.gsd")
TEXT = COUPLER.read_text("utf-8")


def line_of(part, text=TEXT):
    return text[: text.index(part)].count("\n") + 1


def test_identity_timing_and_features():
    file = gsd.load(COUPLER)
    assert (file.ident, file.vendor, file.model) == (0x1234, "Müller Prüftechnik", "Coupler; 4 slots")
    assert file.baud_rates == {19200: 60, 1500000: 150}
    assert file.min_slave_interval == 0.0006
    assert (file.freeze, file.sync, file.modular, file.is_master) == (True, False, True, False)
    assert (file.dpv1.class1, file.dpv1.class1_timeout, file.dpv1.alarms) == (True, 1.5, ("process",))
    assert file.get("info_text") == "A text; on two lines"


def test_an_unknown_keyword_is_kept_with_its_line():
    assert gsd.load(COUPLER).keyword("COLOUR_of_the_lid") == ("Colour_Of_The_Lid", "grey", line_of("Colour"))


def test_modules_slots_and_parameters():
    file = gsd.load(COUPLER)
    sizes = [(module.name, module.inputs, module.outputs) for module in file.modules]
    assert sizes == [("Head", 0, 0), ("2 AI", 4, 0), ("Drive", 4, 4)]
    assert file.module(3).identifiers[0].vendor_data == b"\xaa\xbb"
    assert [(slot.number, slot.default, slot.allows(3)) for slot in file.slots] == [
        (1, 1, False),
        (2, 2, True),
    ]
    assert file.parameters[1].texts == {0: "off", 2: "größer 20 °C"}
    assert (file.parameters[2].default, file.parameters[2].allowed) == (-2, (range(-100, 101),))


def test_diagnosis_texts_count_bits_from_the_lowest_of_the_first_byte():
    file = gsd.load(COUPLER)
    assert file.diagnosis.describe(bytes.fromhex("81 00 00 11 02")) == [
        "Fuse blown",
        "Lid open",
        "Backplane broken",
    ]
    assert file.diagnosis.describe(bytes.fromhex("81 00 00")) == []
    assert file.diagnosis_by_type[160].describe(bytes.fromhex("A0 00 00 01 07")) == [
        "Battery low",
        "Fan stands still",
    ]


@pytest.mark.parametrize(
    ("config", "inputs", "outputs"),
    [
        ("93", 4, 0),
        ("A1", 0, 2),
        ("F3 F1", 12, 12),
        ("00", 0, 0),
        ("C0 01 7D", 124, 2),
        ("42 84 08 05", 5, 0),
    ],
)
def test_identifier_bytes(config, inputs, outputs):
    identifiers = gsd.parse_identifiers(bytes.fromhex(config))
    assert sum(each.inputs for each in identifiers) == inputs
    assert sum(each.outputs for each in identifiers) == outputs


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
        TEXT.replace("\n", "\r\n").encode("cp850"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", " \t\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(" = ", "=").replace("Module", "MODULE").replace("#Profibus_DP", "#PROFIBUS_dp").encode(),
        f'Not for us\n#Profibus_FMS\nIdent_Number = 9\n{TEXT}#Profibus_FMS\nVendor_Name = "x"'.encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(saved, tmp_path):
    (tmp_path / "x.gse").write_bytes(saved)
    assert summary.as_json(gsd.load(tmp_path / "x.gse")) == summary.as_json(gsd.load(COUPLER))


@pytest.mark.parametrize(
    ("good", "bad", "where", "cause"),
    [
        ("0x1234", "0x12G4", "0x12G4", "expected a number"),
        ("0x1234", "0x12345", "0x12345", "outside 0 to 65535"),
        ('"Head" 0x00', '"Head 0x00', '"Head 0x00', "no closing quote"),
        ('"Head" 0x00', '"Head"', 'Module = "Head"', "no identifier bytes"),
        ('Revision = "2"', 'Revision = "2', 'Revision = "2', "no closing quote"),
        ("0xD1", "0x1D1", "0x1D1", "outside 0 to 255"),
        (",0xAA,0xBB", ",0xAA", '"Drive"', "announces 4 more bytes, but 3 follow"),
        ("1\nEndModule", "1", 'Module = "Head"', "has no EndModule before line"),
        ("EndSlotDefinition", "", "SlotDefinition", "before the end of the file"),
        ("Channel_Diag(16)", "EndModule ;", "EndModule ;", "has no Module before it"),
        ("Data_Ref(3) = 1", "Data_Ref(3) = 77", "= 77", "ExtUserPrmData 77"),
        ("Prm_Text_Ref = 1", "Prm_Text_Ref = 8", "Prm_Text_Ref", "PrmText 8"),
        ("Prm_Data_Len = 5", "Prm_Data_Len = 4", "Ref(3) = 2", "needs 5 parameter bytes"),
        ("Bit(7)", "Bit(8)", "Bit(8)", "outside 0 to 7"),
        ("Signed16", "Float32", "Float32", "is not a data type"),
        ("Const(0) = 0x05", "Const(999999999) = 0x05", "Const(9", "outside 0 to 236"),
        ("Max_Module = 4", "Max_Module 4", "Max_Module 4", "expected '='"),
        ("Max_Module = 4", "// four", "// four", "expected a keyword"),
        ("Ident_Number = 0x1234", "", "#Profibus", "Ident_Number is missing"),
        ("#Profibus_DP", "", "; An", "'#Profibus_DP' is missing"),
    ],
)
def test_a_broken_file_gets_its_line_and_cause(good, bad, where, cause, tmp_path):
    text, path = TEXT.replace(good, bad, 1), tmp_path / "broken.gsd"
    path.write_text(text, "utf-8")
    with pytest.raises(InputError) as raised:
        gsd.load(path, strict=True)
    assert raised.value.line == line_of(where, text)
    assert cause in raised.value.message
    assert any(each.line == raised.value.line and cause in each.message for each in gsd.check_file(path))


@pytest.mark.parametrize(
    ("good", "bad", "severity", "cause"),
    [
        ("BitArea(2-3) 2", "BitArea(2-3) 4", "error", "does not fit into 2 bits"),
        ("BitArea(2-3) 2", "BitArea(2-3) 1", "warning", "not among 0, 2"),
        ("MaxTsdr_19.2 = 60", "", "warning", "MaxTsdr_19.2 is missing"),
        ("19.2_supp = 1\n1.5M_supp = 1", "", "error", "no baud rate"),
        ('Model_Name = "Coupler; 4 slots"', "", "error", "Model_Name is missing"),
        ("Max_Output_Len = 8", "Max_Output_Len = 2", "warning", "'Drive' has 4 output bytes"),
        ('"Head" 1 1', '"Head" 9 1', "error", "module 9, which is missing"),
        ('Module = "Drive"', 'Module = "Head"', "warning", "also used in line"),
        ("Max_User_Prm_Data_Len = 14", "Max_User_Prm_Data_Len = 3", "error", "take 4 bytes"),
        ("\nUser_Prm_Data_Len = 3", "\nUser_Prm_Data_Len = 4", "warning", "User_Prm_Data has 3 bytes"),
    ],
)
def test_check_finds_a_contradiction(good, bad, severity, cause, tmp_path):
    assert gsd.check_file(COUPLER) == []
    (tmp_path / "x.gsd").write_text(TEXT.replace(good, bad, 1), "utf-8")
    [finding] = gsd.check_file(tmp_path / "x.gsd")
    assert finding.severity == severity
    assert cause in finding.message


def test_limits_give_a_short_refusal(tmp_path, monkeypatch):
    (tmp_path / "x.gsd").write_text("#Profibus_DP\n" + "?\n" * 10_000)
    assert len(gsd.check_file(tmp_path / "x.gsd")) == reader.MAX_ERRORS + 1
    with pytest.raises(InputError, match="longer than the limit"):
        gsd.loads("#Profibus_DP\nUser_Prm_Data = " + "0,\\\n" * lexer.MAX_STATEMENT_CHARACTERS)
    monkeypatch.setattr(reader, "MAX_STATEMENTS", 20)
    with pytest.raises(InputError, match="more than 20 statements"):
        gsd.loads(TEXT)


@given(st.integers(0, len(TEXT)), st.integers(0, 80), st.text('\n"\\;=(),-#019xEndMoule ', max_size=8))
def test_any_damage_gives_a_model_or_a_located_error(start, length, filler):
    text = TEXT[:start] + filler + TEXT[start + length :]
    try:
        file = gsd.loads(text)
    except InputError as error:
        assert 1 <= error.line <= text.count("\n") + 1
    else:
        assert json.dumps(summary.as_json(file)) and summary.as_lines(file)


@given(st.binary(max_size=20))
def test_identifiers_use_up_all_bytes_or_are_refused(config):
    try:
        identifiers = gsd.parse_identifiers(config)
    except InputError as error:
        assert "announces" in str(error)
    else:
        assert b"".join(each.config for each in identifiers) == config


def test_show_and_check_commands(cli):
    shown = cli("show", COUPLER, "--json").json
    assert shown["ident"] == 0x1234
    assert {"name": "Drive", "config": "C28341AABB", "inputs": 4, "outputs": 4}.items() <= shown["modules"][
        2
    ].items()
    assert "C2 83 41 AA BB" in cli("show", COUPLER).out
    assert cli("check", COUPLER).status == 0

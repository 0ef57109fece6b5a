"""DBC and EDS files as people really have them."""

import subprocess
import sys
from pathlib import Path

import cantools
import pytest

from eds_dbc import check_file, read_dbc, read_dictionary
from eds_dbc.dictionary.importer import model_of
from fieldbus.errors import FieldbusError

CASES = Path(__file__).with_name("cases")
DBC = """BU_: A B
VAL_TABLE_ Modes 0 "off" 1 "on";
BO_ 256 Status: 8 A
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" B
 SG_ Volt m1 : 8|32@1- (0.5,2) [0|9] "V" B
CM_ BO_ 256 "text";
BO_ 257 Other: 8 A
 SG_ Mode : 0|8@1+ (1,0) [0|0] "" B
BA_DEF_DEF_ "GenMsgCycleTime" 50;
VAL_ 257 Mode 0 "off" 1 "on";
SIG_VALTYPE_ 256 Volt : 1;
"""


@pytest.fixture
def shown(cli, caplog):
    def only_message(name):
        result = cli("show", CASES / f"dbc_{name}.dbc", "--json")
        assert result.status == 0
        assert f"dbc_{name}.dbc:" in caplog.text
        [message] = result.json["messages"]
        return message

    return only_message


def test_a_stray_quote_costs_nothing_that_follows(shown):
    message = shown("stray_quote")
    volt, mode = message["signals"]
    assert (volt["type"], message["cycle_time_ms"], len(mode["choices"])) == ("float", 100, 2)


def test_a_backslash_hides_no_collision(cli):
    result = cli("check", CASES / "dbc_backslash_hides_collision.toml")
    assert result.status == 1
    assert "0x0DF" in result.out and "Clash" in result.out


@pytest.mark.parametrize("name", ["ten_bool_attributes", "receivers_with_spaces"])
def test_the_signal_stays(shown, name):
    assert len(shown(name)["signals"]) == 1


def test_ids_past_11_bits(shown):
    assert shown("29bit_without_flag").items() >= {"id": 0x1806E5F4, "extended": True}.items()
    [finding] = check_file(CASES / "dbc_id_hint_too_large.dbc")
    assert "needs more than 29 bits" in finding.message


def test_a_lower_m_marks_the_multiplexer(shown):
    assert [s["multiplexer"] for s in shown("multiplexer_lower_m")["signals"]] == [None, "Page", "Page"]
    assert [each.severity for each in check_file(CASES / "dbc_multiplexer_lower_m.dbc")] == ["warning"]


@pytest.mark.parametrize(
    "name", ["dbc_bit_timing.dbc", "dbc_spare_signals_repeat.dbc", "eds_canfestival_range_type.eds"]
)
def test_a_valid_file_has_no_finding(name):
    assert check_file(CASES / name) == []


def test_a_range_type_gives_its_basic_type_and_limits():
    entry = read_dictionary(CASES / "eds_canfestival_range_type.eds").entry(0x2000, 0)
    assert (entry.type.name, entry.low, entry.high, entry.default) == ("UNSIGNED16", 1, 500, 7)


def facts(messages):
    return [
        (
            m.name,
            m.can_id,
            m.extended,
            m.length,
            m.cycle_time_ms,
            m.is_fd,
            [(*s[:8], dict(s.choices), s.is_multiplexer, s.when) for s in m.signals],
        )
        for m in messages
    ]


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ('"text";', '"text;'),
        ('"text";', 'text";'),
        ('"text";', '"a\\";'),
        ('"text";', '"a "b"\nc";'),
        ('"text";', '"a\nBO_ 9 No: 8 A\nb";'),
        ('"text";\n', '"text"; '),
        ('BO_ 256 "text"', 'SG_ 256 "text"'),
        ('BO_ 256 "text";', '145 "text"\n# remark'),
        ('"V"', '"""'),
        ('"V"', '"V\\"'),
        ('"V"', '"V'),
        ("[0|9]", "[|]"),
        ("Other: 8 A\n", "Other : 8\n"),
        ("Other: 8 A\n", "Other: 8 A"),
        ("BO_ 257", "BO_ 0x101"),
        ('Mode 0 "off" 1 "on"', "Mode Modes"),
        ('Mode 0 "off" 1 "on";', 'Mode 0 "off"\n 1 "on"'),
        ("Volt : 1;", "Volt 1"),
    ],
)
def test_an_odd_line_changes_no_value(tmp_path, good, bad):
    assert good in DBC
    (tmp_path / "a.dbc").write_text(DBC)
    (tmp_path / "b.dbc").write_text(DBC.replace(good, bad, 1))
    dbc = read_dbc(tmp_path / "b.dbc")
    assert facts(dbc.messages) == facts(read_dbc(tmp_path / "a.dbc").messages)
    assert dbc.database.decode_message(257, bytes(8)) == {"Mode": "off"}


@pytest.mark.parametrize(
    ("good", "bad", "names", "status"),
    [
        ("BO_ 257", "BO 257", ["Page", "Volt"], 1),
        ("BO_ 257", "BO_ 25x7", ["Page", "Volt"], 1),
        ("(0.5,2)", "(0,5,2)", ["Page", "Mode"], 0),
        ("M : 0|8@1+", "M : 0|8@", ["Mode"], 0),
    ],
)
def test_a_lost_line_invents_nothing_and_the_plants_check_names_it(cli, tmp_path, good, bad, names, status):
    (tmp_path / "a.dbc").write_text(DBC.replace(good, bad, 1))
    assert [s.name for m in read_dbc(tmp_path / "a.dbc").messages for s in m.signals] == names
    (tmp_path / "plant.toml").write_text('[bus.can0]\ntype = "can"\ndbc = "a.dbc"\n')
    result = cli("check", tmp_path / "plant.toml")
    assert (result.status, "left out" in result.out) == (status, True)


def test_reading_imports_no_cantools():
    code = "import eds_dbc, sys; eds_dbc.read_dbc(sys.argv[1]); sys.exit('cantools' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, CASES / "dbc_bit_timing.dbc"], check=True)


def long_name(message, name):
    """cantools names a multiplexer by its first 32 characters."""
    return next(s.name for s in message.signals if s.is_multiplexer and name in (s.name, s.name[:32]))


def test_public_files_read_as_cantools_and_canmatrix_read_them(public):
    formats = pytest.importorskip("canmatrix.formats")
    paths = sorted(public.glob("*/*.dbc"))
    assert paths
    for path in paths:
        ours = read_dbc(path).messages
        assert facts(ours) == [
            (
                m.name,
                m.frame_id,
                m.is_extended_frame,
                m.length,
                m.cycle_time or 0,
                m.is_fd,
                [
                    (
                        *(s.name, s.start, s.length, s.byte_order == "big_endian", s.is_signed, s.is_float),
                        *(s.scale, s.offset, {n: str(text) for n, text in (s.choices or {}).items()}),
                        s.is_multiplexer,
                        s.multiplexer_ids
                        and (long_name(m, s.multiplexer_signal), tuple(sorted(s.multiplexer_ids))),
                    )
                    for s in m.signals
                ],
            )
            for m in cantools.database.load_file(path, strict=False, sort_signals=None).messages
        ], path
        theirs = {
            frame.arbitration_id.id: [(s.size, float(s.factor), float(s.offset)) for s in frame.signals]
            for frame in formats.loadp_flat(str(path)).frames
        }
        for message in ours:
            assert [(s.length, s.factor, s.offset) for s in message.signals] == theirs[message.can_id], path


@pytest.mark.parametrize("mark", ["//", "// ", "# ", "/* "])
def test_the_signals_of_a_message_that_is_a_remark_join_no_other(tmp_path, mark):
    path, text = tmp_path / "bus.dbc", DBC.replace('CM_ BO_ 256 "text";\n', "")
    path.write_text(text.replace("BO_ 257", f"{mark}BO_ 257"))
    file = read_dbc(path)
    assert [[signal.name for signal in message.signals] for message in file.messages] == [["Page", "Volt"]]
    assert any("is a remark" in finding.message for finding in file.findings)
    path.write_text(text.replace("Other: 8 A\n", f"Other: 8 A\n{mark}BO_ 258 Former: 8 A\n"))
    assert [len(message.signals) for message in read_dbc(path).messages] == [2, 1]


EDS = """[2000]
ParameterName=First
DataType=6
AccessType=rw
[2001]
ParameterName=Second
DataType=6
AccessType=rw
HighLimit=9
Unit=V
Factor=0.01
"""


@pytest.mark.parametrize(
    ("factor", "scale"),
    [("0,01", (0.01, "V")), ("0,001", (0.001, "V")), *((bad, (1, "")) for bad in ("1,000", "1/100", "0"))],
)
def test_raw_counts_never_get_the_unit_of_a_factor_that_cannot_be_read(tmp_path, factor, scale):
    (path := tmp_path / "node.eds").write_text(EDS.replace("0.01", factor))
    entry = read_dictionary(path).entry(0x2001)
    assert (entry.factor, entry.unit) == scale
    assert 11 in [finding.line for finding in check_file(path)]


@pytest.mark.parametrize("header", ["2001]", "(2001)", "{2001]", "[2001h]"])
def test_the_keys_below_a_misspelt_header_join_no_other_entry(tmp_path, header):
    (path := tmp_path / "node.eds").write_text(EDS.replace("[2001]", header))
    assert [(entry.high, entry.factor) for entry in read_dictionary(path).entries()] == [(None, 1), (9, 0.01)]


def test_a_name_that_two_entries_have_is_answered_with_both(tmp_path):
    (path := tmp_path / "node.eds").write_text(EDS.replace("First", "Gain").replace("Second", "Gain"))
    with pytest.raises(FieldbusError, match="gain_2000_0, gain_2001_0"):
        model_of(read_dictionary(path)).objects.field("gain")

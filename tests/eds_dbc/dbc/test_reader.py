import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eds_dbc import check_file, read_dbc
from fieldbus.errors import InputError

DBC = """VERSION ""

NS_ :
    CM_
    VAL_

BS_:
BU_: Engine Dash

BO_ 513 Speed: 4 Engine
 SG_ rpm : 0|16@1+ (0.5,0) [0|8000] "1/min" Dash
 SG_ gear : 16|4@1+ (1,0) [0|0] "" Dash

BO_ 2147484161 Heat: 1 Engine
 SG_ oil : 0|8@1- (1,40) [0|0] "°C" Dash

CM_ BO_ 513 "Two lines,
BO_ and a keyword";
VAL_ 513 gear 0 "neutral" 1 "first" ;
"""


@pytest.fixture
def dbc(tmp_path):
    def write(old="", new="", encoding="cp1252"):
        assert old in DBC
        (tmp_path / "a.dbc").write_bytes(DBC.replace(old, new, 1).encode(encoding))
        return tmp_path / "a.dbc"

    return write


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "cp850"])
def test_encodings(dbc, encoding):
    speed, heat = read_dbc(dbc(encoding=encoding)).database.messages
    assert (heat.frame_id, heat.is_extended_frame, heat.signals[0].unit) == (0x201, True, "°C")
    assert speed.comment == "Two lines,\nBO_ and a keyword"
    assert check_file(dbc(encoding=encoding)) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(0.5,0)", "(.5,0)"),
        ('"first" ;', '"first"'),
        ('"1/min" Dash', '"1/min"'),
        ("CM_ BO_", 'VAL_ 99 gone 0 "x" ;\nCM_ BO_'),
        ("BO_ 513", '// a "remark\nBO_ 513'),
        ("BO_ 513", 'CM_ SG_ 513 rpm "early";\nBO_ 513'),
    ],
)
def test_what_has_one_meaning_is_read(dbc, old, new):
    database = read_dbc(dbc(old, new), strict=True).database
    assert database.decode_message("Speed", b"\x10\x00\x01\x00") == {"rpm": 8, "gear": "first"}


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("16|4", "15|4", 12, "overlapping"),
        ("16|4@1", "9|4@0", 12, "overlapping"),
        ("16|4@1", "25|4@0", 12, "does not fit"),
        ("16|4", "30|4", 12, "does not fit"),
        ("16|4", "16|0", 12, "cannot have 0 bits"),
        ("(0.5,0)", "(0,0)", 11, "factor 0"),
        ("(0.5,0)", "(0.5;0)", 11, "syntax"),
        ('[0|8000] "1/min" Dash', "[0|8000]", 11, "syntax"),
        ("SG_ gear", "SG_ rpm", 12, "already has a signal rpm"),
        ("2147484161", "513", 14, "as Speed on line 10 does"),
        ("2147484161", "4096", 14, "needs more than 11 bits"),
        ('"first" ;', '"first ;', 19, "not closed"),
        ('1 "first"', '"first"', 19, "syntax"),
    ],
)
def test_each_fault_is_one_error_on_its_line(dbc, old, new, line, message):
    [error] = [finding for finding in check_file(dbc(old, new)) if finding.severity == "error"]
    assert error.line == line
    assert message in error.message


def test_a_huge_multiplexer_range_is_refused(dbc):
    with pytest.raises(InputError, match="limit of 1000000 cases"):
        read_dbc(dbc("CM_ BO_", "SG_MUL_VAL_ 513 rpm gear 0-4294967295;\nCM_ BO_"))


@pytest.mark.parametrize(
    ("levels", "values", "limit"), [(20, "0-1", "1000000 cases"), (33, "1-1", "32 levels"), (32, "1-1", None)]
)
def test_nested_multiplexers_are_bounded(tmp_path, levels, values, limit):
    roles = ["M", *["m1M"] * levels]
    signals = "".join(f' SG_ s{n} {role} : {n}|1@1+ (1,0) [0|1] "" N\n' for n, role in enumerate(roles))
    ranges = "".join(f"SG_MUL_VAL_ 1 s{n + 1} s{n} {values};\n" for n in range(levels))
    (tmp_path / "a.dbc").write_text(f"BU_: N\nBO_ 1 m: 8 N\n{signals}{ranges}")
    messages = [finding.message.rpartition("limit of ")[2] for finding in check_file(tmp_path / "a.dbc")]
    assert messages == ([f"{limit}."] if limit else [])


def test_a_huge_statement_is_refused(dbc):
    with pytest.raises(InputError, match="limit of 1000000 characters"):
        read_dbc(dbc("CM_ BO_", f'CM_ "{"a" * 10**6}";\nCM_ BO_'))


@given(st.integers(0, len(DBC)), st.integers(0, 9), st.text('":;|@mM 019\n', max_size=3))
def test_a_damaged_file_gives_findings_and_never_a_crash(tmp_path, start, length, new):
    (tmp_path / "a.dbc").write_text(DBC[:start] + new + DBC[start + length :], "utf-8")
    assert all(finding.line >= 1 for finding in check_file(tmp_path / "a.dbc"))


def test_public_files_read_as_cantools_reads_them(public):
    paths = sorted((public / "dbc").glob("*.dbc"))
    assert paths
    for path in paths:
        theirs = cantools.database.load_file(path, sort_signals=None).messages
        ours = read_dbc(path).database.messages
        assert [repr((m, m.signals)) for m in ours] == [repr((m, m.signals)) for m in theirs], path
        assert check_file(path) == []


SIGNALS = st.tuples(
    st.sampled_from(["", "m0", "m1"]), st.integers(2, 31), st.integers(1, 9), st.integers(0, 1)
)


@given(st.lists(SIGNALS, min_size=1, max_size=3))
def test_a_layout_is_faulty_exactly_where_cantools_says_so(tmp_path, signals):
    text = 'BU_: A\nBO_ 1 m: 4 A\n SG_ mux M : 0|2@1+ (1,0) [0|0] "" A\n'
    for number, (case, start, bits, order) in enumerate(signals):
        text += f' SG_ s{number} {case} : {start}|{bits}@{order}+ (1,0) [0|0] "" A\n'
    (tmp_path / "a.dbc").write_text(text)
    try:
        is_sound = bool(cantools.database.load_string(text, "dbc", strict=True))
    except cantools.database.errors.Error:
        is_sound = False
    assert (check_file(tmp_path / "a.dbc") == []) == is_sound

"""Profiles as spreadsheets save them."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus_tools.commissioning.profile.tracks import device_names, read_sheet, tracks_of
from fieldbus_tools.sheets import table as sheet

EXPECTED = [(0, {"voltage_set": 1.5, "output": True}), (90.5, {"voltage_set": 24, "output": False})]


@pytest.fixture(scope="module")
def psu():
    with fieldbus.connect("sim://PSI 9080-100") as device:
        yield device


@pytest.fixture
def read(tmp_path, psu):
    def points(text, encoding="utf-8", **options):
        path = tmp_path / "profile.csv"
        path.write_bytes(text.encode(encoding))
        table = read_sheet(path)
        (track,) = tracks_of(table, dict.fromkeys(device_names(table, "psu"), psu), **options)
        return [(point.time, point.values) for point in track.points]

    return points


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "time,voltage_set,output\n0,1.5,on\n90.5,24,off",
        "time;voltage_set;output\r\n0;1,5;WAHR\r\n90,5;24;FALSCH\r\n;;\r\n",
        "sep=;\nPr\u00fcfung 7, Zeit und Spannung;;\n;;\nZeit [s];Voltage Set (V);OUTPUT\n0;1,50;1\n\n90,50;24,00;0\n",
        "time\tvoltage_set/mV\toutput\n0:00:00\t1500\tTRUE\n0:01:30,5\t24\u00a0000\tFALSE\n",
        '"time","psu.voltage_set","output","comment"\n"0","1,5","on","a,\nb"\n"01:30.5","24 V","off",\n',
        ",time,voltage_set,output,,\n,ms,V,,,\n,0,1.5,on,,\n# halfway\n,90500,30%,off,,\n",
        "output|time in ms|voltage_set\non|0|1,5E+00\noff|90.500,0|2,4E+01\n",
        "time;voltage_set;output\n0,000;1,500;ein\n90,500;24,000;aus\n",
        "Remarks,time,voltage_set,output\n# 1,0,1.5,on\n# 2,90.5,24,off\n",
        "time, voltage_set, output\n0, 1.500, on\n90.500, 24.000, off\n",
    ],
)
def test_every_spelling_means_the_same(read, text, encoding):
    assert read(text, encoding) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "time;power_set\n0;1.500\n",
        "time;power_set\n0;1,500\n",
        'time,power_set\n0,"1,500"\n0.5,1\n',
        "time;power_set\n0;1.500\n0,5;1\n",
        "time;power_set\n0;1.500\n0,5;1.5\n",
    ],
)
def test_an_ambiguous_number_is_refused_with_its_cell(read, text):
    with pytest.raises(fieldbus.InputError, match=r"csv:2: cell B2: 1.500 could be 1\.5 or 1500"):
        read(text)


@pytest.mark.parametrize(("decimal", "watts"), [(",", 1500), (".", 1.5)])
def test_a_stated_decimal_mark_settles_it(read, decimal, watts):
    assert read("time;power_set\n0;1.500\n", decimal=decimal) == [(0, {"power_set": watts})]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no header"),
        ("time,voltage_set\n", "no rows"),
        ("time,comment\n0,a\n", "names no value"),
        ("time,voltage\n0,1\n", "cell B1: voltage is the actual value"),
        ("time,voltge_set\n0,1\n", "cell B1: .*Did you mean 'voltage_set'"),
        ("time,remote\n0,on\n", "cell B1: a profile cannot set remote"),
        ("time,auto_on_after_power_on\n0,on\n", "cannot set auto_on"),
        ("time,regulation\n0,CV\n", "read-only"),
        ("time,other.output\n0,on\n", "cell B1: this column is for other"),
        ("time,output,Output\n0,on,on\n", "cell C1: there are two"),
        ("time,voltage_set [A]\n0,1\n", "cell B2: voltage_set is in V, not in 'A'"),
        ("time,voltage_set\n0,1\n\n1,81\n", "cell B4: .*outside its range"),
        ("time,voltage_set\n0,-1\n", "cell B2: .*outside its range"),
        ("time,voltage_set\n0,nan\n", "cell B2: voltage_set takes a number"),
        ("time,voltage_set\n0,#REF!\n", "cell B2: voltage_set takes a number"),
        ("time,output\n0,on\n#REF!,off\n", "cell A3: the time takes a number"),
        ("time;output\n0;on\n#####;off\n", "cell A3: the time takes a number"),
        ("time,voltage_set\n0,2\u00b2\n", "cell B2"),
        ("time;voltage_set\n0;01.05.2026\n", "cell B2: .*date"),
        ("time;voltage_set\n0;01. Mai\n", "cell B2"),
        ("time,voltage_set\n0,1,5\n", "cell C2: '5' is in a column with no heading"),
        ("time,voltage_set\n2,1\n1,1\n", "cell A3: 1 s is before"),
        ("time,voltage_set\n,1\n", "cell A2: the time is missing"),
        ("time,voltage_set\n1:30,1\n", "cell A2: .*minutes or hours"),
        ("time,output\n0,maybe\n", "cell B2: output must be on or off"),
        ('time,output,comment\n0,on,"open\n1,off,\n', "csv:2: .*quotes"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_a_fault_is_named(read, text, words):
    with pytest.raises(fieldbus.InputError, match=words):
        read(text)


def test_too_many_rows(read, monkeypatch):
    monkeypatch.setattr(sheet, "MAX_ROWS", 3)
    with pytest.raises(fieldbus.InputError, match="more than 3 rows"):
        read("time,output\n" + "0,off\n" * 4)


@given(st.integers(0, 300_000), st.sampled_from([".", ",.", ",", ".,", " ,", "'."]), st.integers(0, 4))
def test_a_number_is_read_right_or_refused(read, hundredths, marks, places):
    watts = round(hundredths / 100, places)
    cell = f"{watts:_.{places}f}".replace(".", marks[-1]).replace("_", marks[:-1])
    try:
        assert read(f"time;power_set\n0;{cell}\n") == [(0, {"power_set": watts})]
    except fieldbus.InputError as error:
        assert "could be" in str(error)
        assert read(f"time;power_set\n0;{cell}\n", decimal=marks[-1]) == [(0, {"power_set": watts})]


@given(st.text("0159.,;:\"\n -eV%'#\u2212", max_size=25))
def test_any_rows_give_values_in_range_or_a_clear_error(read, rows):
    with contextlib.suppress(fieldbus.InputError):
        assert all(0 <= values["voltage_set"] <= 80 for _, values in read(f"time;voltage_set\n{rows}"))

"""``fieldbus decode`` as its users call it. Bytes are from EA's programming guide where it prints them."""

import csv
import gzip
import random
import struct
import subprocess
import sys
import threading
import tomllib
from datetime import datetime

import duckdb
import pyarrow.parquet as pq
import pytest
from lxml import html

from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus_tools.commissioning import Stopped
from fieldbus_tools.traces import Decoding, decode
from fieldbus_tools.traces.options import DecodeOptions
from fieldbus_tools.traces.write import wide
from profibus_dpv1.dp import fdl
from tests.tools.traces.traces import EXAMPLE, PLANT, candump, decoded, rows_of, string_frames

ACTUAL = "0DF#4764001E005000"  # 80 V, 30 A and 2400 W on a PSI 9080-100: guide, section 1.8
VALUES = [
    ("psu1", "reply", name, value, None)
    for name, value in (("voltage", 80), ("current", 30), ("power", 2400))
]
TWO_BUSES = """
bus.a = { type = "can", bitrate = 500000 }
bus.b = { type = "can", bitrate = 500000 }
device.left = { model = "PSI 9080-100", bus = "a", rid = 3, node = 15 }
device.right = { model = "EL 3160-060", bus = "b", rid = 3, node = 15 }
"""


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: cli("decode", "-p", PLANT, *arguments)


def read_csv(path, **options):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, **options))


def test_the_guides_examples(tmp_path):
    rows, _ = decoded(tmp_path, "0DE#361010", "0DF#47", ACTUAL, "0DF#FF09")
    assert rows[:5] == [
        ("psu1", "write", "remote", 1, None),
        ("psu1", "query", "", None, "object 71 (actual_values)"),
        *VALUES,
    ]
    assert rows[5][:4] == ("psu1", "error", "error_code", 9)
    assert "0x09" in rows[5][4]


def test_a_wrong_length_gives_no_value_and_other_kinds_of_frame_are_not_ours(tmp_path):
    rows, summary = decoded(
        tmp_path, "0DF#4764001E", "282#0100", "00000" + ACTUAL, "0DF#R", "0DF##0" + ACTUAL[4:]
    )
    assert [row[:4] for row in rows] == [
        ("psu1", "wrong_length", "", None),
        ("kniel1", "wrong_length", "", None),
    ]
    assert {(each["id"], each["kind"]) for each in summary["unknown_ids"]} == {
        (0xDF, kind) for kind in ("extended", "remote", "FD")
    }
    assert (summary["frames"], summary["unknown_frames"]) == (5, 3)


def test_strings_are_joined_in_any_order_with_other_traffic_between(tmp_path):
    first, second, third = string_frames(0xDF, 0, "PSI 9080-100")
    rows, _ = decoded(tmp_path, "0DF#00", third, "0DF#47", first, ACTUAL, second, names="device_type")
    assert rows == [("psu1", "reply", "device_type", None, "PSI 9080-100")]


def test_a_broadcast_is_scaled_for_the_device_that_obeys_it(tmp_path):
    assert decoded(tmp_path, "0C0#323200", "6D0#323200", names="voltage_set")[0] == [
        ("psu1", "broadcast", "voltage_set", 40, None),
        ("load2", "broadcast", "voltage_set", 80, None),
    ]


def test_the_summary_pairs_queries_with_replies_and_errors(tmp_path):
    frames = [
        *((1.000, "0DF#47"), (1.001, "0DF#46"), (1.004, ACTUAL), (1.011, "0DF#460111")),  # two at once
        *((2.000, "0DF#47"), (2.100, "0DE#327000"), (2.101, "0DF#FF30")),  # the error is the write's
        *((3.000, "0DF#4D"), (3.001, "0DF#FF07")),
        *((4.000, "0DF#47"), (9.000, "0DF#47320000000000")),  # too late
    ]
    device = decoded(tmp_path, *frames)[1]["devices"]["psu1"]
    assert (device["queries"], device["unanswered"]) == (5, 2)
    assert device["reply_time"] == {"min": 0.001, "mean": 0.005, "max": 0.01}
    assert device["values"]["voltage"] == {"count": 2, "min": 40, "max": 80, "unit": "V", "text": None}
    assert [(error["count"], error["first"]) for error in device["errors"]] == [(1, 2.101), (1, 3.001)]
    assert [alarm["text"] for alarm in device["alarms"]] == ["an alarm is active"]


def test_a_rating_that_contradicts_the_plant_is_pointed_out(run, tmp_path):
    result = run(candump(tmp_path / "t.log", "0DF#02" + struct.pack(">f", 160).hex()))
    assert "psu1 reports its rated voltage as 160, but the plant file says 80" in result.err


@pytest.mark.parametrize(
    ("name", "is_wrong"),
    [("PSI 9080-050", True), ("EL 9080-100", True), ("PSI9080-100", False), ("?", False)],
)
def test_a_name_that_contradicts_the_plant_is_pointed_out(tmp_path, name, is_wrong):
    notes = decoded(tmp_path, *string_frames(0xDF, 0, name))[1]["notes"]
    assert [f"psu1 calls itself {name!r}" in note for note in notes] == [True] * is_wrong


def test_csv_and_parquet_hold_the_same_table_and_the_summary_names_skipped_lines(run, tmp_path):
    trace = candump(tmp_path / "t.log", "0DF#47", "0DF#4", ACTUAL, "0DF#FF30", "123#00")
    result = run(trace, "-o", "t.csv", "--json")
    assert (result.status, result.json["frames"], result.json["skipped_lines"][0]["line"]) == (0, 4, 2)
    assert "t.log:2: skipped" in result.err
    assert "unknown frames: 1, on 0x123" in run(trace, "-o", "t.parquet").out
    table = pq.read_table(tmp_path / "t.parquet")
    header, *lines = read_csv(tmp_path / "t.csv")
    assert header == table.column_names == ["time", "device", "event", "name", "value", "text"]
    assert [str(column.type) for column in table.columns] == ["double", *["string"] * 3, "double", "string"]
    assert [(float(t), d, e, n, float(v) if v else None, x or None) for t, d, e, n, v, x in lines] == rows_of(
        table
    )
    assert lines[1] == ["1.02", "psu1", "reply", "voltage", "80", ""]


@pytest.mark.parametrize("text", ["=1+1", "@A1", '-"a";b,c', "+\r\n="])
def test_a_devices_text_stays_one_cell_of_text(run, tmp_path, text):
    trace = candump(tmp_path / "t.log", *string_frames(0xDF, 7, text), "0DF#47245400000000")
    safe = "'" + text.replace("\r\n", "\\x0d\\x0a")
    run(trace, "-o", "plain.csv")
    run(trace, "-o", "de.csv", "--excel", "de")
    run(trace, "-o", "wide.csv", "--wide")
    assert read_csv(tmp_path / "plain.csv")[1][5] == safe
    assert safe in read_csv(tmp_path / "wide.csv")[-1]
    german = read_csv(tmp_path / "de.csv", delimiter=";")
    assert (german[1][5], german[2][4]) == (safe, "29,0625")  # guide, section 1.7
    assert (tmp_path / "de.csv").read_bytes().startswith(b"\xef\xbb\xbftime;")
    assert rows_of(decode(trace, EXAMPLE))[0][5] == text


def test_filters(run, tmp_path):
    frames = [(1_700_000_000 + n, frame) for n in range(10) for frame in (ACTUAL, "20B#47320000000000")]
    trace, date = candump(tmp_path / "t.log", *frames), datetime.fromtimestamp(1_700_000_004).isoformat()
    for limits in (("--from", "2", "--to", "4s"), ("--from", "1700000002", "--to", date)):
        run(trace, "-o", "t.csv", "-d", "load1", "-n", "volt*,power", "--time", "relative", *limits)
        assert [row[:2] + row[3:5] for row in read_csv(tmp_path / "t.csv")[1:]] == [
            [time, "load1", *value] for time in "234" for value in (["voltage", "40"], ["power", "0"])
        ]
    assert [row[0] for row in rows_of(decode(trace, EXAMPLE, names="power", start=9))] == [1_700_000_009] * 2


def test_an_asc_log_keeps_its_seconds_unless_unix_time_is_asked_for(tmp_path):
    trace = tmp_path / "t.asc"
    trace.write_text(
        "date Mon Mar 3 10:10:05.000 pm 2025\nbase hex timestamps absolute\n 2.5 1 DF Rx d 1 47\n"
    )
    assert rows_of(decode(trace, PLANT))[0][0] == 2.5
    assert (
        rows_of(decode(trace, PLANT, time="unix"))[0][0]
        == datetime(2025, 3, 3, 22, 10, 7, 500_000).timestamp()
    )


@pytest.mark.parametrize(
    ("names", "given_channels", "devices"),
    [
        (("b", "a"), {}, ["right", "left"]),
        (("2", "1"), {}, ["right", "left"]),
        (("1", "0"), {}, ["right", "left"]),
        (("1", "2"), {1: "b", 2: "a"}, ["right", "left"]),
        (("1", "2"), {1: "b"}, ["right"]),
        (("x", "y"), {}, []),
    ],
)
def test_channels_map_to_buses(tmp_path, names, given_channels, devices):
    (tmp_path / "plant.toml").write_text(TWO_BUSES)
    frames = [f"{name} {ACTUAL}" for name in names]
    rows, summary = decoded(
        tmp_path, *frames, plant=tmp_path / "plant.toml", channels=given_channels, names="voltage"
    )
    assert [(row[0], row[3]) for row in rows] == [
        (name, {"left": 80, "right": 160}[name]) for name in devices
    ]
    assert len(summary["notes"]) == 2 - len(devices)


def test_a_single_bus_takes_only_the_channel_that_has_its_traffic(tmp_path):
    rows, summary = decoded(tmp_path, "1 123#00", "1 0DE#326400", "2 " + ACTUAL, "2 " + ACTUAL)
    assert (rows, summary["channels"]) == (VALUES * 2, {"1": None, "2": "can0"})


def test_the_wide_table_holds_settings_and_lets_actual_values_go_stale(run, tmp_path):
    frames = [(0.95, "0DE#323200"), (1.1, ACTUAL), (1.15, "0DF#460105"), (1.19, "0DF#47320000000000")]
    trace = candump(tmp_path / "t.log", *frames, (1.5, "0DE#326400"))
    run(trace, "-o", "w.csv", "--wide", "--every", "100ms", "--hold", "0.25", "-n", "voltage*,regulation")
    assert read_csv(tmp_path / "w.csv") == [
        ["time", "psu1.regulation", "psu1.voltage", "psu1.voltage_set"],
        ["1", "", "", "40"],
        ["1.1", "", "80", "40"],
        *([time, "CC", "40", "40"] for time in ("1.2", "1.3", "1.4")),
        ["1.5", "CC", "", "80"],
    ]


@pytest.mark.parametrize("step", [7, 100, 2500])
@pytest.mark.parametrize(("seed", "block_bytes"), [(1, 100), (2, 700), (3, 3000)])
def test_the_wide_table_is_the_last_value_at_each_step(tmp_path, monkeypatch, seed, block_bytes, step):
    monkeypatch.setattr(wide, "_CELLS_AT_ONCE", 200)
    rng = random.Random(seed)
    times = sorted(rng.randrange(3000) for _ in range(80))
    frames = [
        (1.7e9 + ms / 1000, f"0DE#{rng.choice([50, 51, 52]):02X}{rng.randrange(25600):04X}") for ms in times
    ]
    decoding = Decoding(
        [candump(tmp_path / "t.log", *frames)], DecodeOptions(EXAMPLE, block_bytes=block_bytes)
    )
    long = list(zip(times, rows_of(decoding), strict=True))
    decoding.write(tmp_path / "w.parquet", every=step / 1000)
    table = pq.read_table(tmp_path / "w.parquet").to_pylist()
    moments = [round((row.pop("time") - 1.7e9) * 1000) for row in table]
    assert moments == list(range(moments[0], moments[-1] + 1, step))
    assert moments[0] - step < times[0] <= moments[0] and moments[-1] - step < times[-1] <= moments[-1]
    for moment, row in zip(moments, table, strict=True):
        expected = {f"psu1.{each[3]}": each[4] for ms, each in long if ms <= moment}
        assert {name: value for name, value in row.items() if value is not None} == expected


@pytest.mark.parametrize("block_bytes", [30, 2**20])
@pytest.mark.parametrize("after", [["20A#323200", "0DF#FF30", ACTUAL], ["0DF#47", "0DF#FF30", ACTUAL]])
def test_a_refused_write_is_only_in_the_long_table_and_the_timeline(tmp_path, block_bytes, after):
    trace = candump(tmp_path / "t.log", "0DE#323200", "0DE#327000", *after)
    decoding = Decoding([trace], DecodeOptions(EXAMPLE, block_bytes=block_bytes))
    assert rows_of(decoding)[1][1:5] == ("psu1", "write", "voltage_set", 89.6)
    decoding.write(tmp_path / "w.parquet", every=0.01, report=tmp_path / "r.html")
    assert pq.read_table(tmp_path / "w.parquet").to_pydict()["psu1.voltage_set"] == [40] * 5
    assert set(decoding._summary.curves.points("psu1", "voltage_set")[1]) == {40}
    assert decoding.summary["devices"]["psu1"]["values"]["voltage_set"]["max"] == 40
    assert "command refused: voltage set value" in (tmp_path / "r.html").read_text("utf-8")


def test_an_error_that_answers_a_query_refuses_no_write(tmp_path):
    _, summary = decoded(tmp_path, "0DE#323200", "0DF#47", "0DF#FF07", "0DF#47", ACTUAL)
    assert summary["devices"]["psu1"]["values"]["voltage_set"]["max"] == 40


def test_a_host_that_gives_up_on_an_sdo_does_not_answer_its_own_query(tmp_path):
    query, timeout = "602#4002220100000000", "602#8002220100000405"
    node = decoded(tmp_path, query, timeout, query, "582#8002220100000206")[1]["devices"]["kniel1"]
    assert (node["queries"], node["unanswered"], len(node["errors"])) == (2, 1, 2)


@pytest.mark.parametrize(
    ("times", "note"),
    [
        ([1, 2, 1.999, 3], ""),
        ([5, 9, 2], "goes back by up to 7 s"),
        ([1e9 + 0.002, 1e9 + 0.001] * 20, "again and again"),
        ([0.002, 0.001] * 20, "added up as those of candump -t d"),
    ],
)
def test_time_that_goes_back_is_pointed_out(tmp_path, times, note):
    notes = decoded(tmp_path, *((time, ACTUAL) for time in times))[1]["notes"]
    assert [note in each for each in notes] == [True] * bool(note)


def test_a_pdo_mapping_that_does_not_reach_the_next_trace_is_pointed_out(tmp_path):
    first = candump(tmp_path / "1.log", "602#23011A0120010124", "582#60011A0100000000")
    second = candump(tmp_path / "2.log", "282#0100000002000000")
    for traces, notes in (([first, second], 1), ([second, first], 0)):
        (decoding := decode(traces, EXAMPLE)).write(None)
        assert ["changes the PDOs of kniel1" in note for note in decoding.summary["notes"]] == [True] * notes


def test_the_table_never_replaces_a_trace(run, tmp_path):
    (tmp_path / "a.csv").write_text(text := "timestamp,arbitration_id,extended,remote,error,dlc,data\n")
    result = run("-o", "a.csv", candump(tmp_path / "b.log", ACTUAL))
    assert (result.status, (tmp_path / "a.csv").read_text()) == (2, text)
    assert [run("-o", "out.csv", "b.log").status for _ in range(2)] == [0, 0]


def test_duckdb_reads_the_data_set_of_many_traces_as_it_is(run, tmp_path):
    (tmp_path / "b").mkdir()
    traces = [candump(tmp_path / "night 1.log", ACTUAL), candump(tmp_path / "b" / "2=%.log", ACTUAL, ACTUAL)]
    assert run(*traces, "-o", "set", "--json").json["frames"] == 3
    run(candump(tmp_path / "3.log", "123#00"), "-o", "set/")
    run(traces[0], "-o", "set")
    query = (
        "SELECT trace, sum(value) FROM 'set/*/*.parquet' WHERE name = 'voltage' GROUP BY trace ORDER BY trace"
    )
    assert duckdb.sql(query).fetchall() == [("2=%.log", 160), ("night 1.log", 80)]
    assert pq.read_table(tmp_path / "set").num_rows == 9
    run(*traces, "-o", "all.csv")
    assert len(read_csv(tmp_path / "all.csv")) == 10


def test_a_fault_in_any_trace_leaves_every_old_file_as_it_was(run, tmp_path):
    good, bad = candump(tmp_path / "good.log", ACTUAL), tmp_path / "bad.log"
    bad.write_text("a letter\n")
    (tmp_path / "t.csv").write_text("old")
    for out in ("t.csv", "set"):
        result = run(good, bad, "-o", out, "--report", "r.html")
        assert (result.status, "bad.log" in result.err) == (2, True)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["bad.log", "good.log", "t.csv"]
    assert (tmp_path / "t.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "t.xlsx"], "must end in .csv, .parquet or .mf4"),
        (["-o", "t.csv"], "must be different files"),
        (["-o", "-"], "needs a name"),
        (["--report", "t.asc"], "must end in .html"),
        (["t.csv"], "given twice"),
        (["--wide"], "needs an output"),
        (["--hold", "1"], "needs --wide"),
        (["--guess"], "one of --guess and --plant"),
        (["-o", "x.parquet", "--excel", "de"], "needs an output that ends in .csv"),
        (["-o", "x.csv", "--every", "0"], "at least 1 us"),
        (["-o", "x.csv", "--every", "1us"], "would pass the limit"),
        (["-d", "psu"], "Did you mean 'psu"),
        (["-n", "voltag"], "Did you mean 'voltage'"),
        (["--channel", "1=can9"], "no CAN bus 'can9'"),
        (["--from", "5", "--to", "1"], "not before its end"),
        (["--from", "yesterday"], "yesterday"),
        (["--time", "unix"], "has no date"),
        (["missing.blf"], "missing.blf: cannot read"),
    ],
)
def test_bad_usage_gets_one_clear_error(run, tmp_path, arguments, message):
    result = run(candump(tmp_path / "t.csv", (1, ACTUAL), (999, ACTUAL)), *arguments)
    assert result.status == 2
    assert message in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def test_the_report_is_one_page_that_says_why_a_supply_stopped(run, tmp_path):
    frames = ["0DF#460101", ACTUAL, "0DE#323200", "0DF#460110", "0DF#4D010100000000", "0DF#47000000000000"]
    hostile = string_frames(0xDF, 7, "<script>a</")
    run(candump(tmp_path / "t.log", *frames, *hostile, "20000080#00"), "--report", "r.html")
    page = html.parse(tmp_path / "r.html").getroot()
    assert not page.xpath("//script | //*[@src] | //link[@href != 'data:,']")
    assert len(page.xpath("//svg")) == 4
    timeline = [row[2].text for row in page.xpath("//h2[. = 'Timeline']/following-sibling::table[1]/tr")]
    alarm = next(text for text in timeline if text.startswith("OV"))
    assert timeline.index("output on") < timeline.index("output off") < timeline.index(alarm)
    assert "error frame" in timeline
    assert "<script>a</" in page.text_content()


def test_the_plots_keep_one_peak_among_many_values(tmp_path):
    frames = [
        (n - 5000 * (n > 9000), ACTUAL if n == 7000 else "0DF#47320000000000") for n in range(5000, 9500)
    ]
    decoding = Decoding([candump(tmp_path / "t.log", *frames)], DecodeOptions(EXAMPLE, block_bytes=20_000))
    decoding.write(None, report=tmp_path / "r.html")
    times, values = decoding._summary.curves.points("psu1", "voltage")
    assert times == sorted(times) and times[0] == 4001 and len(times) <= 3 * 2048
    assert {round(time, -1) for time, value in zip(times, values, strict=True) if value == 80} == {7000}


SERIAL = bytes.fromhex("55 01 47 00 9D 85 01 47 64 00 1E 00 50 00 01 9F")  # guide, section 1.8


def telegram(*body):
    return bytes(body) + sum(body).to_bytes(2)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: data.hex(" ").encode()])
def test_a_serial_capture_with_noise(tmp_path, pack):
    (trace := tmp_path / "capture").write_bytes(pack(SERIAL + b"\x01\x02" + SERIAL + SERIAL[:3]))
    decoding = decode(trace, model="PSI 9080-100", names="current")
    assert rows_of(decoding) == [(None, "device", "reply", "current", 30, None)] * 2
    assert (decoding.summary["frames"], decoding.summary["skipped"]) == (4, 2)
    assert rows_of(decode(trace, EXAMPLE, devices="psu1", names="current"))[0][1:] == VALUES[1]


def test_a_serial_capture_is_in_percent_until_the_device_has_named_itself(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = telegram(0x8C, 1, 0, *b"PSI 9080-100\0")
    lines = [(1, SERIAL[:5]), (1.02, SERIAL[5:]), (2, name), (3, SERIAL[5:])]
    (trace := tmp_path / "t.txt").write_text("".join(f"{time:.3f} {data.hex(' ')}\n" for time, data in lines))
    decoding = decode(trace, names="voltage*")
    assert [(row[0], row[3], row[4]) for row in rows_of(decoding)] == [
        (1.02, "voltage_percent", 100),
        (3, "voltage", 80),
    ]
    assert decoding.summary["devices"]["device"]["reply_time"]["max"] == 0.02
    assert tomllib.loads(cli("decode", trace, "--guess").out)["device"]["device"]["model"] == "PSI 9080-100"


def test_a_profibus_capture(tmp_path):
    telegrams = [
        fdl.Token(2, 2),
        fdl.Frame(5, 2, 0x7D, b"\0"),
        fdl.Frame(2, 5, 0x08, bytes.fromhex("3200 6400 3200 0101 00")),
        fdl.Frame(5, 2, 0x5D, bytes.fromhex("5F 03 07 02 3200"), 51, 51),
        fdl.Ack(),
        fdl.Frame(5, 2, 0x7D, b"", 60, 62),
        fdl.Frame(2, 5, 0x08, bytes.fromhex("08 0C 00 02 A0 00 05 81 00 01 01"), 62, 60),
    ]
    (trace := tmp_path / "dp.bin").write_bytes(b"".join(each.to_bytes() for each in telegrams))
    decoding = decode(trace, EXAMPLE)
    rows = [row[1:5] for row in rows_of(decoding)]
    assert {("psu2", "exchange", "voltage", 32.5), ("psu2", "write", "voltage_set", 32.5)} <= set(rows)
    assert rows[-1][:2] == ("psu2", "diagnosis")
    assert (decoding.summary["frames"], len(decoding.summary["devices"]["psu2"]["alarms"])) == (7, 1)


def test_a_binary_file_of_another_kind_is_refused(tmp_path):
    (tmp_path / "photo").write_bytes(random.Random(1).randbytes(50_000))
    with pytest.raises(InputError, match="holds no EA serial or PROFIBUS telegrams"):
        list(decode(tmp_path / "photo"))


def test_guess_proposes_what_the_trace_says_and_marks_the_rest(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = [
        "602#4008100000000000",
        "582#410810000E000000",
        "582#00" + b"VE3PUID".hex(),
        "582#11" + b" 30.125".hex(),
    ]
    trace = candump(
        tmp_path / "t.log",
        *("0DF#00", *string_frames(0xDF, 0, "PSI 9080-100"), ACTUAL),
        *(
            "681#00",
            *string_frames(0x682, 0, "EL 9160-100"),
            "681#04",
            "682#04" + struct.pack(">f", 2400).hex(),
        ),
        *("685#00", *string_frames(0x686, 0, "PS 8080-60")),  # nobody asks for its power
        *("20B#47", "20B#47000000000000", "6D0#323200", *name, "702#05", "705#7F", "123#0011223344556677"),
    )
    result = cli("decode", trace, "--guess", "-o", "plant.toml")
    devices = load_plant(tmp_path / "plant.toml").devices.values()
    assert [(d.model.name, d.node_id or d.node or d.base_id, d.model.nominal.power) for d in devices] == [
        ("VE3PUID 30.125", 2, 3000),
        ("PSI 9080-100", 15, 3000),
        ("EL 9160-100", 0x680, 2400),
    ]
    for doubt in (
        "ea_684: its rated power",
        "ea_8_5: its model",
        "node5: its model",
        "ID 0x6D0",
        "bitrate",
    ):
        assert doubt in result.err
    assert "0x123" not in result.err and "ea_4_17" not in result.err
    assert cli("decode", trace, "--guess", "-o", "plant.toml").status == 2
    assert (
        cli("decode", trace, "--guess", "-o", "t.csv", "--json").json["devices"]["ea_3_15"]["values"][
            "power"
        ]["max"]
        == 2400
    )


def test_guess_finds_no_ea_device_in_other_peoples_traces(cli, public):
    for name in (
        "canopen_hilch__pcan1.trc",
        "canopen_hilch__ixxat1.trc",
        "canedge__00000170.MF4",
        "pythoncan__issue_1256.asc",
    ):
        guess = cli("decode", public / "traces" / name, "--guess", "--json").json
        assert (guess["devices"], "ea_" in guess["plant"]) == ([], False)
        assert ("node_id" in guess["plant"]) == name.startswith("canopen")


def test_a_can_trace_without_a_plant_points_to_guess(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "--guess" in cli("decode", candump(tmp_path / "t.log", ACTUAL)).err


def test_leaving_the_batches_early_leaves_no_thread(tmp_path):
    batches = iter(
        Decoding([candump(tmp_path / "t.log", *[ACTUAL] * 500)], DecodeOptions(EXAMPLE, block_bytes=200))
    )
    next(batches)
    batches.close()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fieldbus-decode")]


def test_a_long_run_shows_progress_on_a_terminal(run, tmp_path, monkeypatch):
    monkeypatch.setattr("fieldbus_tools.cli._commissioning._BAR_AFTER", 0)
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("rich.console.detect_legacy_windows", lambda: False)
    trace = candump(tmp_path / "t.log", ACTUAL)
    assert "Decoding" not in run(trace).err
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda stream: True)
    assert "100%" in run(trace).err


@pytest.mark.parametrize("out", ["t.csv", "t.parquet"])
def test_decoding_loads_no_slow_library(tmp_path, out):
    trace = candump(tmp_path / "t.log", ACTUAL)
    arguments = ["decode", str(trace), "-p", str(PLANT), "-o", out]
    script = (
        f"import sys; from fieldbus_tools.cli import invoke; invoke({arguments!r});"
        "sys.exit(' '.join({'pandas', 'can', 'cantools', 'canopen', 'rich', 'jinja2'} & set(sys.modules)) or None)"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("can_id", ["0DE", "0DF"])
def test_an_old_part_is_reported_and_not_joined_to_a_later_string(tmp_path, can_id):
    parts = (1, "07FF414141414141"), (500, "07FE424200"), (500.001, "07FF434343434343")
    rows, summary = decoded(tmp_path, *((time, f"{can_id}#{data}") for time, data in parts))
    assert [row[-1] for row in rows] == ["CCCCCCBB"]
    assert "psu1: a split string or an SDO transfer was not completed" in summary["notes"][0]
    assert "(1x, first at 1.000)" in summary["notes"][0]


def test_only_transfers_that_do_not_end_are_reported(tmp_path):
    start = ["602#4008100000000000", "582#4108100007000000", "602#6000000000000000"]
    padded = ["0DF#07", "0DF#07FF410000000000", "0DF#07FE000000000000"]
    assert decoded(tmp_path, *start, "582#0156453350554944", *padded)[1]["notes"] == []
    notes = decoded(tmp_path, *start, "0DF#07", "0DF#07FF414141414141", "0DF#07")[1]["notes"]
    assert [note.split(": ")[1] for note in notes] == ["kniel1", "psu1"]


@pytest.mark.parametrize(("line", "skipped"), [("1 DF TxRq", 0), ("1 DF Rx d 7 47 64", 1)])
def test_a_line_without_a_frame_keeps_its_share_of_relative_time(tmp_path, line, skipped):
    (path := tmp_path / "t.asc").write_text(
        f"base hex  timestamps relative\n 1.0 1 DF Tx d 1 47\n 10.0 {line}\n 1.0 1 DF Tx d 1 46\n"
    )
    decoding = decode(path, EXAMPLE)
    assert ([row[0] for row in rows_of(decoding)], decoding.summary["skipped"]) == ([1, 12], skipped)


def test_a_device_that_names_itself_is_guessed_among_damaged_frames(cli, tmp_path):
    frames = "0DF#00", *string_frames(0xDF, 0, "PSI 9080-100"), "0DF#4764001E00", "0DF#4764001E00500000"
    assert cli("decode", candump(tmp_path / "t.log", *frames), "--guess", "--json").json["devices"] == [
        "ea_3_15"
    ]


def test_a_stopped_decoding_leaves_no_file(tmp_path):
    (trace := tmp_path / "a.log").write_text("(1.000000) can0 0DF#47640000000000\n")
    (stop := threading.Event()).set()
    with pytest.raises(Stopped):
        decode(trace, EXAMPLE, stop=stop).write(tmp_path / "a.parquet", report=tmp_path / "a.html")
    assert list(tmp_path.iterdir()) == [trace]

"""Decoding, watching and explaining with a user's DBC."""

import json
import random
import struct
import subprocess
import sys

import can
import pyarrow.parquet as pq
import pytest

from fieldbus import load_plant
from fieldbus.errors import InputError
from fieldbus_tools import decode, explain_can, monitor
from fieldbus_tools.traces import pipeline
from fieldbus_tools.traces.signals import matching
from tests.tools.traces.reading import write
from tests.tools.traces.traces import EXAMPLE, PLANT, candump, rows_of

BMS = """VERSION ""
BS_:
BU_: Bms
BO_ 1280 Pack: 4 Bms
 SG_ Voltage : 0|16@1+ (0.5,0) [0|0] "V" Bms
 SG_ State : 16|8@1+ (1,0) [0|0] "" Bms
BO_ 1281 Cells: 3 Bms
 SG_ Page M : 0|16@1+ (1,0) [0|0] "" Bms
 SG_ First m0 : 16|8@1+ (1,0) [0|0] "V" Bms
BO_ 1282 Serial: 64 Bms
 SG_ Number : 0|64@1+ (1,0) [0|0] "" Bms
 SG_ Code : 71|72@0+ (1,0) [0|0] "" Bms
 SG_ Last : 504|8@1+ (1,0) [0|0] "" Bms
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 10000;
BA_DEF_DEF_ "GenMsgCycleTime" 0;
BA_ "GenMsgCycleTime" BO_ 1280 100;
VAL_ 1280 State 1 "=Charging" ;
"""
TRUCK = """VERSION ""
BS_:
BU_:
BO_ 2364540158 EEC1: 8 Vector__XXX
 SG_ Speed : 24|16@1+ (0.125,0) [0|0] "rpm" Vector__XXX
BO_ 2566841342 EC1: 17 Vector__XXX
 SG_ First : 0|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Last : 120|16@1+ (1,0) [0|0] "" Vector__XXX
BO_ 2565865217 Own: 10 Vector__XXX
 SG_ Last : 72|8@1+ (1,0) [0|0] "" Vector__XXX
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";
BA_DEF_DEF_ "VFrameFormat" "J1939PG";
"""
BAM = [
    "1CECFF00#20110003FFE3FE00",
    "1CEBFF00#0107000000000000",
    "1CEBFF00#0200000000000000",
    "1CEBFF00#03000201FFFFFFFF",
]
RTS = [
    "1CEC0501#100A0002FF00EF00",
    "1CEC0105#110201FFFF00EF00",
    "1CEB0501#0100000000000000",
    "1CEB0501#02000009FFFFFFFF",
]
ACTUAL = "0DF#4764000A0042AA"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bms.dbc").write_text(BMS)
    (tmp_path / "truck.dbc").write_text(TRUCK)
    return tmp_path


def decoded(folder, *frames, plant=None, dbc="bms.dbc", **options):
    decoding = decode(candump(folder / "t.log", *frames), plant, dbc=dbc, **options)
    return [(row[1], *row[3:]) for row in rows_of(decoding)], decoding.summary


def plant_of(folder, text):
    bus = '[bus.can0]\ntype = "can"\nbitrate = 500000\ninterface = "virtual"\nchannel = "dbc"\n'
    (folder / "plant.toml").write_text(bus + text)
    return load_plant(folder / "plant.toml")


def test_a_short_frame_gives_what_fits_and_an_unknown_page_is_named(folder):
    pages = [f"501#{struct.pack('<H', page).hex()}07" for page in (0, 9, 9, 700)]
    rows, summary = decoded(folder, "500#640001", "500#6400", "500#64", "500#R", "00000500#640001", *pages)
    assert rows[:6] == [
        ("bms", "Pack.Voltage", 50, None),
        ("bms", "Pack.State", 1, "=Charging"),
        ("bms", "Pack.Voltage", 50, None),
        *[("bms", "Cells.Page", 0, None), ("bms", "Cells.First", 7, None), ("bms", "Cells.Page", 9, None)],
    ]
    assert [(each["name"], each["frames"], each["short"]) for each in summary["dbc"]["messages"]] == [
        ("Cells", 4, 0),
        ("Pack", 3, 2),
    ]
    unknown = {"device": "bms", "name": "Cells.Page", "frames": 3, "values": [9, 700]}
    assert (summary["dbc"]["unknown_multiplexers"], summary["unknown_frames"]) == ([unknown], 2)
    assert summary["devices"]["bms"]["values"]["Pack.State"] == {
        "count": 1,
        "min": 1,
        "max": 1,
        "unit": "",
        "text": "=Charging",
    }


@pytest.mark.parametrize("suffix", [".log", ".asc", ".blf", ".mf4"])
def test_an_fd_frame_is_read_to_its_last_byte_and_large_integers_stay_exact(folder, suffix):
    numbers = [2**53, 2**53 + 1, 2**64 - 1] * 3
    frames = [
        can.Message(
            n, 0x502, False, is_fd=True, channel=0, data=struct.pack("<Q9s46xB", number, b"ABCDEFGHI", n)
        )
        for n, number in enumerate(numbers)
    ]
    rows = [row[4:] for row in rows_of(decode(write(folder / f"t{suffix}", frames), dbc="bms.dbc"))]
    assert (
        rows[0::3] == [(2.0**53, None), (2.0**53, "9007199254740993"), (2.0**64, "18446744073709551615")] * 3
    )
    assert set(rows[1::3]) == {(None, "0x414243444546474849")}
    assert rows[2::3] == [(n, None) for n in range(9)]


def test_j1939_matches_by_pgn_and_keeps_the_senders_apart(folder):
    frames = "0CF00400#0000000800", "18F00401#0000001000", "0CF004FE#0000001800", "0DF00400#0000000800"
    rows, summary = decoded(folder, *frames, dbc="truck.dbc")
    assert [(row[0], row[2]) for row in rows] == [("truck@0x00", 1), ("truck@0x01", 2), ("truck", 3)]
    assert summary["unknown_frames"] == 1  # another data page
    assert len(decoded(folder, *frames, dbc="truck.dbc", devices="truck")[0]) == 3
    assert decoded(folder, *frames, dbc="truck.dbc", devices="truck@0x01")[0] == rows[1:2]
    plant = plant_of(folder, '[device.left]\nbus = "can0"\ndbc = "truck.dbc"\nsource_address = 1\n')
    assert decoded(folder, *frames, plant=plant, dbc=())[0] == [("left", "EEC1.Speed", 2, None)]


@pytest.mark.parametrize(
    ("frames", "values", "unfinished"),
    [
        (BAM, [7, 0x102], 0),
        ([each for pair in zip(BAM, RTS, strict=True) for each in pair], [7, 0x102, 9], 0),
        ([*RTS[:2], RTS[3], RTS[1], RTS[2], RTS[3]], [9], 0),  # the first packet is sent again
        ([*BAM[:2], *BAM], [7, 0x102], 1),
        ([*BAM[:2], BAM[3], *BAM[1:]], [], 1),  # a packet is lost, and so is the next announcement
        ([*BAM[:3], "1CEBFF00#030002"], [], 1),
        ([*BAM[:3], (9.0, BAM[3])], [], 1),
        ([*RTS[:3], "1CEC0105#FF01FFFFFF00EF00", RTS[3]], [], 1),
        ([*BAM[:3], f"can1 {BAM[3]}"], [], 1),
    ],
)
def test_j1939_packets_are_joined_only_when_all_have_come(folder, frames, values, unfinished):
    rows, summary = decoded(folder, *frames, dbc="truck.dbc")
    assert [row[2] for row in rows] == values
    assert (summary["dbc"]["transport"]["unfinished"], summary["unknown_frames"]) == (unfinished, 0)


def test_an_id_that_is_claimed_twice_is_counted_and_named(folder, cli):
    (folder / "other.dbc").write_text(BMS.replace("Pack", "Rival").replace("BO_ 1281", "BO_ 223"))
    candump(folder / "t.log", "500#6400", "500#6400", ACTUAL)
    result = cli("decode", "t.log", "-p", PLANT, "--dbc", "bms.dbc", "--dbc", "other.dbc")
    assert "0x500 is decoded as Pack of bms.dbc, not as Rival of other.dbc (2 frames)" in result.out
    assert "0x0DF is decoded as a device of the plant, not as Cells of other.dbc (1 frame)" in result.out


def test_the_plant_names_the_files_and_the_device(folder):
    plant = plant_of(
        folder, 'dbc = ["truck.dbc", "bms.dbc"]\n[device.battery]\nbus = "can0"\ndbc = "bms.dbc"\n'
    )
    rows, summary = decoded(
        folder, "can1 123#00", "can2 500#6400", "can2 0CF004FE#0000001800", plant=plant, dbc=()
    )
    assert [row[:2] for row in rows] == [("battery", "Pack.Voltage"), ("truck", "EEC1.Speed")]
    assert (summary["channels"], summary["dbc"]["conflicts"]) == ({"can1": None, "can2": "can0"}, [])
    assert decoded(folder, "500#6400", plant=plant_of(folder, 'dbc = "bms.dbc"'), dbc=())[0][0][0] == "bms"


def test_a_file_can_be_bound_to_one_channel(folder):
    frames = "can0 500#6400", "can1 500#C800"
    assert "come from the channels can0, can1" in decoded(folder, *frames)[1]["notes"][0]
    assert decoded(folder, *frames, dbc="can1=bms.dbc")[0] == [("bms", "Pack.Voltage", 100, None)]
    assert (
        "no channel 7. The channels are: can0, can1"
        in decoded(folder, *frames, dbc="7=bms.dbc")[1]["notes"][0]
    )


def test_the_rows_of_devices_and_signals_share_one_time_axis(folder, monkeypatch):
    rng = random.Random(1)
    frames = [
        rng.choice(
            [
                ACTUAL,
                "0DF#47",
                "0DE#361010",
                "0DF#FF09",
                f"500#{rng.randbytes(3).hex()}",
                f"501#{rng.randbytes(1).hex()}0001",
                *BAM,
            ]
        )
        for _ in range(600)
    ]
    trace, files = candump(folder / "t.log", *frames, *BAM), ["bms.dbc", "truck.dbc"]
    for options in ({}, {"start": 2, "end": 5.5}):
        apart = [*rows_of(decode(trace, EXAMPLE, **options)), *rows_of(decode(trace, dbc=files, **options))]
        whole = decode(trace, EXAMPLE, dbc=files, **options)
        assert rows_of(whole) == sorted(apart, key=lambda row: row[0])
        with monkeypatch.context() as patch:
            patch.setattr(pipeline, "_ROWS_IN_A_BATCH", 50)
            patch.setattr(matching, "_MOST_ENTRIES", 3)
            small = decode(trace, EXAMPLE, dbc=files, **options)
            object.__setattr__(small._options, "block_bytes", 900)
            assert rows_of(small) == rows_of(whole)
            assert small.summary["dbc"]["messages"] == whole.summary["dbc"]["messages"]
            assert small.summary["devices"]["bms"] == whole.summary["devices"]["bms"]
    chosen = rows_of(decode(trace, EXAMPLE, dbc=files, names=["current", "pack.v*", "Last"]))
    assert {row[3] for row in chosen} == {"current", "Pack.Voltage", "EC1.Last"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": "Pack.Voltag"}, "Did you mean 'Pack.Voltage'"),
        ({"devices": "bmx"}, "no device 'bmx'"),
        ({"dbc": "none.dbc"}, "none.dbc"),
        ({"channels": {1: "can0"}}, "--dbc CHANNEL=FILE"),
    ],
)
def test_a_choice_that_fits_nothing_is_refused(folder, options, message):
    with pytest.raises(InputError, match=message):
        decoded(folder, "500#6400", **options)


@pytest.mark.parametrize(
    ("times", "finding"),
    [
        ([n * 0.1 + n % 2 * 0.03 for n in range(100)], None),
        ([n * 0.125 for n in range(80)], "cycle time   Pack comes every 125 ms, and the DBC says 100 ms"),
        ([n * 1.0 for n in range(10)], "cycle time   Pack comes every 1000 ms, and the DBC says 100 ms"),
        ([n * 0.1 for n in range(41)], "stops        Pack at 4.000"),
        ([n * 0.1 for n in range(100) if not 20 < n < 50], "pauses       Pack for up to 3 s"),
    ],
)
def test_the_summary_tells_of_wrong_cycles_and_of_messages_that_stop(folder, cli, times, finding):
    candump(folder / "t.log", (0, "501#000001"), *((time, "500#640001") for time in times), (10, "123#00"))
    lines = [line.strip() for line in cli("decode", "t.log", "--dbc", "bms.dbc").out.splitlines()]
    assert [line for line in lines if line.startswith(("cycle", "stops", "pauses"))] == [finding] * bool(
        finding
    )


def test_the_wide_table_lets_a_signal_go_empty(folder):
    trace = candump(folder / "t.log", (0, "500#640001"), (3, "501#000005"))
    decode(trace, dbc="bms.dbc").write("wide.parquet", every=1, hold=1.5)
    table = pq.read_table("wide.parquet").to_pydict()
    assert (table["bms.Pack.Voltage"], table["bms.Pack.State"]) == ([50, 50, None, None], [1, 1, None, None])
    assert table["bms.Cells.First"] == [None, None, None, 5]


def test_asammdf_opens_the_values_as_mf4(folder, cli, monkeypatch):
    from asammdf import MDF

    from fieldbus_tools.traces.write import mf4

    monkeypatch.setattr(pipeline, "_ROWS_IN_A_BATCH", 10)
    monkeypatch.setattr(mf4, "_ROWS_AT_ONCE", 10)
    frames = [(1.7e9 + n, f"500#{n:02X}0001") for n in range(30)]
    candump(folder / "t.log", *frames, (1.7e9 + 30, ACTUAL), (1.7e9 + 31, "0DF#460102"))
    for _ in range(2):  # our own file is replaced
        assert cli("decode", "t.log", "-p", PLANT, "--dbc", "bms.dbc", "-o", "v.mf4").status == 0
    with MDF("v.mf4") as mdf:
        voltage = mdf.get("bms.Pack.Voltage")
        assert (voltage.samples.tolist(), voltage.unit) == ([n / 2 for n in range(30)], "V")
        assert (voltage.timestamps.tolist(), mdf.header.start_time.timestamp()) == (list(range(30)), 1.7e9)
        assert "1 = =Charging" in mdf.get("Pack.State").comment
        assert (mdf.get("psu1.voltage").samples.tolist(), mdf.get("psu1.voltage").unit) == ([80], "V")
        assert mdf.get("psu1.regulation").samples.tolist() in ([b"CV"], [b"CC"], [b"CR"], [b"CP"])
    recording = write(folder / "night.mf4", [can.Message(data=b"1")]).read_bytes()
    assert cli("decode", "t.log", "--dbc", "bms.dbc", "-o", "night.mf4").status == 2
    assert (folder / "night.mf4").read_bytes() == recording


def test_thousands_of_signals_leave_the_summary_short_and_the_report_small(folder, cli):
    messages = [
        f"BO_ {n} M{n}: 8 A\n" + "".join(f' SG_ S{s} : {4 * s}|4@1+ (1,0) [0|0] "<b>" A\n' for s in range(16))
        for n in range(200)
    ]
    (folder / "big.dbc").write_text('VERSION ""\nBS_:\nBU_: A\n' + "".join(messages))
    rng = random.Random(1)
    candump(
        folder / "t.log",
        *(f"{n % (200 if n < 4000 else 100):03X}#{rng.randbytes(8).hex()}" for n in range(6000)),
    )
    result = cli("decode", "t.log", "--dbc", "big.dbc", "--report", "r.html")
    assert "3,200, of 200 different messages" in result.out and "and 92 more" in result.out
    assert len(result.out.splitlines()) < 20
    page = (folder / "r.html").read_text("utf-8")
    assert len(page) < 300_000 and page.count("<svg") == 12 and "<b>" not in page and "M100 at" in page


def test_explain_takes_any_frame_with_a_dbc(folder, cli):
    result = cli("explain", "can", "500#640001", "501#0900", "--dbc", "bms.dbc")
    assert "50 V" in result.out and "1 (=Charging)" in result.out and "Cells.Page = 9" in result.err
    answer = json.loads(cli("explain", "can", "502##1" + "FF" * 64, "--dbc", "bms.dbc", "--json").out)
    assert answer["values"] == {"Serial.Number": 2**64 - 1, "Serial.Last": 255}
    events = explain_can([ACTUAL, *BAM], PLANT, dbc="truck.dbc")
    assert [event.device for event in events] == ["psu1", "truck@0x00"]
    assert events[1].values == {"EC1.First": 7, "EC1.Last": 0x102}
    for frames, message in ((BAM[:3], "all its packets"), ("123#00", "0x123 is in no DBC")):
        with pytest.raises(InputError, match=message):
            explain_can(frames, dbc="truck.dbc")


def test_the_monitor_needs_no_plant(folder):
    heard = []
    with can.Bus("dbc", "virtual") as sender:

        def send(text, share):
            for frame in ("500#640001", "501#0900", "501#0900", "123#00", *BAM) * text.startswith(
                "Listening"
            ):
                can_id, data = frame.split("#")
                sender.send(can.Message(0, int(can_id, 16), len(can_id) > 3, data=bytes.fromhex(data)))

        files, names = ["bms.dbc", "truck.dbc"], ["pack.*", "*.Page", "EC1.Last"]
        result = monitor(
            "virtual/dbc",
            dbc=files,
            names=names,
            duration=0.3,
            progress=send,
            on_events=lambda e, _: heard.extend(e),
        )
    assert result.values["bms"] == {"Pack.Voltage": 50, "Pack.State": 1, "Cells.Page": 9}
    assert result.values["truck@0x00"] == {"EC1.Last": 0x102}
    assert (result.frames, result.unknown, result.incomplete) == (8, 1, 2)
    assert [text for text in result.warnings if "Page" in text] == [
        "bms: the DBC has no signals for Cells.Page = 9."
    ]
    assert str(heard[0][1]) == "message Pack: Voltage = 50 V, State = 1 (=Charging)"

    from fieldbus_tools.cli._live_table import LiveTable

    clock = [0.0]
    (table := LiveTable(result.values, 2, lambda: clock[0])).update(heard)
    clock[0] = 3
    assert [line.split()[1:] for line in table.signals(2).plain.splitlines()][:2] == [
        ["Cells.Page", "9*"],
        ["Pack.State", "1", "(=Charging)*"],
    ]


def test_monitor_and_explain_import_neither_numpy_nor_cantools(folder):
    script = """
import sys
sys.modules.update(numpy=None, pyarrow=None, cantools=None)
from fieldbus_tools.cli import main
for words in ("explain can 500#6400", "monitor virtual/x --bitrate 500000 --duration 0.1s --table"):
    try:
        sys.argv[1:] = [*words.split(), "--dbc", "bms.dbc"]
        main()
    except SystemExit as end:
        assert not end.code
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, "50 V" in done.stdout, "0 frames" in done.stderr) == (0, True, True), done.stderr

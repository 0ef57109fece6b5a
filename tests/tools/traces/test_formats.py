"""SavvyCAN, BUSMASTER, candump's options and its imitations, as people really have them."""

import math
import random
from pathlib import Path

import can
import pytest

from bench.trace_formats import START, WRITERS, busmaster, traffic
from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, REMOTE, Frame
from fieldbus_tools.traces.read import lines
from tests.tools.traces.reading import content, read, read_text

CASES = Path(__file__).with_name("cases")
TEXTS = [name for name in WRITERS if "pcap" not in name]
SAVVY_HEAD = "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"


def times(frames):
    return [frame.time for frame in frames]


@pytest.mark.parametrize(
    ("name", "start", "end", "errors"),
    [
        ("trace_savvycan.csv", 1, 1.505, 0),
        ("trace_busmaster.log", 1, 1.505, 0),
        ("trace_socketcan.pcap", START + 1, START + 1.505, 0),
        ("trace_socketcan.pcapng", START + 1, START + 1.505, 0),
        ("candump_raw_dlc.log", 1, 1.505, 0),
        ("candump_delta_times.log", 0, 0.505, 0),
        ("candump_error_details.log", 1, 2, 1),
        ("asc_name_looks_like_hex.asc", 1, 1.505, 0),
        ("asc_canfd_start_line.asc", 1, 1.505, 0),
    ],
)
def test_two_queries_and_their_replies_in_each_kind_of_file(cli, name, start, end, errors):
    summary = cli("decode", CASES / name, "-p", CASES / "plant.toml", "--json").json
    counts = [summary[key] for key in ("frames", "error_frames", "unknown_frames", "skipped")]
    assert counts == [4 + errors, errors, 0, 0]
    assert (summary["start"], summary["end"]) == pytest.approx((start, end), abs=1e-6, rel=0)
    assert summary["devices"]["psu1"]["events"] == {"query": 2, "reply": 2}
    assert summary["devices"]["psu1"]["reply_time"]["max"] == pytest.approx(0.005, abs=1e-6)


def test_the_same_real_frames_in_three_formats(public):
    names = ("GVRET_Log.csv", "BusMasterLog.log", "candump.log")
    (table, a), (log, b), (dump, c) = (read(public / "trace-formats" / f"savvycan__{name}") for name in names)
    assert (len(table), a.skipped, b.skipped, c.skipped) == (12_974, [], [], [])
    assert [f[2:] for f in table] == [f[2:] for f in log] == [f[2:] for f in dump]
    assert times(log) == pytest.approx(times(table), abs=1e-6, rel=0)
    assert times(dump) == [math.floor(time) for time in times(table)]  # that file has whole seconds


@pytest.mark.parametrize("block_bytes", [9973, 2**20])
@pytest.mark.parametrize("name", WRITERS)
def test_what_was_written_is_read(tmp_path, name, block_bytes):
    messages = traffic(500, fd=0.15)
    frames, reading = read_text(tmp_path, WRITERS[name](messages), block_bytes=block_bytes)
    assert [(f.can_id, f.flags & ~FD, f.data) for f in frames] == [content(m) for m in messages]
    assert [bool(f.flags & FD) for f in frames] == [m.is_fd for m in messages]
    expected = [math.nan if name == "candump" else m.timestamp - (reading.start or 0) for m in messages]
    assert times(frames) == pytest.approx(expected, abs=1e-6, rel=0, nan_ok=True)
    assert (reading.skipped, reading.notes) == ([], [])


@pytest.mark.parametrize("name", TEXTS)
def test_columns_take_most_lines_and_agree_with_the_line_parser_on_damage(tmp_path, monkeypatch, name):
    text, chance = bytearray(WRITERS[name](traffic(1200, fd=0.05))), random.Random(3)
    parsed, parse = [], lines._Block._parse
    monkeypatch.setattr(lines._Block, "_parse", lambda block, row: parsed.append(row) or parse(block, row))
    read_text(tmp_path, bytes(text))
    assert len(parsed) < 300
    for _ in range(250):
        text[chance.randrange(len(text) // 4, len(text))] = chance.choice(b"0189AFgx .#\n-,:`[")
    frames, reading = read_text(tmp_path, bytes(text))
    monkeypatch.setattr(lines._Block, "_find_templates", lambda *arguments: None)
    expected, singly = read_text(tmp_path, bytes(text))
    assert [frame[1:] for frame in frames] == [frame[1:] for frame in expected]
    assert times(frames) == pytest.approx(times(expected), rel=1e-15, nan_ok=True)
    assert reading.skipped == singly.skipped
    assert len(frames) > 900


@pytest.mark.parametrize(
    ("line", "time", "channel"),
    [
        ("  can0  0DF   [2]  47 11", math.nan, "can0"),
        ("  can0   DF  [2] 47 11", math.nan, "can0"),
        ("<0x0df> [2] 47 11 ", math.nan, "1"),
        ("can0 0DF#4711", math.nan, "can0"),
        ("0DF#47.11", math.nan, "1"),
        ("(1.5) can0 0DF#47.11", 1.5, "can0"),
        ("(1.5) can0 0DF#4711 R", 1.5, "can0"),
        ("(1.5) 0DF#4711", 1.5, "1"),
        ("1.5 can0 0DF#4711", 1.5, "can0"),
        ("[   1.500] can0 0x0DF [2] 47 11", 1.5, "can0"),
        ("(1.5) can0 0DF [2] 4711", 1.5, "can0"),
        ("(00:01:01.5) can0 RX 0DF [2] 47 11", 61.5, "can0"),
        ("^C (001.500000)  can0  TX - -  0DF   {2}  47 11", 1.5, "can0"),
        (" (001.500000)\xa0 can0\xa0 0DF\xa0\xa0 [2]\xa0 47 11^C", 1.5, "can0"),
        ("pi@rig:~ $   can0  0DF   [2]  11`47", math.nan, "can0"),
        ("  vcan0  0DF   [2]  47 11 :: Query(Object: 71)", math.nan, "vcan0"),
        ("Got: Timestamp: 1.500000    ID: 00df    S          DLC:  2    47 11    Channel: can1", 1.5, "can1"),
        ("Timestamp:        1.500000        ID: 00df    000    DLC: 2    47 11", 1.5, "1"),
        ("12      1.500000     0.100000    0x0DF       2    47 11", 1.5, "1"),
        ("    7   1.500000              \u2192              CAN 16 STD: 0x000000df   47 11", 1.5, "1"),
        ('"7","1.500000","","","CAN","16","STD: 0x000000df   47 11"', 1.5, "1"),
    ],
)
def test_imitations_of_candump(tmp_path, line, time, channel):
    frames, reading = read_text(tmp_path, f"{line}\n" * 6)
    assert [frame[1:] for frame in frames] == [(channel, 0xDF, 0, 2, b"\x47\x11")] * 6
    assert times(frames) == pytest.approx([time] * 6, nan_ok=True)
    assert reading.skipped == []


def test_python_cans_remote_and_error_frames_as_it_prints_them(tmp_path):
    sent = [can.Message(1, 5, False, is_remote_frame=True, dlc=8), can.Message(2, is_error_frame=True)]
    frames, _ = read_text(tmp_path, "Connected to SocketcanBus: can0\n" + "".join(f"{m}\n" for m in sent))
    assert [frame.flags for frame in frames] == [REMOTE, ERROR]


def test_a_pasted_session_follows_its_commands(tmp_path):
    text = (
        "\x1b[01;32mpi@rig\x1b[00m:~ $ cansend can0 0DF#47\n"
        "pi@rig:~ $ candump -td can0\n"
        " (000.000000)  can0  0DF   [1]  47\n"
        " (000.250000)  can0  0DF   [1]  4\n"
        " (000.500000)  can0  0DF   {F}  01 02 03 04 05 06 07 08\n"
        "^C\n"
        "[root@rig logs]# candump can0 -xt z | cantools decode bench.dbc\n"
        " (001.000000)  can0  RX - -  0DF   [1]  47 ::\nQuery(\n    Object: 71\n)\n"
        " (002.000000)  can0  RX - -  0DF   [1]  47 48\n"
        "read: Network is down\n"
    )
    frames, reading = read_text(tmp_path, text)
    assert [(frame.time, frame.length) for frame in frames] == [(0, 1), (0.75, 8), (1, 1)]
    assert [line for line, _ in reading.skipped] == [4, 12, 13]


@pytest.mark.parametrize(
    ("stamps", "are_deltas"),
    [
        ([0, 0.100021, 0.099987, 0.100003, 0.099991], True),
        ([0, 0.1, 0.1, 0.1, 0.1], True),
        ([0, 0.005, 0.5, 0, 0.005, 0.5], False),
        ([n // 2 + (0.2 if n % 2 else 0.3) for n in range(40)], False),
        ([999 if n == 3 else n for n in range(40)], False),
    ],
)
def test_deltas_are_told_from_a_clock_that_restarts_or_stumbles(tmp_path, stamps, are_deltas):
    frames, reading = read_text(tmp_path, "".join(f"({t:010.6f}) can0 0DF#47\n" for t in stamps))
    assert frames[-1].time == pytest.approx(sum(stamps) if are_deltas else stamps[-1])
    assert bool(reading.notes) == are_deltas


def test_a_log_whose_first_line_lost_its_start_gives_no_frame_for_it(tmp_path):
    frames, reading = read_text(tmp_path, "F#47\n" + "(1.0) can0 0DF#47\n" * 3)
    assert (len(frames), [line for line, _ in reading.skipped]) == (3, [1])


@pytest.mark.parametrize(
    ("head", "row", "time"),
    [
        (SAVVY_HEAD.replace("Dir,", ""), "1500000,000000DF,false,0,2,47,01,FF,FF,00,00,00,00,", 1.5),
        (SAVVY_HEAD, "1500,0xDF,False,Tx,0,2,47,1,,,,,,", 0.0015),
        (SAVVY_HEAD, "1500,000000DF,false,Tx,0,2,47,01", 0.0015),
        (SAVVY_HEAD, "-1688467643234759,000000DF,false,Rx,0,2,47,01,", -1688467643.234759),
        (SAVVY_HEAD, "1.500,0DF,false,Rx,0,2,47,01", 1.5),
        (SAVVY_HEAD.replace("D8", "D8,Note"), "1500000,DF,false,Rx,0,2,47,01,,,,,,,bridged", 1.5),
        ("Bench 3\n" + SAVVY_HEAD.replace(",", ";"), "1500000;000000DF;FALSCH;Rx;0;2;47;1;0;0;0;0;0;0", 1.5),
        (SAVVY_HEAD, '"1500000","000000DF","false","Rx","0","2","47","01"', 1.5),
        ("", "1500000,000000DF,false,Rx,0,2,47,01,00,00,00,00,00,00,", 1.5),
        ("", "1500,df,0,0,2,47,1", 1.5),
    ],
)
def test_savvycan_and_gvret_in_their_forms(tmp_path, head, row, time):
    frames, reading = read_text(tmp_path, head + f"{row}\r\n" * 6)
    assert (frames, reading.skipped) == ([Frame(time, "0", 0xDF, 0, 2, b"\x47\x01")] * 6, [])


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (SAVVY_HEAD, "1000000,{:08X},false,Rx,0,1,47,\n"),
        ("***HEX***\n", "22:20:14:992 Rx 0 {:08X} s 1 47 \n"),
    ],
)
def test_an_unmarked_extended_id_does_not_make_its_neighbours_extended(tmp_path, head, row):
    frames, _ = read_text(tmp_path, head + "".join(map(row.format, [0x18FF50E5, 0xDF] * 4)))
    assert [frame.flags for frame in frames] == [EXTENDED, 0] * 4


@pytest.mark.parametrize("block_bytes", [50, 2**20])
def test_busmaster_sessions_of_different_modes_share_one_clock(tmp_path, block_bytes):
    text, expected = b"", []
    for number, modes in enumerate([("HEX", "SYSTEM"), ("DEC", "ABSOLUTE"), ("HEX", "RELATIVE")] * 2):
        own = [number * 200_000 + 0.5 + hours * 3600 for hours in range(0, 30, 5)]  # past midnight
        sent = [can.Message(START + time, 0x123, False, data=b"\x10\x99") for time in own]
        text, expected = text + busmaster(sent, *modes, START + number * 200_000), expected + own
    frames, reading = read_text(tmp_path, text, block_bytes=block_bytes)
    assert frames == [Frame(time, "1", 0x123, 0, 2, b"\x10\x99") for time in expected]
    assert (reading.start, reading.skipped) == (START, [])


@pytest.mark.parametrize(
    ("head", "row", "odd"),
    [
        (SAVVY_HEAD, "1500000,DF,false,,0,1,47\n", "15.0001,DF,false,Rx,0,1,47\n"),
        ("***HEX***\n", "0:0:1:500\xa0Rx 1 DF s 1 47\n", "0:0:1:0500 Rx 1 DF s 1 47\n"),
    ],
)
def test_one_odd_time_does_not_change_the_unit_of_the_others(tmp_path, head, row, odd):
    assert times(read_text(tmp_path, head + odd + row * 4)[0])[1:] == [1.5] * 4


def test_busmaster_absolute_times_that_run_on_through_two_sessions(tmp_path):
    sessions = [
        busmaster([], mode="ABSOLUTE", start=START + start) + b"00:00:%d:0000 Rx 1 0x0DF s 0\n" % (start + 10)
        for start in (0, 30)
    ]
    assert times(read_text(tmp_path, b"".join(sessions))[0]) == [10, 40]


def test_busmaster_remote_and_error_frames_and_one_wrong_hour(tmp_path):
    text = (
        "***HEX***\n22:00:00:0000 Rx 1 0x0DF sr 8\n02:00:01:0000 Rx 1 0x2001 s 0\n"
        "22:00:02:0000 Tx 2 0x0DF xr 0\n22:00:03:0000 Rx 1 0x080 s 0 43 02\n22:00:04:0000 Rx 1 0x080 s 2 43\n"
    )
    frames, reading = read_text(tmp_path, text)
    assert [frame.flags for frame in frames] == [REMOTE, ERROR, EXTENDED | REMOTE, 0]
    assert (frames[-1].time - frames[0].time, [line for line, _ in reading.skipped]) == (3, [6])


def test_an_asc_name_that_looks_like_hex_among_true_ids(tmp_path):
    row = "   1.000000 1  {}   Rx   d 1 47  Length = 120000 BitCount = 60 ID = {}\n"
    text = "base hex\n" + (row.format("1A0", 416) + row.format("ACC", 223) + row.format("1A1", 417)) * 3
    text += (row.format("DF", 223) + row.format("AC", 416)) * 3
    assert [frame.can_id for frame in read_text(tmp_path, text)[0]] == [416, 223, 417] * 3 + [223, 416] * 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("***BUSMASTER Ver 3.2.2***\n***PROTOCOL LIN***\n", "BUSMASTER log of LIN"),
        ("    1   0.000000   \u2192   CAN 16 ID: 223 (0xdf), Length: 1\n", "lacks the data bytes"),
    ],
)
def test_a_relative_that_we_cannot_read_is_refused_with_advice(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)


def test_a_python_can_csv_without_its_data_is_not_taken_for_a_gvret_log(tmp_path):
    header, rows = "timestamp,arbitration_id,extended,remote,error,dlc", "1700000000.5,0xdf,0,0,0,1\n" * 5
    with pytest.raises(InputError, match="not a trace in a known format"):
        read_text(tmp_path, f"{header}\n{rows}")
    frames, reading = read_text(tmp_path, f"{header},data\n" + rows.replace("\n", ",\n"))
    assert not frames and reading.skipped[0].reason == "it announces 1 data bytes and holds 0"

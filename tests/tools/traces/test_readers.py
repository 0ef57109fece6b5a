"""The readers against python-can, on files that others wrote and on files as tools damage them."""

import gzip
import random
import re
import struct
import zlib
from datetime import datetime

import can
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, REMOTE, Frame
from fieldbus_tools.traces.read import lines, open_trace
from tests.tools.traces.reading import assert_same, read, read_text, write

ASC_HEAD = "date Mon Mär 3 22:10:05.250 2025\nbase {}  timestamps {}\ninternal events logged\n"
HEX_HEAD = ASC_HEAD.format("hex", "absolute")


def random_messages(count, seed=1, fd=True):
    rng, time = random.Random(seed), 1_700_000_000.0
    for _ in range(count):
        time = round(time + rng.choice([0.000123, 0.01, 0.7]), 6)
        kind = rng.choices(["data", "extended", "remote", "error", "fd"], [20, 3, 1, 1, fd])[0]
        size = {"remote": 0, "error": 0, "fd": rng.choice([8, 12, 64])}.get(
            kind, rng.choice([0, 1, 3, 7, 8, 8])
        )
        yield can.Message(
            time,
            rng.getrandbits(29 if kind == "extended" else rng.choice([4, 11, 11])),
            is_extended_id=kind == "extended",
            is_remote_frame=kind == "remote",
            is_error_frame=kind == "error",
            is_fd=kind == "fd",
            channel=rng.choice([0, 0, 1]),
            data=b"LOBJ\x30\0\0\0" if size == 8 and rng.random() < 0.1 else rng.randbytes(size),
        )


def test_every_public_trace_gives_the_frames_that_python_can_gives(public):
    paths = [p for p in (public / "traces").iterdir() if p.suffix != ".tsv" and "ixxat" not in p.name]
    assert len(paths) >= 25
    for path in paths:
        frames, reading = read(path)
        with can.LogReader(path) as reader:
            messages = list(reader)
        if path.suffix == ".trc":  # python-can drops these
            frames = [frame for frame in frames if not frame.flags & ERROR]
        for frame, message in zip(frames, messages, strict=False):
            if (frame.length, message.dlc) == (48, 64):  # python-can pads what the BLF object does not hold
                assert message.data[48:] == bytes(16)
                del message.data[48:]
        assert_same(frames, messages, tolerance=2e-6)
        assert reading.skipped == [], path


def test_the_ixxat_trace_that_python_can_cannot_read(public):
    frames, reading = read(public / "traces" / "canopen_hilch__ixxat1.trc")
    assert (len(frames), reading.skipped) == (781, [])
    assert frames[0] == Frame(140.66, "1", 0x83, 0, 8, bytes.fromhex("0000000120000000"))
    assert sum(frame.flags == REMOTE for frame in frames) == 40


@pytest.mark.parametrize("block_bytes", [997, 2**20])
@pytest.mark.parametrize("suffix", [".log", ".asc", ".blf", ".trc", ".csv", ".mf4", ".asc.gz", ".log.gz"])
def test_what_python_can_writes(tmp_path, suffix, block_bytes):
    path = write(tmp_path / f"trace{suffix}", random_messages(150 if suffix == ".mf4" else 1500))
    frames, reading = read(path, block_bytes)
    with can.LogReader(path) as reader:
        messages = list(reader)
    assert_same(frames, messages, tolerance=2e-6)
    assert len(frames) > 100
    assert reading.skipped == []
    if suffix not in (".csv", ".trc"):
        pairs = [(f, m) for f, m in zip(frames, messages, strict=True) if not m.is_error_frame]
        assert all(bool(f.flags & FD) == m.is_fd and f.length == len(m.data) for f, m in pairs)
        assert len({(f.channel, m.channel) for f, m in pairs}) == 2


@pytest.mark.parametrize("suffix", [".blf", ".mf4", ".trc"])
def test_any_format_may_be_zipped_and_have_any_name(tmp_path, suffix):
    path = write(tmp_path / f"trace{suffix}", random_messages(40))
    assert read_text(tmp_path, gzip.compress(path.read_bytes()))[0] == read(path)[0]


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("texts")
    found = [
        write(folder / f"t{suffix}", random_messages(120)).read_bytes() for suffix in (".log", ".asc", ".trc")
    ]
    rng = random.Random(2)
    rows = [
        f"{n / 7:11.6f} 1  {rng.randrange(2048):<15} Rx   d 3 "
        + " ".join(f"{byte:3}" for byte in rng.randbytes(3))
        + f"  Length = {rng.randrange(10**5, 10**6)}\n"
        for n in range(120)
    ]
    ixxat = '"Time";"Identifier (hex)";"Format";"Flags";"Data (hex)"\r\n' + "".join(
        f'"01:{n // 40:02}:{n % 40:02}.70";"{rng.randrange(2048):X}";"Std";"";"{rng.randbytes(3).hex(" ")} "\r\n'
        for n in range(120)
    )
    table = write(folder / "t.csv", random_messages(300)).read_bytes()
    return [*found, (ASC_HEAD.format("dec", "relative") + "".join(rows)).encode(), table, ixxat.encode()]


@given(
    which=st.integers(0, 5),
    changes=st.lists(
        st.tuples(st.floats(0.25, 0.999), st.sampled_from(b'0289AFfgx .#\n\r-,;:="/')), max_size=150
    ),
    block_bytes=st.sampled_from([700, 2**20]),
)
def test_columns_and_the_line_parser_agree_on_damaged_text(texts, tmp_path, which, changes, block_bytes):
    text = bytearray(texts[which])
    for place, byte in changes:
        text[int(place * len(text))] = byte
    frames, reading = read_text(tmp_path, bytes(text), block_bytes=block_bytes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines._Block, "_find_templates", lambda *arguments: None)
        expected, singly = read_text(tmp_path, bytes(text))
    assert [frame[1:] for frame in frames] == [frame[1:] for frame in expected]
    assert [frame.time for frame in frames] == pytest.approx([frame.time for frame in expected], rel=1e-15)
    assert (reading.skipped, reading.other_events) == (singly.skipped, singly.other_events)


def test_most_lines_of_an_ordinary_log_never_reach_the_line_parser(tmp_path, monkeypatch):
    parsed, parse = [], lines._Block._parse
    monkeypatch.setattr(lines._Block, "_parse", lambda block, row: parsed.append(row) or parse(block, row))
    for suffix in (".log", ".asc", ".trc", ".csv"):
        messages = (m for m in random_messages(6000, fd=False) if not m.is_error_frame)
        parsed.clear()
        frames, _ = read(write(tmp_path / f"t{suffix}", messages))
        assert len(parsed) < len(frames) / 8, suffix


def test_asc_in_german_with_decimal_base_and_times_that_count_from_the_event_before(tmp_path):
    body = (
        "Begin Triggerblock Mon Mär 3 22:10:05.250 2025\n"
        "   0.500000 1  223             Rx   d 3  54  16  16\n"
        "// Spannung prüfen\n"
        "   0.250000 1  Statistic: D 0 R 0 XD 0 XR 0 E 0 O 0 B 0.00%\n"
        "   0,250000 2  419385573x      Tx   d 1 255\n"
        "   0.100000 CANFD   2 Rx         fc  ESC_51   1 0 2 2 67 ce   299015  524   323000 c81a7d76\n"
    )
    frames, reading = read_text(tmp_path, (ASC_HEAD.format("dec", "relative") + body).encode("cp1252"))
    assert frames == [
        Frame(0.5, "1", 0xDF, 0, 3, b"\x36\x10\x10"),
        Frame(1.0, "2", 0x18FF50E5, EXTENDED, 1, b"\xff"),
        Frame(1.1, "2", 0xFC, FD, 2, b"\x67\xce"),
    ]
    assert (reading.other_events, reading.skipped) == (1, [])
    assert reading.start == datetime(2025, 3, 3, 22, 10, 5, 250_000).timestamp()


def test_asc_with_names_from_a_database_and_classic_frames_on_an_fd_channel(tmp_path):
    body = (
        "   1.000000 1  psu1_reply      Rx   d 1 47  Length = 240015 BitCount = 124 ID = 223\n"
        "   2.000000 CANFD   1 Rx   df   0 0 1  1 47   102203  133   200000 e0006659 0 0 0 0\n"
        "   2.500000 1  DF              TxRq d 1 47\n"
        "   3.000000 1  psu1_reply      Rx   d 1 47\n"
    )
    frames, reading = read_text(tmp_path, HEX_HEAD + body)
    assert frames == [Frame(1.0, "1", 0xDF, 0, 1, b"G"), Frame(2.0, "1", 0xDF, 0, 1, b"G")]
    assert [line for line, _ in reading.skipped] == [7]


def test_a_hex_digit_in_a_decimal_log_is_reported(tmp_path):
    frames, reading = read_text(tmp_path, ASC_HEAD.format("dec", "absolute") + " 1.0 1 223 Rx d 2 F 10\n")
    assert (frames, reading.skipped) == ([], [(4, "'F' is not a data byte")])


def test_asc_logs_of_different_bases_joined_are_refused(tmp_path):
    with pytest.raises(InputError, match="different 'base' lines"):
        read_text(tmp_path, HEX_HEAD + ASC_HEAD.format("dec", "absolute"))


@pytest.mark.parametrize(
    ("head", "line"),
    [
        (HEX_HEAD, "   2.000000 1  DF              Rx   d 3 36 10 10"),
        (HEX_HEAD, "   2.000000 CANFD   1 Rx   df   0 0 1  2 47 11"),
        (ASC_HEAD.format("dec", "absolute"), "   2.000000 1  223 Rx d 2 50 100"),
        (";$FILEVERSION=1.1\n;\n;\n", "     2)      1153.5  Rx         0728  2  7F 10"),
        (
            '\n\n"Time";"Identifier (hex)";"Format";"Flags";"Data (hex)"\n',
            '"00:02:20.70";"0";"Std";"";"82 00 "',
        ),
        ("\n\ntimestamp,arbitration_id,extended,remote,error,dlc,data\n", "1.5,0xdf,0,0,0,6,NhAQNhAQ"),
    ],
)
def test_a_last_line_cut_anywhere_is_reported_and_gives_no_frame(tmp_path, head, line):
    assert len(read_text(tmp_path, head + line)[0]) == 1
    for end in range(len(line) - len(line.lstrip()) + 1, len(line)):
        frames, reading = read_text(tmp_path, head + line[:end])
        assert (frames, [number for number, _ in reading.skipped]) == ([], [4]), line[:end]


def test_candump_states_no_length_so_a_last_line_without_its_end_is_doubted(tmp_path):
    text = "(1.0) can0 0DF#47\n(2.0) can0 0DF#4764"
    assert read_text(tmp_path, text)[1].notes == ["line 2 has no line end, so its frame may be cut short"]
    assert read_text(tmp_path, text + "\n")[1].notes == []


@pytest.mark.parametrize("first", [1_700_000_000.0055, 1_700_000_000.0505, 1_700_000_000.5005])
def test_python_cans_asc_is_dated_by_its_first_frame(tmp_path, first):
    frames, reading = read(write(tmp_path / "t.asc", [can.Message(first), can.Message(first + 1)]))
    assert reading.start + frames[1].time == pytest.approx(first + 1, abs=1e-3, rel=0)


def test_candump_forms(tmp_path):
    text = (
        "(1.000000001) can0 0DF#47 T\n(2.0) can0 000000DF#47\n(3.0) can0 0DF#R1\n(4.0) can1 0DF##147\n"
        "(5.0) can0 20000004#0004000000000000\n (6.000000)  can0  0DF   [2]  47 11\n(7.0) can0 0DF#4\n"
    )
    frames, reading = read_text(tmp_path, text)
    assert [frame.flags for frame in frames] == [0, EXTENDED, REMOTE, FD, ERROR, 0]
    assert (frames[0].time, frames[5].data, reading.skipped[0].line) == (1.000000001, b"\x47\x11", 7)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, texts, encoding, end):
    text = texts[3].decode().replace("\n", end).encode(encoding)
    frames, reading = read_text(tmp_path, text, block_bytes=333)
    assert (frames, reading.skipped) == (read_text(tmp_path, texts[3])[0], [])


def test_nul_bytes_left_by_a_crash(tmp_path):
    text = b"(1.0) can0 0DF#47\n" * 5000 + b"(2.0) can0 0DF#4764" + bytes(3 * 2**20)
    frames, reading = read_text(tmp_path, text)
    assert (len(frames), [line for line, _ in reading.skipped]) == (5000, [5001])


def test_a_gzip_stream_cut_short(tmp_path):
    path = write(tmp_path / "t.asc.gz", random_messages(3000))
    frames, reading = read_text(tmp_path, path.read_bytes()[:-9000])
    assert 2000 < len(frames) < 3000
    assert frames == read(path)[0][: len(frames)]
    assert "gzip stream is cut short" in reading.skipped[0].reason


@pytest.fixture(scope="module")
def blf(tmp_path_factory):
    path = tmp_path_factory.mktemp("blf") / "t.blf"
    with can.BLFWriter(path, max_container_size=5000) as writer:
        for number, message in enumerate(random_messages(1000)):
            writer(message)
            if number % 100 == 0:
                writer.log_event("x" * (number // 100))  # odd sizes move all that follows off its alignment
    return path.read_bytes(), read(path)[0]


def test_blf_with_other_objects_between(tmp_path, blf):
    frames, reading = read_text(tmp_path, blf[0], block_bytes=1)
    assert (frames, reading.other_events, reading.skipped) == (blf[1], 10, [])
    assert len(frames) == 1000


@given(cut=st.floats(0.02, 0.99))
def test_blf_cut_anywhere_gives_its_first_frames(tmp_path, blf, cut):
    frames, reading = read_text(tmp_path, blf[0][: int(cut * len(blf[0]))])
    assert frames == blf[1][: len(frames)]
    assert len(frames) > 1000 * cut - 60
    assert reading.skipped


@example(place=0.58203125, junk=b"\0\0")  # this unzips without an error, but never reaches its checksum
@example(place=0.5836772130047405, junk=b"\0\x1b")  # this block's size now takes in those after it
@given(place=st.floats(0.05, 0.99), junk=st.binary(min_size=1, max_size=8))
def test_blf_is_read_on_after_damage(tmp_path, blf, place, junk):
    data, at = bytearray(blf[0]), int(place * len(blf[0]))
    data[at : at + len(junk)] = junk
    frames, reading = read_text(tmp_path, bytes(data))
    assert set(frames) <= set(blf[1])
    assert frames == blf[1] or reading.skipped
    assert len(frames) > 700 or b"LOBJ" in blf[0][at - 16 : at + 12]  # a damaged size can hide many blocks


@pytest.mark.parametrize(("offset", "junk"), [(12, b"\1"), (16, b"\0\0")], ids=["type", "method"])
def test_a_damaged_blf_header_gives_no_frame_that_was_never_there(tmp_path, blf, offset, junk):
    for block in list(re.finditer(b"LOBJ\x10", blf[0]))[:5]:
        data, at = bytearray(blf[0]), block.start() + offset
        data[at : at + len(junk)] = junk
        frames, reading = read_text(tmp_path, bytes(data))
        assert set(frames) <= set(blf[1])
        assert frames == blf[1] or reading.skipped


def test_a_blf_object_of_size_zero_does_not_loop(tmp_path, blf):
    frame = struct.pack("<4sHHLLLHHQHBBL8s", b"LOBJ", 32, 1, 48, 1, 2, 0, 0, 10**9, 1, 0, 1, 0xDF, b"G")
    packed = zlib.compress(frame + struct.pack("<4sHHLL", b"LOBJ", 32, 1, 0, 1) + frame)
    container = struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, 32 + len(packed), 10, 2, 112) + packed
    frames, reading = read_text(tmp_path, blf[0][:144] + container)
    assert ([frame.data for frame in frames], reading.skipped_count) == ([b"G", b"G"], 1)


def test_python_can_reads_what_we_have_no_reader_for(tmp_path):
    sent = [can.Message(1.5, 0xDF, False, data=b"G"), can.Message(2.5, 0xDF, True, data=b"\1\2")]
    frames, _ = read(write(tmp_path / "trace.db", sent))
    assert [(f.time, f.can_id, f.flags, f.data) for f in frames] == [
        (1.5, 0xDF, 0, b"G"),
        (2.5, 0xDF, EXTENDED, b"\1\2"),
    ]
    with pytest.raises(InputError, match="python-can cannot read it"):
        read_text(tmp_path, b"SQLite format 3\0" + bytes(200), "broken.db")


def test_ixxat_cananalyser_columns(tmp_path):
    text = (
        '"Bus";"No";"Time (abs)";"State";"ID (hex)";"DLC";"Data (hex)";"ASCII"\r\n'
        '"CAN-1";"1";"00:00:01,500";"     ";"DF";"1";"47";"G"\r\n'
        '"CAN-1";"2";"00:00:02,000";"  E  ";"DF";"2";"3B 22";";"""\r\n'
    )
    assert read_text(tmp_path, text)[0] == [
        Frame(1.5, "CAN-1", 0xDF, 0, 1, b"G"),
        Frame(2.0, "CAN-1", 0xDF, EXTENDED, 2, b';"'),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"Dear colleague,\nhere is the trace.\n", "not a trace in a known format"),
        (b"PK\x03\x04....", "archive"),
        (b"LOGG\x90\0\0\0", "header is damaged"),
        (b"MDF     4.10    " + bytes(100), "MF4 file is damaged"),
        (b"(1.0) can0 0DF#47\n" + b"x" * 3 * 2**20, "longer than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_trace_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(InputError, match=f"trace.txt: .*{message}"):
        read_text(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("55 01 47 00 9D", None),
        ("550147009d  # actual values", None),
        ("0x55, 0x01, 0x47, 0x00, 0x9D,", None),
        ("55:01:47:00:9D", None),
        ("TX: 55-01-47-00-9D", None),
        ("> 55 01 47 00 9D   query of object 71", None),
        ("12.5 psu1 -> 55 01 47 00 9D", 12.5),
        ("12,500;TX;55 01 47 00 9D", 12.5),
        ("[01:00:02.250] [TX] - 55 01 47 00 9D", 3602.25),
        ("2025-03-03 22:10:05.5 55 01 47 00 9D", datetime(2025, 3, 3, 22, 10, 5, 500_000).timestamp()),
        ("00000000: 5501 4700 9d                             ABCD", None),
        ("00000000  55 01 47 00 9d                  |U.G..|\n00000005", None),
    ],
)
def test_hex_text_as_terminals_save_it(tmp_path, text, time):
    (tmp_path / "t").write_text(text + "\n")
    with open_trace(tmp_path / "t") as trace:
        (piece,) = trace.pieces
    assert piece.data == bytes.fromhex("55 01 47 00 9D")
    assert piece.time == time or (time is None and piece.time != piece.time)
    assert trace.reading.skipped == []


def test_a_clock_in_hex_text_runs_on_past_midnight(tmp_path):
    (tmp_path / "t").write_text("23:59:59.5 E5\n00:00:00.5 E5\n00:00:01.5 E5\n")
    with open_trace(tmp_path / "t") as trace:
        assert [piece.time for piece in trace.pieces] == [86399.5, 86400.5, 86401.5]


@pytest.mark.parametrize("compression", range(7))
def test_mf4_in_many_blocks_plain_zipped_and_transposed(tmp_path, compression):
    import asammdf

    path = write(tmp_path / "t.mf4", random_messages(150))
    with asammdf.MDF(path) as old, old.convert("4.30" if compression > 2 else "4.10") as mdf:
        mdf.configure(write_fragment_size=1000)
        mdf.save(tmp_path / "again.mf4", compression=compression)
    assert b"##DL" in (tmp_path / "again.mf4").read_bytes()
    assert read(tmp_path / "again.mf4", 500)[0] == read(path)[0]


def test_mf4_of_a_logger_that_lost_power_and_the_same_file_finalised(public, tmp_path):
    import asammdf

    path = public / "traces" / "canedge__00000001.MF4"
    whole = read(path)[0]
    assert read(path, 777)[0] == whole
    for cut in range(50_000, 50_040, 7):
        frames, _ = read_text(tmp_path, path.read_bytes()[:cut])
        assert frames == whole[: len(frames)]
        assert len(frames) > 900
    assert read_text(tmp_path, path.read_bytes()[:-3])[1].skipped[0].reason == "the last record is cut short"
    for compression in (0, 2):
        with asammdf.MDF(path) as mdf:
            mdf.save(tmp_path / "final.mf4", compression=compression, overwrite=True)
        assert read(tmp_path / "final.mf4", 777)[0] == whole


@pytest.fixture(scope="module")
def mf4(tmp_path_factory):
    return write(tmp_path_factory.mktemp("mf4") / "t.mf4", random_messages(30)).read_bytes()


@given(changes=st.lists(st.tuples(st.floats(0.01, 0.999), st.integers(0, 255)), min_size=1, max_size=6))
def test_a_damaged_mf4_file_gives_frames_or_one_clear_error(tmp_path, mf4, changes):
    data = bytearray(mf4)
    for place, byte in changes:
        data[int(place * len(data))] = byte
    try:
        frames, _ = read_text(tmp_path, bytes(data))
    except InputError as error:
        assert "MF4" in error.message
    else:
        assert all(len(frame.data) == frame.length for frame in frames)

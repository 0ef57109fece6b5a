"""The form of the DBC files that we write: that of CANdb++."""

import re

from hypothesis import given
from hypothesis import strategies as st

from eds_dbc.dbc.model import Database, Message, Node, Signal
from eds_dbc.dbc.writer import write_dbc
from tests.eds_dbc.plants import matrix, strict

LONG = "a_name_that_is_longer_than_thirty_two_characters"
names = st.text(max_size=40) | st.sampled_from(
    ["BO_", "Vector__XXX", "VERSION", "a b", "a_b", "A_B", LONG, "1"]
)


def test_a_small_database_line_by_line():
    signal = Signal("r", 7, 16, big_endian=True, factor=1 / 2560, unit="\u03a9", comment='say "5 µs"\nor\\')
    message = Message("m", 0x20B, 2, (signal,), ("psu",), ("Host",))
    dbc = write_dbc(Database("can 0", (Node("psu"),), (message,), 250000))
    lines = dbc.decode("cp1252").split("\r\n")
    assert dbc.count(b"\n") == dbc.count(b"\r\n")
    expected = [
        "BS_:",
        "BU_: psu Host",
        "BO_ 523 m: 2 psu",
        ' SG_ r : 7|16@0+ (0.000390625,0) [0|25.599609375] "Ohm"  Host',
        "CM_ SG_ 523 r \"say '5 µs' or/\";",
        'BA_DEF_  "BusType" STRING ;',
        'BA_ "BusType" "CAN";',
        'BA_ "DBName" "can_0";',
        'BA_ "Baudrate" 250000;',
    ]
    assert [line for line in lines if line in expected] == expected


def test_long_names_come_back_whole():
    signals = tuple(Signal(f"{LONG}_{n}", 8 * n, 8, choices={1: "one"}) for n in range(3))
    messages = tuple(Message(f"{LONG}_{n}", n, 3, signals, (f"{LONG}_{n}",)) for n in range(3))
    dbc = write_dbc(Database("bus", (), messages))
    assert re.search(rb"BO_ 1 a_name_that_is_longer_tha_\w{6}: 3 a_name_that_is_longer_tha_\w{6}\r", dbc)
    assert b" SG_ a_name_that_is_longer_than__0000 " in dbc
    whole = [f"{LONG}_{n}" for n in range(3)]
    database, frames = strict(dbc), matrix(dbc).frames
    for read in (database.messages, database.nodes, database.messages[2].signals, frames, frames[2].signals):
        assert [item.name for item in read] == whole


def test_an_extended_id_and_a_float():
    message = Message(
        "m", 0x1234567, 4, (Signal("f", 0, 32, is_float=True),), extended=True, cycle_time_ms=50
    )
    (read,) = strict(write_dbc(Database("bus", (), (message,)))).messages
    assert (read.frame_id, read.is_extended_frame, read.cycle_time) == (0x1234567, True, 50)
    assert read.decode(bytes.fromhex("0000A042")) == {"f": 80.0}


@given(st.lists(names, min_size=1, max_size=8, unique=True), st.text(max_size=30))
def test_any_names_and_text_give_a_legal_file(given_names, text):
    signals = tuple(
        Signal(name, 8 * n, 8, unit=text, comment=text, choices={1: text})
        for n, name in enumerate(given_names)
    )
    messages = tuple(
        Message(name, n, 8, signals, (name,), comment=text) for n, name in enumerate(given_names)
    )
    dbc = write_dbc(Database(text, tuple(Node(name, text) for name in given_names), messages, comment=text))
    database = strict(dbc)
    for read in (database.messages, database.nodes, database.messages[0].signals):
        assert len({item.name.lower() for item in read}) == len(given_names)
    written = re.findall(rb"(?m)^(?:BO_ \d+| SG_) ([^ :]+)", dbc) + re.search(rb"BU_:(.*)", dbc)[1].split()
    assert all(re.fullmatch(rb"[A-Za-z_]\w{0,31}", name) for name in written)

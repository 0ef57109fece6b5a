"""Payloads, topics, records and the watchdog's rules, with no I/O."""

import contextlib
import json
import math
from types import SimpleNamespace
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt import client as paho

from fieldbus.errors import InputError
from fieldbus_tools.bridge import mqtt_codec, s7_codec
from fieldbus_tools.bridge.commands import Status
from fieldbus_tools.bridge.mqtt_codec import Command, CommandFilter, decode_command
from fieldbus_tools.bridge.watchdog import Watchdog
from fieldbus_tools.live import State

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()


@given(
    st.binary()
    | st.dictionaries(st.sampled_from(["id", "time", "output"]), SCALARS).map(json.dumps).map(str.encode)
)
def test_any_payload_is_a_command_or_an_input_error(payload):
    with contextlib.suppress(InputError):
        command = decode_command(payload)
        assert {"id", "time"}.isdisjoint(command.values)
        CommandFilter(5, 0).rejection(command, 100)


@pytest.mark.parametrize(
    "payload",
    [
        b"[" * 4000,
        b'{"output": true}' + b" " * 4096,
        b'{"output": false, "output": true}',
        b'{"output": [true]}',
        b'{"time": NaN}',
        b'{"time": true}',
        b'{"time": 1700000000000}',
        b'{"time": "2026-01-31T12:00:00"}',
        b'{"id": 1.5}',
    ],
)
def test_payloads_that_are_refused(payload):
    with pytest.raises(InputError):
        decode_command(payload)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_payload_as_windows_tools_send_it(encoding):
    payload = '{"output": false, "time": "1970-01-01T01:01:00+01:00"}\r\n'.encode(encoding)
    assert decode_command(payload) == Command({"output": False}, None, 60)


def test_the_gate():
    command_filter = CommandFilter(5, started=99.5)
    steps = [
        (Command({}, time=98), Status.OUTDATED),  # from before the start
        (Command({"output": True}, time=100), None),
        (Command({"output": True}, time=100), Status.DOUBLED),
        (Command({"output": False}, time=100.5), None),
        (Command({"output": True}, time=100), Status.DOUBLED),
        (Command({"output": True}, time=100.2), Status.OUTDATED),  # overtaken
        (Command({"output": True}, time=100.5), None),
        (Command({"output": False, "remote": True}, time=100.5), None),
        (Command({"output": True}, time=100.5), Status.DOUBLED),  # again, after another with the same time
        (Command({}, time=107), Status.OUTDATED),
        (Command({"output": False}, time=105), None),
        (Command({"output": True}, time=104), Status.OUTDATED),  # overtaken, with a clock that is ahead
        (Command({"output": False}, time=101), None),  # that clock keeps nobody from switching off
        (Command({}, id=0), None),
        (Command({}, id=0), Status.DOUBLED),
        (Command({}), None),
        (Command({}), None),
    ]
    assert [(o := command_filter.rejection(command, 101)) and o.status for command, _ in steps] == [
        s for _, s in steps
    ]


@given(st.text(min_size=1))
def test_any_name_is_one_topic_level_and_can_be_read_back(name):
    _, level, _ = mqtt_codec.topic("fieldbus", name, "state").split("/")
    assert unquote(level) == name
    assert not {*level} & {*"+#\0\n"}


def test_a_status_record():
    values = {
        "voltage": 24.0,
        "current": 6.0,
        "power": 144.0,
        "voltage_set": 24.0,
        "output": True,
        "regulation": "CC",
    }
    record = s7_codec.encode_status(State("a", values, error=None), True, 7, Status.OFFLINE, 0x1234)
    assert record.hex(" ", 4) == "41c00000 40c00000 43100000 41c00000 00000000 00000000 33020007 00041234"


@given(st.binary(min_size=16, max_size=16))
def test_a_command_record_switches_on_only_with_on_and_without_off(record):
    assert (s7_codec.decode_command(record).get("output") is True) == (record[12] & 0x18 == 0x08)


@given(st.lists(st.text(min_size=1), min_size=1, max_size=3))
def test_names_stay_comments_in_the_source(names):
    lines = s7_codec.source(s7_codec.Layout(names), 200, ".awl").encode("ascii").splitlines()
    assert all(line.startswith(b"// ") for line in lines[2 : lines.index(b"VERSION : 1.0")])


def test_the_source_for_tia_portal_has_the_same_members_and_is_not_optimised():
    stl, tia = (
        s7_codec.source(s7_codec.Layout(["a"]), 7, suffix).partition("STRUCT") for suffix in (".awl", ".DB")
    )
    assert stl[1:] == tia[1:]
    assert "DB7" in tia[0]
    assert "S7_Optimized_Access := 'FALSE'" in tia[0]


def test_a_watchdog_hears_only_its_client_and_only_in_time():
    watchdog = Watchdog(2)
    assert not watchdog.trip(100)
    watchdog.arm("a", 100)
    watchdog.feed("a", 101)
    watchdog.feed("b", 102)
    assert not watchdog.trip(102.9)
    watchdog.feed("a", 103.1)
    assert [watchdog.trip(103.2), watchdog.trip(103.3), watchdog.tripped] == [True, False, True]


@pytest.mark.parametrize(
    "payload",
    [
        b'{"output": false,}',
        b'{"id": "T\xfcr", "output": false}',
        b"{'output': False}",
        b"{output:false}",
        b"'{output: 0}'",
        b'{\\"output\\": false}',
        b'{"output": FALSE}',
        b'{"output": false}\0\0',
        b'{"voltage_set": 1,5, "output": "off"',
        b'[{"output": false}]',
        b"output=off",
        "{\u201eoutput\u201c: false}".encode("cp1252"),
        '{"output": false,}'.encode("utf-16"),
    ],
)
def test_an_off_is_found_in_broken_json(payload):
    assert mqtt_codec.off_command_in(payload).values == {"output": False}


@pytest.mark.parametrize(
    "payload",
    [b'{"output": true,}', b'{"output": 0.5,}', b'{"no_output": 0,}', b'{"id": "output: off",}', b"\xff"],
)
def test_other_broken_json_is_no_off(payload):
    assert mqtt_codec.off_command_in(payload) is None


def test_an_off_in_broken_json_keeps_its_id_and_time():
    found = mqtt_codec.off_command_in(b'{"id": "T\xfcr", "time": 12.5, "output": false,}')
    assert (found.id, found.time) == ("T\u00fcr", 12.5)


def test_the_watchdog_waits_for_a_running_command_but_not_for_a_chain_of_refused_ones():
    watchdog = Watchdog(5)
    watchdog.arm("plc", 0)
    watchdog.command_began("in time", "plc", 4)
    watchdog.command_began("too late", "plc", 6)
    assert not watchdog.trip(7)
    watchdog.command_ended("in time")
    assert watchdog.trip(7)


@pytest.mark.parametrize("version", [4, 5])
@pytest.mark.parametrize("size", [0, 120, 121, 122, 16_376, 16_377, 16_378, 70_000])
def test_our_publish_packet_is_the_one_that_paho_makes(version, size):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=version)
    sent = []
    client._sock = SimpleNamespace(send=lambda data: sent.append(data) or len(data), close=lambda: None)
    client.publish("a/Ω", b"x" * size)
    assert sent == [mqtt_codec.publish_packet("a/Ω", b"x" * size, version)]


def test_a_state_is_strict_json_whatever_its_names_and_values():
    values = {'5 %s "a"': '%d "\n', "one": 1, "yes": True, "real": 1.0, "nan": math.nan, "old": 2.5}
    state = State("x", values, dict.fromkeys(values, 7.25), 7.25, (), None, {"old": "%s", "new": "?"})
    found = json.loads(mqtt_codec.encode_state(state), parse_constant=pytest.fail)
    assert found.pop("ages").keys() == found.pop("times").keys() == values.keys()
    nulls = dict.fromkeys(("nan", "old", "new"))
    assert repr(found) == repr({**values, **nulls, "time": 7.25, "stale": False, "errors": state.errors})

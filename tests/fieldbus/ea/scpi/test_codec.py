"""SCPI syntax and replies, against section 4.5.8 of the interface card manual."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus.ea.scpi import commands, replies
from fieldbus.ea.scpi.replies import Shape
from fieldbus.ea.scpi.sim.card import Card
from fieldbus.ea.scpi.syntax import Command, ScpiError, parse_message, parse_quantity

HEADERS = sorted(":".join(words) for words in commands.headers())
WORDS = [
    "",
    "?",
    " ",
    ",",
    ";",
    ":",
    "1",
    "0",
    "54",
    "2",
    "MAX",
    "ON",
    "1E999",
    "-0.5",
    "#HFF",
    "V",
    '"',
    "\xb2",
]
messages = st.lists(st.sampled_from(HEADERS) | st.sampled_from(WORDS) | st.text(max_size=3), max_size=8).map(
    "".join
)


def parsed(message):
    return list(parse_message(message, commands.headers()))


@pytest.mark.parametrize("text", ["VOLT 5", "voltage 5", ":SOUR:VOLT:LEV 5", "Source:Voltage\t5\r"])
def test_short_and_long_forms_in_any_case(text):
    assert parsed(text) == [Command("level.voltage", False, ("5",))]


def test_a_semicolon_stays_in_the_subsystem_and_a_colon_leaves_it():
    names = [command.name for command in parsed("MEAS:VOLT?;*CLS;CURR?;:CURR?;OUTP?")]
    assert names == ["measure.voltage", "clear", "measure.current", "level.current", "output"]


def test_we_send_the_forms_that_the_manual_s_examples_use():
    sent = [commands.header(name) for name in ("lock", "owner", "measure", "data_request", "pulse.high")]
    assert sent == ["SYST:LOCK:STAT", "SYST:LOCK:OWN", "MEAS:ARR", "SYST:DATA:REQ", "PULS:WIDT:HIGH"]


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("6.91 V", "V", 6.91),
        ("2300W", "W", 2300),
        ("1.5E1", "A", 15),
        ("500 MA", "A", 0.5),
        ("1MOHM", "Ohm", 1e6),
    ],
)
def test_numbers_with_units(text, unit, value):
    assert parse_quantity(text, unit, 0, 0) == value


@pytest.mark.parametrize(
    "reply", ["12.0 A", "12.0 V, 1 V", "", "MAX", "9.91E37", "1E999", "12,5 V", "1_0", "٣"]
)
def test_a_reply_that_is_no_voltage_is_refused(reply):
    with pytest.raises(ValueError):
        replies.parse_quantities(reply, "V")


@pytest.mark.parametrize(
    ("reply", "numbers"),
    [
        ('0,"No error"', []),
        ("0", []),
        ('-113,"Undefined header",301,"a, b"', [-113, 301]),
        ("-221,-222", [-221, -222]),
    ],
)
def test_the_error_queue_with_and_without_texts(reply, numbers):
    assert replies.parse_errors(reply) == numbers


@pytest.mark.parametrize("user_text", ["", "rack 1, left", "a,b,EL 3160-060", "Prüfstand"])
def test_the_user_s_text_does_not_shift_the_identity(user_text):
    reply = f"{user_text},EA,PSI 9080-050,10000001,V2.01 09.08.06,10100001,V3.01"
    assert replies.shape_of(reply) is Shape.IDENTITY
    assert replies.parse_identity(reply) == {
        "user_text": user_text,
        "manufacturer": "EA",
        "device_type": "PSI 9080-050",
        "serial_number": "10000001",
        "firmware": "V2.01 09.08.06",
    }


@given(st.floats(0, 1e5), st.sampled_from(["V", "A", "W", "Ohm", "s"]))
def test_a_quantity_comes_back(value, unit):
    reply = replies.format_quantity(value, unit)
    assert replies.shape_of(reply) is Shape.VALUES
    assert replies.parse_quantities(reply, unit) == [pytest.approx(value, rel=1e-5, abs=1e-6)]


@given(messages)
def test_no_reply_crashes_a_parser(reply):
    replies.shape_of(reply)
    parsers = [replies.parse_state, replies.parse_owner, replies.parse_bytes, replies.parse_errors]
    for parse in [*parsers, replies.parse_identity, lambda text: replies.parse_quantities(text, "V")]:
        with contextlib.suppress(ValueError):
            parse(reply)
    with contextlib.suppress(ScpiError):
        parsed(reply)


@pytest.mark.parametrize("model", ["PSI 9080-100", "PS 8065-10", "EL 9080-200"])
def test_every_command_with_any_parameter_answers_or_queues_a_known_error(model):
    card = Card(fieldbus.virtual_device(model), 1, ("short", "node"))
    for name in set(commands.headers().values()):
        for word in WORDS:
            card.execute("LOCK ON")
            card.execute(commands.header(name) + (word if word == "?" else f" {word}"))
            assert "Unknown" not in card.execute("ERR:ALL?")

"""The VE3PUID's lines of text, character by character."""

from fieldbus import find_model
from fieldbus.kniel import codec
from fieldbus.kniel.codec import Request

OBJECTS = find_model("VE3PUID 30.125").objects


def test_requests_both_ways():
    for line, request in {
        "SV?": Request("SV", True),
        "SV 12.5": Request("SV", False, ("12.5",)),
        "DEV:MOD 1_0": Request("DEV:MOD", False, ("1", "0")),
        "DEV:RST": Request("DEV:RST"),
    }.items():
        assert codec.parse_request(line) == codec.parse_request(line.lower()) == request
        assert str(request) == line


def test_a_line_with_wrong_syntax_is_no_request():
    assert codec.parse_request("SV " + "0" * 61)
    for line in ("SV " + "0" * 62, "\u017fV?", "SV -1", "SV12", ""):
        assert codec.parse_request(line) is None


def test_error_answers():
    assert [codec.parse_error(line) for line in ("CER01", "CER07", "CER08", "OK")] == [1, 7, None, None]


def test_the_entries_behind_a_commands_parameters():
    commands = codec.entries_of(OBJECTS)
    names = {command: [item and item.name for item in commands[command]] for command in commands}
    assert names["SV"] == ["voltage_set"]
    assert names["DEV:MOD"] == ["operation_mode", "remote"]
    assert names["LIM:CFG"] == ["voltage_limit_mode", "current_limit_mode", None]


def test_three_decimals_count():
    numbers = {"12": 12, "12.": 12, ".5": 0.5, "1.23456": 1.234, "123456": None, "": None, "1,5": None}
    assert {text: codec.parse_number(text) for text in numbers} == numbers


def test_parameters_have_no_trailing_zeros():
    volts = OBJECTS.field("voltage_set")
    assert [codec.format_parameter(volts, value) for value in (0, 10, 12.5, 1.234)] == [
        "0",
        "10",
        "12.5",
        "1.234",
    ]
    assert codec.format_parameter(OBJECTS.field("operation_mode"), "LAB") == "2"


def test_replies_both_ways():
    for name, data, text, value in [
        ("device_type", b"VE3PUID 30.125", "VE3PUID 30.125", "VE3PUID 30.125"),
        ("voltage_set", (12500).to_bytes(4, "little"), "12.5", 12.5),
        ("voltage", (12500).to_bytes(4, "little"), "12.500", 12.5),
        ("power", (300_000).to_bytes(4, "little"), "300", 300),
        ("output", b"\x01", "1", True),
        ("operation_mode", b"\x02", "2", "LAB"),
        ("output_state", b"\x01\x00", "1", True),
        ("output_state", b"\x00\x01", "256", False),
        ("output_state", b"\xff\xff", "65535", True),
    ]:
        item = OBJECTS.object_of(name)
        assert codec.format_reply(item, data) == text
        assert codec.parse_reply(item, text)[name] == value


def test_what_can_be_no_answer_for_an_entry():
    for name, texts in {
        "device_type": ("", "OK", "ä", "a\tb"),
        "voltage": ("OK", "-1"),
        "output": ("2", "1.0", ""),
        "operation_mode": ("256",),
        "output_state": ("65536",),
    }.items():
        for text in texts:
            assert codec.parse_reply(OBJECTS.object_of(name), text) is None

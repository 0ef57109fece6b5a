"""The SCPI cards' replies, character by character."""

import pytest

from fieldbus.ea.scpi import replies
from fieldbus.ea.scpi.replies import Shape


def test_the_shape_of_a_reply():
    shapes = {
        "rem": Shape.OWNER,
        "12.00 V, 1.5a,ON": Shape.VALUES,
        '-113,"Undefined header"': Shape.ERRORS,
        "EA,PSI 9080-100,1,2": Shape.IDENTITY,
        "EA,PSI 9080-100,1": None,
        "1,2,3,4-": None,
    }
    assert {reply: replies.shape_of(reply) for reply in shapes} == shapes


def test_numbers_have_a_point_and_no_exponent():
    texts = {12: "12.00", 0.5: "0.50", 0.000075: "0.000075", -0.0: "0.00", 1200: "1200.00"}
    assert {value: replies.decimal(value) for value in texts} == texts
    assert replies.format_quantity(12.345678, "V") == "12.3457 V"
    assert replies.format_quantity(8, "Ohm") == "8.00 OHM"
    assert replies.format_quantity(2, "s") == "2.00 s"


def test_good_replies():
    assert replies.parse_quantities("12.5 V, 500 mA,3", "V", "A", "W") == [12.5, 0.5, 3]
    assert [replies.parse_state(reply) for reply in ("on", "1", "OFF", "0")] == [True, True, False, False]
    assert [replies.parse_owner(reply) for reply in ("none", "LOC", "REM")] == ["none", "local", "remote"]
    assert replies.parse_bytes("0, 255,#H64") == b"\x00\xff\x64"
    assert replies.format_errors([]) == '0,"No error"'
    assert replies.format_errors([-113, -113]) == '-113,"Undefined header",-113,"Undefined header"'


def test_garbled_replies_raise_value_error():
    for parse, garbled in {
        (lambda reply: replies.parse_quantities(reply, "V")): ("MIN", "MAX", "9E37", "-9.9E37", "1,2", ""),
        replies.parse_state: ("", "2", "ONCE"),
        replies.parse_owner: ("", "ON"),
        replies.parse_bytes: ("256", "-1", "1.5", ""),
        replies.parse_errors: ("", "-113,x"),
        replies.parse_identity: ("text,EA,PSI 9080-100,1", "text,Eä,PSI 9080-100,1,2", "text,EA,X,1,\x07"),
    }.items():
        for reply in garbled:
            with pytest.raises(ValueError):
                parse(reply)


def test_the_type_is_found_in_an_identity():
    for reply, told in {
        "EA,PSI 9080-100,7,V2": ["", "EA", "PSI 9080-100", "7", "V2"],
        " a, b , EA , PSI 9080-100 ,7,V2": ["a, b", "EA", "PSI 9080-100", "7", "V2"],
        "text,EA,unknown,7,V2,8,V3": ["text", "EA", "unknown", "7", "V2"],
        "ä,EA,PSI 9080-100,7,PS 8000,8": ["ä", "EA", "PSI 9080-100", "7", "PS 8000"],
    }.items():
        assert list(replies.parse_identity(reply).values()) == told


def test_only_spaces_are_trimmed():
    assert list(replies.parse_identity("X\t,X EA,PSI 9080-100,7X,V2").values())[:4] == [
        "X\t",
        "X EA",
        "PSI 9080-100",
        "7X",
    ]
    assert replies.shape_of("12\t") is None
    with pytest.raises(ValueError):
        replies.parse_quantities("12X", "V")


def test_a_user_text_that_names_a_model_is_not_the_type():
    assert replies.parse_identity("PS 8000,EA,unknown,7,V2")["device_type"] == "unknown"

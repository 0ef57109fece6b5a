"""EA's serial telegrams and CAN frames, byte by byte."""

import pytest

from fieldbus import InputError, find_model
from fieldbus.ea.can.codec import CanDecoder, CanIds, could_be_bare, decode_frame, encode_frames
from fieldbus.ea.messages import Message, MessageDecoder, StringJoiner, error_message, is_part, split_string
from fieldbus.ea.serial.codec import (
    Noise,
    Telegram,
    TelegramReader,
    decode_telegram,
    encode_telegram,
    telegram_length,
)

hexed = bytes.fromhex
PSI = find_model("PSI 9080-100").objects
OLD, NEW = CanIds(0xDE, 0xDF, 0xDF, 0xC0, 0xC1), CanIds(0x680, 0x681, 0x682, 0x7F0)
ACTUAL = "64 00 1E 00 50 00"
QUERY, QUERY_BYTES = Telegram(1, Message("query", 71), expected=6), hexed("55 01 47 00 9D")


def test_telegrams_both_ways():
    for text, telegram in {
        "55 01 47 00 9D": QUERY,
        f"85 01 47 {ACTUAL} 01 9F": Telegram(1, Message("reply", 71, hexed(ACTUAL))),
        "D1 05 36 10 10 01 2C": Telegram(5, Message("write", 54, hexed("10 10"))),
        "C0 07 FF 09 01 CF": Telegram(7, error_message(9)),
        "F1 00 36 01 00 01 28": Telegram(0, Message("write", 54, hexed("01 00")), broadcast=True),
        "50 1E 00 00 6E": Telegram(30, Message("query", 0)),
        "5F 01 00 00 60": Telegram(1, Message("query", 0), expected=16),
        "8F 01 00" + " 41" * 16 + " 04 A0": Telegram(1, Message("reply", 0, b"A" * 16)),
    }.items():
        assert encode_telegram(telegram) == hexed(text)
        assert decode_telegram(hexed(text)) == telegram
        assert telegram.from_host == bool(hexed(text)[0] & 0x10)


def test_a_telegram_carries_1_to_16_bytes():
    for length in (0, 17):
        with pytest.raises(InputError, match="1 to 16"):
            encode_telegram(Telegram(1, Message("write", 7, bytes(length))))


def test_the_start_delimiter_gives_the_length():
    lengths = {0x05: None, 0x15: None, 0x45: None, 0x55: 5, 0x85: 11, 0x95: None, 0xC0: 6, 0xDF: 21}
    assert {delimiter: telegram_length(delimiter) for delimiter in lengths} == lengths


def test_a_damaged_telegram_is_refused():
    for text, cause in {
        "": "starts with nothing",
        "05 01 47 00 4D": "starts with 05",
        "55 01 47 00": "announces 5 bytes",
        "55 1F 47 00 BB": "node is 31",
        "55 01 47 01 9D": "checksum is 019D",
    }.items():
        with pytest.raises(InputError, match=cause):
            decode_telegram(hexed(text))


def test_the_reader_waits_for_the_rest_of_a_telegram():
    reader = TelegramReader()
    assert (reader.feed(b""), reader.missing) == ([], 0)
    assert (reader.feed(QUERY_BYTES[:2]), reader.missing) == ([], 3)
    assert (reader.feed(QUERY_BYTES[2:]), reader.missing) == ([QUERY], 0)
    assert reader.feed(QUERY_BYTES) == [QUERY]


def test_the_reader_gives_every_other_byte_as_noise():
    data = b"\x01" + QUERY_BYTES * 2 + b"\x02\x03" + QUERY_BYTES + b"\x04"
    found = [Noise(b"\x01"), QUERY, QUERY, Noise(b"\x02\x03"), QUERY, Noise(b"\x04")]
    assert TelegramReader().feed(data) == found
    for damaged in ("55 01 07 00 00", "55 1F 07 00 7B"):
        assert TelegramReader().feed(hexed(damaged), ended=True) == [Noise(hexed(damaged))]


def test_a_false_start_holds_a_telegram_back_only_until_the_line_is_silent():
    reader = TelegramReader()
    assert reader.feed(b"\x01\x8f") == [Noise(b"\x01")]
    assert reader.feed(QUERY_BYTES) == []
    assert reader.feed(b"", ended=True) == [Noise(b"\x8f"), QUERY]


def test_can_ids_of_both_systems():
    assert CanIds.old(3, 15) == OLD
    assert CanIds.new(0x680, 0x7F0) == NEW
    assert OLD.all() == {0xC0, 0xC1, 0xDE, 0xDF}
    assert CanIds.new(0x680).all() == {0x680, 0x681, 0x682}


def test_only_strings_are_split():
    parts = [b"\x07\xffabcdef", b"\x07\xfeghijkl", b"\x07\xfdm\0"]
    for kind in ("write", "reply"):
        assert encode_frames(Message(kind, 7, b"abcdefghijklm\0"), is_string=True) == parts
    assert encode_frames(Message("query", 7), is_string=True) == [b"\x07"]
    assert encode_frames(Message("write", 54, hexed("10 10"))) == [hexed("36 10 10")]
    assert split_string(b"") == [b"\xff"]
    assert split_string(b"abcdef") == [b"\xffabcdef"]


def test_the_id_and_the_length_tell_the_kind_of_a_frame():
    for ids, can_id, text, kind in [
        (OLD, 0xDE, "36 10 10", "write"),
        (OLD, 0xC0, "36 01 00", "write"),
        (OLD, 0xDF, "47", "query"),
        (OLD, 0xC1, "47", "query"),
        (OLD, 0xDF, "32 64 00", "reply"),
        (OLD, 0xDF, "FF 09", "error"),
        (NEW, 0x681, "47 01", "query"),
        (NEW, 0x682, "47", "reply"),
    ]:
        assert decode_frame(ids, can_id, hexed(text)) == Message(kind, hexed(text)[0], hexed(text)[1:])
    assert decode_frame(OLD, 0xDE, b"") is None


def test_six_bytes_are_bare_actual_values_only_if_they_can_be_nothing_else():
    for data in (hexed(ACTUAL), hexed("00 10 1E 00 50 00"), b"\x32\xffabcd", b"\x00AB\0\0X"):
        assert could_be_bare(data, PSI)
    for data in (hexed(ACTUAL)[:5], hexed("47 64 00 1E 00 50"), b"\x00\xfe 1-0", b"\x00A\0\0\0\0"):
        assert not could_be_bare(data, PSI)
    assert could_be_bare(b"\x00\xfe 1-0", None)


def test_a_part_has_a_marker_and_up_to_six_characters():
    parts = (b"", b"\xff", b"\xfdabcdef", b"\xffabcdefg", b"\xfcabc")
    assert [is_part(data) for data in parts] == [False, True, True, False, False]


def test_a_string_is_whole_at_its_nul_or_its_full_length():
    def joined(length, *parts):
        joiner = StringJoiner()
        return [joiner.add(7, length, part) for part in parts]

    assert joined(16, b"abc") == [b"abc"]
    assert joined(16, b"\xfeg\0", b"\xffabcdef", b"\xffabcdef") == [None, b"abcdefg\0", None]
    assert joined(12, b"\xffabcdef", b"\xfeghijkl") == [None, b"abcdefghijkl"]
    assert joined(8, b"\xffabcdef", b"\xfeghijkl") == [None, b"abcdefgh"]
    assert joined(16, b"\xffabcde", b"\xfeg\0") == [None, None]
    assert joined(16, b"\xffabcdef", b"\xfdm\0") == [None, None]


def decoded(*frames, decoder=None):
    """The kind, the object's number and the values of the last frame."""
    decoder = decoder or CanDecoder("psu", PSI, OLD)
    event = [decoder.decode(can_id, hexed(text)) for can_id, text in frames][-1]
    assert event.device == "psu"
    assert event.text
    return event.kind, event.object and event.object.number, event.values


def test_single_frames_in_words():
    for frame, meaning in {
        (0xDE, "36 10 10"): ("write", 54, {"remote": True}),
        (0xC0, "36 01 00"): ("broadcast", 54, {"output": False}),
        (0xDF, "47"): ("query", 71, {}),
        (0xC1, "47"): ("broadcast_query", 71, {}),
        (0xDF, "32 32 00"): ("reply", 50, {"voltage_set": 40}),
        (0xDF, "FF 09"): ("error", None, {"error_code": 9}),
        (0xDF, "FF 09 00"): ("wrong_length", None, {}),
        (0xDF, "FA"): ("unknown_object", None, {}),
        (0xC1, "47 00"): ("wrong_length", 71, {}),
        (0xDE, "32 32"): ("wrong_length", 50, {}),
        (0xDE, "07"): ("wrong_length", 7, {}),
        (0xDE, ""): ("wrong_length", None, {}),
        (0xDE, "07 FF 61 62 63 64 65 66"): ("part", 7, {}),
    }.items():
        assert decoded(frame) == meaning
    assert decoded((0xDF, "36 00 11"))[2].items() >= {"remote": True, "output": True}.items()
    assert decoded((0xDF, "4D 00 00 00 00 00 00"))[2]["alarms"] == "none"
    first, second = decoded((0xDF, "4D 01 01 01 02 00 00"))[2]["alarms"].split("; ")
    assert (first[:2], second[:2]) == ("OV", "OT")


def test_bare_actual_values_count_only_as_the_answer_to_their_query():
    query, bare = (0xDF, "47"), (0xDF, ACTUAL)
    values = ("reply", 71, {"voltage": 80, "current": 30, "power": 2400})
    assert decoded(query, bare) == decoded(query, (0xDE, "36 10 10"), bare) == values
    assert values not in (decoded(bare), decoded(query, bare, bare), decoded((0xDF, "46"), bare))
    assert decoded(query, (0xDF, "00 FE 20 31 2D 30"))[0] == "part"


def test_parts_of_an_earlier_string_are_not_joined_to_a_later_one():
    start, end = "07 FF 61 62 63 64 65 66", "07 FE 67 00"
    assert decoded((0xDF, start), (0xDF, end)) == ("reply", 7, {"user_text": "abcdefg"})
    assert decoded((0xDF, start), (0xDF, "07"), (0xDF, end))[0] == "part"
    assert decoded((0xDE, start), (0xDF, end))[0] == "part"
    decoder = CanDecoder("psu", PSI, OLD)
    decoded((0xDE, start), decoder=decoder)
    decoder.forget_write(7)
    assert decoded((0xDE, end), decoder=decoder)[0] == "part"


def test_noise_that_happens_to_add_up_is_no_telegram():
    assert TelegramReader().feed(hexed("01 02 03 00 06")) == [Noise(hexed("01 02 03 00 06"))]


def test_a_number_that_starts_like_a_part_is_no_part():
    assert decoded((0xDF, "36 FF 01"))[0] == "reply"


def test_a_message_is_no_broadcast_unless_that_is_said():
    assert MessageDecoder("psu", PSI).decode(Message("write", 54, hexed("10 10"))).kind == "write"

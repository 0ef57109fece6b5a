import pytest
from hypothesis import given
from hypothesis import strategies as st

from fieldbus.errors import InputError
from profibus_dpv1.dp import acyclic, fdl
from profibus_dpv1.dp.acyclic import READ, WRITE, Refusal, Transfer
from profibus_dpv1.dp.diagnosis import Diagnosis
from profibus_dpv1.dp.fdl import Ack, Frame, Framer, Noise, Token
from tests.profibus_dpv1.bench_line import START_UP

saps = st.none() | st.integers(0, 63)
stations = st.integers(0, 127)
frames = st.builds(Frame, stations, stations, st.integers(0, 127), st.binary(max_size=244), saps, saps)


def telegrams(text):
    return [telegram for telegram, _ in fdl.split(bytes.fromhex(text))]


def test_a_recorded_start_up_reads_and_writes_back():
    for text in [each for pair in START_UP for each in pair]:
        [telegram] = telegrams(text)
        assert telegram.to_bytes() == bytes.fromhex(text)
    assert telegrams(START_UP[3][0]) == [Frame(8, 2, 0x7D, b"\x93\xa1", 62, 62)]


def test_eight_data_bytes_come_in_either_form():
    assert telegrams("A2 82 88 08 3E 3C 02 05 00 FF A0 00 32 16") == telegrams(START_UP[1][1])


def test_token_and_acknowledgement():
    assert telegrams("DC 02 01 E5") == [Token(2, 1), Ack()]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("10 08 02 49 54 16", "checksum is 54, but the bytes add up to 53"),
        ("10 08 02 49 53 17", "ends with 17"),
        ("68 05 06 68 88", "no frame header"),
        ("68 0F 0F 68 88 82 5D", "cut off after 13 of 21"),
        ("10 88 82 49 53 16", "announce access points"),
        ("FF E5 DC 01 02", "no frame starts with FF"),
    ],
)
def test_a_bad_frame_is_noise_and_the_next_one_is_read(text, reason):
    noise, frame = telegrams(f"{text} 10 08 02 49 53 16")
    assert reason in noise.reason
    assert frame == Frame(8, 2, 0x49)


def test_a_frame_inside_a_damaged_one_is_not_believed():
    outer = bytearray(Frame(8, 2, 0x7D, Frame(8, 2, 0x49).to_bytes() + b"\xe5").to_bytes())
    outer[-2] ^= 1
    assert [type(each) for each in telegrams(outer.hex())] == [Noise]


def test_a_pause_ends_a_cut_frame_and_frees_what_followed():
    framer = Framer()
    assert framer.feed(bytes.fromhex("68 F0 F0 68 88 10 08 02 49 53 16")) == []
    assert [type(telegram) for telegram, _ in framer.flush()] == [Noise, Frame]
    assert framer.feed(b"\xe5") == [(Ack(), b"\xe5")]


@given(st.lists(frames, max_size=4), st.integers(1, 40))
def test_frames_survive_any_chunking(sent, step):
    data, framer = b"".join(frame.to_bytes() for frame in sent), Framer()
    assert [each for at in range(0, len(data), step) for each, _ in framer.feed(data[at : at + step])] == sent


@given(
    st.lists(st.sampled_from([b"\x10", b"\x68", b"\x16", b"\xa2", b"\xdc", b"\xe5"]) | st.binary(max_size=9))
)
def test_every_byte_of_noise_comes_out_once(chunks):
    framer = Framer()
    found = [each for chunk in chunks for each in framer.feed(chunk)] + framer.flush()
    assert b"".join(raw for _, raw in found) == b"".join(chunks)


def test_a_frame_that_is_too_long_is_refused():
    with pytest.raises(InputError, match="holds 244 bytes"):
        Frame(1, 2, 0x4D, bytes(245), 51, 51).to_bytes()


@pytest.mark.parametrize(
    ("text", "is_request", "message"),
    [
        ("5E 03 09 06", True, Transfer(READ, 3, 9, 6)),
        ("5E 03 09 01 AA", False, Transfer(READ, 3, 9, 1, b"\xaa")),
        ("5F 03 07 02 32 00", True, Transfer(WRITE, 3, 7, 2, b"\x32\x00")),
        ("5F 03 07 02", False, Transfer(WRITE, 3, 7, 2)),
        ("DF 80 B1 00", False, Refusal(WRITE, 0xB1)),
    ],
)
def test_class_1_payloads(text, is_request, message):
    assert acyclic.parse(bytes.fromhex(text), is_request=is_request) == message
    assert message.to_bytes() == bytes.fromhex(text)


@pytest.mark.parametrize(
    ("status", "meaning"),
    [
        ("DE80B000", "invalid index"),
        ("DF80B100", "wrong write length"),
        ("DF80BA07", "vendor's access error 0xBA, vendor code 0x07"),
        ("DF80C400", "reserved resource error 0xC4"),
        ("DF80D000", "vendor's error 0xD0"),
        ("DEFF0102", "a HART error with the codes 0x01 0x02"),
    ],
)
def test_refusals_in_words(status, meaning):
    assert acyclic.parse(bytes.fromhex(status), is_request=False).meaning == meaning


@given(st.sampled_from([0x5E, 0x5F, 0xDE, 0x57]), st.binary(max_size=6), st.booleans())
def test_any_payload_is_read_or_refused(function, rest, is_request):
    try:
        message = acyclic.parse(bytes([function]) + rest, is_request=is_request)
    except InputError as error:
        assert "DP-V1" in str(error)
    else:
        assert message.function == function & 0x7F


@given(st.binary(min_size=6, max_size=244))
def test_any_diagnosis_reads_back(data):
    diagnosis = Diagnosis.from_bytes(data)
    assert diagnosis.to_bytes() == data
    assert len(diagnosis.blocks) <= len(data) - 6

import pytest
from hypothesis import given
from hypothesis import strategies as st

from canopen_node import codec
from canopen_node.decoder import CanopenDecoder
from eds_dbc.dictionary.importer import EdsImporter
from fieldbus.objects.catalogue import find_model
from tests.eds_dbc.drive import write_drive


def new_decoder():
    return CanopenDecoder({"psu": (1, find_model("VE3PUID 30.125"))})


def last(decoder, *frames):
    for frame in frames:
        can_id, data = frame.split("#")
        events = decoder.decode(int(can_id, 16), bytes.fromhex(data))
    return events[0] if events else None


@pytest.mark.parametrize(
    ("frame", "kind", "values"),
    [
        # The examples of the manual's sections 3.5.5.5 and 3.5.5.7.
        ("601#40 01 20 01 00 00 00 00", "query", {}),
        ("581#4F 01 20 01 1D 00 00 00", "reply", {"bank": 29}),
        ("601#23 02 22 01 10 27 00 00", "write", {"voltage_set": 10.0}),
        ("581#60 02 22 01 00 00 00 00", "confirm", {}),
        ("601#2F 00 20 01 01 00 00 00", "write", {"output": True}),
        ("581#80 00 20 01 22 00 00 08", "error", {"abort_code": 0x08000022}),
        ("601#23 10 10 01 73 61 76 65", "write", {"store_all": True}),
        # Unused bytes need not be zero, with the size given or not.
        ("581#4F 01 20 01 1D AA BB CC", "reply", {"bank": 29}),
        ("581#42 01 20 01 1D AA BB CC", "reply", {"bank": 29}),
        ("581#4B 02 22 01 10 27 00 00", "wrong_length", {}),
        ("581#4F 99 29 01 10 00 00 00", "unknown_object", {"entry_2999_1": 16}),
        ("281#C0 5D 00 00 A8 61 00 00", "tpdo", {"voltage": 24.0, "voltage_set": 25.0}),
        ("201#01 03", "rpdo", {"output": True, "bank": 3}),
        ("281#C0 5D 00 00", "wrong_length", {}),
        ("000#01 01", "nmt", {"nmt_command": "start"}),
        ("000#33 01", "malformed", {}),
        ("080#", "sync", {}),
        ("701#00", "boot_up", {"nmt_state": "boot_up"}),
        ("701#7F", "heartbeat", {"nmt_state": "pre_operational"}),
    ],
)
def test_single_frames(frame, kind, values):
    event = last(new_decoder(), frame)
    assert (event.kind, event.values) == (kind, values)


def test_an_emergency_has_the_error_word_in_words():
    event = last(new_decoder(), "081#00 10 01 03 00 00 00 00")
    assert event.text == "1000h generic error: Overtemperature"
    assert event.values["overtemperature"] is True


SEGMENTED = [
    "581#41 08 10 00 0E 00 00 00",
    "601#60" + "00" * 7,
    "581#00" + b"VE3PUID".hex(),
    "601#70" + "00" * 7,
]


def test_a_segmented_upload():
    assert last(new_decoder(), *SEGMENTED, "581#11" + b" 30.125".hex()).values == {
        "device_type": "VE3PUID 30.125"
    }


@pytest.mark.parametrize(("command", "kind"), [("01", "malformed"), ("13", "wrong_length")])
def test_a_broken_transfer_gives_no_value(command, kind):
    event = last(new_decoder(), *SEGMENTED, f"581#{command}" + b" 30.125".hex())
    assert (event.kind, event.values) == (kind, {})


def test_block_data_is_not_taken_for_a_write():
    decoder, write = new_decoder(), "601#23 02 22 01 10 27 00 00"
    assert last(decoder, "601#C6 50 1F 01 00 10 00 00", "581#A4 50 1F 01 7F 00 00 00", write).kind == "part"
    assert last(decoder, "601#C1" + "00" * 7, "581#A1" + "00" * 7, write).kind == "write"


def test_a_pdo_moves_when_the_node_confirms_and_moves_back_unless_stored():
    decoder, moved = new_decoder(), "290#C0 5D 00 00 00 00 00 00"
    move, confirm = "601#23 01 18 01 90 02 00 40", "581#60 01 18 01 00 00 00 00"
    assert last(decoder, move, "581#80 01 18 01 30 00 09 06", moved) is None
    assert last(decoder, move, confirm, moved).values["voltage"] == 24.0
    assert last(decoder, "701#00", moved) is None
    store = ["601#23 10 10 01 73 61 76 65", "581#60 10 10 01 00 00 00 00"]
    assert last(decoder, move, confirm, *store, "701#00", moved).values["voltage"] == 24.0


def test_another_vendors_node(tmp_path):
    decoder = CanopenDecoder({"drive": (5, EdsImporter().load(write_drive(tmp_path)))})
    assert last(decoder, "185#37 02 24 FA FF FF").values == {
        "statusword": 0x237,
        "velocity_actual_value": -150.0,
    }


@given(
    st.lists(
        st.tuples(
            st.sampled_from(sorted(new_decoder().routes)),
            st.binary(max_size=8) | st.binary(min_size=8, max_size=8),
        )
    )
)
def test_no_frame_raises(frames):
    decoder = new_decoder()
    for can_id, data in frames:
        assert all(str(event) for event in decoder.decode(can_id, data))


@given(st.binary(min_size=8, max_size=8), st.sampled_from([codec.decode_sdo_request, codec.decode_sdo_reply]))
def test_sdo_frames_keep_their_meaning_when_encoded_again(frame, decode):
    assert decode(bytes(decode(frame))) == decode(frame)

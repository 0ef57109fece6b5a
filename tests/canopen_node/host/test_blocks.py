"""SDO block transfer in the client, and the same frames in the decoder."""

import random

import pytest

from canopen_node import block_codec
from canopen_node.decoder import CanopenDecoder
from fieldbus.errors import LinkError

DATA = random.Random(1).randbytes(2000)
DOMAIN = 0x210F


def decoded(drive, frames):
    decoder = CanopenDecoder({"drive": (5, drive.model)})
    events = [e for frame in frames for e in decoder.decode(int(frame[:3], 16), bytes.fromhex(frame[4:]))]
    mine = [event for event in events if event.object and event.object.number == DOMAIN]
    return [(e.kind, bytes.fromhex(e.values.get("domain", ""))) for e in mine if e.kind != "part"]


@pytest.mark.parametrize("size", [65, 70, 889, 890, 2000])
def test_large_data_goes_in_blocks_both_ways(node, drive, size):
    drive.set(domain=DATA[:size], consent=True)
    frames = node.traffic()
    assert node.virtual.read(DOMAIN, 0) == DATA[:size] and drive.link.double_answers == 0
    assert {"605#C60F21", "605#A40F21"} <= {frame[:10] for frame in frames}
    assert decoded(drive, frames) == [
        ("write", DATA[:size]),
        ("confirm", b""),
        ("query", b""),
        ("reply", DATA[:size]),
    ]


def test_a_node_may_answer_a_small_domain_without_blocks(node, drive):
    assert drive.get("domain") == "00"
    assert decoded(drive, node.traffic()) == [("query", b""), ("reply", b"\0")]


def spoil(drive, monkeypatch, name, change):
    """Let ``change`` alter the first frame that holds the fourth segment."""
    sdo, pending = drive.link.sdo, [change]
    original = getattr(sdo, name)

    def spoiled(frame):
        for each in pending.pop()(frame) if pending and frame[1:] == DATA[21:28] else [frame]:
            original(each)

    monkeypatch.setattr(sdo, name, spoiled)


@pytest.mark.parametrize("name", ["send", "receive"])
@pytest.mark.parametrize("copies", [0, 2])
def test_a_lost_or_doubled_segment_is_mended_within_the_transfer(node, drive, monkeypatch, name, copies):
    spoil(drive, monkeypatch, name, lambda frame: [frame] * copies)
    drive.set(domain=DATA, consent=True)
    frames = node.traffic()
    assert [frame[:10] for frame in frames].count("605#C60F21") == 1
    assert [data for _, data in decoded(drive, frames) if data] == [DATA, DATA]


def test_a_wrong_crc_gives_no_value(node, drive, monkeypatch):
    node.virtual.poke(domain=DATA.hex())
    spoil(drive, monkeypatch, "receive", lambda frame: [frame[:7] + bytes([frame[7] ^ 1])])
    with pytest.raises(LinkError, match="CRC"):
        drive.link.read_raw(DOMAIN, 0)
    assert drive.read_object(DOMAIN) == DATA
    frames, end = node.traffic(), block_codec.end_of(DATA)
    right, wrong = (bytes(block_codec.BlockEnd(end.unused, crc)).hex().upper() for crc in (end.crc, 0))
    assert decoded(drive, [frame.replace(right, wrong) for frame in frames])[-1] == ("malformed", b"")


START, AGREED = "605#C60F2100D0070000", "585#A40F21007F000000"


@pytest.mark.parametrize(
    "before",
    [
        [START],
        [START, "585#800F210001000405"],
        [START, AGREED],
        [START, AGREED, "605#0111111111111111", "605#0211111111111111"],
        ["605#A40F21007F000000"],
        ["605#A40F21007F000000", "585#C60F2100D0070000", "605#A300000000000000", "585#0111111111111111"],
    ],
)
def test_a_block_transfer_that_fails_hides_no_later_sdo(drive, before):
    write = ["605#2F0F210007000000", "585#600F210000000000"]
    read = ["605#400F210000000000", "585#4F0F210008000000"]
    assert ("write", b"\7") in decoded(drive, before + write)
    assert decoded(drive, before + read)[-2:] == [("query", b""), ("reply", b"\x08")]

"""The frames of CiA 301, byte by byte."""

import pytest

from canopen_node import codec
from canopen_node.codec import FrameError, NmtCommand, NmtState

hexed = bytes.fromhex
EITHER_WAY = {
    "00 31 32 33 34 35 36 37": codec.Segment(False, b"1234567", False),
    "1D 31 00 00 00 00 00 00": codec.Segment(True, b"1", True),
    "0A 31 32 00 00 00 00 00": codec.Segment(False, b"12", False),
    "80 02 22 01 30 00 09 06": codec.Abort(0x2202, 1, 0x06090030),
    "A4 08 10 02 00 00 00 00": codec.Other(0xA4, 0x1008, 2),
}
REQUESTS = {
    "40 02 22 01 00 00 00 00": codec.UploadRequest(0x2202, 1),
    "23 02 22 01 D4 30 00 01": codec.DownloadRequest(0x2202, 1, hexed("D4 30 00 01"), 4),
    "27 02 22 01 01 02 03 00": codec.DownloadRequest(0x2202, 1, hexed("01 02 03"), 3),
    "2B 17 10 00 E8 03 00 00": codec.DownloadRequest(0x1017, 0, hexed("E8 03"), 2),
    "2F 00 20 01 01 00 00 00": codec.DownloadRequest(0x2000, 1, b"\x01", 1),
    "22 00 20 01 01 02 03 04": codec.DownloadRequest(0x2000, 1, hexed("01 02 03 04"), None),
    "21 08 10 00 0E 01 00 00": codec.DownloadRequest(0x1008, 0, None, 270),
    "20 08 10 00 00 00 00 00": codec.DownloadRequest(0x1008, 0, None, None),
    "60 00 00 00 00 00 00 00": codec.SegmentRequest(False),
    "70 00 00 00 00 00 00 00": codec.SegmentRequest(True),
}
REPLIES = {
    "4B 17 10 00 E8 03 00 00": codec.UploadReply(0x1017, 0, hexed("E8 03"), 2),
    "41 08 10 00 0E 00 00 00": codec.UploadReply(0x1008, 0, None, 14),
    "60 02 22 01 00 00 00 00": codec.DownloadReply(0x2202, 1),
    "20 00 00 00 00 00 00 00": codec.SegmentReply(False),
    "30 00 00 00 00 00 00 00": codec.SegmentReply(True),
}


@pytest.mark.parametrize(
    ("decode", "frames"), [(codec.decode_sdo_request, REQUESTS), (codec.decode_sdo_reply, REPLIES)]
)
def test_sdo_frames_both_ways(decode, frames):
    for text, frame in (frames | EITHER_WAY).items():
        assert bytes(frame) == hexed(text)
        assert decode(hexed(text)) == frame
    for length in (7, 9):
        with pytest.raises(FrameError, match="an SDO needs 8"):
            decode(bytes(length))


def test_unused_bits_and_bytes_need_not_be_zero():
    assert codec.decode_sdo_reply(hexed("4F 00 20 01 01 AA BB CC")).data == b"\x01"
    assert codec.decode_sdo_reply(hexed("21 00 00 00 00 00 00 00")) == codec.SegmentReply(False)
    assert codec.decode_sdo_request(hexed("61 00 00 00 00 00 00 00")) == codec.SegmentRequest(False)


def test_block_transfers_have_the_specifiers_5_and_6():
    assert [codec.Other(command, 0, 0).is_block for command in (0xA0, 0xC6, 0xE0)] == [True, True, False]


def test_nmt_heartbeat_and_emergency():
    stop = codec.Nmt(NmtCommand.STOP, 5)
    assert (bytes(stop), codec.decode_nmt(hexed("02 05"))) == (hexed("02 05"), stop)
    states = [codec.decode_heartbeat(hexed(text)) for text in ("05", "85", "04", "7F")]
    assert states == [NmtState.OPERATIONAL, NmtState.OPERATIONAL, NmtState.STOPPED, NmtState.PRE_OPERATIONAL]
    data, emergency = hexed("10 42 09 01 02 03 04 05"), codec.Emergency(0x4210, 9, hexed("01 02 03 04 05"))
    assert (bytes(emergency), codec.decode_emergency(data)) == (data, emergency)


def test_frames_of_the_wrong_length_or_with_an_unknown_code():
    for decode, text, cause in [
        (codec.decode_nmt, "01", "an NMT command needs 2"),
        (codec.decode_nmt, "03 01", "not an NMT command"),
        (codec.decode_heartbeat, "05 00", "a heartbeat needs 1"),
        (codec.decode_heartbeat, "06", "not an NMT state"),
        (codec.decode_emergency, "00 00", "an emergency message needs 8"),
    ]:
        with pytest.raises(FrameError, match=cause):
            decode(hexed(text))

"""pcap and pcapng, against the frames that were written and against tshark."""

import random
import struct
import subprocess

import can
import pytest

from bench.trace_formats import START, block, pcap, pcapng, traffic
from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import ERROR, EXTENDED, FD, REMOTE
from tests.tools.traces.reading import assert_same, read, read_text

MESSAGES = [
    *traffic(150, fd=0.2),
    can.Message(START + 1, 0xDF, False, is_remote_frame=True, dlc=3, channel=1),
    can.Message(START + 2, 4, False, is_error_frame=True, data=bytes(8)),
    can.Message(START + 3, 0xDF, False, is_fd=True, data=b"G"),
    *traffic(300),
]


@pytest.mark.parametrize(("order", "unit"), [("<", 10**6), (">", 10**9)])
@pytest.mark.parametrize("link_type", [227, 113, 276])
@pytest.mark.parametrize("write", [pcap, pcapng])
def test_every_layout(tmp_path, write, link_type, order, unit):
    frames, reading = read_text(tmp_path, write(MESSAGES, link_type, order, unit), block_bytes=5003)
    assert_same(frames, MESSAGES)
    assert [bool(frame.flags & FD) for frame in frames] == [message.is_fd for message in MESSAGES]
    names = ("if3", "if4") if link_type == 276 else ("can0", "can1") if write is pcapng else ("1", "1")
    assert [frame.channel for frame in frames] == [names[message.channel or 0] for message in MESSAGES]
    assert (reading.skipped, reading.notes) == ([], [])


def assert_as_tshark(tshark, path):
    fields = ["frame.time_epoch", "can.id", "can.flags.xtd", "can.flags.rtr", "can.flags.err", "data.data"]
    command = [tshark, "-n", "-r", path, "-T", "fields", *(f"-e{field}" for field in fields)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    frames, reading = read(path)
    assert reading.skipped == []
    for frame, line in zip(frames, output.splitlines(), strict=True):
        time, can_id, *marks, data = line.split("\t")
        extended, remote, error = (mark in ("1", "True") for mark in marks)
        assert abs(frame.time - float(time)) < 1e-6
        assert bool(frame.flags & ERROR) == error
        if not error:
            assert (frame.can_id, frame.flags & ~FD) == (
                int(can_id, 0),
                extended * EXTENDED | remote * REMOTE,
            )
            assert remote or frame.data.hex() == data
    return frames


def test_tshark_agrees_on_sections_of_every_layout(tmp_path, program):
    layouts = [(227, "<", 10**9), (113, "<", 10**6), (276, "<", 10**6)]
    (tmp_path / "t").write_bytes(b"".join(pcapng(MESSAGES, *layout) for layout in layouts))
    assert len(assert_as_tshark(program("tshark"), tmp_path / "t")) == 3 * len(MESSAGES)


def test_tshark_agrees_on_a_real_capture(public, program):
    assert (
        len(assert_as_tshark(program("tshark"), public / "trace-formats" / "canboat__can0-2.pcap")) == 47_166
    )


def test_sections_of_both_byte_orders_with_other_packets_and_blocks_between(tmp_path):
    ethernet = block(1, struct.pack("<H2xL", 1, 0)) + block(
        6, struct.pack("<5L", 2, 0, 0, 60, 60) + bytes(60)
    )
    data = pcapng(MESSAGES) + ethernet + block(5, bytes(12)) + pcapng(MESSAGES, order=">")
    frames, reading = read_text(tmp_path, data)
    assert_same(frames, MESSAGES * 2)
    assert (reading.other_events, reading.skipped) == (1, [])


def test_ids_that_a_writer_left_little_endian(tmp_path):
    records = [pcap([message])[24:] for message in MESSAGES]
    data = pcap([]) + b"".join(record[:16] + record[19:15:-1] + record[20:] for record in records)
    frames, reading = read_text(tmp_path, data)
    assert_same(frames, MESSAGES)
    assert "little-endian" in reading.notes[0]


@pytest.mark.parametrize("block_bytes", [701, 2**20])
@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_cut_or_a_hole_costs_only_the_records_that_it_touches(tmp_path, write, block_bytes):
    data, chance = write(MESSAGES), random.Random(1)
    whole = read_text(tmp_path, data)[0]
    for _ in range(10):
        at = chance.randrange(200, len(data) - 400) | 1
        frames, reading = read_text(tmp_path, data[:at], block_bytes=block_bytes)
        assert (frames, reading.skipped_count) == (whole[: len(frames)], 1)
        frames, reading = read_text(
            tmp_path, data[:at] + bytes(150) + data[at + 150 :], block_bytes=block_bytes
        )
        assert len(set(whole) - set(frames)) <= 6
        assert reading.skipped


@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_capture_of_another_network_is_refused(tmp_path, write):
    with pytest.raises(InputError, match="Capture on a SocketCAN interface"):
        read_text(tmp_path, write(MESSAGES, 1))

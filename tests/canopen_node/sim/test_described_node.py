"""A node from a description file against CiA 301, frame by frame, with no bus and no clock."""

import struct
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from canopen_node import VirtualNode, block_codec
from canopen_node.sim.node import SimulatedNode
from eds_dbc.dictionary.importer import EdsImporter
from fieldbus.sim.can_wire import REMOTE

IO_NODE = Path(__file__).parents[3] / "examples" / "io-node.eds"
MODEL = EdsImporter().load(IO_NODE)
START, STOP, SYNC, RESET, RESET_COMMUNICATION = "000#0105", "000#0205", "080#", "000#8105", "000#8205"
GUARD = f"{REMOTE | 0x705:X}#"
SAVE, LOAD, OFF = 0x65766173, 0x64616F6C, 1 << 31


class Wire:
    """Node 5, with its heartbeat and its event timers switched off."""

    def __init__(self, model=MODEL):
        self.now, self.news = 0.0, ["boot"]
        self.virtual = fieldbus.virtual_device(model)
        self.node = SimulatedNode(self.virtual, 5)
        self.virtual.listeners.append(self.news.append)
        assert self() == ["705#00"]
        for place in (0x1017, 0), (0x1800, 5), (0x1801, 5):
            self.write(*place, 0)

    def __call__(self, *frames, wait=0.0):
        for frame in [None, *frames]:
            if frame:
                can_id, data = frame.split("#")
                self.node.receive(int(can_id, 16), bytes.fromhex(data), self.now)
            while self.news:
                (self.node.boot if self.news.pop(0) == "boot" else self.node.report_changes)(self.now)
        self.now += wait
        while self.node.next_due <= self.now:
            self.node.tick(self.node.next_due)
        sent, self.node.outbox = self.node.outbox, []
        return [f"{can_id:03X}#{data.hex().upper()}" for can_id, data in sent]

    def sdo(self, *requests):
        replies = self(*(f"605#{bytes(request).hex()}" for request in requests))
        return [bytes.fromhex(reply[4:]) for reply in replies if reply.startswith("585")]

    def write(self, index, subindex, number):
        """The abort code, or 0."""
        return int.from_bytes(self.sdo(struct.pack("<BHBI", 0x22, index, subindex, number))[0][4:], "little")

    def read(self, index, subindex=0):
        return int.from_bytes(self.sdo(struct.pack("<BHB4x", 0x40, index, subindex))[0][4:], "little")

    def remap(self, index, *words, **parameters):
        cob_id = self.read(index, 1)
        steps = [(index, 1, cob_id | OFF), (index + 0x200, 0, 0)]
        steps += [(index, {"type": 2, "inhibit": 3, "timer": 5}[name], n) for name, n in parameters.items()]
        steps += [(index + 0x200, sub, word) for sub, word in enumerate(words, 1)]
        steps += [(index + 0x200, 0, len(words)), (index, 1, cob_id)]
        assert [self.write(*step) for step in steps] == [0] * len(steps)


@pytest.fixture
def wire():
    return Wire()


def code_of(replies):
    assert replies[-1][0] == 0x80
    return int.from_bytes(replies[-1][4:], "little")


@pytest.mark.parametrize(
    ("before", "write", "code"),
    [
        ([], (0x2999, 0, 1), 0x06020000),
        ([], (0x1800, 4, 1), 0x06090011),
        ([], (0x6000, 1, 1), 0x06010002),
        ([], (0x2000, 0, 1001), 0x06090031),
        ([], (0x2000, 0, 0), 0x06090032),
        ([], (0x2000, 0, 1000), 0),
        ([], (0x1010, 1, LOAD), 0x08000020),
        ([], (0x1003, 0, 1), 0x06090030),
        ([], (0x1800, 1, 0x190), 0x06090030),  # the PDO is on
        ([], (0x1800, 3, 10), 0x06090030),
        ([], (0x1800, 2, 241), 0x06090030),
        ([], (0x1400, 2, 253), 0x06090030),
        ([], (0x1A00, 0, 0), 0x06010000),
        ([(0x1800, 1, OFF)], (0x1800, 1, 0x605), 0x06090030),
        ([(0x1800, 1, OFF)], (0x1A00, 1, 0x64010110), 0x06010000),  # the count is not 0
        ([(0x1800, 1, OFF), (0x1A00, 0, 0)], (0x1A00, 1, 0x29990008), 0x06020000),
        ([(0x1800, 1, OFF), (0x1A00, 0, 0)], (0x1A00, 1, 0x20000010), 0x06040041),
        ([(0x1800, 1, OFF), (0x1A00, 0, 0)], (0x1A00, 1, 0x60000110), 0x06040041),
        ([(0x1800, 1, OFF), (0x1A00, 0, 0)], (0x1A00, 0, 5), 0x06040042),
        ([(0x1400, 1, OFF), (0x1600, 0, 0)], (0x1600, 1, 0x60000108), 0x06040041),  # an input in an RPDO
        (
            [(0x1400, 1, OFF), (0x1600, 0, 0), (0x1600, 2, 0x00070020), (0x1600, 3, 0x00070020)],
            (0x1600, 0, 3),
            0x06040042,
        ),
    ],
)
def test_abort_codes(wire, before, write, code):
    assert [wire.write(*step) for step in before] == [0] * len(before)
    present = wire.read(*write[:2])
    assert wire.write(*write) == code
    assert wire.read(*write[:2]) == (present if code else write[2])


def test_signed_real_and_node_relative_limits(tmp_path):
    entries = {"2000": (3, "-5", "5"), "2001": (8, "-0.1", "0.1"), "2002": (7, "$NODEID+16", "$NODEID+32")}
    (tmp_path / "n.eds").write_text(
        "".join(
            f"[{index}]\nParameterName=n{index}\nDataType={kind}\nAccessType=rw\nLowLimit={low}\nHighLimit={high}\n"
            for index, (kind, low, high) in entries.items()
        )
    )
    wire, high, low = Wire(tmp_path / "n.eds"), 0x06090031, 0x06090032
    assert [wire.write(0x2000, 0, n & 0xFFFF) for n in (-6, -5, 5, 6)] == [low, 0, 0, high]
    assert [wire.write(0x2001, 0, n) for n in (0x3DCCCCCD, 0x3DCCCCCE, 0x7FC00000)] == [0, high, 0x06090030]
    assert [wire.write(0x2002, 0, n) for n in (20, 21, 37, 38)] == [low, 0, 0, high]


def test_each_state_allows_its_own_services(wire):
    ask = "605#4000100000000000"
    wire.write(0x1017, 0, 100)
    assert wire("205#FF", ask, wait=0.1) == ["585#4300100091010700", "705#7F"]
    assert wire(START, wait=0.1) == ["185#00", "285#D700F503", "705#05"]
    assert wire(STOP, "205#FF", ask, wait=0.11) == ["705#04"]
    assert (wire.virtual.nmt_state, wire.virtual.get("outputs")) == ("stopped", 0)
    wire(START, "205#FF")
    assert wire.virtual.get("outputs") == 255


def test_a_change_is_sent_no_sooner_than_the_inhibit_time_and_restarts_the_event_timer(wire):
    wire.remap(0x1800, 0x60000108, inhibit=500, timer=200)
    wire(START, wait=0.1)
    wire.virtual.poke(inputs=1, temperature=21.5)
    assert wire() == ["185#01"]
    wire.virtual.poke(inputs=2)
    assert wire(wait=0.049) == []
    wire.virtual.poke(inputs=3)
    assert wire(wait=0.002) == ["185#03"]
    assert wire(wait=0.19) == []
    assert wire(wait=0.42) == ["185#03"] * 3


def test_synchronous_pdos(wire):
    wire.remap(0x1800, 0x60000108, type=0)
    wire.remap(0x1801, 0x62000108, type=2)
    wire.remap(0x1400, 0x62000108, type=1)
    assert wire(START, "205#07") == []
    assert wire.virtual.get("outputs") == 0
    assert wire(SYNC, SYNC, SYNC) == ["185#00", "285#07"]
    wire.virtual.poke(inputs=9)
    assert (wire(), wire(SYNC)) == ([], ["185#09", "285#07"])


def test_mappings_of_single_bits_and_with_dummies(wire):
    wire.remap(0x1800, 0x60000103, 0x64010110, 0x62000105)
    wire.remap(0x1400, 0x00050008, 0x00010001, 0x62000104)
    wire.virtual.poke(inputs=0b11111101, temperature=-0.2)
    word = 0b101 | 0xFFFE << 3 | 0b1011 << 19
    assert wire(START, "205#FFF7")[-1] == "185#" + word.to_bytes(3, "little").hex().upper()
    assert wire("205#FF") == ["085#1082110000000000"]


def test_remote_frames_and_life_guarding(wire):
    wire.remap(0x1801, 0x64010110, type=253)
    wire.write(0x100C, 0, 100), wire.write(0x100D, 0, 3)
    assert wire(START, f"{REMOTE | 0x285:X}#", GUARD, GUARD, "705#", wait=0.29)[1:] == [
        "285#D700",
        *("705#05", "705#85", "705#05"),
    ]
    assert wire(wait=0.02) == ["085#3081110000000000"]
    assert wire(GUARD) == ["705#FF", "085#0000000000000000"]


def test_it_leaves_operational_when_a_watched_heartbeat_stops(wire):
    wire.write(0x1016, 1, 0x00010064)
    assert wire(START, wait=1)[2:] == wire("701#05", wait=0.09) == []
    assert (wire(wait=0.02), wire.virtual.nmt_state) == (["085#3081110000000000"], "pre_operational")


def test_store_restore_and_the_two_resets(wire):
    def state():
        return wire.read(0x100C), wire.read(0x2000), wire.read(0x6000, 1)

    wire.virtual.poke(inputs=7)
    wire.write(0x100C, 0, 1), wire.write(0x2000, 0, 20)
    assert (wire(RESET_COMMUNICATION), state()) == (["705#00"], (0, 20, 7))
    assert (wire(RESET), state()) == (["705#00"], (0, 10, 7))
    (
        wire.write(0x100C, 0, 2),
        wire.write(0x2000, 0, 30),
        wire.write(0x1010, 1, SAVE),
        wire.write(0x2000, 0, 40),
    )
    wire.virtual.power_cycle()
    assert (wire.write(0x1011, 1, LOAD), state(), wire.read(0x1010, 1)) == (0, (2, 30, 7), 1)
    assert (wire(RESET), state(), wire.read(0x1800, 1)) == (["705#00"], (0, 10, 7), 0x185)


def test_a_test_raises_emergencies(wire):
    wire.virtual.raise_emergency(0x4210, b"\x01\x02\x03")
    wire.virtual.raise_emergency(0xFF01, register=0x81)
    assert wire() == ["085#1042090102030000", "085#01FF890000000000"]
    assert [wire.read(0x1001), *(wire.read(0x1003, n) for n in range(3))] == [0x89, 2, 0xFF01, 0x02014210]
    wire.virtual.clear_alarm()
    assert wire() == ["085#0000000000000000"]
    assert (wire.write(0x1003, 0, 0), wire.read(0x1003, 1)) == (0, 0)


def test_poke_takes_real_units_and_any_name_and_refuses_what_the_type_cannot_hold(wire):
    assert isinstance(wire.virtual, VirtualNode)
    wire.virtual.poke(**{"6401sub1": -3.5, "Pressure": 2, "calibration_table": b"\1\2"})
    assert (wire.read(0x6401, 1), wire.read(0x6401, 2), wire.read(0x2002)) == (0x10000 - 35, 2000, 0x0201)
    for bad in (256, -1, 1.5, "x", float("nan")):
        with pytest.raises(fieldbus.InputError, match="does not fit its type, UNSIGNED8"):
            wire.virtual.poke(pressure=1, inputs=bad)
    assert wire.virtual.get("pressure") == 2


DATA = bytes(range(20))


def test_the_crc_is_that_of_cia_301():
    assert block_codec.crc(b"123456789") == 0x31C3


@pytest.mark.parametrize("crc_fault", [0, 1])
def test_a_block_download_asks_again_for_a_lost_segment_and_checks_the_crc(wire, crc_fault):
    first, _, last = block_codec.block_of(DATA, 0, 127)
    assert wire.sdo(block_codec.BlockOffer(0x2002, 0, 20), first, last) == [
        bytes.fromhex("A40220007F000000"),
        bytes.fromhex("A2017F0000000000"),
    ]
    end = block_codec.BlockEnd(1, block_codec.crc(DATA) ^ crc_fault)
    replies = wire.sdo(*block_codec.block_of(DATA, 7, 127), end)
    assert replies[1].hex() == ("8002200004000405" if crc_fault else "a100000000000000")
    assert wire.virtual.read(0x2002, 0) == (b"" if crc_fault else DATA)


def test_a_block_upload_repeats_what_was_not_acknowledged(wire):
    wire.virtual.poke(calibration_table=DATA)
    replies = wire.sdo(
        block_codec.BlockReady(0x2002, 0, 2),
        block_codec.BlockStart(),
        block_codec.BlockAck(1, 5),
        block_codec.BlockAck(2),
        block_codec.BlockEndReply(),
    )
    assert [reply.hex()[:6] for reply in replies[:5]] == ["c60220", "010001", "020708", "010708", "820e0f"]
    assert replies[5:] == [b"\xc5" + block_codec.crc(DATA).to_bytes(2, "little") + bytes(5)]


def test_the_limits_of_block_transfer(wire):
    ready = block_codec.BlockReady
    assert code_of(wire.sdo(ready(0x2002, 0, 0))) == 0x05040002
    assert (
        code_of(wire.sdo(ready(0x1008, 0), block_codec.BlockStart(), block_codec.BlockAck(3))) == 0x05040003
    )
    assert code_of(wire.sdo(block_codec.BlockOffer(0x2002, 0, 2**31))) == 0x05040005
    assert code_of(wire.sdo(block_codec.BlockOffer(0x2000, 0, 3))) == 0x06070012
    assert wire.sdo(ready(0x2000, 0, threshold=4)) == [bytes.fromhex("4B0020000A000000")]
    wire.sdo(block_codec.BlockOffer(0x2002, 0, 20))
    assert wire(wait=1.1) == ["585#8002200000000405"]


WRITES = st.builds(
    lambda place, number: "605#" + struct.pack("<BHBI", 0x22, *place, number).hex(),
    st.sampled_from([(item.number, item.subindex) for item in MODEL.objects if item.writable]),
    st.integers(0, 2**32 - 1) | st.sampled_from([0, 1, 253, OFF, 0x185, 0x60000101, SAVE]),
)
ANY = st.builds(
    "{}#{}".format,
    st.sampled_from(["000", "080", "185", "205", "605", "705"]),
    (st.binary(max_size=8) | st.binary(min_size=8, max_size=8)).map(bytes.hex),
)


@given(st.lists(WRITES | ANY | st.sampled_from([START, RESET, "605#C202200009000000"]), max_size=25))
def test_no_traffic_breaks_it(frames):
    wire = Wire()
    for frame in [START, *frames]:
        wire(frame, wait=0.03)
    wire("000#8005", wait=1.1)
    assert wire.read(0x1018, 1) == 0xAC3E

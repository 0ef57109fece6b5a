"""The simulated node against section 3.5 of Kniel's manual, frame by frame, with no bus and no clock."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from canopen_node.sim.node import SimulatedNode


class Wire:
    def __init__(self):
        self.now = 0.0
        self.virtual = fieldbus.virtual_device("VE3PUID 30.125")
        self.node = SimulatedNode(self.virtual, 1)
        self.news = ["boot"]
        self.virtual.listeners.append(self.news.append)
        assert self() == ["701#00"]

    def __call__(self, *frames, wait=0.0):
        """What the node sends on hearing these frames."""
        for frame in frames:
            can_id, data = frame.split("#")
            self.node.receive(int(can_id, 16), bytes.fromhex(data), self.now)
        while self.news:
            self.node.boot(self.now) if self.news.pop(0) == "boot" else self.node.report_alarms()
        end = self.now + wait
        while self.node.next_due <= end:
            self.node.tick(self.node.next_due)
        self.now = end
        sent, self.node.outbox = self.node.outbox, []
        return [f"{can_id:03X}#{data.hex(' ').upper()}" for can_id, data in sent]

    def ids(self, *frames, wait=0.0):
        return [frame[:3] for frame in self(*frames, wait=wait)]


@pytest.fixture
def wire():
    return Wire()


START, SYNC = "000#01 01", "080#"
REMOTE = "601#2F 11 20 01 01 00 00 00"


def test_the_sdo_examples_of_sections_3_5_5_5_and_3_5_5_7(wire):
    wire.virtual.put(remote=True, bank=29)
    wire.virtual.set_enabled(False)
    for request, reply in [
        ("40 01 20 01 00 00 00 00", "4F 01 20 01 1D 00 00 00"),
        ("23 02 22 01 10 27 00 00", "60 02 22 01 00 00 00 00"),
        ("2F 00 20 01 01 00 00 00", "80 00 20 01 22 00 00 08"),
        ("23 10 10 01 73 61 76 65", "60 10 10 01 00 00 00 00"),
        ("23 11 10 02 6C 6F 61 64", "60 11 10 02 00 00 00 00"),
    ]:
        assert wire(f"601#{request}") == [f"581#{reply}"]
    assert wire.virtual.get("voltage_set") == 10


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        ("40 99 29 00 00 00 00 00", 0x06020000),
        ("40 00 18 03 00 00 00 00", 0x06090011),  # no inhibit time
        ("40 0C 10 00 00 00 00 00", 0x06020000),  # no guarding
        ("40 22 20 01 00 00 00 00", 0x06010001),
        ("23 01 22 01 00 00 00 00", 0x06010002),
        ("2F 00 1A 00 00 00 00 00", 0x06010002),  # no remapping
        ("2B 02 22 01 00 00 00 00", 0x06070013),
        ("23 01 20 01 00 00 00 00", 0x06070012),
        ("23 02 22 01 31 75 00 00", 0x06090031),
        ("2B 17 10 00 09 00 00 00", 0x06090032),
        ("2F 00 18 02 FC 00 00 00", 0x06090030),  # no remote frames
        ("23 00 18 01 81 01 00 60", 0x06090030),  # no 29-bit identifiers
        ("23 05 10 00 80 00 00 40", 0x06090030),  # no SYNC producer
        ("23 10 10 01 6C 6F 61 64", 0x08000020),
        ("A0 08 10 00 7F 00 00 00", 0x05040001),  # no block transfer
        ("C6 02 22 01 04 00 00 00", 0x05040001),
        ("60 00 00 00 00 00 00 00", 0x05040001),
    ],
)
def test_aborts(wire, request_, code):
    wire(REMOTE)
    assert wire(f"601#{request_}") == [
        f"581#80 {request_[3:11]} {code.to_bytes(4, 'little').hex(' ').upper()}"
    ]


def test_set_values_need_remote_control_and_unused_bytes_do_not_count(wire):
    assert wire("601#23 02 22 01 10 27 00 00") == ["581#80 02 22 01 21 00 00 08"]
    wire("601#2F 11 20 01 01 AA BB CC", "601#22 01 20 01 05 AA BB CC")
    assert wire.virtual.get("bank") == 5


def test_segmented_transfers(wire):
    more = "00 00 00 00 00 00 00"
    assert wire("601#40 08 10 00 00 00 00 00", f"601#60 {more}", f"601#70 {more}") == [
        "581#41 08 10 00 0E 00 00 00",
        "581#00 " + b"VE3PUID".hex(" ").upper(),
        "581#11 " + b" 30.125".hex(" ").upper(),
    ]
    assert wire("601#40 08 10 00 00 00 00 00", f"601#70 {more}")[1] == "581#80 08 10 00 00 00 03 05"
    assert wire("601#40 08 10 00 00 00 00 00", wait=1.5)[1] == "581#80 08 10 00 00 00 04 05"
    assert wire(REMOTE, "601#21 02 22 01 04 00 00 00", "601#07 10 27 00 00 00 00 00")[2] == f"581#20 {more}"
    assert wire.virtual.get("voltage_set") == 10


@pytest.mark.parametrize(
    ("command", "state", "sent"),
    [
        ("80 01", "7F", ["581", "081"]),
        ("01 00", "05", ["581", "181", "281", "381", "481", "081"]),
        ("02 01", "04", []),
        ("01 02", "7F", ["581", "081"]),
    ],
)
def test_what_each_state_allows_by_section_3_5_4(wire, command, state, sent):
    wire("601#2B 17 10 00 64 00 00 00", f"000#{command}")
    wire.virtual.raise_alarm("overtemperature")
    assert wire.ids("601#40 00 10 00 00 00 00 00", SYNC) == sent
    assert wire(wait=0.35) == [f"701#{state}"] * 3


def test_tpdos_carry_the_values(wire):
    wire.virtual.load = 2.0
    wire.virtual.put(remote=True, voltage_set=24, current_set=100, output=True)
    assert wire(START, SYNC)[1:] == [
        "281#C0 5D 00 00 C0 5D 00 00",
        "381#E0 2E 00 00 A0 86 01 00",
        "481#00 65 04 00",
    ]


def test_each_transmission_type_of_a_tpdo(wire):
    every_third, like_one, off = (
        "601#2F 00 18 02 03 00 00 00",
        "601#2F 01 18 02 00 00 00 00",
        "601#23 03 18 01 81 04 00 C0",
    )
    wire(every_third, like_one, off, "601#2F 02 18 02 FE 00 00 00", "601#2B 02 18 05 32 00 00 00")
    assert wire.ids(wait=1) == []
    assert wire.ids(START, SYNC, SYNC, SYNC) == ["281", "281", "181", "281"]
    assert wire.ids(wait=0.22) == ["381"] * 4
    assert wire.ids("000#80 01", wait=1) == []


def test_rpdos_act_at_once_or_with_the_next_sync_and_only_when_operational(wire):
    wire(REMOTE, "601#2F 02 14 02 01 00 00 00", "301#10 27 00 00")
    assert wire.virtual.get("voltage_set") == 30
    wire(START, "301#10 27 00 00 00 00 00 00", "401#E8 03 00 00")
    assert (wire.virtual.get("voltage_set"), wire.virtual.get("current_set")) == (10, 125)
    wire(SYNC)
    assert wire.virtual.get("current_set") == 1


def test_rpdo1_switches_on_only_with_a_bank_that_exists(wire):
    wire(REMOTE, START, "201#01 1E")
    assert wire.virtual.times_switched_on == 0
    wire("201#01 03")
    assert (wire.virtual.get("output"), wire.virtual.get("bank")) == (True, 3)


def test_emergencies_with_the_error_register_and_history(wire):
    wire.virtual.raise_alarm("overtemperature")
    assert wire() == ["081#00 10 01 03 00 00 00 00"]
    wire.virtual.raise_alarm("power_fail")
    assert wire() == ["081#20 31 05 00 00 00 00 00"]
    assert wire(START, "301#10") == ["081#10 82 15 00 00 00 00 00"]
    assert wire(
        "601#40 01 10 00 00 00 00 00", "601#40 03 10 00 00 00 00 00", "601#40 03 10 03 00 00 00 00"
    ) == [
        "581#4F 01 10 00 15 00 00 00",
        "581#4F 03 10 00 03 00 00 00",
        "581#43 03 10 03 00 10 03 00",
    ]
    wire.virtual.clear_alarm()
    assert wire("301#00 00 00 00", "601#2F 22 20 01 00 00 00 00")[1:] == ["081#00 00 00 00 00 00 00 00"]
    assert wire("181#00") == ["081#50 81 11 00 00 00 00 00"]


@pytest.mark.parametrize("reset", ["000#81 01", "000#82 01"])
def test_store_and_restore_across_a_reset_which_reboots_the_device(wire, reset):
    heartbeat, ask = "601#2B 17 10 00 64 00 00 00", "601#40 17 10 00 00 00 00 00"
    assert wire(heartbeat, reset, wait=1)[1:] == ["701#00"]
    assert wire.virtual.get("output")  # LOCAL and enabled: it starts live
    assert wire(heartbeat, "601#23 10 10 02 73 61 76 65", reset, wait=0.15)[2:] == ["701#00", "701#7F"]
    assert wire("601#23 11 10 01 6C 6F 61 64", ask)[1] == "581#4B 17 10 00 64 00 00 00"
    wire(reset)
    assert wire(ask) == ["581#4B 17 10 00 00 00 00 00"]


def test_lss_and_short_frames_are_ignored(wire):
    assert wire("7E5#04 01 00 00 00 00 00 00", "601#40 00 10 00", "000#01", "701#") == []


PLACES = [(item.number, item.subindex) for item in fieldbus.find_model("VE3PUID").objects if item.writable]
WRITES = st.builds(
    lambda place, data: (
        f"601#22{place[0].to_bytes(2, 'little').hex()}{place[1]:02X}{data.to_bytes(4, 'little').hex()}"
    ),
    st.sampled_from(PLACES),
    st.integers(0, 2**32 - 1) | st.sampled_from([0, 1, 20, 255, 0x80, 0x201]),
)
ANY = st.builds(
    "{}#{}".format, st.sampled_from(["000", "080", "201", "301", "601"]), st.binary(max_size=8).map(bytes.hex)
)


@given(st.lists(WRITES | ANY | st.just(START), max_size=25))
def test_no_traffic_breaks_it(frames):
    wire = Wire()
    for frame in [REMOTE, START, *frames]:
        wire(frame, wait=0.03)
    assert wire("000#80 01", "601#40 18 10 01 00 00 00 00")[0] == "581#43 18 10 01 14 02 00 00"

import pytest
from hypothesis import given
from hypothesis import strategies as st

from profibus_dpv1.dp import fdl
from profibus_dpv1.dp.fdl import Ack, Frame, Reply
from profibus_dpv1.sim.slave import Slave, State
from tests.profibus_dpv1.bench_line import START_UP, Terminal

PARAMETERS = "B8 1E 01 00 A0 00 01 80 00 00"


class Bench:
    def __init__(self):
        self.now = 0.0
        self.terminal = Terminal()
        self.slave = Slave(8, self.terminal, lambda: self.now)

    def ask(self, sap, text="", master=2, control=0x4D):
        ssap = None if sap is None else 51 if sap == 51 else 62
        return self.slave.handle(Frame(8, master, control, bytes.fromhex(text), sap, ssap))

    def diagnosis(self):
        return self.ask(60).data.hex(" ").upper()

    def start(self, parameters=PARAMETERS, config="93 A1"):
        assert self.ask(61, parameters) == self.ask(62, config) == Ack()
        return self

    def control(self, text):
        assert self.slave.handle(Frame(127, 2, 0x46, bytes.fromhex(text), 58, 62)) is None


def test_the_recorded_start_up_byte_for_byte():
    bench = Bench()
    for sent, answered in START_UP:
        [(request, _)] = fdl.split(bytes.fromhex(sent))
        assert bench.slave.handle(request).to_bytes() == bytes.fromhex(answered)
    assert bench.slave.outputs == b"\x12\x34"


@pytest.mark.parametrize(
    ("parameters", "config", "diagnosis"),
    [
        ("88 1E 01 00 0A 00 01 80 00 00", "93 A1", "42 05 00 FF A0 00"),
        ("88 1E 01 00 A0 00 01 80", "93 A1", "42 05 00 FF A0 00"),
        ("88 00 01 00 A0 00 01 80 00 00", "93 A1", "42 05 00 FF A0 00"),
        ("88 1E", "93 A1", "42 05 00 FF A0 00"),
        (PARAMETERS, "93 A2", "06 05 00 FF A0 00"),
    ],
)
def test_a_refusal_shows_in_the_next_diagnosis(parameters, config, diagnosis):
    bench = Bench().start(parameters, config)
    assert bench.diagnosis() == diagnosis
    assert bench.ask(None, "00 00").function == Reply.SAP_NOT_ACTIVE
    assert bench.start().diagnosis() == "00 0C 00 02 A0 00"


def test_only_the_owner_feeds_the_watchdog():
    bench = Bench().start()
    bench.now = 0.29
    bench.ask(None, "12 34")
    bench.now = 0.58
    bench.ask(60, master=3)
    assert bench.slave.state is State.DATA_EXCHANGE
    bench.now = 0.60
    assert bench.diagnosis() == "02 05 00 FF A0 00"
    assert bench.slave.outputs == b""


def test_a_locked_slave_serves_no_other_master_until_it_is_unlocked():
    bench = Bench().start()
    bench.ask(61, PARAMETERS, master=3)
    assert bench.ask(None, "00 00", master=3).function == Reply.SAP_NOT_ACTIVE
    assert bench.ask(51, "5E 01 01 02", master=3).function == Reply.SAP_NOT_ACTIVE
    assert bench.ask(59, master=3).data == b"\x93\xa1"
    assert bench.diagnosis() == "00 0C 00 02 A0 00"
    bench.ask(61, "C0 01 01 00 A0 00 00")
    assert bench.diagnosis() == "02 05 00 FF A0 00"


def test_a_retry_gets_the_stored_reply_and_acts_once():
    bench = Bench().start()
    for control in (0x6C, 0x5C, 0x5C):
        bench.ask(51, f"5F 01 07 01 {control:02X}", control=control)
    assert bench.terminal.writes == [b"\x6c", b"\x5c"]


def test_records_need_the_dpv1_bit():
    bench = Bench().start("88 1E 01 00 A0 00 01 00 00 00")
    assert bench.ask(51, "5E 01 01 02").function == Reply.SAP_NOT_ACTIVE


def test_freeze_sync_and_clear():
    bench = Bench().start()
    bench.control("28 02")
    assert bench.diagnosis().startswith("00 0C")
    bench.control("28 01")
    bench.terminal.data = bytes(4)
    assert bench.ask(None, "55 66").data.hex() == "1234edcb"
    assert (bench.slave.outputs, bench.diagnosis()[:5]) == (bytes(2), "00 3C")
    bench.control("3C 00")
    assert (bench.slave.outputs, bench.ask(None, "55 66").data) == (b"\x55\x66", bytes(4))
    bench.control("02 00")
    assert bench.slave.outputs == bytes(2)


@given(st.lists(st.tuples(st.none() | st.integers(49, 63), st.binary(max_size=12), st.integers(0x40, 0x7F))))
def test_no_request_crashes_it_or_stops_a_new_start(requests):
    bench = Bench().start()
    for sap, data, control in requests:
        bench.ask(sap, data.hex(), control=control)
    assert bench.start().slave.state is State.DATA_EXCHANGE

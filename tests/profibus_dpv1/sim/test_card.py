"""The simulated IF-PB1, on a clock of the test's own."""

import pytest

import fieldbus
from profibus_dpv1 import IfPb1, Layout
from profibus_dpv1.dp.fdl import Frame, Reply
from profibus_dpv1.sim.card import SimulatedCard
from profibus_dpv1.sim.slave import Slave, State

MAP = IfPb1("PSI 9080-100")


class Bench:
    def __init__(self, model="PSI 9080-100", config="D2 91 B0"):
        self.now = 0.0
        self.device = fieldbus.virtual_device(model)
        self.card = SimulatedCard(self.device, lambda: self.now)
        self.slave = Slave(5, self.card, lambda: self.now)
        self.ask(61, Layout.default().set_prm().to_bytes().hex())
        self.ask(62, config)

    def ask(self, sap, text=""):
        ssap = None if sap is None else 51 if sap == 51 else 62
        return self.slave.handle(Frame(5, 2, 0x4D, bytes.fromhex(text), sap, ssap))

    def record(self, text):
        self.ask(51, text)
        return self.ask(51).data.hex(" ").upper()

    def wait(self, seconds=0.66):
        self.now += seconds
        self.card.advance()

    def news(self):
        """The diagnoses that the card asks its master to fetch."""
        found = []
        while self.ask(None).function == Reply.DATA_HIGH:
            found.append(self.ask(60).data.hex(" ").upper())
        return found


def test_the_guides_examples_act_after_one_cycle_and_show_after_two():
    bench = Bench()
    for write in ("06 02 10 10", "07 02 32 00", "08 02 19 00", "06 02 01 01"):
        assert bench.record(f"5F 03 {write}") == f"5F 03 {write[:5]}"
    bench.wait(0.65)
    assert bench.device.get("remote") is False
    bench.wait(0.02)
    assert (bench.device.get("voltage_set"), bench.device.get("output")) == (40, True)
    assert bench.record("5E 03 09 04") == "5E 03 09 04 32 00 19 00"
    assert MAP.decode_inputs(bench.ask(None).data)["voltage"] == 0
    bench.wait()
    assert MAP.decode_inputs(bench.ask(None).data)["voltage"] == 40
    assert bench.news() == []


def test_every_record_that_is_read_has_its_length():
    bench = Bench()
    for record in [each for each in MAP.records if each.access == "read"]:
        assert len(bytes.fromhex(bench.record(f"5E 03 {record.index:02X} F0"))) == 4 + record.length
    assert bench.record("5E 03 02 04") == "5E 03 02 04 42 A0 00 00"


@pytest.mark.parametrize(
    ("sent", "answered"),
    [
        ("5E 02 00 10", "DE 80 B2 00"),
        ("5E 03 0B 10", "DE 80 B0 00"),
        ("5E 03 07 02", "DE 80 B6 00"),
        ("5F 03 02 04 00 00 00 00", "DF 80 B6 00"),
        ("5F 03 07 01 32", "DF 80 B1 00"),
        ("5F 03 07 02 32", "DF 80 B1 00"),
        ("57 00 00 00", "D7 80 A9 00"),
    ],
)
def test_error_replies(sent, answered):
    assert Bench().record(sent) == answered


def test_writes_faster_than_the_cycle_end_in_busy():
    bench = Bench()
    assert [bench.record("5F 03 06 02 10 10") for _ in range(17)][-2:] == ["5F 03 06 02", "DF 80 C2 00"]


def test_no_control_without_the_parameter_channel():
    bench = Bench(config="D2 91")
    assert len(bench.ask(None).data) == 8
    assert bench.record("5F 03 06 02 10 10") == "DF 80 B2 00"
    bench.wait(2)
    assert bench.device.get("remote") is False


@pytest.mark.parametrize("config", ["B0 D2 91", "D2 B0", "D2 D2 B0", "D3 91 B0", ""])
def test_a_wrong_configuration_is_refused(config):
    assert Bench(config=config).slave.state is State.WAIT_PRM


def test_a_refused_write_comes_and_leaves():
    bench = Bench()
    bench.record("5F 03 07 02 32 00")
    bench.wait()
    assert bench.news() == ["08 04 00 02 A0 00 05 81 00 00 09"]
    assert bench.ask(60).data[-2:] == b"\x00\x09"
    bench.record("5F 03 06 02 10 10")
    bench.wait()
    assert bench.news() == ["00 04 00 02 A0 00 05 81 00 02 09"]
    assert len(bench.ask(60).data) == 6


def test_an_alarm_shorter_than_a_cycle_is_told_and_stays_in_a_ps_8000s_buffer():
    bench = Bench("PS 8065-10")
    bench.device.raise_alarm("OT")
    bench.device.clear_alarm()
    bench.wait()
    assert [each[-5:] for each in bench.news()] == ["00 02", "02 02"]
    assert bench.record("5E 03 0A 02") == "5E 03 0A 02 02 02"


def test_a_power_cut_wipes_a_write_that_would_switch_on():
    bench = Bench()
    bench.record("5F 03 06 02 10 10")
    bench.record("5F 03 06 02 01 01")
    bench.card.lose_power()
    bench.wait(2)
    assert bench.device.times_switched_on == 0

"""What ``scpi+visa`` sends, and what it makes of the replies."""

import itertools
import re
import sys
import time

import pytest

import fieldbus
from fieldbus.sim.simulation import Simulation
from tests.fieldbus.links import with_options

CARDS = ["IF-E1", "IF-G1"]


class Served:
    def __init__(self, simulation, model="PSI 9080-100", **options):
        self.virtual = fieldbus.virtual_device(model)
        self.url = simulation.serve(self.virtual, "scpi+visa", **options)
        self.sent = []

    def connect(self, options="gap=0"):
        return fieldbus.connect(with_options(self.url, options), trace=self._trace)

    def _trace(self, line):
        if line.startswith(">"):
            self.sent.append(line[2:].split("  ")[0])


@pytest.mark.parametrize("card", CARDS)
def test_connecting_only_asks_and_setting_uses_the_manual_s_commands(fieldbus_sim, card):
    psu = Served(fieldbus_sim, card=card)
    psu.virtual.poke(output=True)
    with psu.connect() as device:
        assert device.read()["output"] is True
        assert all(text.endswith("?") or text.startswith("SYST:DATA:REQ") for text in psu.sent)
        with device.remote():
            device.set(voltage_set=5.05, current_set=20, output=False)
    commands = [text for text in psu.sent if "?" not in text and "REQ" not in text]
    assert commands == ["SYST:LOCK:STAT 1", "OUTP 0", "VOLT 5.05", "CURR 20.00", "SYST:LOCK:STAT 0"]


def test_commands_are_30_ms_apart(fieldbus_sim):
    psu = Served(fieldbus_sim)
    start = time.perf_counter()
    with psu.connect("") as device:
        device.set(remote=True, voltage_set=1)
    assert time.perf_counter() - start >= 0.03 * (len(psu.sent) - 1)


@pytest.mark.parametrize(
    ("form", "written"), [("short", "SYST:DATA:SET 2,30,50,0"), ("node", "SYST:DATA:SET 2,4,30,50,0")]
)
def test_the_tunnel_s_form_is_found_once_and_by_reading(fieldbus_sim, form, written):
    psu = Served(fieldbus_sim, tunnel=form, node=4)
    with psu.connect("gap=0&timeout=0.4") as device:
        assert not any("SET" in text for text in psu.sent)
        psu.sent.clear()
        device.set(remote=True, voltage_limit_high=40)
        assert device.read_object(30) == b"\x32\x00"
    assert written in psu.sent
    assert {text.count(",") for text in psu.sent if "REQ" in text} == {1 + (form == "node")}


@pytest.mark.parametrize("options", [{"card": "IF-G1"}, {"tunnel": "none"}])
def test_what_has_no_command_is_refused_by_name(fieldbus_sim, options):
    with Served(fieldbus_sim, **options).connect("gap=0&timeout=0.4") as device:
        with pytest.raises(fieldbus.NotSupportedError, match=r"the IF-.1.* cannot reach preset1_voltage"):
            device.get("preset1_voltage")
        with pytest.raises(fieldbus.NotSupportedError, match="raw access"):
            device.read_object(71)


def test_gpib_never_guesses_a_rating(fieldbus_sim):
    psu = Served(fieldbus_sim, fieldbus.find_model("PSI 9360-15").rated(power=1500.0), card="IF-G1")
    with psu.connect() as device:
        assert device.nominal.power == 1500
    with pytest.raises(fieldbus.InputError, match="nominal_power"):
        fieldbus.connect(psu.url.replace("&nominal_power=1500", ""))


@pytest.mark.parametrize("card", CARDS)
def test_a_refusal_has_its_code_and_an_older_error_is_not_blamed(fieldbus_sim, card):
    psu = Served(fieldbus_sim, card=card)
    psu.virtual.poke(voltage_limit_high=10)
    with psu.connect() as other:
        other.link._port.send("FOO", 5)
        other.get("voltage")
    with psu.connect() as device:
        device.set(remote=True)
        with pytest.raises(fieldbus.DeviceError, match=r"VOLT 20.00: Data out of range \(-222\)") as refusal:
            device.set(voltage_set=20)
    assert refusal.value.code == -222


@pytest.mark.parametrize("card", CARDS)
def test_on_a_load_set_means_the_active_level(fieldbus_sim, card):
    load = Served(fieldbus_sim, "EL 9080-200", card=card)
    load.virtual.poke(level_mode="B", regulation_mode="CR2", level_a_current=1.0)
    with load.connect("gap=0&timeout=0.4") as device, device.remote():
        device.set(current_set=25, resistance_set=8)
        names = ("level_a_current", "level_b_current", "level_b_resistance_2")
        assert [load.virtual.get(name) for name in names] == [1, 25, 8]
        with pytest.raises((fieldbus.SafetyError, fieldbus.DeviceError)):
            device.set(voltage_set=5)
        load.virtual.poke(level_mode="AB")
        for attempt in (lambda: device.set(current_set=5), lambda: device.get("current_set")):
            with pytest.raises((fieldbus.SafetyError, fieldbus.DeviceError)):
                attempt()
        device.set(pulse_a_current=50, pulse_b_current=10, pulse_a_width=50e-6, rise_time=0.075)
        assert [load.virtual.get(name) for name in ("pulse_a_width", "rise_time")] == [50e-6, 0.075]


def test_on_gpib_an_alarm_that_a_write_turns_up_is_kept_and_shown(fieldbus_sim, caplog):
    psu = Served(fieldbus_sim, card="IF-G1")
    with psu.connect() as device:
        for name in ("OV", "OT", "SYS", "CAN"):
            psu.virtual.raise_alarm(name)
        device.set(remote=True)
        assert "overtemperature" in caplog.text
        assert [alarm.name for alarm in device.alarms()] == ["CAN", "SYS", "OT", "OV"]
        assert (device.alarms(), len(device.alarm_history)) == ([], 4)


@pytest.mark.parametrize("card", CARDS)
def test_no_two_faults_in_a_row_hand_on_an_earlier_reply(fieldbus_sim, card):
    psu = Served(fieldbus_sim, card=card)
    psu.virtual.faults.lateness = 0.2
    with psu.connect("gap=0&timeout=0.06&retries=30") as device:
        for turn, faults in enumerate(itertools.product(["delay", "double", "drop", "corrupt"], repeat=2)):
            for fault in faults:
                psu.virtual.faults.inject(fault, after=turn % 2)
            for volts in (turn, turn + 20, turn + 40):
                psu.virtual.poke(voltage_set=volts)
                assert device.get("voltage_set") == volts
    assert sum(psu.virtual.faults.counts.values()) == 32


def test_a_doubled_no_error_does_not_hide_the_next_refusal(fieldbus_sim):
    psu = Served(fieldbus_sim)
    psu.virtual.poke(voltage_limit_high=10)
    with psu.connect() as device:
        device.set(remote=True)
        psu.virtual.faults.inject("double", 50)
        item = device.model.objects.object_of("voltage_set")
        device.link.write(item, {"voltage_set": 5})
        with pytest.raises(fieldbus.DeviceError, match="-222"):
            device.link.write(item, {"voltage_set": 20})


def test_devices_share_an_adapter(fieldbus_sim):
    first, second = (Served(fieldbus_sim, card="IF-G1", bus="a", node=node) for node in (5, 7))
    first.virtual.poke(voltage_set=5)
    second.virtual.poke(voltage_set=7)
    with second.connect() as seven:
        with first.connect("gap=0&timeout=0.3&retries=9") as five:
            first.virtual.faults.inject("delay")
            assert [device.get("voltage_set") for device in (five, seven, five)] == [5, 7, 5]
        assert seven.get("voltage_set") == 7


def test_a_serial_adapter_and_a_raw_socket(fieldbus_sim):
    gpib = re.search(r"::(\d+)::INTFC", fieldbus_sim.serve("PS 8065-10", "scpi+visa", card="IF-G1"))[1]
    ethernet = re.search(r",(\d+)", fieldbus_sim.serve("PS 8065-10", "scpi+visa"))[1]
    for target in (
        f"GPIB0::1::INSTR?adapter=PRLGX-ASRL::socket://127.0.0.1:{gpib}::INTFC",
        f"TCPIP::127.0.0.1::{ethernet}::SOCKET?backend=py",
    ):
        if "ASRL" in target and sys.platform == "win32":
            continue  # there PyVISA-py puts COM before the port's name, so it takes no URL
        with fieldbus.connect(f"scpi+visa://{target}&gap=0") as device:
            device.set(remote=True, voltage_set=13)
            assert device.get("voltage_set") == 13


@pytest.mark.parametrize("card", CARDS)
def test_a_dropped_connection_fails_and_comes_back(card):
    with Simulation() as simulation:
        psu = Served(simulation, card=card)
        device = psu.connect("gap=0&timeout=0.3&retries=1")
    with device, Simulation() as again:
        with pytest.raises(fieldbus.LinkError):
            device.get("voltage_set")
        psu.virtual.poke(voltage_set=7)
        again.serve(psu.virtual, "scpi+visa", card=card, port=re.search(r"\.1\W+(\d+)", psu.url)[1])
        assert device.get("voltage_set") == 7


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("", "names no VISA resource"),
        ("NOPE::1", "not a VISA resource"),
        ("GPIB0::5::INSTR?adapter=COM3", "PRLGX-TCPIP0"),
        ("GPIB0::31::INSTR?adapter=x", "from 0 to 30"),
        ("GPIB0::5::INSTR?card=IF-C1", "IF-G1"),
        ("GPIB0::5::INSTR?adaptor=x", "Did you mean 'adapter'"),
    ],
)
def test_a_bad_url_is_refused_before_anything_is_opened(target, message):
    with pytest.raises(fieldbus.InputError, match=message):
        fieldbus.connect(f"scpi+visa://{target}")


@pytest.mark.parametrize(("model", "card"), [("PS 8065-10", "IF-E1"), ("PSI 865-10 R", "IF-G1")])
def test_a_query_that_some_models_lack_does_not_cost_the_timeout(fieldbus_sim, model, card):
    psu = Served(fieldbus_sim, fieldbus.find_model(model).rated(power=650.0), card=card)
    psu.url = re.sub("&model=[^&]*", "", psu.url)  # so that it passes for a PS 8000
    start = time.perf_counter()
    with psu.connect("gap=0&timeout=30") as device:
        assert ("power_set" in device.read()) == (card == "IF-E1")
    assert time.perf_counter() - start < 30

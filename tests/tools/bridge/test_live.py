"""The live view, over simulated links."""

import threading
import time

import pytest

from fieldbus.errors import InputError, LinkError, SafetyError
from fieldbus_tools.live import LivePlant, worker
from fieldbus_tools.live.worker import MAX_WAITING
from profibus_dpv1.sim.s7_server import plc_of
from tests.tools.bridge.support import PLANT, hold, until

MIXED = """
[device.kniel]
model = "VE3PUID 30.125"
bus = "can0"
node_id = 2
poll = 0.02

[bus.dp]
type = "profibus"
baudrate = 187500
cycle = 0.05

[device.dp]
model = "PS 8065-10"
bus = "dp"
address = 5

[device.serial]
model = "PS 8065-10"
url = "ea+tcp://127.0.0.1:1"

[bus.line]
type = "profibus"
baudrate = 187500
cycle = 0.05
plc = "s7://127.0.0.1"

[device.behind_plc]
model = "PS 8065-10"
bus = "line"
address = 5
"""


def online(live):
    until(lambda: not any(device.state.stale for device in live.values()))


def test_a_mix_of_links_is_read_and_commanded(simulate, fieldbus_sim):
    with LivePlant(simulate(PLANT + MIXED)) as live:
        online(live)
        assert not any(device.get("remote") for device in fieldbus_sim.devices.values())
        supplies = [live[name] for name in ("psu1", "kniel", "dp", "serial", "behind_plc")]
        for call in [
            device.set({"voltage_set": 12, "current_set": 5, "output": True}) for device in supplies
        ]:
            call.result()
        for device in supplies:
            until(lambda device=device: device.state.values["current"] == pytest.approx(3, abs=0.02))
            assert device.state.values["remote"] is True


def test_polling_keeps_its_gap_and_leaves_the_alarm_buffer(simulate, fieldbus_sim):
    plant = simulate(PLANT + MIXED)
    fieldbus_sim.devices["serial"].raise_alarm(1)
    lines = []
    with LivePlant(plant, ["serial"], trace=lambda name, line: lines.append(line)) as live:
        online(live)
        start, first = time.perf_counter(), len(lines)
        readings = live["serial"].readings
        until(lambda: live["serial"].readings > readings + 7)
        queries = [line for line in lines[first:] if line.startswith(">")]
        assert 6 <= len(queries) <= (time.perf_counter() - start) / 0.1 + 2
        assert live["serial"].state.values["alarm_active"] is True
        assert [alarm.code for alarm in live["serial"].submit(lambda d: d.alarms()).result()] == [1]


def test_a_load_in_ab_mode_has_no_set_values(simulate, fieldbus_sim):
    with LivePlant(simulate()) as live:
        online(live)
        assert "current_set" in live["load1"].state.values
        fieldbus_sim.devices["load1"].poke(level_mode="AB")
        until(lambda: not any(name.endswith("_set") for name in live["load1"].state.values))
        assert live["load1"].failures == 0


def test_a_dead_device_is_stale_refuses_and_comes_back_off(simulate, fieldbus_sim):
    with LivePlant(simulate()) as live:
        online(live)
        psu, virtual = live["psu1"], fieldbus_sim.devices["psu1"]
        psu.set({"voltage_set": 20, "current_set": 10, "output": True}).result()
        virtual.faults.offline = True
        others = live["load1"].readings
        until(lambda: psu.state.stale)
        assert psu.state.values["voltage_set"] == 20
        assert live["load1"].readings > others
        assert not live["load1"].state.stale
        refused = psu.set({"output": True})
        assert isinstance(refused.exception(0), LinkError)
        virtual.power_cycle()
        virtual.faults.offline = False
        states = []
        live.subscribe(states.append)
        until(lambda: not psu.state.stale)
        assert not any(s.values["output"] for s in states if s.name == "psu1" and not s.stale)
        assert virtual.times_switched_on == 1


def test_switching_off_drops_what_waits_and_the_wait_is_bounded(simulate, fieldbus_sim):
    with LivePlant(simulate(), ["psu1"]) as live:
        online(live)
        release = hold(live["psu1"])
        calls = [live["psu1"].set({"output": True}) for _ in range(MAX_WAITING + 1)]
        assert "busy" in str(calls[-1].exception(0))
        off = live["psu1"].set({"output": False})
        release.set()
        off.result()
        assert all(isinstance(call.exception(), SafetyError) for call in calls)
        assert fieldbus_sim.devices["psu1"].times_switched_on == 0


@pytest.mark.parametrize("name", ["dp", "behind_plc"])
def test_on_a_slow_link_off_keeps_a_running_command_from_switching_on(simulate, fieldbus_sim, name):
    armed, offs = threading.Event(), []

    def switch_off_in_mid_command(*telegram):
        if armed.is_set() and not offs and fieldbus_sim.devices[name].get("remote"):
            offs.append(live[name].set({"output": False}))

    with LivePlant(simulate(PLANT + MIXED), [name], trace=switch_off_in_mid_command) as live:
        online(live)
        assert isinstance(live[name].set({"voltage_set": 99, "output": True}).exception(), InputError)
        armed.set()
        assert "switch off followed" in str(live[name].set({"voltage_set": 12, "output": True}).exception())
        offs[0].result()
        assert fieldbus_sim.devices[name].times_switched_on == 0


@pytest.mark.parametrize("upset", ["stop", "power_off"])
def test_values_behind_a_plc_are_stale_while_it_is_down(simulate, fieldbus_sim, upset):
    with LivePlant(simulate(PLANT + MIXED + "retries = 0\ntimeout = 1\n"), ["behind_plc"]) as live:
        online(live)
        psu, virtual, plc = (
            live["behind_plc"],
            fieldbus_sim.devices["behind_plc"],
            plc_of(fieldbus_sim, "line"),
        )
        getattr(plc, upset)()
        until(lambda: psu.state.stale)
        assert isinstance(psu.set({"output": True}).exception(0), LinkError)
        virtual.poke(voltage_set=13)
        plc.start()
        until(lambda: psu.state.values["voltage_set"] == 13 and not psu.state.stale)
        assert (virtual.times_switched_on, virtual.get("remote")) == (0, False)


def test_a_stream_of_commands_does_not_freeze_the_values(simulate):
    with LivePlant(simulate(), ["psu1"]) as live:
        online(live)
        psu, seen = live["psu1"], []
        release = hold(psu)
        for volts in (5, 10, 20):
            call = psu.set({"voltage_set": volts})
            call.add_done_callback(lambda _: seen.append(psu.state.values["voltage_set"]))
        release.set()
        until(lambda: len(seen) == 3)
        assert seen == [5, 10, 20]


def test_values_turn_stale_while_a_link_hangs(simulate, fieldbus_sim, monkeypatch):
    with LivePlant(simulate(), ["psu1"]) as live:
        online(live)
        release = hold(live["psu1"])
        waiting = live["psu1"].set({"output": True})
        with monkeypatch.context() as patch:
            patch.setattr(worker, "OVERDUE", 0.1)
            assert "no reading" in str(waiting.exception(30))
        offs = [live["psu1"].switch_off() for _ in range(MAX_WAITING + 1)]
        assert isinstance(offs[-1].exception(0), LinkError)  # which a watchdog tries again
        release.set()
        online(live)
        assert fieldbus_sim.devices["psu1"].times_switched_on == 0


@pytest.mark.parametrize("values", [{"consent": True, "output": True}, {"self": 1}, {}])
def test_only_values_pass_as_values(simulate, fieldbus_sim, values):
    with LivePlant(simulate(), ["psu1"]) as live:
        online(live)
        assert isinstance(live["psu1"].set(values).exception(), InputError)
        assert fieldbus_sim.devices["psu1"].get("remote") is False


@pytest.mark.parametrize("lost", [0, 2])
def test_an_off_is_confirmed_while_a_poll_hangs(simulate, fieldbus_sim, lost):
    entered, release = threading.Event(), threading.Event()
    with LivePlant(simulate(), ["psu1"]) as live:
        online(live)
        fieldbus_sim.devices["psu1"].put(remote=True, output=True)
        fieldbus_sim.devices["psu1"].faults.inject("drop_request", lost, writing="output")
        live.subscribe(lambda state: (entered.set(), release.wait(60)))
        try:
            assert entered.wait(30)
            live["psu1"].switch_off().result(20)
            assert fieldbus_sim.devices["psu1"].get("output") is False
        finally:
            release.set()


def test_an_off_is_not_confirmed_while_a_command_may_still_switch_on(simulate, fieldbus_sim):
    with LivePlant(simulate(), ["psu1"]) as live:
        online(live)
        virtual, release = fieldbus_sim.devices["psu1"], hold(live["psu1"])
        virtual.put(remote=True, output=True)
        off = live["psu1"].switch_off()
        until(lambda: not virtual.get("output"))
        with live["psu1"]._overtaking:
            assert not off.done()
        virtual.put(output=True)
        release.set()
        off.result(30)
        assert virtual.get("output") is False

"""The live view, over simulated links."""

import threading
import time

import pytest

from fieldbus.errors import InputError, LinkError, SafetyError
from fieldbus_tools import live as live_module
from fieldbus_tools.live import MAX_WAITING, Live
from tests.tools.bridge.support import PLANT, until

MIXED = """
[device.kniel]
model = "VE3PUID 30.125"
bus = "can0"
node_id = 2
poll = 0.02

[bus.dp]
type = "profibus"
baudrate = 187500

[device.dp]
model = "PS 8065-10"
bus = "dp"
address = 5

[device.serial]
model = "PS 8065-10"
url = "ea+tcp://127.0.0.1:1"
"""


def online(live):
    until(lambda: not any(device.state.stale for device in live.values()))


def hold(device):
    """Keep a device's thread busy until the returned event is set."""
    entered, release = threading.Event(), threading.Event()
    device.submit(lambda _: (entered.set(), release.wait(30)))
    assert entered.wait(30)
    return release


def test_a_mix_of_links_is_read_and_commanded(simulate, fieldbus_sim):
    with Live(simulate(PLANT + MIXED)) as live:
        online(live)
        assert not any(device.get("remote") for device in fieldbus_sim.devices.values())
        supplies = [live[name] for name in ("psu1", "kniel", "dp", "serial")]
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
    with Live(plant, ["serial"], trace=lambda name, line: lines.append(line)) as live:
        online(live)
        start, first = time.monotonic(), len(lines)
        until(lambda: live["serial"].readings > 8)
        queries = [line for line in lines[first:] if line.startswith(">")]
        assert 6 <= len(queries) <= (time.monotonic() - start) / 0.1 + 2
        assert live["serial"].state.values["alarm_active"] is True
        assert [alarm.code for alarm in live["serial"].submit(lambda d: d.alarms()).result()] == [1]


def test_a_load_in_ab_mode_has_no_set_values(simulate, fieldbus_sim):
    with Live(simulate()) as live:
        online(live)
        assert "current_set" in live["load1"].state.values
        fieldbus_sim.devices["load1"].poke(level_mode="AB")
        until(lambda: not any(name.endswith("_set") for name in live["load1"].state.values))
        assert live["load1"].failures == 0


def test_a_dead_device_is_stale_refuses_and_comes_back_off(simulate, fieldbus_sim):
    with Live(simulate()) as live:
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
    with Live(simulate(), ["psu1"]) as live:
        online(live)
        release = hold(live["psu1"])
        calls = [live["psu1"].set({"output": True}) for _ in range(MAX_WAITING + 1)]
        assert "busy" in str(calls[-1].exception(0))
        off = live["psu1"].set({"output": False})
        release.set()
        off.result()
        assert all(isinstance(call.exception(), SafetyError) for call in calls)
        assert fieldbus_sim.devices["psu1"].times_switched_on == 0


def test_values_turn_stale_while_a_link_hangs(simulate, fieldbus_sim, monkeypatch):
    with Live(simulate(), ["psu1"]) as live:
        online(live)
        release = hold(live["psu1"])
        waiting = live["psu1"].set({"output": True})
        with monkeypatch.context() as patch:
            patch.setattr(live_module, "OVERDUE", 0.1)
            assert "no reading" in str(waiting.exception(30))
        release.set()
        online(live)
        assert fieldbus_sim.devices["psu1"].times_switched_on == 0


@pytest.mark.parametrize("values", [{"consent": True, "output": True}, {"self": 1}, {}])
def test_only_values_pass_as_values(simulate, fieldbus_sim, values):
    with Live(simulate(), ["psu1"]) as live:
        online(live)
        assert isinstance(live["psu1"].set(values).exception(), InputError)
        assert fieldbus_sim.devices["psu1"].get("remote") is False

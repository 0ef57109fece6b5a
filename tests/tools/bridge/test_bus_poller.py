"""One thread polls a CAN bus. It must never hand on an old reply, nor hold up a command or another device."""

import threading

import pytest

from fieldbus.errors import LinkError
from fieldbus_tools.live import LivePlant, worker
from tests.tools.bridge.support import until

MEASURED = ("voltage", "current", "power")


@pytest.fixture
def psu(simulate, fieldbus_sim):
    with simulate().connect("psu1") as device:
        device.set(remote=True, voltage_set=12, current_set=5, output=True)
        device.measure()
        yield device


@pytest.fixture
def live(simulate, monkeypatch):
    """A live plant. ``pollers`` has the name of the thread that made each device's last reading."""
    monkeypatch.setattr(worker, "_ALONE_TIME", 0.05)
    plant = LivePlant(simulate())
    plant.pollers = {}
    plant.subscribe(lambda state: plant.pollers.update({state.name: threading.current_thread().name}))
    with plant:
        yield plant


def is_polled_with_the_bus(live, name):
    return live.pollers.get(name) == "fieldbus poll can0" and not live[name].state.stale


def test_a_started_read_gives_the_values_of_an_ordinary_one(psu, fieldbus_sim):
    fieldbus_sim.devices["psu1"].load = 6
    values = until(psu._start_read(MEASURED))
    assert values == pytest.approx({"voltage": 12, "current": 2, "power": 24}, abs=0.1)
    assert values == psu.read(*MEASURED)


def test_a_reply_that_nobody_took_is_not_the_answer_to_a_later_read(psu, fieldbus_sim):
    virtual = fieldbus_sim.devices["psu1"]
    virtual.faults.lateness = 0.2
    virtual.faults.inject("delay")
    pending = psu._start_read(MEASURED)
    until(lambda: virtual.faults.counts["delay"])
    assert psu._start_read(MEASURED) is None
    virtual.load = 6
    assert psu.get("current") == pytest.approx(2, abs=0.01)
    with pytest.raises(LinkError, match="another request"):
        pending()


def test_a_reply_is_not_scaled_once_another_device_may_be_there(psu):
    pending = psu._start_read(MEASURED)
    psu.link.hub.generation += 1
    with pytest.raises(LinkError, match="identified again"):
        until(pending)
    psu.measure()
    psu._access.distrust()
    assert psu._start_read(MEASURED) is None


def test_the_bus_thread_polls_every_value(live, fieldbus_sim):
    until(lambda: is_polled_with_the_bus(live, "psu1") and is_polled_with_the_bus(live, "load1"))
    fieldbus_sim.devices["psu1"].put(remote=True, voltage_set=8, current_set=5, power_set=900, output=True)
    wanted = {
        "voltage": 8,
        "current": 2,
        "voltage_set": 8,
        "current_set": 5,
        "power_set": 900,
        "output": True,
    }
    until(
        lambda: {name: live["psu1"].state.values[name] for name in wanted} == pytest.approx(wanted, abs=0.1)
    )
    until(lambda: is_polled_with_the_bus(live, "psu1"))


def test_a_silent_device_turns_stale_alone_and_returns_to_the_bus_thread(live, fieldbus_sim):
    until(lambda: is_polled_with_the_bus(live, "psu1"))
    fieldbus_sim.devices["psu1"].faults.offline = True
    until(lambda: live["psu1"].state.stale)
    before = live["load1"].readings
    until(lambda: live["load1"].readings > before + 5)
    assert live["load1"].failures == 0
    fieldbus_sim.devices["psu1"].faults.offline = False
    until(lambda: is_polled_with_the_bus(live, "psu1"))


def test_devices_are_polled_and_switched_off_while_the_bus_thread_hangs(live, fieldbus_sim):
    entered, release = threading.Event(), threading.Event()

    def hang(state):
        if state.name == "load1" and threading.current_thread().name == "fieldbus poll can0":
            entered.set()
            release.wait(60)

    until(lambda: is_polled_with_the_bus(live, "psu1"))
    live.subscribe(hang)
    try:
        assert entered.wait(30)
        fieldbus_sim.devices["psu1"].put(remote=True, output=True)
        until(lambda: live["psu1"].state.values["output"])
        live["psu1"].switch_off().result(30)
        assert fieldbus_sim.devices["psu1"].get("output") is False
    finally:
        release.set()

"""Clocks that step by 15.6 ms, as on Windows before Python 3.13."""

import asyncio
import itertools
import time
from types import SimpleNamespace

import pytest

import fieldbus
from fieldbus import clock
from fieldbus.device.sampling import Sampler
from fieldbus_tools import commissioning
from profibus_dpv1.dp.requester import Requester
from tests.wine.sitecustomize import STEP, stepping


@pytest.fixture
def stepping_clocks(monkeypatch):
    for name in ("monotonic", "time"):
        monkeypatch.setattr(time, name, stepping(getattr(time, name)))


@pytest.fixture
def machine(monkeypatch):
    """All clocks stand still until the test moves ``now``. ``epoch`` sets the time of day."""
    machine = SimpleNamespace(now=100.003, epoch=1_700_000_000.0)
    clocks = SimpleNamespace(
        perf_counter=lambda: machine.now,
        monotonic=stepping(lambda: machine.now),
        time=stepping(lambda: machine.epoch + machine.now),
    )
    for module in ("fieldbus.clock", "profibus_dpv1.dp.requester"):
        monkeypatch.setattr(f"{module}.time", clocks)
    return machine


def test_the_time_of_day_goes_on_between_the_steps(machine):
    errors = []
    for _ in range(200):
        machine.now += 0.001
        errors.append(machine.epoch + machine.now - clock.unix_time())
    assert all(-1e-6 < error < STEP for error in errors)
    assert max(errors[16:]) < 0.001


@pytest.mark.parametrize("change", [-3600, -0.1, 0.1, 3600])
def test_the_time_of_day_follows_when_the_clock_is_set(machine, change):
    clock.unix_time()
    machine.epoch += change
    assert clock.unix_time() == pytest.approx(machine.epoch + machine.now, abs=STEP)


def test_a_profibus_master_waits_for_one_slot_time_and_not_for_a_step(machine):
    def read(timeout):
        machine.now += timeout + 1e-6
        return b""

    line = SimpleNamespace(read=read, write=lambda data: None)
    requester = Requester(line, "COM12", 1, 187_500, slot_time=0.002, retries=0, listen_time=0)
    for _ in range(20):
        began = machine.now
        requester.probe(5, 0.002)
        assert 0.002 < machine.now - began < 0.003


def test_each_reading_has_a_time_of_its_own(stepping_clocks):
    with fieldbus.connect("sim://PSI 9080-100") as device:
        sampler = Sampler(device, ["voltage"])
        times = [sampler.read()["voltage"].time for _ in range(20)]
    assert all(earlier < later for earlier, later in itertools.pairwise(times))


def test_reply_times_are_not_rounded_to_steps(stepping_clocks):
    [device] = commissioning.verify("sim://PSI 9080-100", requests=10).devices
    assert len(device.reply_times) == 10
    assert all(seconds % STEP for seconds in device.reply_times)


def test_the_simulators_timers_do_not_fire_early(stepping_clocks):
    with fieldbus.Simulation() as simulation:
        for _ in range(10):
            began = time.perf_counter()
            asyncio.run_coroutine_threadsafe(asyncio.sleep(0.005), simulation.loop).result(60)
            assert time.perf_counter() - began > 0.0049
        first, second = simulation.loop.time(), time.perf_counter()
        assert began < first <= second and first % STEP

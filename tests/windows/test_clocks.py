"""Clocks that step by 15.6 ms, as on Windows before Python 3.13."""

import asyncio
import csv
import itertools
import threading
import time
from types import SimpleNamespace

import pytest

import fieldbus
from fieldbus import clock
from fieldbus.device.sampling import Sampler
from fieldbus_tools import commissioning
from profibus_dpv1.dp.requester import Requester
from tests.fieldbus.links import serve
from tests.windows.test_each_link import ONE_SERIES_A_LINK
from tests.wine.sitecustomize import STEP, stepping


@pytest.fixture
def stepping_clocks(monkeypatch):
    for name in ("monotonic", "time"):
        monkeypatch.setattr(time, name, stepping(getattr(time, name)))


@pytest.fixture
def one_step(monkeypatch):
    """The worst case, however slow this computer is: the whole test happens between two steps."""
    for name in ("monotonic", "time"):
        monkeypatch.setattr(time, name, itertools.repeat(getattr(time, name)()).__next__)


@pytest.fixture
def psu():
    """It gives 20 V and 2 A."""
    with fieldbus.connect("sim://PSI 9080-100?load=10") as device:
        device.set(remote=True, voltage_set=20, current_set=5, output=True)
        yield device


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


def finish(work):
    """The result or the error of a call. One that waits for a clock that stands still fails the test."""
    outcome = []

    def call():
        try:
            outcome.append(work())
        except BaseException as error:
            outcome.append(error)

    (thread := threading.Thread(target=call, daemon=True)).start()
    thread.join(30)
    assert outcome, "it waits for the next step of the clock"
    return outcome[0]


# PyVISA-py measures its timeouts itself, with the clock that steps.
@pytest.mark.parametrize("link", [link for link in ONE_SERIES_A_LINK if link not in ("vxi11", "gpib")])
def test_a_timeout_ends_between_two_steps_and_not_early(one_step, fieldbus_sim, link):
    bench = serve(fieldbus_sim, ONE_SERIES_A_LINK[link], link)
    bench.virtual.faults.offline = True
    began = time.perf_counter()
    error = finish(lambda: bench.connect("timeout=0.02&retries=0").get("voltage"))
    assert isinstance(error, fieldbus.LinkError)
    assert time.perf_counter() - began >= 0.02


def test_a_ramp_rises_between_two_steps(one_step, psu, tmp_path):
    (path := tmp_path / "ramp.csv").write_text("time,voltage_set,ramp\n0,0,\n20,80,yes\n")
    volts, moments, stop, apply = [], [], threading.Event(), psu.link.virtual._apply

    def note(values):
        apply(values)
        if "voltage_set" in values:
            volts.append(values["voltage_set"])
            moments.append(time.perf_counter())
        if len(volts) == 10:
            stop.set()

    psu.link.virtual._apply = note
    began = time.perf_counter()
    assert isinstance(
        finish(lambda: commissioning.run(path, psu, interval=0.01, stop=stop)), commissioning.Stopped
    )
    # Each value is that of a moment between the write before it and its own write, at 4 V/s.
    for value, (before, own) in zip(volts[1:10], itertools.pairwise(moments[:10]), strict=True):
        assert 4 * (before - moments[0]) - 0.01 < value < 4 * (own - began) + 0.01


def test_a_recording_sums_the_charge_between_two_steps(one_step, psu, tmp_path):
    stop, path = threading.Event(), tmp_path / "log.csv"

    def stop_after_some(text, share):
        if int(text.split()[0]) > 1:
            stop.set()

    began = time.perf_counter()
    options = {"output": path, "interval": 0.005, "progress": stop_after_some, "stop": stop}
    finish(lambda: commissioning.record(psu, **options))
    first, *_, last = csv.DictReader(path.read_text("utf-8-sig").splitlines())
    seconds = float(last["elapsed"]) - float(first["elapsed"])
    assert 0 < seconds < time.perf_counter() - began
    assert float(last["charge_ah"]) * 3600 / 2 == pytest.approx(seconds, abs=0.002)
    assert float(last["energy_wh"]) * 3600 / 40 == pytest.approx(seconds, abs=0.002)


def test_a_run_sums_the_charge_between_two_steps_and_reports_it(one_step, psu, tmp_path):
    (path := tmp_path / "charge.csv").write_text("time,output,until\n0,on,charge_ah>0.005 mAh\n30,off,\n")
    began = time.perf_counter()
    step = finish(lambda: commissioning.run(path, psu, report=tmp_path / "run.html")).steps[0]
    assert not step.timed_out
    assert 5e-6 < step.balance.charged_ah < 2 * (time.perf_counter() - began) / 3600
    assert step.balance.charged_wh == pytest.approx(20 * step.balance.charged_ah, rel=0.01)
    assert (tmp_path / "run.html").stat().st_size


@pytest.mark.parametrize(
    "command",
    [
        "verify {url} --requests 5 --report {folder}/verify.html",
        "record {url} -o {folder}/log.csv --interval 0.005 --duration 0.01",
    ],
)
def test_no_command_divides_by_a_time_of_zero(one_step, cli, tmp_path, command):
    result = cli(*(word.format(url="sim://PSI 9080-100", folder=tmp_path) for word in command.split()))
    assert result.status == 0, result.err


@pytest.mark.parametrize("ahead", [-50, 50])
def test_read_since_is_a_monotonic_time_as_in_the_first_release(monkeypatch, fieldbus_sim, ahead):
    monkeypatch.setattr(time, "monotonic", stepping(time.perf_counter, ahead))
    bench = serve(fieldbus_sim, "PSI 9000", "s7")
    with bench.connect("timeout=20") as device:
        link, seen = device.link, []
        item, read = link.objects.object_of("voltage"), link.read

        def noting(*arguments):
            seen.extend([link.read_since, link.read_since])
            return read(*arguments)

        monkeypatch.setattr(link, "read", noting)
        before = time.monotonic()
        assert device.get("voltage") == 0
        assert before - 5 < seen[0] == seen[1] <= time.monotonic()
        assert link.read_since == 0

        bench.virtual.put(remote=True, voltage_set=20, current_set=5, output=True)
        link.read_since = since = time.monotonic() + STEP
        assert link.read_since == since
        assert link.read_began == pytest.approx(since - ahead, abs=5)
        assert read(item, ["voltage"])["voltage"] == 20

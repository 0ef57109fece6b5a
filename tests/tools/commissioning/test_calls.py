"""``run``, ``verify`` and ``record`` as Python calls."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import fieldbus
from fieldbus_tools.commissioning import Energize, Stopped, record, run, verify
from tests.fieldbus.links import serve
from tests.tools.commissioning.rack import bench, plant_of, writes_of
from tests.waiting import wait_for

HOLD = "time,voltage_set,current_set,output", "0,5,2,on", "100,,,off"


@pytest.fixture(params=["run", "on-device", "verify"])
def energizing(request, csv, tmp_path):
    """A call that keeps an output on for a long time."""
    if request.param == "verify":
        given = {"energize": Energize(20, 5, dwell=100), "requests": 1, "junit": tmp_path / "r.xml"}
        return lambda target, **options: verify(target, **given, **options)
    on_device = request.param == "on-device"
    return lambda target, **options: run(csv(*HOLD), target, on_device=on_device, start=on_device, **options)


@pytest.mark.parametrize("series", ["PSI 9000", "VE3PUID"])
def test_a_stop_on_another_thread_writes_the_same_as_ctrl_c(fieldbus_sim, energizing, series, capsys):
    stopped, interrupted = bench(fieldbus_sim, series), bench(fieldbus_sim, series)
    writes = [writes_of(device.virtual) for device in (stopped, interrupted)]
    stop = threading.Event()

    def ctrl_c(text, share):
        if interrupted.virtual.get("output"):
            raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(energizing, stopped.url, stop=stop)
        try:
            wait_for(lambda: stopped.virtual.get("output"))
        finally:
            stop.set()
        assert isinstance(call.exception(), Stopped)
    with pytest.raises(KeyboardInterrupt):
        energizing(interrupted.url, progress=ctrl_c)
    virtual = stopped.virtual
    assert (virtual.times_switched_on, virtual.get("output"), virtual.get("remote")) == (1, False, False)
    assert writes[0] == writes[1]
    assert capsys.readouterr() == ("", "")


def test_nothing_is_written_after_a_stop_or_without_confirmation(fieldbus_sim, energizing):
    psu, stop = bench(fieldbus_sim), threading.Event()
    writes = writes_of(psu.virtual)
    stop.set()
    with pytest.raises(Stopped):
        energizing(psu.url, stop=stop)
    with pytest.raises(fieldbus.SafetyError, match="not confirmed"):
        energizing(psu.url, confirm=lambda plan: False)
    assert writes == []


def test_no_output_comes_on_after_a_stop_just_before_it(fieldbus_sim, energizing):
    psu, stop = bench(fieldbus_sim), threading.Event()
    psu.virtual.write_listeners.append(lambda values: stop.set())
    with pytest.raises(Stopped):
        energizing(psu.url, stop=stop)
    assert psu.virtual.times_switched_on == 0


def test_a_stopped_verify_writes_its_reports_as_failed(tmp_path):
    stop, verdicts, path = threading.Event(), [], tmp_path / "r.html"
    stop.set()
    with pytest.raises(Stopped):
        verify("sim://PSI 9080-100", report=path, stop=stop, on_result=verdicts.append)
    assert (verdicts[0].passed, verdicts[0].reports, "FAILED" in path.read_text()) == (False, [path], True)


def test_run_returns_the_plan_and_the_end_and_leaves_a_given_device_open(csv):
    with fieldbus.connect("sim://PSI 9080-100") as psu:
        result = run(csv("time,voltage_set,output", "0,5,", "0.01,6,on"), psu)
        part = result.devices[psu.name]
        assert (result.rows, result.duration, part.on_at) == (2, 0.01, 0.01)
        assert (part.values["voltage_set"], part.was_on, part.is_on) == ([5, 6], False, True)
        assert psu.get("output")


def test_an_output_that_a_run_leaves_on_goes_off_if_its_result_cannot_be_handed_over(fieldbus_sim, csv):
    psu = bench(fieldbus_sim)
    with pytest.raises(ZeroDivisionError):
        run(csv("time,output", "0,on"), psu.url, on_result=lambda result: 1 / 0)
    assert (psu.virtual.times_switched_on, psu.virtual.get("output")) == (1, False)


def test_a_stop_is_the_normal_end_of_a_recording(fieldbus_sim, tmp_path):
    plant, _ = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000")
    stop, path = threading.Event(), tmp_path / "log.csv"

    def stop_after_a_sample(text, share):
        if text != "0 samples":
            stop.set()

    options = {"interval": 100, "progress": stop_after_a_sample, "stop": stop}
    result = record(plant=fieldbus.load_plant(plant), output=str(path), **options)
    assert (result["psu"].samples, result["psu"].gaps, len(path.read_text().splitlines())) == (1, 0, 2)


@pytest.mark.parametrize("link", ["tcp", "gpib"])
def test_the_current_keeps_the_power_down_where_there_is_no_power_set_value(fieldbus_sim, link):
    """Over GPIB and with no model in its URL, this one passes for one of a series that has such a value."""
    psu = serve(fieldbus_sim, "PSI 800 R", link)
    writes = writes_of(psu.virtual)
    url = re.sub("&model=[^&]*", "", psu.url)
    assert verify(url, energize=Energize(20, 5, power=40, steps=1, dwell=0), requests=1).passed
    assert max(values.get("current_set", 0) for values in writes) == pytest.approx(2, abs=0.01)

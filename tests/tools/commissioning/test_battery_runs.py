"""``until``, ``--stop-if``, ``--repeat``, ``--record`` and ``--report``."""

import contextlib
import csv as csv_module
import math
import threading
import time
from pathlib import Path

import pytest

import fieldbus
from fieldbus.files import writing
from fieldbus_tools import commissioning
from fieldbus_tools.commissioning.profile import supervisor
from fieldbus_tools.commissioning.profile.report import Series
from fieldbus_tools.commissioning.recording.logs import CsvLog
from tests.tools.commissioning.rack import plant_of, writes_of
from tests.waiting import wait_for

EXAMPLES = Path(__file__).parents[3] / "examples"
HEAD = "time,voltage_set,current_set,output,until"
HOLD = (HEAD, "0,50,1,on,", "60,,,off,")
TOO_WARM = "bms.Cells.MaxTemperature>45"


class Rack:
    """The example plant on the simulator."""

    def __init__(self, simulation, folder):
        plant = fieldbus.load_plant(EXAMPLES / "battery-plant.toml")
        self.path = simulation.serve_plant(plant, folder / "simulated.toml").path
        self.psu, self.load, self.bms = simulation.devices.values()
        self.battery = simulation.batteries["pack"]


@pytest.fixture
def rack(fieldbus_sim, tmp_path):
    return Rack(fieldbus_sim, tmp_path)


@pytest.fixture
def psu():
    with fieldbus.connect("sim://PSI 9080-100?load=10") as device:
        yield device


@contextlib.contextmanager
def once_on(virtual, act):
    def work():
        wait_for(lambda: virtual.times_switched_on)
        time.sleep(0.3)
        act()

    (thread := threading.Thread(target=work)).start()
    yield
    thread.join()


def rows_of(path, device=None):
    with path.open(encoding="utf-8") as file:
        return [row for row in csv_module.DictReader(file) if device in (None, row["device"])]


def test_the_example_cycle_agrees_with_the_battery_model(rack, tmp_path):
    record, report = tmp_path / "cycle.csv", tmp_path / "cycle.html"
    lines = []
    result = commissioning.run(
        EXAMPLES / "battery-cycle.csv",
        plant=rack.path,
        stop_if=TOO_WARM,
        record=record,
        report=report,
        customer="<b>M\u00fcller</b>",
        progress=lambda text, share: lines.append(text),
    )
    (cycle,), model = result.cycles, rack.battery.state()
    assert vars(cycle.balance) == pytest.approx(
        {name: getattr(model, name) for name in vars(cycle.balance)}, rel=0.01
    )
    assert cycle.energy_efficiency == pytest.approx(model.discharged_wh / model.charged_wh, rel=0.015)
    assert [step.ended.split(":")[0] for step in result.steps] == [
        "current<0.5A",
        "its time was over",
        "voltage<42V",
    ]
    assert [step.energy_efficiency for step in result.steps] == [None, None, cycle.energy_efficiency]
    last = rows_of(record, "load1")[-1]
    assert (last["step"], last["output"]) == ("3", "0")
    assert float(last["charge_ah"]) == pytest.approx(cycle.balance.discharged_ah)
    assert float(rows_of(record, "bms")[-1]["Cells.MaxTemperature"]) == pytest.approx(
        model.temperature, abs=0.5
    )
    page = report.read_text("utf-8")
    assert "&lt;b&gt;M\u00fcller" in page
    assert page.lower().index("simulated") < page.index("The run is complete")
    assert page.count("<svg") == 4
    assert any("step 3 of 3" in line and "40 A" in line for line in lines)


@pytest.mark.parametrize(
    ("until", "amp_hours"), [("charge_ah>0,2 mAh", 2e-4), ("voltage>99 or Energy_Wh >= 4mWh", 2e-4)]
)
def test_each_cycle_counts_its_own_charge_and_later_rows_move_up(psu, csv, tmp_path, until, amp_hours):
    path = csv(HEAD, f'0,20,5,on,"{until}"', "100,,,off,", "100.1,,,,")
    result = commissioning.run(path, psu, repeat=2, record=tmp_path / "log.csv", record_interval=60)
    assert [(step.cycle, step.step) for step in result.steps] == [(1, 1), (1, 2), (2, 1), (2, 2)]
    for step in result.steps[::2]:
        assert amp_hours <= step.balance.charged_ah < 3 * amp_hours
    assert psu.link.virtual.times_switched_on == 2
    places = [(row["cycle"], row["step"]) for row in rows_of(tmp_path / "log.csv")]
    assert {("1", "1"), ("2", "1"), ("2", "2")} <= set(places)
    assert max(map(places.count, places)) <= 2


def test_a_reading_from_before_the_rows_values_does_not_end_it(psu, csv):
    """The meter shows the new current 0.15 s after the output has come on."""
    virtual = psu.link.virtual
    point, on_at = virtual._operating_point, []
    virtual.write_listeners.append(lambda values: values.get("output") and on_at.append(time.perf_counter()))
    virtual._operating_point = lambda: (
        point() | ({} if on_at and time.perf_counter() > on_at[0] + 0.15 else {"current": 0})
    )
    (step,) = commissioning.run(csv(HEAD, "0,20,5,on,current<0.5A", "0.7,,,off,"), psu).steps
    assert (step.timed_out, step.ended) == (True, "its time was over, before current<0.5A")


def test_a_frame_from_before_the_rows_values_does_not_end_it(fieldbus_sim, csv, tmp_path):
    text = (EXAMPLES / "battery-bms.dbc").read_text().replace("1025 100;", "1025 2000;")
    (tmp_path / "battery-bms.dbc").write_text(text)
    (tmp_path / "plant.toml").write_text((EXAMPLES / "battery-plant.toml").read_text())
    plant = fieldbus_sim.serve_plant(fieldbus.load_plant(tmp_path / "plant.toml"), tmp_path / "sim.toml")
    path = csv(HEAD, "0,50,5,on,bms.Pack.Current<0.5", "1,,,off,")
    assert commissioning.run(path, "psu1", plant=plant).steps[0].timed_out


def test_a_trip_does_not_pass_for_a_full_battery(psu, csv, tmp_path):
    virtual, plans = psu.link.virtual, []
    with once_on(virtual, lambda: virtual.raise_alarm("OT")), pytest.raises(fieldbus.DeviceError):
        commissioning.run(
            csv(HEAD, "0,20,5,on,current<0.5A", "60,,,off,", "61,,,,"),
            psu,
            report=tmp_path / "report.html",
            confirm=lambda plan: not plans.append(plan),
        )
    assert "went off by itself" in plans[0].steps[0].ended
    assert "was cut short in step 1" in (tmp_path / "report.html").read_text("utf-8")


def test_a_ramp_stays_where_its_condition_has_ended_it(psu, csv):
    writes = writes_of(psu.link.virtual)
    path = csv(f"{HEAD},ramp", "0,0,10,on,voltage>2,", "20,80,,,,yes", "20.3,0,,,,yes", "20.3,,,off,,")
    commissioning.run(path, psu)
    volts = [each["voltage_set"] for each in writes if "voltage_set" in each]
    assert (2 < max(volts) < 10, volts[-1]) == (True, 0)


@pytest.mark.parametrize("last_rows", [["0.4,,off"], ["0.4,off,on"]], ids=["ends-off", "ends-on"])
def test_every_off_goes_before_any_on(fieldbus_sim, csv, tmp_path, last_rows):
    plant, psu, load = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000", load="EL 9000")
    switched = []
    for name, virtual in (("psu", psu), ("load", load)):
        virtual.write_listeners.append(
            lambda values, name=name: "output" in values and switched.append((name, values["output"]))
        )
    (psu if last_rows == ["0.4,,off"] else load).faults.reply_delay = 0.02
    path = csv("time,psu.output,load.output", "0,on,off", "0.2,off,on", *last_rows)
    commissioning.run(path, plant=plant, repeat=2)
    on = set()
    for name, is_on in switched:
        on = on | {name} if is_on else on - {name}
        assert len(on) < 2
    assert (psu.times_switched_on, load.times_switched_on) == (2, 2)


def test_devices_that_pulse_at_one_time_do_not_wait_for_each_other(fieldbus_sim, csv, tmp_path):
    plant, *virtuals = plant_of(fieldbus_sim, tmp_path, a="PSI 9000", b="PSI 9000")
    commissioning.run(csv("time,a.output,b.output", "0,on,on", "0,off,off"), plant=plant)
    assert [each.times_switched_on for each in virtuals] == [1, 1]


@pytest.mark.parametrize(
    ("condition", "fault", "words"),
    [
        (
            "BMS.pack.stateofcharge > 50 %",
            lambda rack: setattr(rack.battery, "_charge", 60),
            "has stopped the run",
        ),
        (TOO_WARM, lambda rack: rack.bms.stop("Cells"), "missing or stale"),
        ("load1.voltage>60V", lambda rack: setattr(rack.load.faults, "offline", True), "missing or stale"),
    ],
)
def test_a_guard_switches_off_and_both_files_are_written(rack, cli, csv, tmp_path, condition, fault, words):
    files = ("--record", tmp_path / "log.csv", "--report", tmp_path / "report.html")
    with once_on(rack.psu, lambda: fault(rack)):
        result = cli("run", csv(*HOLD), "psu1", "-p", rack.path, "--stop-if", condition, *files, "--yes")
    assert (result.status, words in result.err, rack.psu.get("output")) == (1, True, False)
    assert [row["output"] for row in rows_of(tmp_path / "log.csv", "psu1")[-2:]] == ["1", "0"]
    assert words in (tmp_path / "report.html").read_text("utf-8")


def test_a_silent_device_delays_no_other_condition_and_turns_stale(fieldbus_sim, csv, tmp_path, monkeypatch):
    plant, psu, other = plant_of(
        fieldbus_sim, tmp_path, "timeout = 1\nretries = 1", psu="PSI 9000", other="EL 9000"
    )
    guards = ["other.voltage>70", "current>0.9"]

    def silence(ohms):
        other.faults.offline, psu.load = True, ohms

    with once_on(psu, lambda: silence(1)), pytest.raises(commissioning.ConditionError, match=r"current>0\.9"):
        commissioning.run(csv(*HOLD), "psu", plant=plant, stop_if=guards)
    monkeypatch.setattr(supervisor, "LONGEST_READ", 0.5)
    other.faults.offline, psu.load, psu.times_switched_on = False, 80, 0
    with once_on(psu, lambda: silence(80)), pytest.raises(commissioning.ConditionError, match=r"for 0\.5 s"):
        commissioning.run(csv(*HOLD), "psu", plant=plant, stop_if=guards)
    assert not psu.get("output")


@pytest.mark.parametrize("is_silent", [False, True])
def test_the_conditions_are_checked_before_anything_is_written(rack, cli, csv, is_silent):
    writes, rack.bms.faults.offline = writes_of(rack.psu), is_silent
    result = cli("run", csv(*HOLD), "psu1", "-p", rack.path, "--stop-if", "bms.Cells.MaxTemperature>20", "-y")
    assert (result.status, writes) == (1, [])
    assert ("missing or stale" if is_silent else "is met before the start") in result.err


def test_a_value_that_is_no_number_stops_the_run(psu, csv, monkeypatch):
    read = psu.read_available

    def spoil():
        monkeypatch.setattr(psu, "read_available", lambda *names: read(*names) | {"power": math.nan})

    with (
        once_on(psu.link.virtual, spoil),
        pytest.raises(commissioning.ConditionError, match="power reads nan"),
    ):
        commissioning.run(csv(*HOLD), psu, stop_if="power>1kW")
    assert not psu.get("output")


@pytest.mark.parametrize("limit", [5, 15])
def test_a_guard_switches_off_an_output_that_was_found_on(psu, csv, limit):
    psu.set(remote=True, voltage_set=10, current_set=5, output=True)
    with pytest.raises(commissioning.ConditionError):
        commissioning.run(csv("time,voltage_set", "0,20", "60,"), psu, stop_if=f"voltage>{limit}")
    assert not psu.get("output")


def test_a_guard_with_no_device_holds_for_each_of_the_profile(rack, csv):
    path = csv(
        "time,PSU1.Output,Load1.current_set,load1.power_set,load1.output", "0,off,5,999,on", "60,,,,off"
    )
    with pytest.raises(commissioning.ConditionError, match=r"load1\.current is 5 A"):
        commissioning.run(path, plant=rack.path, stop_if="current>4")
    assert not rack.load.get("output")


def test_a_guard_watches_a_program_on_the_device(psu, csv):
    path = csv("time,voltage_set,current_set,output,ramp", "0,0,5,on,", "10,80,,off,yes")
    with pytest.raises(commissioning.ConditionError, match="voltage>2V has stopped"):
        commissioning.run(path, psu, on_device=True, start=True, stop_if="voltage>2V")
    assert not psu.get("output")


@pytest.mark.parametrize(
    ("until", "options", "words"),
    [
        ("current=0", (), "cell E2: 'current=0' is not a condition"),
        ("__import__('os')<1", (), "has no value"),
        ("curent<1", (), "Did you mean 'current'"),
        ("current<1V", (), "current is in A, not in 'V'"),
        ("current<nan", (), "takes a number"),
        ("current<1e999", (), "too large"),
        ("device_type<1", (), "is not a number"),
        ("alarms>0", (), "alarm"),
        ("current<1", ("--on-device",), "cannot end a step on a condition"),
        ("", ("--stop-if", "bsm.x>1"), "--stop-if: there is no device 'bsm'"),
        ("", ("--stop-if", "power>1,500"), "could be 1500 or 1.5"),
        ("", ("--repeat", "0"), "--repeat must be a whole number"),
        ("", ("--record", "log.txt"), "must end in .csv or .parquet"),
        ("", ("--report", "report.csv"), "must end in .html"),
        ("", ("--simulate",), "--simulate is for devices of the plant"),
    ],
)
def test_bad_input_is_refused_before_the_start(cli, csv, until, options, words):
    result = cli("run", csv(HEAD, f"0,20,5,on,{until}", "9,,,off,"), "sim://PSI 9080-100", *options, "--yes")
    assert (result.status, words in result.err) == (2, True), result.err


def test_a_condition_needs_a_longest_time_and_a_clear_device(rack, cli, csv):
    for rows, words in (
        (("0,on,off,current<1",), "needs a row with a later time"),
        (("0,on,on,current<1", "1,off,off,"), "Write psu1.current or load1.current"),
    ):
        result = cli("run", csv("time,psu1.output,load1.output,until", *rows), "-p", rack.path, "--dry-run")
        assert (result.status, words in result.err) == (2, True)


def test_a_full_disk_switches_off_and_is_named(psu, csv, tmp_path, monkeypatch):
    def fill():
        def refuse(self, row):
            with writing(self._path):
                raise OSError(28, "No space left on device")

        monkeypatch.setattr(CsvLog, "add", refuse)

    with (
        once_on(psu.link.virtual, fill),
        pytest.raises(fieldbus.InputError, match=r"log\.csv.*No space left"),
    ):
        commissioning.run(csv(*HOLD), psu, record=tmp_path / "log.csv", report=tmp_path / "report.html")
    assert not psu.get("output")
    assert "The recording is incomplete" in (tmp_path / "report.html").read_text("utf-8")


def test_a_record_that_exists_is_kept(cli, csv, tmp_path):
    (old := tmp_path / "log.csv").write_text("yesterday")
    result = cli("run", csv(*HOLD), "sim://PSI 9080-100", "--record", old, "--yes")
    assert (result.status, old.read_text()) == (2, "yesterday")


def test_a_lost_link_is_in_the_report(psu, csv, tmp_path, monkeypatch):
    monkeypatch.setattr("fieldbus.device.switching_off.patience_of", lambda link: 0.1)
    virtual = psu.link.virtual
    with (
        once_on(virtual, lambda: setattr(virtual.faults, "offline", True)),
        pytest.raises(fieldbus.LinkError),
    ):
        commissioning.run(csv(*HOLD), psu, record=tmp_path / "log.csv", report=tmp_path / "report.html")
    assert "ITS OUTPUT MAY STILL BE ON" in (tmp_path / "report.html").read_text("utf-8")
    assert rows_of(tmp_path / "log.csv")[-1]["output"] == "1"


def test_sigterm_switches_off_and_both_files_are_written(rack, spawn, csv, tmp_path):
    record, report = tmp_path / "log.csv", tmp_path / "report.html"
    process = spawn(
        "run", csv(*HOLD), "psu1", "-p", rack.path, "--record", record, "--report", report, "--yes"
    )
    wait_for(lambda: rack.psu.times_switched_on, 30)
    process.terminate()
    assert (process.wait(30), rack.psu.get("output"), rows_of(record)[-1]["output"]) == (130, False, "0")
    assert "stopped by the user, or by a signal" in report.read_text("utf-8")


def test_the_report_warns_of_late_rows_and_of_an_output_that_stays_on(psu, csv, tmp_path):
    delays = iter([1.1])
    psu.link.virtual.write_listeners.append(lambda new: "voltage_set" in new and time.sleep(next(delays, 0)))
    commissioning.run(csv(HEAD, "0,20,5,,", "0.01,,,on,"), psu, report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    places = [page.index(text) for text in ("was still on", "received values up to", "<h2>Steps", "Total Wh")]
    assert places == sorted(places)


def test_a_long_curve_keeps_its_peaks_in_bounded_memory():
    series = Series()
    for count in range(40_000):
        series.add((count / 10, {777: 99.0, 30_001: -5.0}.get(count, 48.0)))
    points = series.points
    assert (len(points) <= 8000, (77.7, 99.0) in points, (3000.1, -5.0) in points) == (True, True, True)


def test_a_signal_that_says_not_available_stops_the_run(fieldbus_sim, psu, csv, tmp_path):
    text = (EXAMPLES / "battery-bms.dbc").read_text() + 'VAL_ 1026 MinVoltage 65535 "SNA" ;\n'
    (tmp_path / "bms.dbc").write_text(text)
    (tmp_path / "plant.toml").write_text(
        '[bus.can0]\ntype = "can"\nbitrate = 500000\n[device.bms]\ndbc = "bms.dbc"\nbus = "can0"\n'
    )
    plant = fieldbus_sim.serve_plant(fieldbus.load_plant(tmp_path / "plant.toml"), tmp_path / "sim.toml")
    fieldbus_sim.devices["bms"].poke(**{"Cells.MinVoltage": 65.535})
    with pytest.raises(commissioning.ConditionError, match="not a valid number"):
        commissioning.run(csv(*HOLD), psu, plant=plant, stop_if="bms.Cells.MinVoltage<3V")
    assert not psu.link.virtual.times_switched_on


def test_another_vendors_device_needs_consent_and_is_named_after_a_stop(fieldbus_sim, cli, csv, caplog):
    url = fieldbus_sim.serve(str(EXAMPLES / "io-node.eds"), "canopen", node_id=5, interface="virtual")
    path = csv("time,outputs", "0,1", "0.1,3", "30,")
    with pytest.raises(fieldbus.SafetyError, match="cannot know what a profile does"):
        commissioning.run(path, url)
    result = cli("run", path, url, "--stop-if", "outputs>2", "--yes")
    assert (result.status, "outputs is 3" in result.err) == (1, True), result.err
    assert "keeps the last values" in caplog.text


@pytest.mark.parametrize("last_row", ["0.2,off,on", "0.2,,", "0.2,,off"])
def test_at_the_start_of_a_cycle_a_slow_off_goes_before_the_on(fieldbus_sim, csv, tmp_path, last_row):
    """The load is on when a cycle ends, and it answers slowly. The next cycle starts with the supply on."""
    plant, psu, load = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000", load="EL 9000")
    load_was_on = []
    psu.write_listeners.append(lambda values: values.get("output") and load_was_on.append(load.get("output")))
    load.faults.reply_delay = 0.03
    commissioning.run(
        csv("time,psu.output,load.output", "0,on,off", "0.1,off,on", last_row), plant=plant, repeat=2
    )
    assert (load_was_on, load.times_switched_on) == ([False, False], 2)

import itertools
import threading

import pytest

import fieldbus
from fieldbus_tools.commissioning.control import Control
from fieldbus_tools.commissioning.profile.on_device import OnDevicePlayer
from fieldbus_tools.commissioning.profile.playing import HostPlayer
from fieldbus_tools.commissioning.profile.steps import Step
from fieldbus_tools.commissioning.profile.timeline import Timeline
from fieldbus_tools.commissioning.profile.tracks import read_sheet, tracks_of
from tests.fieldbus.links import MODELS
from tests.tools.commissioning.rack import bench, plant_of, writes_of
from tests.waiting import wait_for


class SlowLink:
    """Stands in for a runner's worker, with a clock that only waiting and writing move."""

    def __init__(self, device, cost):
        self.elapsed, self.control, self.writes = 0.0, Control(device), []
        self.control.start_watching()
        apply = device.link.virtual._apply

        def slowly(values):
            apply(values)
            self.writes.append((round(self.elapsed, 6), *values.values()))
            self.elapsed += cost

        device.link.virtual._apply = slowly

    def wait_until(self, moment):
        self.elapsed = max(self.elapsed, moment)

    def check_not_stopped(self):
        pass


def played(path, cost, interval=0.25):
    device = fieldbus.connect("sim://PSI 9080-100")
    device.set(remote=True)
    (track,) = tracks_of(read_sheet(path), {"psu": device})
    link, player = (
        SlowLink(device, cost),
        HostPlayer(track, interval, Timeline([Step(0.0, 2)], track.duration, 1)),
    )
    player.play(link)
    return link.writes, player


def test_the_time_that_writes_take_does_not_add_up(csv):
    writes, timing = played(csv("time,voltage_set", *(f"{n},{n % 80}" for n in range(200))), cost=0.7)
    assert (writes, timing.skipped) == ([(n, n % 80) for n in range(200)], 0)


def test_a_link_that_is_too_slow_passes_over_set_values_but_never_over_switching(csv):
    path = csv("time,voltage_set,output", "0,1,", "1,2,", "2,3,", "3,,on", "3.1,,off", "3.2,4,")
    writes, timing = played(path, cost=2.5)
    assert ([value for _, value in writes], timing.skipped) == ([1, 3, True, False, 4], 1)


def test_a_ramp_runs_from_the_last_value_of_its_column(csv):
    writes, _ = played(
        csv("time,voltage_set,current_set,ramp", "0,0,,", "0.5,,5,", "1,8,,yes", "2,1,,"), cost=0
    )
    assert writes == [(0, 0), (0.25, 2), (0.5, 5), (0.5, 4), (0.75, 6), (1, 8), (2, 1)]


def test_the_example_is_sound(cli):
    result = cli("run", "examples/profile.csv", "sim://PSI 9080-100", "--dry-run", "--on-device")
    assert (result.status, "once started, on at 0 s, and ends off" in result.out) == (0, True)


def test_several_devices_and_set_values_before_on(cli, fieldbus_sim, tmp_path, csv):
    plant, psu, load = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000", load="EL 9000")
    load.poke(level_mode="B")
    writes = writes_of(psu)
    path = csv("time,psu.output,psu.voltage_set,load.current_set", "0,on,12,", "0.05,on,12,10")
    result = cli("run", path, "-p", plant, "--yes")
    assert (result.status, load.get("level_b_current")) == (0, 10)
    assert writes == [{"remote": True}, {"voltage_set": 12}, {"output": True}, {"remote": False}]
    assert "psu: done. Its output is STILL ON" in result.err


@pytest.mark.parametrize(
    ("series", "state", "lines", "words"),
    [
        ("PSI 9000", {}, ["time,output", "0,on"], None),
        (
            "PSI 9000",
            {},
            ["time,output,current_set", "0,on,1", "9,,51"],
            "C3: psu: current_set = 51 A is above",
        ),
        (
            "PSI 9000",
            {"voltage_limit_high": 20},
            ["time,voltage_set", "0,1", "9,21"],
            "B3: voltage_set = 21 V",
        ),
        (
            "PSI 9000",
            {},
            ["time,output,ovp_threshold", "0,on,30", "9,,40"],
            "C3: psu takes ovp_threshold only",
        ),
        (
            "EL 9000",
            {},
            ["time,current_set,voltage_set", "0,1,", "9,,5"],
            "C3: psu takes voltage_set only with",
        ),
        ("EL 9000", {"level_mode": "AB"}, ["time,current_set", "0,1"], "B2: psu is in AB mode"),
        (
            "VE3PUID",
            {"operation_mode": "SEQUENCE"},
            ["time,output", "0,off", "9,on"],
            "B3: psu is in SEQUENCE",
        ),
        (
            "VE3PUID",
            {},
            ["time,output,bank", "0,on,1", "9,,2"],
            "C3: psu takes bank only with its output off",
        ),
    ],
)
def test_the_whole_file_and_the_consent_come_first(
    cli, fieldbus_sim, tmp_path, csv, series, state, lines, words
):
    plant, virtual = plant_of(fieldbus_sim, tmp_path, "limits = { current_set = 50 }", psu=series)
    virtual.poke(**state)
    writes = writes_of(virtual)
    result = cli("run", csv(*lines), "psu", "-p", plant, *["--yes"] * bool(words))
    assert (result.status, writes) == (2, [])
    assert (words or "no terminal") in result.err


def test_a_trip_ends_the_run_and_switches_the_others_off(cli, fieldbus_sim, tmp_path, csv):
    plant, first, second = plant_of(fieldbus_sim, tmp_path, a="PSI 9000", b="VE3PUID")

    def trip():
        wait_for(lambda: first.get("output") and second.get("output"))
        first.raise_alarm("OV")
        first.clear_alarm()

    threading.Thread(target=trip).start()
    path = csv("time,a.output,b.output", "0,on,on", *(f"{n / 5},on," for n in range(1, 400)))
    result = cli("run", path, "-p", plant, "--yes")
    assert (result.status, first.times_switched_on, second.get("output")) == (1, 1, False)


def load_on_device(series, path):
    """A virtual device with the profile loaded, and its clock."""
    now = [0.0]
    virtual = fieldbus.virtual_device(MODELS[series], clock=lambda: now[0])
    device = fieldbus.connect(f"sim://{MODELS[series].name}")
    device.link.virtual = virtual
    virtual.load = 1e6
    if series == "VE3PUID":
        virtual.poke(voltage_protection_high=28, voltage_protection_mode="high")
    (track,) = tracks_of(read_sheet(path), {"psu": device})
    OnDevicePlayer(track).load()
    assert (virtual.times_switched_on, virtual.get("remote")) == (0, False)
    device.set(remote=True)

    def voltage_at(time):
        now[0] = time
        return pytest.approx(device.get("voltage"), abs=0.02)

    return device, voltage_at


def test_the_function_manager_plays_steps_and_ramps_without_drift(csv):
    steps = (f"{10 + 61.5 * n},{n + 1},," for n in range(10))
    path = csv("time,voltage_set,current_set,ramp", "0,0,2,", "4,20,,yes", *steps, "700,,,")
    device, voltage_at = load_on_device("PSI 9000", path)
    device.function.run()
    assert [voltage_at(time) for time in (1, 3, 9.9)] == [5, 15, 20]
    for n, (offset, before) in itertools.product(range(1, 10), [(-0.05, 1), (0.05, 0)]):
        assert voltage_at(10 + 61.5 * n + offset) == n + 1 - before
    voltage_at(700.1)
    assert device.function.progress().state == "stop"


def test_the_sequencer_plays_steps_from_banks_that_keep_the_protections(csv):
    path = csv("time,voltage_set,current_set,output", "0,5,2,on", "1,12,,", "1301,5,,", "1302,,,off")
    device, voltage_at = load_on_device("VE3PUID", path)
    assert [(step.bank, round(step.time)) for step in device.sequence.read()] == [
        (1, 1),
        *[(2, 433)] * 3,
        (1, 1),
    ]
    assert (device.get("bank"), device.get("voltage_set")) == (0, 30)
    assert device.banks.read(2)["voltage_protection_mode"] == "high"
    device.sequence.start()
    assert [voltage_at(time) for time in (0.9, 1.1, 1300.9, 1301.1, 1302.1)] == [5, 12, 12, 5, 0]


@pytest.mark.parametrize("series", ["PSI 9000", "VE3PUID"])
@pytest.mark.parametrize("end", ["off", "on"])
def test_start_watches_a_program_to_its_end(cli, fieldbus_sim, csv, series, end):
    device = bench(fieldbus_sim, series)
    path = csv("time,voltage_set,current_set,output", "0,5,2,on", f"0.1,6,,{end}")
    assert cli("run", path, device.url, "--on-device", "--start", "--yes").status == 0
    assert (device.virtual.times_switched_on, device.virtual.get("output")) == (1, end == "on")


@pytest.mark.parametrize(
    ("model", "lines", "words"),
    [
        ("EL 9080-200", ["time,current_set", "0,1", "1,2"], "no function manager or sequencer"),
        ("PSI 9080-100", ["time,voltage_set", *(f"{n},{n}" for n in range(27))], "needs 52 points"),
        ("PSI 9080-100", ["time,output", "0,on", "1,off", "2,on"], "cell B3"),
        ("PSI 9080-100", ["time,output,voltage_set", "0,,1", "1,on,", "2,off,"], "cell B3"),
        ("PSI 9080-100", ["time,power_set", "0,100", "1,200"], "the same power_set"),
        ("PSI 9080-100", ["time,voltage_set", "0,1"], "takes no time"),
        ("VE3PUID 30.125", ["time,voltage_set,ramp", "0,1,", "1,2,yes"], "steps only"),
        ("VE3PUID 30.125", ["time,voltage_set", *(f"{n},{n}" for n in range(31))], "needs 30 banks"),
        ("VE3PUID 30.125", ["time,voltage_set", "0,1", "0.005,2", "1,2"], "shorter than"),
    ],
)
def test_what_a_device_cannot_play_is_refused(cli, csv, model, lines, words):
    result = cli("run", csv(*lines), f"sim://{model}", "--on-device", "--yes")
    assert (result.status, words in result.err) == (2, True), result.err


def test_a_row_that_is_long_overdue_does_not_switch_on(csv):
    with pytest.raises(fieldbus.SafetyError, match="the row at 1 s is 59 s late"):
        played(csv("time,voltage_set,output", "0,5,", "1,,on", "2,,off"), cost=60)


def test_the_plan_names_the_set_values_that_the_profile_leaves_to_the_device(cli, csv):
    path = csv("time,current_set,voltage_set,output", "0,1,,on", "1,,5,off")
    result = cli("run", path, "sim://VE3PUID 30.125", "--dry-run")
    assert "will be switched on with its present set values: voltage_set = 30 V." in result.err


@pytest.mark.parametrize(("column", "stays_on"), [("a.output", False), ("comment", True)])
def test_an_output_that_was_on_goes_off_after_a_failure_if_the_profile_switches_it(
    cli, fieldbus_sim, tmp_path, csv, column, stays_on
):
    plant, first, second = plant_of(fieldbus_sim, tmp_path, a="PSI 9000", b="PS 8000")
    first.poke(output=True)

    def trip():
        wait_for(lambda: first.get("voltage_set") == 5 and second.get("output"))
        second.raise_alarm("OV")

    threading.Thread(target=trip).start()
    path = csv(f"time,a.voltage_set,b.output,{column}", "0,5,on,", "100,,off,off")
    result = cli("run", path, "-p", plant, "--yes")
    assert (result.status, first.get("output")) == (1, stays_on)
    assert ("was not switched off" in result.err) == stays_on


def test_a_last_step_that_a_device_never_plays_draws_a_warning(cli, tmp_path):
    (path := tmp_path / "p.csv").write_text("time,voltage_set,current_set\n0,5,10\n1,12,10\n")
    arguments = ("run", path, "sim://VE3PUID 30.125", "--on-device", "--dry-run", "--json")
    result = cli(*arguments)
    assert result.json["devices"]["sim://VE3PUID 30.125"]["voltage_set"] == {"min": 5, "max": 12}
    assert "p.csv:3: this step takes no time" in result.err
    path.write_text(path.read_text() + "2,12,10\n")
    assert "warning" not in cli(*arguments).err

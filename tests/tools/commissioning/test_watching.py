"""``run`` and ``verify --energize`` beside restarts, trips, operators and other programs."""

import threading

import pytest

from fieldbus_tools.commissioning.control import Control
from fieldbus_tools.commissioning.profile import runner
from fieldbus_tools.commissioning.snapshots.file import read_snapshot
from tests.fieldbus.links import serve
from tests.tools.commissioning.rack import ENERGIZE, bench, plant_of
from tests.waiting import wait_for

HEADER = "time,voltage_set,current_set,output"
HOLD = HEADER, "0,5,2,on", "100,,,off"
PAUSE = HEADER, "0,5,2,on", "0,,,off", "100,5,2,on", "101,,,off"


def once(condition, action):
    """Act, on another thread, as soon as the condition holds."""
    threading.Thread(target=lambda: wait_for(condition) and action(), daemon=True).start()


def after_write(virtual, values, action):
    """Act once, straight after the device has taken a write of these values."""
    take, actions = virtual._take, [action]

    def taking(written):
        take(written)
        if actions and values.items() <= written.items():
            actions.pop()()

    virtual._take = taking


def after_switching(monkeypatch, method, action):
    """Act once, when the host has switched and read that back."""
    original, actions = getattr(Control, method), [action]

    def switching(*arguments):
        original(*arguments)
        if actions:
            actions.pop()()

    monkeypatch.setattr(Control, method, switching)


def voltages_at_switch_on(virtual):
    seen, apply = [], virtual._apply

    def noting(values):
        apply(values)
        if values.get("output"):
            seen.append(round(virtual.get("voltage_set")))

    virtual._apply = noting
    return seen


def command(work, csv, device):
    return {
        "hold": lambda: ("run", csv(*HOLD), device.url, "--yes"),
        "pause": lambda: ("run", csv(*PAUSE), device.url, "--yes"),
        "on-device": lambda: ("run", csv(*HOLD), device.url, "--yes", "--on-device", "--start"),
        "verify": lambda: ("verify", device.url, "--requests", 1, *ENERGIZE, "--dwell", 100),
    }[work]()


@pytest.mark.parametrize(("cell", "status", "voltages"), [("5", 0, [5, 5]), ("", 1, [5])])
def test_no_row_comes_on_at_another_programs_value(
    cli, fieldbus_sim, csv, monkeypatch, cell, status, voltages
):
    device = bench(fieldbus_sim)
    seen = voltages_at_switch_on(device.virtual)
    after_switching(monkeypatch, "switch_off", lambda: device.virtual.second_program(voltage_set=60))
    path = csv(HEADER, "0,5,2,on", "0,,,off", f"0.1,{cell},,on", "0.1,,,off")
    result = cli("run", path, device.url, "--yes")
    assert (result.status, seen, device.virtual.get("output")) == (status, voltages, False)
    assert ("voltage_set is 60 V, not 5 V" in result.err) == bool(status)


def test_a_setting_is_read_back_before_switching_on_too(cli, fieldbus_sim, csv, monkeypatch):
    device = bench(fieldbus_sim)
    after_switching(monkeypatch, "switch_off", lambda: device.virtual.second_program(ovp_threshold=80))
    path = csv("time,ovp_threshold,output", "0,20,on", "0,,off", "0.1,,on")
    result = cli("run", path, device.url, "--yes")
    assert (result.status, device.virtual.times_switched_on, "ovp_threshold is" in result.err) == (1, 1, True)


@pytest.mark.parametrize(
    ("series", "lines"),
    [
        ("VE3PUID", ["t,voltage_set,voltage_limit_high,voltage_limit_mode,output", "0,9", "0,,5,high", "0,,20,,on"]),
        ("VE3PUID", ["time,bank,voltage_set,voltage_limit_high,output", "0,1,9,20,on", "0,2,,,off", "0,,,,on"]),
        ("EL 9000", ["time,level_mode,current_set,output", "0,A,9,on", "0,B,,off", "0,,,on"]),
        ("EL 9000", ["time,regulation_mode,voltage_set,output", "0,CV,9,on", "0,CC,,off", "0,,,on"]),
        ("EL 9000", ["time,regulation_mode,resistance_set,output", "0,CR2,77.7,on", "0,CR1,1.11,off", "0,,,on"]),
    ],
)  # fmt: skip
def test_what_the_profile_itself_moves_is_no_fault(cli, fieldbus_sim, csv, series, lines):
    result = cli("run", csv(*lines), bench(fieldbus_sim, series).url, "--yes")
    assert result.status == 0, result.err


@pytest.mark.parametrize("work", ["hold", "pause", "on-device", "verify"])
@pytest.mark.parametrize("link", ["canopen", "ascii"])
def test_a_ve3puid_that_restarts_live_ends_the_work_with_a_warning(
    cli, fieldbus_sim, csv, monkeypatch, work, link
):
    """In LOCAL it takes no command to switch off, so the warning is all that a host can give."""
    device = serve(fieldbus_sim, "VE3PUID", link)
    after_switching(monkeypatch, "switch_off" if work == "pause" else "switch_on", device.virtual.reset)
    result = cli(*command(work, csv, device))
    text = result.out + result.err
    assert (result.status, "restarted" in text, "MAY STILL BE ON" in text) == (1, True, True), text


@pytest.mark.parametrize("link", ["canopen", "ascii"])
def test_a_restart_into_remote_control_at_the_saved_values_is_switched_off(
    cli, fieldbus_sim, csv, monkeypatch, link
):
    device = serve(fieldbus_sim, "VE3PUID", link)
    device.virtual.second_program(save=True)
    device.virtual.save_out_state = True
    after_switching(monkeypatch, "switch_on", device.virtual.power_cycle)
    result = cli(*command("hold", csv, device))
    assert (result.status, device.virtual.get("output"), "restarted" in result.err) == (1, False, True)


def test_a_boot_up_ends_a_pause_even_if_the_state_is_the_same(cli, fieldbus_sim, csv, monkeypatch):
    device = bench(fieldbus_sim, "VE3PUID")
    device.virtual.second_program(save=True)
    after_switching(monkeypatch, "switch_off", device.virtual.power_cycle)
    result = cli("run", csv(HEADER, "0,5,2,on", "0,,,off", "3,5,2,on"), device.url, "--yes")
    assert (result.status, device.virtual.times_switched_on, "has restarted" in result.err) == (1, 1, True)


FAULTS = {
    "no longer in remote control": lambda virtual: virtual.second_program(remote=False),
    "came on without a command": lambda virtual: virtual.second_program(output=True),
    "went off by itself": lambda virtual: virtual.second_program(output=False),
    "voltage_set is 60 V": lambda virtual: virtual.second_program(voltage_set=60),
    "halted before its end": lambda virtual: virtual.second_program(function_command="stop"),
}


@pytest.mark.parametrize(
    ("work", "fault"),
    [
        *((work, "no longer in remote control") for work in ("hold", "pause", "on-device", "verify")),
        *((work, "went off by itself") for work in ("hold", "on-device", "verify")),
        *((work, "voltage_set is 60 V") for work in ("hold", "verify")),
        ("pause", "came on without a command"),
        ("on-device", "halted before its end"),
    ],
)
def test_interference_ends_the_work_with_the_output_off(cli, fieldbus_sim, csv, monkeypatch, work, fault):
    device = bench(fieldbus_sim)
    moment = "switch_off" if work == "pause" else "switch_on"
    after_switching(monkeypatch, moment, lambda: FAULTS[fault](device.virtual))
    result = cli(*command(work, csv, device))
    assert (result.status, device.virtual.get("output")) == (1, False)
    assert fault in result.out + result.err


def test_a_trip_is_seen_on_a_device_with_no_output_column(cli, fieldbus_sim, tmp_path, csv):
    plant, psu, load = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000", load="EL 9000")
    load.poke(output=True)
    once(lambda: psu.get("output") and load.get("level_a_current"), lambda: load.raise_alarm("OV"))
    path = csv("time,psu.output,load.current_set", "0,on,10", "100,off,")
    result = cli("run", path, "-p", plant, "--yes")
    assert (result.status, psu.get("output"), "load's output went off" in result.err) == (1, False, True)


def test_a_trip_within_a_short_pulse_ends_the_run(cli, fieldbus_sim, csv, monkeypatch):
    load = bench(fieldbus_sim, "EL 9000")
    after_switching(
        monkeypatch, "switch_on", lambda: load.virtual.raise_alarm("OV") or load.virtual.clear_alarm()
    )
    path = csv("time,current_set,output", "0,5,on", "0.05,,off", "0.1,,on", "0.15,,off")
    assert (cli("run", path, load.url, "--yes").status, load.virtual.times_switched_on) == (1, 1)


def test_an_output_that_ends_on_goes_off_if_control_cannot_be_given_back(cli, fieldbus_sim, tmp_path, csv):
    plant, first, second = plant_of(fieldbus_sim, tmp_path, a="PSI 9000", b="PS 8000")
    second.faults.inject("drop_request", writing="remote", after=1)
    result = cli("run", csv("time,a.output,b.output", "0,on,on"), "-p", plant, "--yes")
    assert (result.status != 0, first.get("output"), second.get("output")) == (True, False, False)


@pytest.mark.parametrize(
    ("series", "changes"),
    [
        ("PSI 9000", {"function_transfer": True, "sequence1_point1_voltage": 60}),
        ("VE3PUID", {"bank": 1, "voltage_set": 29}),
    ],
)
def test_a_program_that_was_changed_after_loading_is_not_started(
    cli, fieldbus_sim, csv, monkeypatch, series, changes
):
    device, play = bench(fieldbus_sim, series), runner.ProfileRunner.run

    def changed_first(*arguments, **options):
        device.virtual.second_program(**changes)
        play(*arguments, **options)

    monkeypatch.setattr(runner.ProfileRunner, "run", changed_first)
    result = cli(*command("on-device", csv, device))
    assert (result.status, device.virtual.times_switched_on, "no longer holds" in result.err) == (1, 0, True)


def stored_voltage(device):
    """The 7 V that ``with_stored_program`` has stored, unless something has overwritten them."""
    with device.connect() as connected, connected.remote():
        if connected.banks.available:
            return round(connected.banks.read(1)["voltage_set"])
        connected.set(function_transfer=True)
        return round(connected.get("sequence1_point1_voltage"))


def with_stored_program(simulation, series):
    device = bench(simulation, series)
    if series == "VE3PUID":
        device.virtual.second_program(bank=1, voltage_set=7)
        device.virtual.put(bank=0, remote=False)
    else:
        device.virtual.poke(sequence1_point1_voltage=7)
    return device


@pytest.mark.parametrize("series", ["PSI 9000", "VE3PUID"])
def test_settings_are_on_disk_before_loading_and_return_with_the_link(
    cli, fieldbus_sim, tmp_path, csv, series
):
    device, files = with_stored_program(fieldbus_sim, series), []

    def pull_the_plug():
        files.extend(path.read_text() for path in tmp_path.glob("*.toml"))
        device.virtual.faults.offline = True
        threading.Timer(3, setattr, (device.virtual.faults, "offline", False)).start()

    name = "voltage_set" if series == "VE3PUID" else "sequence1_point1_voltage"
    after_write(device.virtual, {name: 5}, pull_the_plug)
    result = cli("run", csv(*HOLD), device.url, "--yes", "--on-device")
    assert (result.status, stored_voltage(device), list(tmp_path.glob("*.toml"))) == (3, 7, []), result.err
    assert f"{name} = 7" in files[0]


def test_the_file_is_named_if_the_link_stays_lost_and_restores_the_settings(
    cli, fieldbus_sim, tmp_path, csv, monkeypatch
):
    monkeypatch.setattr("fieldbus_tools.commissioning.snapshots.backup.PATIENCE", 0)
    device = with_stored_program(fieldbus_sim, "PSI 9000")
    faults = device.virtual.faults
    after_write(device.virtual, {"sequence1_point1_voltage": 5}, lambda: setattr(faults, "offline", True))
    result = cli("run", csv(*HOLD), device.url + "&retries=0", "--yes", "--on-device")
    (path,) = tmp_path.glob("*.toml")
    assert (result.status, path.name in result.err, len(read_snapshot(path))) == (3, True, 1)
    faults.offline = False
    assert (cli("restore", path, device.url, "--yes").status, stored_voltage(device)) == (0, 7)


@pytest.mark.parametrize("series", ["PSI 9000", "VE3PUID"])
def test_a_program_that_is_cut_short_gives_way_to_the_earlier_one(
    cli, fieldbus_sim, csv, monkeypatch, series
):
    device = with_stored_program(fieldbus_sim, series)
    after_switching(monkeypatch, "switch_on", lambda: device.virtual.second_program(output=False))
    result = cli(*command("on-device", csv, device))
    assert (result.status, device.virtual.get("remote"), stored_voltage(device)) == (1, False, 7), result.err


def test_a_link_that_returns_late_still_gets_the_off_and_the_settings(cli, fieldbus_sim, csv, monkeypatch):
    device, switch_off_after = with_stored_program(fieldbus_sim, "PSI 9000"), Control.switch_off_after

    def plug_in_afterwards(control, error):
        switch_off_after(control, error)
        device.virtual.faults.offline = False

    monkeypatch.setattr("fieldbus.device.switching_off.MAX_PATIENCE", 0.1)
    monkeypatch.setattr(Control, "switch_off_after", plug_in_afterwards)
    after_switching(monkeypatch, "switch_on", lambda: setattr(device.virtual.faults, "offline", True))
    result = cli(*command("on-device", csv, device))
    assert (result.status, device.virtual.get("output"), stored_voltage(device)) == (3, False, 7), result.err


@pytest.mark.parametrize("link", ["serial", "can-old", "vxi11", "gpib", "dp", "s7"])
def test_on_every_link_a_sound_run_passes_and_a_changed_value_stops_it(
    cli, fieldbus_sim, csv, monkeypatch, link
):
    device = serve(fieldbus_sim, "PSI 9000", link)
    path = csv(HEADER, "0,5.123,2.345,on", "0,,,off", "0,,,on", "0,,,off")
    result = cli("run", path, device.url, "--yes")
    assert (result.status, device.virtual.times_switched_on) == (0, 2), result.err
    after_switching(monkeypatch, "switch_off", lambda: device.virtual.second_program(voltage_set=60))
    assert (cli("run", path, device.url, "--yes").status, device.virtual.times_switched_on) == (1, 3)


@pytest.mark.parametrize("second", ["PSI 9080-100", "EL 9080-200"])
def test_verify_fails_two_devices_at_one_address_and_energizes_neither(cli, fieldbus_sim, second):
    place = {"bus": "b", "rid": 3, "node": 15}
    url = fieldbus_sim.serve("PSI 9080-100", "ea+can", **place)
    fieldbus_sim.serve(second, "ea+can", shared_address=True, **place)
    result = cli("verify", url, "--requests", 1, *ENERGIZE)
    assert (result.status, "two devices" in result.out.lower()) == (1, True), result.out
    assert not any(virtual.times_switched_on for virtual in fieldbus_sim.devices.values())

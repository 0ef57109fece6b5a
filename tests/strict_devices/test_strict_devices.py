"""The library and the commands against devices that are as strict as the manuals."""

import itertools
import re
from pathlib import Path

import pytest

import fieldbus
from tests.strict_devices.devices import FULL, Load, Ps8000, Psi, Psi800R
from tests.strict_devices.server import answer, served

DEVICES = {
    "load": Load,
    "load with short strings": lambda: Load(short_strings=True),
    "PS 8000": Ps8000,
    "PSI 800 R": Psi800R,
    "PSI 9000": Psi,
    "PSI 8000": lambda: Psi(8000),
    "PSI 8000 without power adjustment": lambda: Psi(8000, power_adjustment=False),
}
each_device = pytest.mark.parametrize("make", DEVICES.values(), ids=DEVICES)
TIMES = {"width_a": 5, "width_b": 999e-6, "rise_time": 0.075}


def succeeds(result):
    assert result.status == 0, result.out + result.err
    return result


def test_the_devices_import_nothing_of_the_product():
    for name in ("devices.py", "server.py"):
        imported = re.findall(r"(?m)^\s*(?:from|import) (\w+)", Path(__file__).with_name(name).read_text())
        assert set(imported) <= {"struct", "contextlib", "socketserver", "threading", "tests"}


def test_the_devices_answer_with_the_bytes_that_the_guide_prints():
    psi = Psi()
    psi.fixed[71] = bytes.fromhex("64001E005000")
    assert answer(psi, 1, bytes.fromhex("55 01 47 00 9D")) == bytes.fromhex("85 01 47 6400 1E00 5000 019F")
    assert answer(psi, 7, bytes.fromhex("D1 07 32 32 00 01 3C")) == bytes.fromhex("C0 07 FF 09 01 CF")
    assert answer(psi, 5, bytes.fromhex("D1 05 36 10 10 01 2C")) == b""
    assert psi.is_remote


@each_device
def test_a_bare_get_gives_what_the_device_has(cli, make):
    with served(device := make()) as url:
        out = succeeds(cli("get", url)).out
    assert "voltage_set" in out
    assert device.writes == device.refused_writes == []


def test_a_value_that_was_asked_for_by_name_is_not_left_out(cli):
    with served(Psi(8000, power_adjustment=False)) as url:
        assert cli("get", url, "power_set").status != 0


def test_strings_that_are_shorter_than_the_list_says_are_read():
    device = Load(short_strings=True)
    device.texts[8] = b"EA-Viersen"
    with served(device) as url, fieldbus.connect(url) as load:
        assert (load.get("article_number"), load.get("manufacturer")) == ("15200768", "EA-Viersen")
        assert load.identity().serial_number == "10000001"


@each_device
def test_verify_passes(cli, make):
    with served(make()) as url:
        succeeds(cli("verify", url, "--requests", 3))


@each_device
def test_on_and_off_break_no_rule(cli, make):
    with served(device := make()) as url:
        succeeds(cli("set", url, "current_set=50%", "output=on"))
        assert (device.is_on, device.words[51]) == (True, [0x3200])
        succeeds(cli("set", url, "output=off", "remote=off"))
    assert (device.is_on, device.is_remote, device.refused_writes) == (False, False, [])


def test_a_psi_800_r_is_known_by_its_class():
    with served(Psi800R()) as url, fieldbus.connect(url) as psu:
        assert psu.model.series == "PSI 800 R"


@pytest.mark.parametrize(("make", "volts"), [(Ps8000, 35.75), (Psi800R, 35.75), (Psi, 40)])
def test_the_ovp_threshold_has_the_scale_of_its_own_series(cli, make, volts):
    with served(device := make()) as url:
        succeeds(cli("set", url, f"ovp_threshold={volts}"))
    assert device.words[38] == [0x3200]


def test_a_power_that_cannot_be_set_keeps_the_output_off(cli):
    for device in Ps8000(), Psi(8000, power_adjustment=False):
        with served(device) as url:
            assert cli("set", url, "power_set=100", "output=on").status != 0
        assert (54, "0101") not in device.writes


@each_device
def test_a_bare_get_leaves_the_alarms_in_the_device(cli, make):
    device = make()
    device.fixed[77] = alarms = bytes.fromhex("0102 0000 0000")
    with served(device) as url:
        succeeds(cli("get", url))
    assert device.fixed[77] == alarms


@pytest.mark.parametrize("make", [Load, Ps8000, Psi])
def test_alarms_are_acknowledged_in_the_way_of_each_series(make):
    device = make()
    device.fixed[77] = bytes.fromhex("0102 0000 0000")
    with served(device) as url, fieldbus.connect(url) as client, client.remote():
        client.acknowledge()
    assert (device.fixed[77], device.refused_writes) == (bytes(6), [])


def test_a_menu_setting_is_written_before_the_output_comes_on(cli):
    with served(device := Psi()) as url:
        succeeds(cli("set", url, "output=on", "voltage_set=20", "ovp_threshold=40"))
        assert (device.is_on, device.words[38]) == (True, [0x3200])
        succeeds(cli("set", url, "ovp_threshold=60", "output=off"))
    assert (device.is_on, device.words[38], device.refused_writes) == (False, [0x4B00], [])


def test_a_function_is_sent_while_its_transfer_is_enabled_and_in_the_supplys_time_ranges():
    points = [fieldbus.FunctionPoint(time, 40, 50) for time in (0.002, 10, 60, 3600)]
    with served(device := Psi()) as url, fieldbus.connect(url) as psu, psu.remote():
        psu.function.upload([fieldbus.FunctionSequence(points)])
    assert [device.words[number][0] for number in range(97, 101)] == [0x0001, 0x43E8, 0x803C, 0xC03C]
    assert device.refused_writes == []


def test_a_device_in_local_mode_is_reported(cli):
    device = Psi()
    device.is_local = True
    with served(device) as url:
        result = cli("set", url, "voltage_set=10", "output=on")
    assert (result.status, device.writes) == (1, [])
    assert "local" in result.err.lower()


@pytest.mark.parametrize(
    ("regulation", "number", "rating"),
    [("CV", 80, 160), ("CC", 81, 60), ("CP", 82, 400), ("CR1", 83, 10), ("CR2", 84, 400)],
)
def test_a_pulse_keeps_high_above_low_and_selects_its_mode_first(regulation, number, rating):
    with served(device := Load()) as url, fieldbus.connect(url) as load, load.remote():
        for high, low in [(0.5, 0.25), (1, 0.75), (0.125, 0), (0.25, 0.125), (0.125, 0.0625)]:
            load.levels.pulse(high * rating, low * rating, regulation=regulation, **TIMES)
            assert (device.words[number], device.words[number + 5]) == ([high * FULL], [low * FULL])
    assert (device.words[90], device.words[92]) == ([0x41F4], [0x62EE])  # the examples of guide 3.4.1
    assert (device.level, device.is_on, device.refused_writes) == (Load.AB, False, [])


@pytest.mark.parametrize("levels", [(10, 20), (10, 10), (10.0001, 10)])
def test_a_pulse_whose_high_is_not_above_its_low_writes_nothing(levels):
    with served(device := Load()) as url, fieldbus.connect(url) as load, load.remote():
        device.writes.clear()
        with pytest.raises(fieldbus.FieldbusError):
            load.levels.pulse(*levels, **TIMES)
        assert device.writes == device.refused_writes == []


@pytest.mark.parametrize(
    "values",
    [
        ("pulse_b_current=30", "pulse_a_current=45"),
        ("pulse_a_current=0.3", "pulse_b_current=0.15"),
        ("pulse_a_width=5", "level_mode=AB"),
        ("voltage_set=80", "regulation_mode=CV"),
    ],
    ids=" ".join,
)
def test_set_finds_the_order_that_a_load_takes(cli, values):
    with served(device := Load()) as url:
        succeeds(cli("set", url, *values))
    assert device.refused_writes == []


def test_a_load_goes_from_any_operation_to_any_other():
    """CV is not available in the battery test, so the order of the two modes matters."""
    with served(device := Load()) as url, fieldbus.connect(url) as load, load.remote():
        load.levels.pulse(40, 20, regulation="CV", **TIMES)
        load.battery_test.start(6, end_voltage=10)
        assert (device.level, device.is_on, device.words[65]) == (Load.BATTERY, True, [2560])
        load.battery_test.stop()
        load.levels.pulse(80, 40, regulation="CV", **TIMES)
    assert (device.level, device.regulation, device.refused_writes) == (Load.AB, Load.CV, [])


def restored(cli, folder, source, target, *options):
    """Take a snapshot of one device and restore it to another."""
    with served(source) as url:
        succeeds(cli("snapshot", url, "-o", folder / "saved.toml", *options))
    with served(target) as url:
        succeeds(cli("restore", folder / "saved.toml", url, "--yes"))
    assert not target.is_on


@each_device
def test_restore_takes_what_snapshot_wrote(cli, tmp_path, make):
    source, target = make(), make()
    source.words[51] = [0x1234]
    restored(cli, tmp_path, source, target)
    assert (target.words, target.refused_writes) == (source.words, [])


def test_a_threshold_is_restored_although_its_time_is_0(cli, tmp_path):
    source, target = Psi(), Psi()
    source.words[39] = [0x3200, 0]
    restored(cli, tmp_path, source, target)
    assert target.words[39][0] == 0x3200


def test_a_threshold_is_set_although_its_time_is_0(cli):
    with served(device := Psi()) as url:
        succeeds(cli("set", url, "overvoltage_threshold=40"))
    assert device.words[39][0] == 0x3200


def test_all_profiles_are_restored_and_the_present_settings_stay(cli, tmp_path):
    source, target = Psi(), Psi()
    source.profiles[2][0][38] = [0x2000]
    source.words[38] = [0x3000]
    restored(cli, tmp_path, source, target, "--all")
    assert source.words[38] == target.words[38] == [0x3000]
    assert target.profiles[2][0][38] == [0x2000]


def load_in(control, high, low):
    load = Load()
    load.bits[54] = control
    load.words |= {50: [high], 80: [high], 85: [low], 81: [high], 86: [low], 90: [0x4064 + high // 256]}
    return load


@pytest.mark.parametrize(
    ("saved", "present"),
    list(itertools.permutations([(0x00, 0x6000, 0x5000), (0x42, 0x4000, 0x3000), (0x20, 0x2000, 0x1000)], 2)),
    ids=lambda state: {0x00: "A CC", 0x42: "AB CV", 0x20: "battery CC"}[state[0]],
)
def test_a_load_is_restored_from_any_mode_to_any_other(cli, tmp_path, saved, present):
    source, target = load_in(*saved), load_in(*present)
    restored(cli, tmp_path, source, target)
    assert (target.words, target.bits, target.refused_writes) == (source.words, source.bits, [])


@pytest.mark.parametrize(("saved", "present"), [(0x1000, 0x5000), (0x5000, 0x1000)])
def test_set_values_are_restored_together_with_the_limits_around_them(cli, tmp_path, saved, present):
    source, target = Psi(), Psi()
    for device, middle in (source, saved), (target, present):
        device.words |= {30: [middle + 0x100], 50: [middle], 31: [middle - 0x100]}
    restored(cli, tmp_path, source, target)
    assert (target.words, target.refused_writes) == (source.words, [])

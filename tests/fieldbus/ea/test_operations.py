"""Whole operations, and the behaviour of the virtual devices that they run on."""

import pytest

import fieldbus
from fieldbus import FunctionPoint, FunctionSequence, SequenceStep
from tests.fieldbus.rigs import Desk

PSI, LOAD, VE3 = "PSI 9080-100", "EL 9080-200", "VE3PUID 30.125"


@pytest.mark.parametrize(
    ("ohms", "point", "regulation"),
    [(20, (40, 2, 80), "CV"), (0.25, (12.5, 50, 625), "CC"), (1, (30, 30, 900), "CP")],
)
def test_a_supply_settles_at_its_tightest_limit(ohms, point, regulation):
    desk = Desk(PSI)
    desk.virtual.load = ohms
    desk.device.set(voltage_set=40, current_set=50, power_set=900, output=True)
    found = desk.device.read("voltage", "current", "power", "regulation")
    assert list(found.values()) == pytest.approx([*point, regulation], abs=0.1)


def test_supervision_trips_after_its_delay():
    desk = Desk(PSI)
    desk.virtual.load = 1
    desk.device.set(overcurrent_threshold=10, overcurrent_delay=2, overcurrent_reaction="alarm")
    desk.device.set(voltage_set=20, current_set=50, output=True)
    desk.wait(1.9)
    assert desk.device.get("output") is True
    desk.wait(0.2)
    assert (desk.device.get("output"), [alarm.name for alarm in desk.device.alarms()]) == (False, ["I>"])


def test_a_slow_step_response_warns_and_ovp_switches_off():
    desk = Desk(PSI)
    desk.device.set(step_response_reaction="warning", step_response_tolerance=5, ovp_threshold=30)
    desk.device.set(voltage_set=40, output=True)
    desk.wait(0.2)
    assert [(alarm.name, alarm.kind) for alarm in desk.device.alarms()] == [("UDU", "warning")]
    desk.device.set(current_set=10)
    assert (desk.device.get("output"), desk.device.alarms()[0].name) == (False, "OV")


def test_a_full_alarm_buffer_overwrites_its_newest_entry():
    desk = Desk(PSI)
    for code in (1, 2, 3, 4):
        desk.virtual.raise_alarm(code)
    assert desk.device.read_object(77).hex(" ") == "01 04 01 02 01 01"


def test_a_profile_holds_presets_and_limits():
    psu = Desk(PSI).device
    psu.presets.write(2, voltage=10, enabled=True)
    psu.presets.write(2, current=25)
    psu.profiles.save(3)
    psu.profiles.load(0)
    assert psu.presets.read(2)["voltage"] == 0
    psu.profiles.load(3)
    assert psu.presets.read(2) == {"enabled": True, "voltage": 10, "current": 25, "power": 0, "resistance": 0}


def test_what_a_series_lacks_is_refused_by_name():
    psu = Desk("PS 8065-10").device
    assert (len(psu.presets), psu.function.available) == (5, False)
    with pytest.raises(fieldbus.NotSupportedError, match="PS 8000 has no function manager"):
        psu.function.run()


def test_a_function_is_uploaded_run_paused_and_stopped():
    desk = Desk(PSI)
    function = desk.device.function
    ramp = FunctionSequence([FunctionPoint(0.002, 10, 5), FunctionPoint(10, 30, 5)], repetitions=2)
    function.upload([ramp, FunctionSequence([FunctionPoint(0.002, 5, 5)])], order=[1, 2])
    assert (desk.writes[0], desk.writes[-2:]) == (
        "function_transfer = on",
        ["function_save = on", "function_transfer = off"],
    )
    assert desk.device.read_object(91).hex(" ") == "21 00 00 00 00 01"
    assert desk.device.read_object(98).hex(" ") == "43 e8 25 80 05 00"
    assert desk.virtual.times_switched_on == 0
    function.run()
    desk.wait(5.002)
    function.pause()
    desk.wait(100)
    assert (desk.device.get("voltage"), function.progress().point) == (pytest.approx(20, abs=0.01), 2)
    function.resume()
    desk.wait(100)
    assert (function.progress().state, function.progress().sequence, desk.device.get("voltage")) == (
        "stop",
        2,
        5,
    )
    assert function.progress().time == pytest.approx(2 * 10.018 + 0.02)
    function.stop()
    assert desk.device.read("output", "function_manager") == {"output": False, "function_manager": False}


def test_a_bad_function_is_refused_before_any_write_and_a_stored_one_by_the_limits():
    desk = Desk(PSI, limits={"voltage_set": 20})
    with pytest.raises(fieldbus.InputError, match="point2_voltage"):
        desk.device.function.upload([FunctionSequence([FunctionPoint(1, 10, 1), FunctionPoint(1, 30, 1)])])
    desk.virtual.poke(sequence1_point3_voltage=30)
    with pytest.raises(fieldbus.SafetyError, match="point3_voltage"):
        desk.device.function.run()
    assert desk.writes == []


def test_a_load_pulses_between_two_levels():
    desk = Desk(LOAD)
    desk.device.levels.pulse(20, 10, width_a=5, width_b=1, rise_time=0.075)
    assert (desk.device.read_object(90).hex(), desk.device.read_object(92).hex()) == ("41f4", "62ee")
    desk.device.set(output=True)
    currents = []
    for _ in range(3):
        desk.wait(2.7)
        currents.append(desk.device.get("current"))
    assert currents == [20, 10, 20]


def test_a_battery_test_ends_at_its_voltage():
    desk = Desk(LOAD)
    desk.virtual.source_resistance = 1e-6
    desk.device.battery_test.start(10, end_voltage=42)
    desk.wait(900)
    assert desk.device.battery_test.status().running
    desk.wait(1000)
    result = desk.device.battery_test.status()
    assert (result.running, result.time, result.charge) == (
        False,
        pytest.approx(1800, abs=3),
        pytest.approx(5, abs=0.01),
    )


def test_banks_are_visited_with_the_output_off_and_the_selection_is_put_back():
    psu = Desk(VE3).device
    psu.banks.write(7, voltage_limit_mode="both", voltage_limit_low=2, voltage_limit_high=5, voltage_set=4)
    psu.banks.write(7, voltage_set=25, voltage_limit_low=20, voltage_limit_high=28)
    assert (psu.banks.read(7)["voltage_set"], psu.get("bank"), psu.get("voltage_set")) == (25, 0, 30)
    psu.set(output=True)
    with pytest.raises(fieldbus.SafetyError, match="needs the output off"):
        psu.banks.read(7)


def test_a_limit_moves_its_set_value_and_a_protection_trips_after_its_delay():
    desk = Desk(VE3)
    desk.device.banks.limit("voltage", high=20)
    desk.device.banks.protect("current", low=10, delay=2)
    desk.device.set(output=True)
    desk.wait(1.9)
    assert desk.device.read("voltage", "current_protection_low_flag") == {
        "voltage": 20,
        "current_protection_low_flag": True,
    }
    desk.wait(0.2)
    assert [alarm.name for alarm in desk.device.acknowledge()] == ["current_low_error"]
    assert desk.device.read("output", "alarm_active") == {"output": False, "alarm_active": False}


def test_sequence_example_of_the_manuals_section_3_3_12():
    desk = Desk(VE3)
    for bank in range(4):
        desk.device.banks.write(bank, voltage_set=5 * (bank + 1), current_set=10)
    steps = [SequenceStep(*step) for step in ((0, 1), (1, 1), (2, 1), (3, 2), (2, 2), (1, 2))]
    desk.device.sequence.upload(steps, loops=2, mode="auto_end_on")
    assert desk.device.sequence.read() == steps
    desk.device.sequence.start()
    desk.wait(0.5)
    voltages = []
    for _ in range(20):
        voltages.append(desk.device.get("voltage"))
        desk.wait(1)
    assert voltages == [5, 10, 15, 20, 20, 15, 15, 10, 10] * 2 + [10, 10]
    desk.device.sequence.restart()
    assert desk.device.sequence.progress().step == 0
    desk.device.sequence.stop()
    assert desk.device.read("output", "operation_mode") == {"output": False, "operation_mode": "STANDARD"}


def test_a_sequence_does_not_start_into_a_bank_above_the_limit():
    desk = Desk(VE3, limits={"voltage_set": 20})
    desk.device.sequence.upload([SequenceStep(1, 1), SequenceStep(0, 1)])
    with pytest.raises(fieldbus.SafetyError, match="30 V in bank 0"):
        desk.device.sequence.start()
    assert desk.virtual.times_switched_on == 0


def test_a_power_cycle_brings_the_output_back_only_where_that_is_set():
    psu = fieldbus.virtual_device(PSI)
    for auto_on in (False, True):
        psu.put(remote=True, auto_on_after_power_on=auto_on, output=True)
        psu.power_cycle()
        assert (psu.get("output"), psu.get("remote")) == (auto_on, False)

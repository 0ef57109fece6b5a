"""One test or more for each safety rule, and for each trap in the manuals."""

import logging
import math
import time
from types import SimpleNamespace

import pytest

import fieldbus
from fieldbus import InputError, SafetyError, find_model
from fieldbus.device.identify import Expectation
from tests.fieldbus.links import MODELS
from tests.fieldbus.rigs import Desk

PSI, LOAD, VE3 = "PSI 9080-100", "EL 9080-200", "VE3PUID 30.125"


def ignoring(desk, number):
    """Let the device drop writes to one object without a word."""
    write = desk.virtual.write
    desk.virtual.write = lambda *place: None if place[0] == number else write(*place)


@pytest.mark.parametrize("series", MODELS)
def test_rule_1_reading_writes_nothing(series):
    desk = Desk(MODELS[series], remote=False)
    desk.device.read(), desk.device.identity(), desk.device.alarms(), next(desk.device.poll())
    assert desk.lines
    assert desk.writes == []


def test_rule_2_the_output_comes_on_last():
    desk = Desk(PSI, remote=False)
    desk.device.set(output=True, current_set=5, remote=True, voltage_set=24)
    assert desk.writes == ["remote = on", "current_set = 5 A", "voltage_set = 24 V", "output = on"]


def test_rule_2_not_after_a_set_value_that_did_not_take():
    desk = Desk(PSI)
    ignoring(desk, 51)
    with pytest.raises(fieldbus.UnconfirmedError, match="current_set = 5 A: it reads back 0 A"):
        desk.device.set(voltage_set=24, current_set=5, output=True)
    assert desk.virtual.times_switched_on == 0


def test_rule_2_not_after_a_limit_has_moved_the_set_value():
    desk = Desk(VE3)
    with pytest.raises(fieldbus.UnconfirmedError):
        desk.device.set(voltage_set=5, voltage_limit_low=20, voltage_limit_mode="low", output=True)
    assert desk.virtual.times_switched_on == 0


def test_rule_2_off_is_sent_even_if_it_reads_off_or_does_not_answer():
    desk = Desk(PSI)
    desk.device.set(output=False)
    assert desk.writes == ["output = off"]
    desk.virtual.poke(output=True)
    desk.virtual.faults.inject("drop", 10_000)
    with pytest.raises(fieldbus.LinkError):
        desk.device.read()
    with pytest.raises(fieldbus.LinkError):
        desk.device.set(voltage_set=1, output=False)
    assert desk.virtual.get("output") is False


@pytest.mark.parametrize("bad", [100.1, 50.1, -1, math.nan])
def test_rule_3_all_values_are_checked_before_any_byte(bad):
    desk = Desk(PSI, limits={"current_set": 50})
    with pytest.raises(InputError, match="current_set"):
        desk.device.set(voltage_set=24, current_set=bad)
    assert desk.lines == []


@pytest.mark.parametrize(
    ("model", "name"),
    [
        *[(PSI, name) for name in ("preset2_current", "sequence5_point10_current", "current_limit_low")],
        *[
            (LOAD, name)
            for name in ("level_a_current", "level_b_current", "pulse_b_current", "battery_current")
        ],
        (VE3, "current_limit_low"),
    ],
)
def test_rule_3_a_limit_binds_every_set_value_of_its_quantity(model, name):
    with pytest.raises(InputError, match="plant's limit"):
        Desk(model, limits={"current_set": 50}).device.set(**{name: 51})


def test_rule_3_holds_for_raw_bytes_and_for_rounding():
    desk = Desk("EL 3160-060", limits={"current_set": 10})
    with pytest.raises(InputError, match="plant's limit"):
        desk.device.write_object(51, b"\x64\x00")
    with pytest.raises(SafetyError, match="nothing can be checked"):
        desk.device.write_object(51, b"\x64\x00\x00")
    desk.device.set(current_set=10)
    assert desk.device.read_object(51) == (4266).to_bytes(2)  # 4267 would be 10.0008 A


def test_rule_3_no_switching_on_into_a_stored_value_above_the_limit():
    desk = Desk(VE3, limits={"current_set": 50})
    with pytest.raises(SafetyError, match="holds current_set = 125 A"):
        desk.device.set(voltage_set=12, output=True)
    assert desk.virtual.times_switched_on == 0


def test_rule_3_a_limit_that_binds_nothing_is_refused():
    with pytest.raises(InputError, match="would have no effect"):
        Desk(VE3, limits={"power_set": 100})


@pytest.mark.parametrize(
    ("model", "stored", "request_"),
    [
        (VE3, {"current_set": 5}, {"bank": 1}),
        (VE3, {"current_set": 5}, {"recall": True}),
        (VE3, {"current_set": 5, "current_limit_low": 60}, {"current_limit_mode": "low"}),
        (LOAD, {"level_b_current": 60}, {"level_mode": "B"}),
    ],
)
def test_rule_3_consent_does_not_lift_a_limit(model, stored, request_):
    desk = Desk(model, limits={"current_set": 50})
    desk.virtual.put(**stored, output=True)
    with pytest.raises(SafetyError, match="plant's limit"):
        desk.device.set(consent=True, **request_)
    assert desk.writes == []


def test_rule_3_a_limit_that_the_link_cannot_check_draws_a_warning(caplog):
    desk = Desk(PSI, limits={"power_set": 100})
    desk.device.link.can_read = lambda item, field: "power_set" not in (field.name, field.also)
    with caplog.at_level(logging.WARNING, "fieldbus"):
        desk.device.set(output=True)
    assert "cannot read power_set, so its present value is not checked" in caplog.text


def test_rule_2_off_is_sent_even_if_another_value_is_refused():
    desk = Desk(PSI)
    with pytest.raises(InputError):
        desk.device.set(voltage_set=99, current_set=1, output=False)
    assert desk.writes == ["output = off"]


def test_rule_3_a_level_gets_its_value_before_it_acts():
    desk = Desk(LOAD, limits={"current_set": 50})
    desk.virtual.put(level_b_current=60, output=True)
    desk.device.set(level_mode="B", current_set=10, consent=True)
    assert desk.writes == ["level_b_current = 10 A", "level_mode = B"]


def test_rule_3_holds_for_a_sequence_or_a_function_that_is_started_by_hand():
    desk = Desk(VE3, limits={"current_set": 50})
    desk.virtual.put(current_set=5, bank=3)
    desk.virtual.put(current_set=60, sequence_steps=2, sequence_step=1, step_bank=3, bank=0)
    with pytest.raises(SafetyError, match="60 A in bank 3"):
        desk.device.set(operation_mode="SEQUENCE", output=True, consent=True)
    assert (desk.virtual.times_switched_on, desk.virtual.get("bank")) == (0, 0)
    desk = Desk(PSI, limits={"current_set": 50})
    desk.virtual.poke(function_slot1=2, sequence2_point3_current=60)
    desk.device.set(function_manager=True)
    with pytest.raises(SafetyError, match="sequence2_point3_current = 60 A"):
        desk.device.set(output=True, function_command="run")
    assert desk.virtual.times_switched_on == 0


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (VE3, {"recall": True, "output": True}),
        (VE3, {"recall": True, "voltage_set": 1}),
        (PSI, {"profile_load": True, "output": True}),
        (VE3, {"remote": False, "output": True}),
    ],
)
def test_rule_2_requests_that_contradict_themselves_send_nothing(model, values):
    desk = Desk(model)
    with pytest.raises(SafetyError):
        desk.device.set(consent=True, **values)
    assert desk.lines == []


def test_rule_9_a_set_that_fails_after_switching_on_switches_off():
    desk = Desk(PSI)
    write = desk.virtual.write

    def interrupted(*place):
        write(*place)
        if desk.virtual.get("output"):
            raise KeyboardInterrupt

    desk.virtual.write = interrupted
    with pytest.raises(KeyboardInterrupt):
        desk.device.set(output=True)
    assert (desk.virtual.times_switched_on, desk.virtual.get("output")) == (1, False)


def test_rule_9_a_trace_into_a_closed_pipe_does_not_stop_switching_off():
    def closed(line):
        raise BrokenPipeError

    with fieldbus.connect(f"sim://{PSI}", trace=closed) as psu:
        psu.link.virtual.poke(output=True)
        psu.switch_off()
        assert psu.link.virtual.get("output") is False


def test_rule_9_a_refused_set_leaves_the_panels_output_alone():
    desk = Desk(PSI, remote=False)
    desk.virtual.poke(output=True)
    with pytest.raises(fieldbus.DeviceError):
        desk.device.set(output=True)
    assert (desk.virtual.get("output"), desk.virtual.get("remote")) == (True, False)


def test_after_a_pause_the_device_is_asked_again_who_it_is(monkeypatch):
    desk = Desk("PSI 9080-050")
    other = desk.device.link.virtual = fieldbus.virtual_device(PSI)
    other.put(remote=True)
    later = time.perf_counter() + 61
    monkeypatch.setattr("fieldbus.device.access.time", SimpleNamespace(perf_counter=lambda: later))
    with pytest.raises(SafetyError, match="is now a PSI 9080-100"):
        desk.device.set(current_set=25)
    assert other.get("current_set") == 0


def test_a_system_link_on_a_series_without_one_would_scale_wrongly():
    with pytest.raises(InputError, match="has no System Link"):
        Desk(LOAD, expected=Expectation(None, (2, 2)))


@pytest.mark.parametrize("power", ["1e9", "1e-300"])
def test_a_simulated_rating_has_bounds(power):
    with pytest.raises(InputError, match="rated power"):
        fieldbus.connect(f"sim://{VE3}?nominal_power={power}")


def test_rule_4_what_cannot_be_read_back_is_unconfirmed():
    assert Desk(VE3).device.set(save=True, voltage_set=1).unconfirmed == ("save",)


def test_rule_6_reads_are_retried_and_actions_are_not():
    desk = Desk(VE3)
    desk.virtual.faults.inject("drop", 2)
    assert desk.device.get("voltage_set") == 30
    attempts = []

    def lost(*place):
        attempts.append(place)
        raise fieldbus.NoAnswerError("lost")

    desk.virtual.write = lost
    with pytest.raises(fieldbus.NoAnswerError):
        desk.device.set(save=True)
    assert len(attempts) == 1


def test_rule_7_a_clearing_buffer_is_read_only_on_request_and_kept():
    desk = Desk(LOAD)
    desk.virtual.raise_alarm("OT")
    desk.device.read()
    with pytest.raises(InputError):
        next(desk.device.poll("alarms"))
    assert desk.device.get("alarm1_code") == "OT"
    assert (desk.device.alarms(), [alarm.name for alarm in desk.device.alarm_history]) == ([], ["OT"])


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_rule_9_an_error_switches_off_what_the_block_switched_on(error):
    desk = Desk(PSI, remote=False)
    with pytest.raises(error), desk.device.remote():
        desk.device.set(output=True)
        raise error
    assert desk.writes[-2:] == ["output = off", "remote = off"]


def test_rule_9_leaves_alone_what_was_on_before_and_says_when_it_fails():
    desk = Desk(PSI)
    desk.virtual.put(output=True)
    with pytest.raises(RuntimeError), desk.device.remote():
        raise RuntimeError
    assert (desk.virtual.get("output"), desk.virtual.get("remote")) == (True, True)
    with pytest.raises(RuntimeError) as caught, desk.device.remote():
        desk.device.set(output=True)
        desk.virtual.faults.offline = True
        raise RuntimeError
    assert "MAY STILL BE ON" in caught.value.__notes__[0]


def test_a_mismatch_stops_every_write_but_off_and_the_devices_ratings_win():
    desk = Desk("PSI 9080-050", expected=Expectation(find_model(PSI)))
    desk.virtual.poke(current_set=25, output=True)
    assert desk.device.get("current_set") == 25
    with pytest.raises(SafetyError, match="is expected"):
        desk.device.set(voltage_set=1)
    desk.device.set(output=False)
    assert desk.writes == ["output = off"]


def test_a_linked_master_is_written_only_with_its_key():
    unknown = Desk(PSI, system_link=(2, 2))
    with pytest.raises(SafetyError, match="series = 2, parallel = 2"):
        unknown.device.set(voltage_set=1)
    known = Desk(PSI, system_link=(2, 2), expected=Expectation(find_model(PSI).linked(2, 2), (2, 2)))
    known.device.set(voltage_set=80)
    assert (known.device.read_object(50), known.device.read_object(2)) == (b"\x32\x00", b"\x42\xa0\0\0")
    assert known.device.system_link().role == "master"


def test_trap_a_reset_counts_as_switching_on():
    desk = Desk(VE3)
    with pytest.raises(SafetyError, match="counts as switching on"):
        desk.device.reset()
    assert desk.virtual.times_switched_on == 0
    desk.device.reset(consent=True)
    assert desk.device.read("output", "remote", "voltage") == {"output": True, "remote": False, "voltage": 30}


def test_trap_remote_never_switches_off_to_gain_or_give_up_control(caplog):
    desk = Desk(VE3, remote=False)
    desk.virtual.poke(operation_mode="LAB")
    with caplog.at_level(logging.WARNING, "fieldbus"), desk.device.remote():
        desk.device.set(output=True)
    assert [desk.virtual.get(name) for name in ("remote", "output", "operation_mode")] == [True, True, "LAB"]
    assert "stays in remote control" in caplog.text
    desk.virtual.reset()
    desk.lines.clear()
    with pytest.raises(SafetyError, match="LOCAL with its output on"), desk.device.remote():
        pass
    assert desk.writes == []


@pytest.mark.parametrize("mode", ["SEQUENCE", "CONFIG"])
def test_trap_a_plain_output_on_is_refused_in_sequence_and_config(mode):
    desk = Desk(VE3)
    with pytest.raises(SafetyError, match=mode):
        desk.device.set(operation_mode=mode, output=True)
    desk.device.set(operation_mode=mode)
    with pytest.raises(SafetyError, match=mode):
        desk.device.set(output=True)
    assert desk.virtual.times_switched_on == 0


@pytest.mark.parametrize(
    ("model", "values"),
    [(VE3, {"bank": 1}), (VE3, {"recall": True}), (PSI, {"profile_load": True}), (LOAD, {"level_mode": "B"})],
)
def test_trap_live_set_values_move_only_with_consent(model, values):
    desk = Desk(model)
    desk.virtual.put(output=True)
    with pytest.raises(SafetyError, match="set values while the output is on"):
        desk.device.set(**values)
    assert desk.writes == []
    desk.device.set(output=False, **values)
    assert len(desk.writes) == 2


@pytest.mark.parametrize(
    "values", [{"acknowledge_alarms": True}, {"operation_mode": "LAB"}, {"recall": True}]
)
def test_trap_in_local_a_ve3puid_follows_its_enables(values):
    with pytest.raises(SafetyError, match="in LOCAL"):
        Desk(VE3, remote=False).device.set(**values)


def test_trap_a_loads_set_value_is_the_active_level():
    desk = Desk(LOAD)
    desk.device.set(current_set=20, level_mode="B")
    assert desk.device.read("current_set", "level_a_current") == {"current_set": 20, "level_a_current": 0}
    assert desk.virtual.get("level_b_current") == 20
    with pytest.raises(SafetyError, match="only in CV"):
        desk.device.set(voltage_set=10)
    desk.device.set(regulation_mode="CR2", resistance_set=100)
    assert desk.virtual.get("level_b_resistance_2") == 100
    for mode in ("AB", "battery"):
        desk.device.set(level_mode=mode)
        assert "current_set" not in desk.device.read()
        with pytest.raises(SafetyError, match="no single level"):
            desk.device.set(current_set=1)


def test_trap_auto_on_comes_back_by_itself_so_acknowledging_needs_consent():
    desk = Desk(PSI)
    desk.device.set(auto_on_after_overheating=True, output=True)
    desk.virtual.raise_alarm("OT")
    with pytest.raises(SafetyError, match="Auto ON is enabled"):
        desk.device.acknowledge()
    desk.virtual.clear_alarm()
    assert desk.virtual.times_switched_on == 2


def test_power_that_is_100_times_off_draws_a_warning(caplog):
    desk = Desk(fieldbus.Model(VE3, find_model(VE3).nominal, find_model(VE3).series_list, "100mW"))
    desk.virtual.put(output=True)
    with caplog.at_level(logging.WARNING, "fieldbus"):
        desk.device.measure()
    assert 'power_unit = "100mW"' in caplog.text

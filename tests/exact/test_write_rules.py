"""What ``set`` writes, in which order, and what it refuses: each rule with the nearest case on either side."""

import pytest

from fieldbus import DeviceError, InputError, NoAnswerError, NotSupportedError, SafetyError, UnconfirmedError
from tests.exact.recording import LOAD, LOST, OFF, ON, PSI, VE3, connected

AMPS = {"current_set": 50}
YES = {"consent": True}
ON_YES = ON | YES


def writes(model, request, limits=None, **state):
    device, link = connected(model, limits, **state)
    device.set(**request)
    return [name for write in link.writes for name in write]


def refuses(cause, model, request, limits=None, error=SafetyError, **state):
    device, link = connected(model, limits, **state)
    with pytest.raises(error, match=cause):
        device.set(**request)
    return link.writes == []


def test_the_order_of_a_request():
    request = ON | {"save": True, "voltage_set": 1, "bank": 1, "operation_mode": "LAB", "remote": True}
    order = ["remote", "operation_mode", "bank", "voltage_set", "save", "output"]
    assert writes(VE3, request, remote=False) == order
    assert writes(PSI, {"remote": False, **ON, "current_set": 1}) == ["current_set", "output", "remote"]
    assert writes(PSI, {"current_set": 1, "operation_mode": "UIP"}) == ["current_set", "operation_mode"]
    request = {"level_mode": "B", "current_set": 1, "regulation_mode": "CP"}
    assert writes(LOAD, request) == ["regulation_mode", "level_b_current", "level_mode"]


def test_a_function_starts_after_the_output_and_before_control_is_given_back():
    device, link = connected(PSI)
    device.set(function_manager=True)
    device.set(remote=False, function_command="run", output=True)
    assert link.writes[1:] == [ON, {"function_command": "run"}, {"remote": False}]


def test_fields_of_one_object_go_in_one_write_and_the_others_keep_their_values():
    device, link = connected(PSI, preset1_current=25)
    device.set(preset1_voltage=40)
    device.set(preset1_voltage=20, preset1_current=50)
    assert [(write["preset1_voltage"], write["preset1_current"]) for write in link.writes] == [
        (40, 25),
        (20, 50),
    ]


def test_a_time_that_cannot_be_written_back_becomes_the_shortest(caplog):
    for held, written in ((0, 0.002), (0.002, 0.002), (5, 5)):
        device, link = connected(PSI, sequence1_point1_time=held)
        caplog.clear()
        device.set(function_transfer=True)
        device.set(sequence1_point1_voltage=40)
        assert link.writes[-1]["sequence1_point1_time"] == written
        assert ("the shortest time" in caplog.text) == (held == 0)


def test_an_action_that_is_false_is_not_sent():
    assert writes(VE3, {"save": False, "voltage_set": 0}) == ["voltage_set"]


def test_what_cannot_be_written_or_read_is_refused_by_name():
    assert refuses("voltage is read-only", PSI, {"voltage": 999}, error=NotSupportedError)
    assert refuses("dut: .* has no 'volts'", PSI, {"volts": 1}, error=NotSupportedError)
    assert refuses("name the same value", LOAD, {"current_set": 1, "level_a_current": 1}, error=InputError)
    device, link = connected(VE3, hidden=["voltage", "current_set"])
    link.read_only.add("voltage_set")
    for call, cause in [
        (lambda: device.get("save"), "save is write-only"),
        (lambda: device.get("voltage"), "cannot reach voltage"),
        (lambda: device.get("current_set"), "cannot read current_set"),
        (lambda: device.set(voltage_set=1), "cannot write voltage_set"),
    ]:
        with pytest.raises(NotSupportedError, match=cause):
            call()
    assert (device.can_write("volts"), device.can_read("volts")) == (False, False)


def test_rule_3_the_limit_itself_is_allowed():
    device, link = connected(PSI, AMPS)
    assert device.set(current_set=50, output=True).values == {"current_set": 50, "output": True}
    assert link.writes == [AMPS, ON]
    assert writes(PSI, {"overcurrent_threshold": 60}, AMPS) == ["overcurrent_threshold", "overcurrent_delay"]


def test_rule_3_a_resistance_limit_binds_both_ranges_of_a_load():
    assert refuses("limit", "EL 3160-060", {"level_b_resistance_2": 6}, {"resistance_set": 5}, InputError)
    assert refuses(
        "outside its range", "EL 3160-060", {"resistance_set": 11}, error=InputError, regulation_mode="CR1"
    )
    request = {"resistance_set": 11}
    assert writes("EL 3160-060", request, regulation_mode="CR2") == ["level_a_resistance_2"]


def test_rule_3_a_stored_value_may_be_above_the_limit_only_by_the_links_rounding():
    device, link = connected(VE3, AMPS, current_set=50.05)
    link.resolution = lambda field: field.span / 10
    device.set(output=True)
    link.virtual.poke(current_set=50.2)
    with pytest.raises(SafetyError, match=r"50\.2 A, above"):
        device.set(output=True)


def test_rule_3_a_lower_limit_is_checked_when_it_begins_to_lift_the_set_value():
    for mode in ("low", "both"):
        assert refuses(
            "current_limit_low = 60", VE3, {"current_limit_mode": mode}, AMPS, current_limit_low=60
        )
    assert writes(VE3, {"current_limit_mode": "high"}, AMPS, current_limit_low=60)
    assert writes(VE3, {"current_limit_low": 5, "current_limit_mode": "low"}, AMPS, current_limit_low=60)


def test_rule_3_stored_values_may_move_while_the_output_is_off():
    assert writes(VE3, {"bank": 1}, AMPS) == ["bank"]
    assert writes(VE3, {"bank": 0}, AMPS, current_set=5, output=True) == ["bank"]
    assert writes(VE3, {"voltage_set": 1}, AMPS, output=True) == ["voltage_set"]
    assert writes(LOAD, {"level_mode": "B"}, AMPS, level_b_current=60) == ["level_mode"]
    assert writes(LOAD, {"level_mode": "B"} | YES, AMPS, level_a_current=60, output=True) == ["level_mode"]


def test_rule_3_a_new_regulation_acts_on_the_present_level_before_its_values_are_written():
    request, volts = {"regulation_mode": "CV"} | YES, {"voltage_set": 10}
    assert writes(LOAD, request, volts, output=True) == ["regulation_mode"]
    assert refuses("level_a_voltage", LOAD, request | volts, volts, level_a_voltage=20, output=True)


@pytest.mark.parametrize(
    ("state", "acting", "idle"),
    [
        ({}, ["level_a_current"], ["level_b_current", "level_a_voltage", "level_a_resistance"]),
        ({"level_mode": "B"}, ["level_b_current"], ["level_a_current"]),
        ({"level_mode": "AB"}, ["pulse_a_current", "pulse_b_current"], ["level_a_current"]),
        ({"level_mode": "battery"}, ["battery_current"], ["level_a_current"]),
        ({"regulation_mode": "CV"}, ["level_a_voltage"], ["level_a_resistance"]),
        ({"regulation_mode": "CR1"}, ["level_a_resistance"], ["level_a_resistance_2", "level_a_voltage"]),
        ({"regulation_mode": "CR2"}, ["level_a_resistance_2", "level_a_current"], ["level_a_resistance"]),
    ],
)
def test_rule_3_which_of_a_loads_values_act(state, acting, idle):
    limits = {"voltage_set": 5, "current_set": 5, "resistance_set": 5}
    state = state | {"level_a_resistance": 1, "level_a_resistance_2": 1}
    for name in acting:
        assert refuses(f"holds {name} =", "EL 3160-060", ON, limits, **state | {name: 8})
    assert writes("EL 3160-060", ON, limits, **state | dict.fromkeys(idle, 8)) == ["output"]


def test_a_link_that_reaches_only_the_active_level_uses_the_objects_of_level_a():
    device, link = connected(LOAD, AMPS, level_mode="B", level_a_current=60)
    link.writes_active_level = True
    with pytest.raises(SafetyError, match="holds level_a_current"):
        device.set(output=True)
    with pytest.raises(NotSupportedError, match="only the active level"):
        device.get("level_a_current")
    device.set(current_set=50)
    assert link.writes == [AMPS]


def test_a_loads_set_value_where_the_link_cannot_read_its_modes():
    hidden = ["level_mode", "regulation_mode"]
    assert writes(LOAD, {"voltage_set": 1}, hidden=hidden, regulation_mode="CV") == ["voltage_set"]
    assert refuses("holds level_a_current", LOAD, ON, AMPS, hidden=hidden, level_a_current=60)


def test_a_loads_voltage_is_written_only_in_cv_and_its_active_level_is_read():
    assert writes(LOAD, {"voltage_set": 1, "regulation_mode": "CV"}) == ["regulation_mode", "voltage_set"]
    device, _ = connected(LOAD, level_mode="B", level_b_current=50, level_b_voltage=40, regulation_mode="CV")
    assert device.read("current_set", "voltage_set") == {"current_set": 50, "voltage_set": 40}


def test_rule_3_only_the_steps_of_a_sequence_count_and_the_selection_is_put_back():
    device, link = connected(VE3, AMPS, current_set=5)
    link.virtual.put(sequence_steps=2, sequence_step=1, step_bank=0, bank=2, operation_mode="SEQUENCE")
    device.set(**ON_YES)
    assert link.writes == [
        {"sequence_step": 0},
        {"sequence_step": 1},
        {"bank": 0},
        {"sequence_step": 1},
        {"bank": 2},
        ON,
    ]
    device.set(**ON_YES)
    device.set(sequence_restart=True, consent=True)
    assert link.writes[6:] == [ON, {"sequence_restart": True}]


def test_rule_3_only_the_sequences_of_a_function_count():
    device, link = connected(PSI, AMPS, function_slot1=2, sequence3_point1_current=60)
    device.set(function_manager=True)
    device.set(output=True)
    device.set(output=False)
    link.hidden.add("function_slot2")
    with pytest.raises(SafetyError, match="cannot read the function"):
        link.connect(AMPS).set(output=True)
    link.connect().set(output=True)
    assert link.writes[1:] == [ON, OFF, ON]


def test_rule_2_no_switching_on_beside_a_set_value_that_cannot_be_read_back(caplog):
    assert refuses("cannot read power_set back", PSI, {"power_set": 1} | ON, hidden=["power_set"])
    device, _ = connected(PSI, hidden=["power_set"])
    assert device.set(power_set=1, voltage_set=1).unconfirmed == ("power_set",)
    assert "power_set was sent, but is unconfirmed, because it cannot be read back" in caplog.text
    caplog.clear()
    assert connected(VE3)[0].set(save=True, output=True).unconfirmed == ("save",)
    assert not caplog.text


def test_a_function_command_needs_consent_only_if_it_may_switch_on():
    def command(state, **request):
        device, link = connected(PSI)
        device.set(function_manager=True)
        link.virtual.poke(**state)
        link.script["write", "function_command"] = [LOST]
        device.set(**request)
        return link.writes[-1]

    for name in ("run", "step"):
        with pytest.raises(SafetyError, match="may switch the output on"):
            command({}, function_command=name)
        assert command(ON, function_command=name) == command({}, function_command=name, **YES)
    for name in ("new", "stop", "none"):
        assert command({}, function_command=name) == {"function_command": name}


def test_live_set_values_need_no_consent_if_they_stay_or_the_output_is_off():
    assert writes(VE3, {"bank": 0}, output=True) == writes(VE3, {"bank": 1}) == ["bank"]
    assert writes(VE3, {"bank": 1} | YES, output=True) == ["bank"]
    assert refuses("set values while the output is on", VE3, {"bank": 1}, hidden=["output"])


def test_a_recall_goes_with_other_values_but_not_with_set_values():
    assert writes(VE3, {"recall": True, "operation_mode": "LAB"}) == ["operation_mode", "recall"]
    assert writes(VE3, {"bank": 1, "voltage_set": 1, "save": True}) == ["bank", "voltage_set", "save"]


def test_acknowledging_needs_consent_only_while_auto_on_could_switch_on():
    def acknowledges(armed, is_on, **request):
        device, link = connected(PSI, output=is_on)
        link.answers["auto_on_armed"] = armed
        try:
            device.set(**request)
        except SafetyError:
            return False
        return True

    request = {"acknowledge_alarms": True}
    assert not acknowledges(True, False, **request)
    assert acknowledges(False, False, **request)
    assert acknowledges(True, True, **request)
    assert acknowledges(True, False, **request, **ON)
    assert acknowledges(True, False, voltage_set=1)


def test_a_value_that_needs_the_output_off_stops_the_whole_request():
    request = {"voltage_set": 1, "operation_mode": "LAB"}
    assert refuses("takes operation_mode only with its output off", VE3, request, output=True)
    assert writes(VE3, request) == ["operation_mode", "voltage_set"]
    assert writes(VE3, {"remote": True, "voltage_set": 1}, output=True) == ["voltage_set"]
    assert not refuses("refuses", VE3, {"operation_mode": "LAB"}, error=DeviceError, output=True)


def test_a_ve3puid_changes_its_control_mode_only_with_its_output_off():
    assert refuses("leaves remote control only", VE3, {"remote": False}, output=True)
    assert writes(VE3, {"remote": False}) == ["remote"]
    assert writes(VE3, {"remote": True} | ON, remote=False) == ["remote", "output"]
    assert writes(PSI, {"remote": True}) == ["remote"]


def test_a_sequence_starts_with_consent_but_config_has_no_output():
    assert writes(VE3, ON_YES, operation_mode="SEQUENCE") == ["output"]
    assert refuses("in CONFIG", VE3, ON_YES, operation_mode="CONFIG")


def test_rule_4_a_write_counts_once_it_reads_back(clock):
    device, link = connected(PSI)
    link.script["write", "voltage_set"] = [LOST] * 2
    with pytest.raises(UnconfirmedError, match="did not take voltage_set = 40 V") as caught:
        device.set(current_set=25, power_set=1500, voltage_set=40)
    assert caught.value.__notes__ == [
        "dut has already accepted these values: current_set = 25 A, power_set = 1500 W."
    ]
    assert caught.value.meaning == "the value did not read back"
    assert 0.3 < clock.now < 0.4
    link.script["read", "voltage_set"] = [None, None, lambda: link.virtual.poke(voltage_set=40)]
    assert device.set(voltage_set=40).unconfirmed == ()


def test_rule_4_a_read_back_may_differ_only_by_the_links_rounding():
    device, link = connected(VE3)
    link.answers["voltage_set"] = 12.001
    with pytest.raises(UnconfirmedError):
        device.set(voltage_set=12)
    link.resolution = lambda field: field.span / 100
    assert device.set(voltage_set=12).values == {"voltage_set": 12}


def test_rule_6_the_read_back_decides_on_a_write_that_got_no_answer():
    device, link = connected(PSI, voltage_set=40)
    link.script["write", "voltage_set"] = [NoAnswerError("silence")] * 2
    device.set(voltage_set=40)
    with pytest.raises(NoAnswerError):
        device.set(voltage_set=20)
    assert len(link.writes) == 2


def test_output_on_beside_a_value_does_not_make_a_live_output_count_as_off():
    assert refuses("set values while the output is on", VE3, {"bank": 1} | ON, output=True)
    assert refuses("only with its output off", VE3, {"operation_mode": "LAB"} | ON, output=True)
    assert refuses("plant's limits", VE3, {"bank": 1} | ON_YES, AMPS, output=True)


def test_rule_3_a_new_regulation_acts_on_level_b_before_its_values_are_written():
    volts, state = {"voltage_set": 10}, {"level_mode": "B", "level_b_voltage": 20, "output": True}
    assert refuses("holds level_b_voltage", LOAD, {"regulation_mode": "CV"} | volts | YES, volts, **state)


def test_a_ve3puid_in_local_may_be_told_to_stay_there():
    assert writes(VE3, {"remote": False}, remote=False) == []


def test_a_function_can_be_stopped_while_it_is_above_a_limit():
    device, link = connected(PSI, AMPS, current_set=60)
    device.set(function_manager=True)
    device.set(function_command="stop")
    assert link.writes[-1] == {"function_command": "stop"}


def test_a_reset_is_refused_where_the_plant_has_limits():
    device, link = connected(VE3, {"voltage_set": 10})
    link.reset = lambda: pytest.fail("the device was reset")
    with pytest.raises(SafetyError, match="cannot be checked against the plant's limits"):
        device.reset(consent=True)


def test_a_stored_function_is_read_once_before_it_starts():
    device, link = connected(PSI, {"voltage_set": 20})
    device.function.run()
    assert (link.reads.count("sequence1_point1_voltage"), link.virtual.get("output")) == (1, True)


def test_an_operation_of_another_family_refuses_by_name():
    device, _ = connected(PSI)
    assert (device.profiles.available, device.banks.available, hasattr(device, "bank")) == (
        True,
        False,
        False,
    )
    assert list(device.family.operations) == ["profiles", "presets", "function"]
    with pytest.raises(NotSupportedError, match="the PSI 9000 has no banks"):
        device.banks.select(1)

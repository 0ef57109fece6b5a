"""The rules of the families, of late writes and of second devices, each with the nearest case on either side."""

import dataclasses
import functools

import pytest

import fieldbus
from fieldbus import (
    Alarm,
    DeviceError,
    InputError,
    NoAnswerError,
    NotSupportedError,
    SafetyError,
    UnconfirmedError,
)
from fieldbus.device import late_writes
from fieldbus.device.family import Family, family_of
from fieldbus.device.identify import Expectation
from fieldbus.device.request import check_value
from fieldbus.device.switching_off import MAY_BE_ON, at_once
from fieldbus.device.unidentified import switch_off_unidentified
from fieldbus.links.connection import Connection
from fieldbus.links.link import DoubtfulRefusalError
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject
from tests.exact.recording import LOAD, LOST, OFF, ON, PSI, VE3, RecordingLink, connected

SILENCE = NoAnswerError("no answer")


class TcpLink(RecordingLink):
    tcp_connection = None

    def connect_anew(self):
        self.tcp_connection = Connection("host:4001")


@pytest.fixture
def over_tcp():
    link = TcpLink(PSI)
    link.connect_anew()
    link.virtual.put(remote=True)
    return link.connect(), link


@pytest.mark.parametrize("failure", [SILENCE, KeyboardInterrupt()])
def test_a_write_in_an_abandoned_connection_keeps_the_output_off_unless_it_changes_nothing(over_tcp, failure):
    device, link = over_tcp

    def stall():
        link.connect_anew()
        raise failure

    link.script["write", "voltage_set"] = [stall]
    with pytest.raises(type(failure)):
        device.set(voltage_set=60)
    with pytest.raises(
        SafetyError, match="in an earlier connection, the write voltage_set = 60 V got no answer"
    ):
        device.set(voltage_set=5, output=True)
    assert ON not in link.writes
    assert device.set(voltage_set=60, output=True).values["output"] is True


@pytest.mark.parametrize(("earlier", "may_arrive"), [(10, False), (20, True)])
def test_a_read_back_shows_that_a_write_has_arrived_only_if_it_is_a_new_value(over_tcp, earlier, may_arrive):
    device, link = over_tcp
    device.set(voltage_set=earlier)
    device.set(current_set=1)

    def arrive_and_drop():
        link.virtual.put(voltage_set=20)
        link.connect_anew()
        raise SILENCE

    link.script["write", "voltage_set"] = [arrive_and_drop]
    device.set(voltage_set=20)
    late_writes._in_background.flush()
    if may_arrive:
        with pytest.raises(SafetyError, match="may still arrive"):
            device.set(voltage_set=5, output=True)
    else:
        device.set(voltage_set=5, output=True)
    assert link.virtual.get("output") is not may_arrive


def test_a_refused_write_cannot_arrive_later(over_tcp):
    device, link = over_tcp

    def refuse():
        link.connect_anew()
        raise DoubtfulRefusalError("refused")

    link.script["write", "voltage_set"] = [refuse]
    with pytest.raises(DeviceError):
        device.set(voltage_set=60)
    assert device.set(voltage_set=5, output=True).values["output"] is True


def test_an_off_is_read_back_from_both_devices_at_one_address(caplog):
    device, link = connected(PSI, output=True)
    link.all_answers = lambda item: [
        link.read(item, ["output"]) | {"remote": True},
        {"output": True, "remote": True},
    ]
    with pytest.raises(DeviceError, match=MAY_BE_ON) as raised:
        device.switch_off()
    assert "Check each output at its front panel" in raised.value.__notes__[0]
    for count, warnings in ((1, 0), (2, 1)):
        link.all_answers = lambda item, count=count: [link.read(item, ["output"])] * count
        device.switch_off()
        assert caplog.text.count("check each output at its front panel") == warnings


def test_each_of_several_offs_has_its_own_result():
    def fail(error):
        raise error

    efforts = {
        "a": functools.partial(fail, SILENCE),
        "b": list,
        "c": functools.partial(fail, OSError("driver")),
    }
    results = at_once(efforts)
    assert (list(results), results["a"], results["b"]) == (["a", "b", "c"], SILENCE, None)
    assert isinstance(results["c"], fieldbus.LinkError)
    assert f"c could not be switched off. {MAY_BE_ON}: OSError('driver')" == str(results["c"])


@pytest.mark.parametrize("is_ours", [True, False])
def test_an_off_with_no_model_goes_only_to_the_lists_vendor(is_ours):
    link = RecordingLink(VE3)
    link.virtual.put(remote=True, output=True)
    if is_ours:
        switch_off_unidentified(link, Expectation(), None)
    else:
        link.answers["vendor_id"] = 0x1AB
        with pytest.raises(NotSupportedError, match="vendor ID 0x1AB"):
            switch_off_unidentified(link, Expectation(), None)
    assert link.writes == [OFF] * is_ours


@pytest.mark.parametrize(("value", "written"), [(-1.9, -1), (1.9, 1), (-1.4, -1.4), (0.4, 0.4)])
def test_a_value_is_not_rounded_past_a_limit_of_either_sign(value, written):
    field = Field("current_set", "int", unit="A", rating="current", set_value=True)
    assert check_value(field, value, {"current_set": 1.9}) == written
    assert (
        check_value(field, 0.6, {"current_set": 0.6}) == check_value(field, -0.6, {"current_set": 0.6}) == 0
    )
    assert check_value(dataclasses.replace(field, offset=-0.7), 0, {"current_set": 0.2}) == pytest.approx(
        -0.7
    )


def test_alarms_as_bits_and_as_codes():
    bits = tuple(
        Field(name, "bool", f"{name}!", bit=bit, bits=1) for bit, name in enumerate(["any", "hot", "low"])
    )
    word = DeviceObject(1, None, "alarms", "ro", 1, bits)
    code = Field("code", "enum", "Last fault", codes={0: "none", 7: "hot"})
    codes = DeviceObject(1, None, "alarms", "ro", 1, (code,))
    for family in (Family(), family_of(fieldbus.find_model(PSI).objects)):
        found = [family.alarms_in(word, word.decode(bytes([raw]))) for raw in (0, 1, 5)]
        assert found == [[], [Alarm(0, "any", "any!")], [Alarm(2, "low", "low!")]]
    found = [Family().alarms_in(codes, codes.decode(bytes([raw]))) for raw in (0, 7)]
    assert found == [[], [Alarm(7, "hot", "Last fault")]]


@pytest.mark.parametrize(("level", "names"), [("A", ["current_set", "voltage"]), ("AB", ["voltage"])])
def test_a_load_has_set_values_only_while_one_level_is_active(level, names):
    device, link = connected(LOAD, level_mode=level)
    assert list(device.read_available("current_set", "voltage", "bank")) == names
    link.reads.clear()
    assert (list(device.read_available("voltage", "bank")), link.reads) == (["voltage"], ["voltage"])


def test_a_load_keeps_level_a_above_level_b_and_takes_control_first():
    device, link = connected(LOAD, remote=False, level_mode="AB", pulse_a_current=10, pulse_b_current=5)
    with pytest.raises(InputError, match="must be above"):
        device.set(remote=True, pulse_a_current=4)
    device.set(output=True, pulse_a_current=20, remote=True)
    assert [next(iter(step)) for step in link.writes] == ["remote", "pulse_a_current", "output"]


def test_a_refused_pulse_time_gets_advice_unless_the_mode_was_given():
    device, link = connected(LOAD)
    for request, notes in (({}, 1), ({"level_mode": "AB"}, 0)):
        link.script["write", "rise_time"] = [DeviceError("refused")]
        with pytest.raises(DeviceError) as raised:
            device.set(rise_time=0.001, **request)
        assert sum("Give level_mode=AB" in note for note in getattr(raised.value, "__notes__", ())) == notes


def test_a_loads_own_list_without_levels_has_its_limits_checked():
    link = RecordingLink(PSI)
    link.virtual.put(remote=True, voltage_set=60)
    model = link.virtual.model
    link.fixed_model = dataclasses.replace(
        model, series_list=dataclasses.replace(model.series_list, family="ea-load")
    )
    with pytest.raises(SafetyError, match="holds voltage_set = 60 V"):
        link.connect({"voltage_set": 50}).set(output=True)


def test_a_system_link_in_a_trace_multiplies_the_ratings_of_its_master_only():
    def units(role, series, parallel):
        values = {"system_link_role": role, "system_link_series": series, "system_link_parallel": parallel}
        return family_of(fieldbus.find_model(PSI).objects).linked_units(
            lambda *names: {n: values[n] for n in names}
        )

    assert [units("master", 2, 3), units("master", 0, 0), units("slave", 2, 3)] == [(2, 3), (1, 1), None]


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_ve3puid_that_restarts_live_while_it_is_switched_on_is_reported(is_refused):
    device, link = connected(VE3)

    def restart():
        link.virtual.poke(remote=False, output=True)
        link.answers |= {"remote": False, "output": True}
        if is_refused:
            raise DeviceError("refused")
        return LOST

    link.script["write", "output"] = [restart]
    with pytest.raises(DeviceError) as raised:
        device.set(output=True)
    assert isinstance(raised.value, UnconfirmedError) is not is_refused
    assert "LOCAL" in (raised.value.__notes__[0] if is_refused else str(raised.value))


def test_only_a_switch_on_is_counted_and_followed_by_a_look_at_the_mode():
    device, link = connected(VE3)
    device.set(voltage_set=5)
    assert (device.times_switched_on, "remote" in link.reads) == (0, False)
    device.set(output=True)
    assert (device.times_switched_on, link.reads[-1]) == (1, "remote")


def test_a_request_with_two_steps_that_switch_on_reads_the_function_once():
    device, link = connected(PSI, {"voltage_set": 20})
    device.set(function_manager=True)
    device.set(output=True, function_command="run")
    assert link.reads.count("sequence1_point1_voltage") == 1


@pytest.mark.parametrize(
    ("power", "unit"),
    [
        (10_000, "1mW"),
        (1, "100mW"),
        (100, None),
        (3, None),
        (5_000, None),
        (20_000, None),
        (2, None),
        (0.5, None),
    ],
)
def test_a_power_that_is_a_hundred_times_off_draws_a_warning(caplog, power, unit):
    device, link = connected(VE3)
    link.answers = {"voltage": 20.0, "current": 5.0, "power": float(power)}
    device.read("power", "voltage")
    assert not caplog.messages
    device.measure()
    assert [message.split('"')[1] for message in caplog.messages] == [unit] * bool(unit)


def test_the_settings_of_a_ve3puid_go_to_the_bank_that_they_select():
    device, link = connected(VE3, output=True)
    with pytest.raises(SafetyError):
        device.family.write_settings(device, {"voltage_set": 5.0, "bank": 3}, False)
    device.family.write_settings(device, {"voltage_set": 5.0, "bank": 3}, True)
    assert link.writes == [{"bank": 3}, {"voltage_set": 5.0}]


@pytest.mark.parametrize(
    ("planned", "calls_itself", "series"),
    [
        ("PSI 800 R", "PS8065-10", "PSI 800 R"),
        ("PS 8000", "PS8065-10", "PS 8000"),
        (None, "PS8065-10", "PS 8000"),
        ("PSI 800 R", PSI, "PSI 9000"),
    ],
)
def test_the_plant_tells_a_psi_800_r_from_a_ps_8000_where_the_link_cannot(planned, calls_itself, series):
    link = RecordingLink("PS 8065-10", hidden=["device_class", "system_link_role", "nominal_resistance"])
    link.answers["device_type"] = calls_itself
    assert link.connect(model=planned and fieldbus.find_model(planned)).model.series == series


def test_a_links_own_model_chooses_the_family_that_identifies():
    link = RecordingLink(PSI)
    link.fixed_model, link.probe_series = fieldbus.find_model(PSI), "no such series"
    assert link.connect().model is link.fixed_model

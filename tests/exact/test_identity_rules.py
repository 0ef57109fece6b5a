"""Which device is at the end of a link, when it is asked again, and how often a read is tried."""

import math

import pytest

import fieldbus
from fieldbus import (
    DeviceError,
    InputError,
    LinkError,
    NoAnswerError,
    Nominal,
    NotSupportedError,
    SafetyError,
    find_model,
)
from tests.exact.recording import LOAD, PSI, VE3, RecordingLink, connected

SILENCE, REFUSAL = NoAnswerError("silence"), DeviceError("refusal")


def answering(model=PSI, **answers):
    link = RecordingLink(model)
    link.answers = answers
    return link


def test_rule_6_a_read_is_tried_three_times_and_then_the_device_is_no_longer_trusted():
    device, link = connected(PSI)
    link.script["read", "voltage"] = [SILENCE] * 5
    with pytest.raises(NoAnswerError):
        device.get("voltage")
    assert link.reads == ["voltage"] * 3
    device.get("voltage")
    assert link.reads.count("device_type") == 1


def test_rule_7_a_buffer_that_empties_is_asked_once():
    for model, forgets, tries in ((LOAD, False, 1), (PSI, True, 1), (PSI, False, 3)):
        device, link = connected(model)
        link.forgets_alarms, link.script["read", "alarm1_code"] = forgets, [SILENCE] * 9
        with pytest.raises(NoAnswerError):
            device.get("alarm1_code")
        assert link.reads.count("alarm1_code") == tries
        link.script["read", "voltage"] = [SILENCE] * 2
        assert device.get("voltage") >= 0


def test_the_output_is_read_from_the_state_object_and_one_request_serves_one_object():
    device, link = connected(PSI)
    numbers, read_raw = [], link.read_raw
    link.read_raw = lambda number, subindex: numbers.append(number) or read_raw(number, subindex)
    device.read("output", "voltage", "remote", "current")
    assert numbers == [70, 71]


def test_the_device_is_asked_again_after_a_drop_or_a_minute_without_requests(clock):
    device, link = connected(PSI)
    for pause, drops, times_asked in ((59, 0, 0), (59, 0, 0), (61, 0, 1), (0, 0, 1), (0, 1, 2), (0, 0, 2)):
        clock.now += pause
        link.generation += drops
        device.set(voltage_set=1)
        assert link.reads.count("device_type") == times_asked


def test_a_read_across_a_change_of_device_has_the_new_scale_and_writes_wait_for_the_first_device():
    device, link = connected(PSI)
    first, other = link.virtual, fieldbus.virtual_device("PSI 9080-050")
    other.poke(current_set=25)

    def swap():
        link.virtual, link.generation = other, 1

    link.script["read", "current_set"] = [swap]
    assert device.get("current_set") == 25
    with pytest.raises(SafetyError, match="is now a PSI 9080-050"):
        device.set(current_set=1)
    link.virtual, link.generation = first, 2
    device.set(current_set=1)
    assert link.writes == [{"current_set": 1}]


def test_a_mismatch_outlasts_a_drop():
    link = RecordingLink(PSI)
    device = link.connect(model=find_model("PSI 8000"))
    link.generation += 1
    with pytest.raises(SafetyError, match="it is a PSI 9080-100, but a PSI 8000 is expected"):
        device.set(remote=True)
    assert RecordingLink(PSI).connect(write_block="the bus is wrong.").mismatch == "the bus is wrong"


def test_a_link_that_knows_its_model_asks_nothing():
    link = RecordingLink(PSI)
    link.fixed_model = find_model(LOAD)
    assert (fieldbus.Device(link).model, link.objects, link.reads) == (
        link.fixed_model,
        link.fixed_model.objects,
        [],
    )


def test_the_devices_own_ratings_scale_its_values():
    link = answering(nominal_power=0.5, nominal_resistance=8.0)
    device = link.connect()
    assert device.nominal == Nominal(80, 100, 0.5, 8)
    assert link.objects is device.model.objects


def test_only_a_resistance_rating_may_be_missing_or_senseless():
    for value in (0.0, -1.0, math.inf, math.nan):
        with pytest.raises(LinkError, match="rated power"):
            answering(nominal_power=value).connect()
        assert answering(nominal_resistance=value).connect().nominal.resistance is None
    for name in ("nominal_resistance", "system_link_role", "device_class"):
        link = RecordingLink(PSI)
        link.script["read", name] = [REFUSAL]
        assert link.connect().mismatch is None
    for name in ("device_type", "nominal_power"):
        link = RecordingLink(PSI)
        link.script["read", name] = [REFUSAL]
        with pytest.raises(DeviceError):
            link.connect()


def test_a_value_with_no_rating_is_neither_read_nor_written():
    device = answering(nominal_resistance=0.0).connect()
    assert (device.can_read("resistance_set"), device.can_write("resistance_set")) == (False, False)
    with pytest.raises(NotSupportedError, match="cannot be scaled"):
        device.get("resistance_set")


def test_a_rating_that_the_link_cannot_read_must_be_given():
    link = answering(device_type="PSI 9080-170")
    link.hidden.add("nominal_power")
    with pytest.raises(InputError, match="never guess"):
        link.connect()
    assert link.connect(ratings=Nominal(power=5000)).nominal.power == 5000
    assert link.connect(model=find_model("PSI 9000").rated(power=4000)).nominal.power == 4000


def test_a_stated_rating_that_differs_is_a_mismatch_and_the_devices_wins():
    for expected in ({"ratings": Nominal(power=1500)}, {"model": find_model(PSI).rated(power=1500)}):
        device = RecordingLink(PSI).connect(**expected)
        assert (device.nominal.power, device.mismatch) == (
            3000,
            "it is rated 3000 W, but 1500 W is expected. Check the address, "
            "or correct the model or its 'nominal' ratings",
        )


def test_the_plants_power_unit_reaches_the_device():
    planned = find_model(VE3)
    planned = fieldbus.Model(planned.name, planned.nominal, planned.series_list, "100mW")
    device = RecordingLink(VE3).connect(model=planned)
    assert (device.model.name, device.field("power").factor) == (VE3, 0.1)


def test_a_system_link_counts_as_the_device_reports_it():
    for size in ((1, 3), (2, 1)):
        link = RecordingLink(PSI, system_link=size)
        device = link.connect(system_link=size)
        assert (device.nominal.voltage, device.nominal.current, device.mismatch) == (
            80 * size[0],
            100 * size[1],
            None,
        )
        assert f"series = {size[0]}, parallel = {size[1]}" in link.connect().mismatch
    alone = RecordingLink(PSI).connect(system_link=(2, 1))
    assert (alone.nominal.voltage, alone.mismatch[:30]) == (80, "it is not a System Link master")
    blind = RecordingLink(PSI, hidden=["system_link_role"]).connect(system_link=(2, 1))
    assert (blind.nominal.voltage, blind.mismatch) == (160, None)
    empty = answering(system_link_role="master", system_link_series=0, system_link_parallel=0).connect()
    assert (empty.nominal.voltage, empty.nominal.current, empty.mismatch) == (80, 100, None)


def test_a_ps_2000_is_refused_even_if_the_plant_names_a_model():
    for name in ("PS 2042-06B", "ea-ps2084-03b"):
        with pytest.raises(NotSupportedError, match="PS 2000 B"):
            answering(device_type=name).connect(model=find_model(PSI))


def test_an_unknown_type_takes_the_plants_series_and_its_own_ratings():
    with pytest.raises(NotSupportedError, match="no known series"):
        answering(device_type="OEM 1").connect()
    for told, name in ((" OEM 1 ", "OEM 1"), ("", PSI)):
        device = answering(device_type=told).connect(model=find_model(PSI))
        assert (device.model.name, device.model.series, device.nominal.power) == (name, "PSI 9000", 3000)


def test_class_4_is_a_psi_800_r_whatever_it_calls_itself():
    model = find_model("PSI 865-10 R").rated(power=650.0)
    for told, name in (("PS 8065-10", "PS 8065-10"), ("OEM 1", "OEM 1"), ("", "PSI 800 R")):
        device = answering(model, device_type=told).connect()
        assert (device.model.name, device.model.series, device.nominal.power) == (name, "PSI 800 R", 650)
    link = RecordingLink("PS 8065-10")
    link.script["read", "device_class"] = [SILENCE] * 3
    assert link.connect().model.series == "PS 8000"


def test_a_users_own_list_is_used_whatever_the_device_calls_itself():
    known = find_model(PSI)
    own = fieldbus.Model("mine", Nominal(), known.series_list.scaled(Nominal()))
    assert answering(device_class=4).connect(model=own).model.series_list is own.series_list

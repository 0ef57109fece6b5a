"""The virtual devices keep the manuals' rules, so that users' own tests meet them."""

import pytest
import serial

import fieldbus
from fieldbus.errors import DeviceError
from fieldbus.links.address import parse_url


def remote(model):
    virtual = fieldbus.virtual_device(model)
    virtual.put(remote=True)
    return virtual


@pytest.mark.parametrize("name", ["pulse_a_width", "pulse_b_width", "rise_time"])
def test_pulse_times_are_taken_only_in_ab_mode(name):
    load = remote("EL 9080-200")
    for mode in ("A", "B", "battery"):
        load.put(level_mode=mode)
        with pytest.raises(DeviceError, match="only in A/B"):
            load.put(**{name: 0.05})
    load.put(level_mode="AB", **{name: 0.05})
    assert load.get(name) == 0.05


@pytest.mark.parametrize("quantity", ["voltage", "current", "power", "resistance", "resistance_2"])
def test_high_stays_above_low(quantity):
    load, high, low = remote("EL 9080-200"), f"pulse_a_{quantity}", f"pulse_b_{quantity}"
    load.put(regulation_mode="CV")
    assert load.get(high) > load.get(low)
    load.put(**{low: 0, high: 6}), load.put(**{low: 3})
    for name, value in ((high, 3), (high, 2), (low, 6), (low, 7)):
        with pytest.raises(DeviceError, match="must stay above"):
            load.put(**{name: value})
    assert (load.get(high), load.get(low)) == pytest.approx((6, 3), abs=0.1)


def test_a_supervision_time_of_0_is_reported_but_not_taken():
    supply = remote("PSI 9080-100")
    supply.zero_supervision_times()
    item = supply.objects.object_of("overcurrent_delay")
    data = supply.read(item.number)
    assert data[2:] == b"\0\0"
    with pytest.raises(DeviceError, match="too low"):
        supply.write(item.number, None, data)


def test_a_model_without_power_adjustment_refuses_that_object_only(fieldbus_sim):
    supply = remote("PS 8065-10")
    supply.power_adjustment = False
    with pytest.raises(DeviceError, match="no power adjustment"):
        supply.put(power_set=10)
    with fieldbus.connect(fieldbus_sim.serve(supply, "ea+tcp")) as device:
        assert {"voltage_set", "power_set"} & device.read().keys() == {"voltage_set"}


def test_a_query_for_more_than_a_short_string_has_is_refused(fieldbus_sim):
    load = remote("EL 9080-200")
    load.string_length = 12
    url = fieldbus_sim.serve(load, "ea+serial", tcp=True)
    with serial.serial_for_url(parse_url(url).target, timeout=20) as line:
        line.write(bytes.fromhex("5F 01 00 00 60"))
        assert line.read(6)[2:4] == b"\xff\x08"
        line.write(bytes.fromhex("5B 01 00 00 5C"))
        assert line.read(17)[3:15] == b"EL 9080-200\0"


def test_a_psi_800_r_calls_itself_as_its_object_list_does_and_is_still_known(fieldbus_sim):
    supply = fieldbus.virtual_device(fieldbus.find_model("PSI 865-10 R").rated(power=650.0))
    assert (supply.get("device_type"), supply.get("device_class")) == ("PS8065-10", 4)
    with fieldbus.connect(fieldbus_sim.serve(supply, "ea+tcp")) as device:
        assert device.model.series == "PSI 800 R"

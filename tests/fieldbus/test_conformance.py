"""The same scenarios on every series and link that go together, through real ptys, sockets and libraries."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

import fieldbus
from tests.fieldbus.links import PAIRS, serve

ONE_SERIES_A_LINK = list({link: (series, link) for series, link in reversed(PAIRS)}.values())


@pytest.fixture(params=PAIRS, ids=lambda pair: f"{pair[1]}-{pair[0].replace(' ', '')}")
def bench(request, fieldbus_sim):
    return serve(fieldbus_sim, *request.param)


@pytest.fixture(params=ONE_SERIES_A_LINK, ids=lambda pair: pair[1])
def link_bench(request, fieldbus_sim):
    return serve(fieldbus_sim, *request.param)


def set_values(virtual):
    if virtual.objects.kind == "load":
        return {"current_set": 3.0}
    virtual.load = 4
    return {"voltage_set": 12.0, "current_set": 5.0}


def test_connecting_and_reading_change_nothing(bench):
    bench.virtual.raise_alarm("OV")
    with bench.connect() as device:
        nominal = bench.virtual.model.nominal
        assert (device.nominal.voltage, device.nominal.current, device.nominal.power) == pytest.approx(
            (nominal.voltage, nominal.current, nominal.power)
        )
        assert device.identity().series == bench.virtual.model.series
        assert device.read()["output"] is False
        assert device.measure().current == 0
        assert (bench.virtual.get("remote"), bench.virtual.times_switched_on) == (False, 0)
        assert [alarm.name for alarm in device.alarms()] in (["OV"], ["overvoltage"])


def test_set_switch_on_measure_and_fail_safe(bench):
    wanted = set_values(bench.virtual)
    with bench.connect() as device:
        with pytest.raises(ZeroDivisionError), device.remote():
            device.set(**wanted, output=True)
            assert device.read(*wanted) == pytest.approx(wanted, abs=0.02)
            assert {name: bench.virtual.get(name) for name in wanted} == pytest.approx(wanted, abs=0.02)
            actual = device.measure()
            assert actual.current == pytest.approx(3, abs=0.02)
            assert actual.voltage == pytest.approx(bench.virtual.get("voltage"), abs=0.02)
            assert actual.power == pytest.approx(actual.voltage * actual.current, abs=1)
            if device.can_read("regulation"):
                assert device.get("regulation") == ("CV" if "voltage_set" in wanted else "CC")
            raise ZeroDivisionError
        assert (bench.virtual.get("output"), bench.virtual.get("remote")) == (False, False)
        assert bench.virtual.times_switched_on == 1


def test_refusals(bench):
    before = bench.virtual.get("current_set")
    with bench.connect() as device:
        for value in (-1, device.nominal.current * 1.01, math.nan, "5"):
            with pytest.raises(fieldbus.InputError):
                device.set(remote=True, current_set=value)
        with pytest.raises(fieldbus.NotSupportedError, match="no_such_value"):
            device.get("no_such_value")
        with pytest.raises(fieldbus.DeviceError):
            device.set(current_set=1)
    assert (bench.virtual.get("current_set"), bench.virtual.get("remote")) == (before, False)


def test_an_alarm_switches_off_and_is_acknowledged(link_bench):
    with link_bench.connect() as device, device.remote():
        device.set(**set_values(link_bench.virtual), output=True)
        link_bench.virtual.raise_alarm("OT")
        link_bench.virtual.clear_alarm()
        if link_bench.link == "gpib":  # only *RST would acknowledge there, and that switches off too
            with pytest.raises(fieldbus.NotSupportedError):
                device.acknowledge()
            assert [alarm.name for alarm in device.alarms()] == ["OT"]
            return
        assert [alarm.name for alarm in device.acknowledge()] in (["OT"], ["overtemperature"])
        assert link_bench.virtual.get("alarm_active") is False
        assert device.alarm_history[0].name in ("OT", "overtemperature")
    assert (link_bench.virtual.get("output"), link_bench.virtual.times_switched_on) == (False, 1)


def test_every_name_that_it_offers_reads_as_the_device_holds_it(bench):
    with bench.connect() as device:
        objects = bench.virtual.objects
        names = [
            field.name
            for item in objects
            for field in item.fields
            if device.can_read(field.name) and "function_active" not in item.conditions
            if item.subindex is None or item.number >= 0x2000
            if bench.link not in ("gpib", "vxi11") or field.type != "string"
        ]
        assert {"voltage", "current", "power", "current_set", "output"} <= set(names)
        held = {name: bench.virtual.get(name) for name in names}
        assert device.read(*names) == pytest.approx(held, abs=0.06)


def test_threads_share_a_device(link_bench):
    link_bench.virtual.poke(voltage_set=12.0, current_set=5.0)
    with link_bench.connect() as device, ThreadPoolExecutor(4) as pool:
        found = list(pool.map(device.get, ["voltage_set", "current_set"] * 8))
    assert found == pytest.approx([12, 5] * 8, abs=0.02)


@pytest.mark.parametrize("fault", ["drop", "delay", "double", "corrupt"])
def test_no_fault_gives_a_wrong_value(link_bench, fault):
    virtual, answered = link_bench.virtual, 0
    virtual.faults.lateness = 0.45
    with link_bench.connect("timeout=0.3") as device:
        for turn in range(1, 5):
            wanted = {"voltage_set": 10.0 + turn, "current_set": float(turn)}
            virtual.poke(**wanted)
            if turn % 2:
                virtual.faults.inject(fault, after=turn // 2)
            for name, value in wanted.items():
                try:
                    assert device.get(name) == pytest.approx(value, abs=0.02)
                    answered += 1
                except fieldbus.LinkError:
                    pass
    assert virtual.faults.counts[fault] == 2
    assert answered >= 6


def test_silence_is_no_answer_and_reads_come_back_by_themselves(link_bench):
    with link_bench.connect("timeout=0.3&retries=1") as device:
        link_bench.virtual.faults.offline = True
        with pytest.raises(fieldbus.LinkError):
            for _ in range(1000):  # a link that is fed cyclically takes some cycles to notice
                device.get("current_set")
        link_bench.virtual.poke(current_set=2.0)
        link_bench.virtual.faults.offline = False
        for _ in range(20):
            try:
                assert device.get("current_set") == pytest.approx(2, abs=0.02)
                return
            except fieldbus.LinkError:
                continue
        pytest.fail("the link did not come back")

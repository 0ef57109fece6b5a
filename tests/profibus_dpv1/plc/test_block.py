"""The function block against virtual supplies: as STL in awlsim, and as the Python that it is made from."""

import math
import random

import pytest

import fieldbus
from profibus_dpv1.plc.interface import Status
from profibus_dpv1.sim.plc import Outcome
from tests.profibus_dpv1.plc.bench import PSI, UPSETS, Bench, plant_of, restart_plc, run_in_step, stir

# Programming guide of 2015, section 4.9.3.1.
REMOTE_ON, REMOTE_OFF, ON, OFF, FORTY_VOLTS = (6, "1010"), (6, "1000"), (6, "0101"), (6, "0100"), (7, "3200")
WISH = {"remote": True, "voltage_set": 40.0, "current_set": 20.0, "output": True}


@pytest.fixture(params=["awlsim", "python"])
def make(request, tmp_path):
    def make(*devices, **keys):
        return Bench(plant_of(tmp_path, *devices or [PSI]), request.param, **keys)

    return make


@pytest.fixture
def bench(make):
    return make().online()


@pytest.fixture
def live(bench):
    assert bench.command(**WISH) == Status.OK
    bench.slave.writes.clear()
    return bench


def test_the_guides_bytes_go_in_order_and_only_on_change(bench):
    bench.run(2)
    assert (bench.slave.writes, bench.get("done")) == ([], True)
    assert bench.command(**WISH) == Status.OK
    assert bench.slave.writes == [REMOTE_ON, FORTY_VOLTS, (8, "1400"), ON]
    assert [bench.get(name) for name in ("voltage", "current", "power")] == pytest.approx(
        [40, 10, 400], abs=0.1
    )
    assert [bench.get(name) for name in ("done", "error", "output_state", "regulation")] == [
        True,
        False,
        True,
        0,
    ]
    bench.slave.writes.clear()
    bench.put(voltage_set=40.0001)  # the same count
    bench.run(2)
    assert bench.command(current_set=5.0, power_set=1500.0) == Status.OK
    assert bench.get("regulation") == 2
    assert bench.command(output=False, remote=False) == Status.OK
    assert bench.slave.writes == [(8, "0500"), (15, "3200"), OFF, REMOTE_OFF]


def test_scaling_example_of_guide_section_1_8(bench):
    bench.slave.inputs = lambda: bytes.fromhex("6400 1E00 5000 0115 00")
    bench.scan()
    assert [bench.get(name) for name in ("voltage", "current", "power")] == [80, 30, 2400]
    flags = ("remote_active", "output_state", "alarm_active", "menu_active", "regulation")
    assert [bench.get(name) for name in flags] == [True, True, True, False, 2]


def test_two_devices_keep_apart_whatever_their_module_order_and_link(make):
    swapped = 'model = "PS 8065-10"\nmodules = ["condition", "actual_values", "parameter_channel"]\nio_address = 600'
    bench = make('model = "PSI 9080-100"\nsystem_link = { series = 2, parallel = 2 }', swapped).online()
    bench.put("dev_psu2", remote=True, voltage_set=13.0, current_set=10.0, power_set=-1.0, output=True)
    assert bench.command(**WISH | {"voltage_set": 120.0, "current_set": 50.0}) == Status.OK
    assert bench.slave.writes[1:3] == [(7, "4b00"), (8, "1900")]
    assert [bench.get(name) for name in ("voltage", "current", "power")] == pytest.approx(
        [120, 30, 3600], abs=0.5
    )
    assert [bench.get(name, "dev_psu2") for name in ("voltage", "done")] == [13, True]
    assert 15 not in dict(bench.slaves[6].writes)  # a PS 8000 cannot confirm it


def test_a_value_out_of_range_stops_the_whole_request(bench):
    for values, status in [
        ({"voltage_set": 80.01}, Status.BAD_VOLTAGE),
        ({"voltage_set": -0.001}, Status.BAD_VOLTAGE),
        ({"voltage_set": math.nan}, Status.BAD_VOLTAGE),
        ({"current_set": 50.01}, Status.BAD_CURRENT),  # the plant's limit
        ({"power_set": math.inf}, Status.BAD_POWER),
    ]:
        assert bench.command(**WISH | values) == status
        assert bench.get("error")
        assert bench.command(**WISH | {"power_set": 3000.0}) == Status.NEEDS_EDGE
        assert bench.command(output=False) == Status.OK
    assert (dict(bench.slave.writes).keys(), bench.device.times_switched_on) == ({6, 7, 8}, 0)
    assert [data for index, data in bench.slave.writes if index != 6] == ["3200", "1400"]


def test_rounding_never_passes_a_limit(make):
    bench = make('model = "PS 8065-10"\nlimits = { voltage_set = 12 , current_set = 3.3333 }').online()
    assert bench.command(remote=True, voltage_set=12.0, current_set=3.3333) == Status.OK
    assert 11.997 < bench.device.get("voltage_set") <= 12
    assert 3.332 < bench.device.get("current_set") <= 3.3333


def test_off_goes_first_even_with_bad_values(live):
    live.put(output=False, voltage_set=math.nan)
    live.run(0.4)
    assert live.slave.writes == [OFF]
    assert live.command() == Status.BAD_VOLTAGE
    assert live.device.get("output") is False


def test_unconfirmed_set_values_never_switch_on(bench):
    bench.device.poke(voltage_limit_high=30.0)
    assert bench.command(**WISH) == Status.UNCONFIRMED
    bench.run(3)
    assert ON not in bench.slave.writes


def test_a_device_in_local_is_reported(bench):
    bench.device.panel = "local"
    assert bench.command(**WISH) == Status.NO_REMOTE
    assert bench.slave.writes == [REMOTE_ON]


def test_set_values_that_change_on_the_way_go_before_on(bench):
    bench.put(**WISH)
    bench.until(lambda: FORTY_VOLTS in bench.slave.writes)
    assert bench.command(voltage_set=5.0) == Status.OK
    assert bench.slave.writes[-2:] == [(7, "0640"), ON]


def test_a_device_of_another_rating_is_read_rightly_and_not_written(make):
    bench = make(actual=fieldbus.find_model("PSI 9080-050")).online()
    bench.device.poke(voltage_set=40.0, current_set=20.0, output=True)
    bench.run(1.5)
    assert bench.get("current") == pytest.approx(10, abs=0.01)
    assert bench.command(**WISH) == Status.MISMATCH
    assert bench.mail(7, 0x1000) == Status.PLC_IN_CONTROL
    assert bench.slave.writes == []
    assert bench.command(output=False) == Status.MISMATCH
    assert bench.device.get("output") is False


@pytest.mark.parametrize("upset", UPSETS)
def test_an_upset_on_the_way_to_on_never_switches_on(bench, upset):
    bench.put(**WISH)
    bench.until(lambda: FORTY_VOLTS in bench.slave.writes)
    upset(bench)
    bench.run(11)
    assert (bench.device.times_switched_on, bench.get("error")) == (0, True)
    assert ON not in bench.slave.writes
    bench.command(output=False)
    assert (bench.command(output=True), bench.device.get("voltage")) == (Status.OK, 40)


@pytest.mark.parametrize("upset", UPSETS)
def test_no_moment_of_an_upset_lets_on_be_sent_after_it(tmp_path, upset):
    plant = plant_of(tmp_path, PSI)
    for scans in range(1, 66, 2):
        bench = Bench(plant, "python").online()
        bench.put(**WISH)
        for _ in range(scans):
            bench.scan()
        before = bench.device.times_switched_on + (ON in bench.slave.writes)
        upset(bench)
        bench.run(11)
        assert bench.device.times_switched_on <= min(before, 1), scans


def test_a_restarted_slave_gets_its_set_values_and_stays_off(live):
    live.device.power_cycle()
    live.device.poke(voltage_set=1.0)
    live.until(lambda: not live.get("valid"))
    assert (live.status, live.get("voltage"), live.get("record_status")) == (Status.OFFLINE, 40, 0xC080A300)
    live.online()
    assert live.command() == Status.NEEDS_EDGE
    assert live.slave.writes == [REMOTE_ON, FORTY_VOLTS]


def test_a_restart_of_the_plc_leaves_a_live_output_alone(live):
    restart_plc(live)
    assert (live.status, live.get("valid")) == (Status.STARTING, False)
    assert (live.online().command(), live.slave.writes) == (Status.OK, [])


def test_an_edge_while_the_plc_starts_does_not_count(make):
    bench = make()
    bench.put(**WISH)
    assert bench.online().command() == Status.NEEDS_EDGE
    assert bench.device.times_switched_on == 0


def test_off_while_the_cable_is_out_is_sent_when_it_is_back(live):
    live.device.faults.offline = True
    live.put(output=False, remote=False)
    live.run(7)
    live.device.faults.offline = False
    assert live.online().command() == Status.OK
    assert (live.device.get("output"), live.device.get("remote")) == (False, False)


def test_lost_control_is_reported_and_not_fought_for(live):
    live.device.poke(remote=False)
    live.run(3)
    assert (live.status, live.slave.writes) == (Status.CONTROL_LOST, [])


def test_a_record_that_finds_no_room_is_tried_again(bench):
    start, refusals = bench.slave.start, iter([True, False, True, True] * 20)

    def crowded(*request):
        if next(refusals, False):
            bench.slave._job = bench.now, Outcome(0xC080C300)
        else:
            start(*request)

    bench.slave.start = crowded
    assert bench.command(**WISH) == Status.OK
    assert (bench.slave.writes, bench.get("starts", "img_psu1")) == (
        [REMOTE_ON, FORTY_VOLTS, (8, "1400"), ON],
        1,
    )


def test_alarms_are_read_on_request_only_and_acknowledged(live):
    live.device.raise_alarm("OV")
    live.device.clear_alarm()
    live.run(2)
    assert (live.get("alarm_active"), live.status, 10 in live.slave.reads) == (True, Status.NEEDS_EDGE, False)
    live.put(read_alarms=True)
    live.until(lambda: live.get("alarms_done"))
    assert bytes([live.get("alarm1_type"), live.get("alarm1_code")]) == live.device.read(77)[:2] != b"\0\0"
    live.command(acknowledge=True)
    assert (live.get("alarm_active"), live.get("alarm1_code"), live.slave.writes) == (False, 1, [(6, "0202")])
    assert live.device.times_switched_on == 1


def test_alarms_that_a_pc_takes_from_a_ps_8000_reach_the_plc_program(make):
    bench = make('model = "PS 8065-10"').online()
    bench.device.raise_alarm("OV")
    for _ in range(2):
        assert bench.mail(10, length=6) == Status.OK
        assert bench.get("alarm1_code") == 1


def test_the_mailbox_reads_and_holds_writes_to_the_plants_rules(bench):
    assert bench.mail(0, length=16) == Status.OK
    text = b"".join(bench.get(f"reply_{n}", "box_psu1").to_bytes(2) for n in range(8))
    assert text.rstrip(b"\0") == bench.device.get("device_type").encode()
    assert (bench.mail(11, length=2), bench.get("reply_record_status", "box_psu1")) == (
        Status.RECORD,
        0xDE80B000,
    )
    assert bench.mail(0, length=17) == bench.mail(9, 0) == bench.mail(-1, length=2) == Status.BAD_REQUEST
    assert bench.mail(8, 0x3201) == Status.ABOVE_LIMIT
    assert bench.mail(6, 0x1010, age=6000) == Status.OUTDATED
    bench.device.poke(current_set=60.0)
    bench.run(1)
    assert bench.mail(6, 0x0101) == Status.ABOVE_LIMIT
    assert bench.slave.writes == []
    assert bench.mail(8, 0x3200) == Status.OK
    bench.put(pc_locked=True)
    assert (bench.mail(6, 0x1010), bench.mail(6, 0x0100)) == (Status.PC_LOCKED, Status.OK)
    assert bench.slave.writes == [(8, "3200"), OFF]


def test_a_pcs_off_cancels_the_plcs_on(bench):
    bench.put(**WISH)
    bench.until(lambda: FORTY_VOLTS in bench.slave.writes)
    assert bench.mail(6, 0x0100) == Status.OK
    bench.run(4)
    assert (bench.status, bench.device.times_switched_on) == (Status.NEEDS_EDGE, 0)


def test_a_request_that_waited_through_a_restart_is_dropped(bench):
    bench.device.poke(remote=True, current_set=1.0)
    token = bench.post(6, 0x0101)
    restart_plc(bench)
    bench.online().run(1)
    assert (bench.get("reply_token", "box_psu1"), bench.get("reply_status", "box_psu1")) == (
        token,
        Status.OUTDATED,
    )
    assert bench.slave.writes == []


def test_the_clock_is_awlsims_own_timer(tmp_path):
    bench = Bench(plant_of(tmp_path, PSI, bus="cycle = 0.01"), "awlsim", own_timer=True)
    bench.until(lambda: bench.get("valid"), seconds=1000)
    assert bench.get("life", "img_psu1") > 20


def test_stl_and_python_agree_byte_for_byte_in_every_scan(tmp_path):
    plant = plant_of(tmp_path, PSI)
    run_in_step(Bench(plant, "awlsim"), Bench(plant, "python"), scans=900)


@pytest.mark.parametrize("seed", range(3))
def test_whatever_happens_on_follows_a_fresh_edge_and_confirmed_values(tmp_path, seed):
    bench, chance = Bench(plant_of(tmp_path, PSI), "python"), random.Random(seed)
    start, scan = bench.slave.start, bench.plc.scan
    may_switch_on = was_true = False
    wishes = []

    def watched_scan(*, restart):
        nonlocal may_switch_on, was_true
        is_edge = bench.get("output") and not was_true
        was_true = bench.get("output")
        may_switch_on = (may_switch_on or is_edge) and was_true and bench.get("valid") and not restart
        wishes.append({name: bench.get(name) for name in ("voltage_set", "current_set", "power_set")})
        scan(restart=restart)

    def watched_start(index, length, data):
        nonlocal may_switch_on
        if (index, data) == (6, b"\1\1"):
            assert may_switch_on
            assert {name: bench.device.get(name) for name in wishes[-1]} == pytest.approx(
                wishes[-1], abs=0.06
            )
            may_switch_on = False
        start(index, length, data)

    bench.plc.scan, bench.slave.start = watched_scan, watched_start
    for _ in range(5000):
        if chance.random() < 0.04:
            stir(bench, chance)
        bench.scan()
    assert ON in bench.slave.writes
    assert bench.device.get("current_set") <= 50

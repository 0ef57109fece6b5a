import time

import pytest

import gsd
from fieldbus.errors import DeviceError, InputError, LinkError, NoAnswerError
from profibus_dpv1.dp import fdl
from profibus_dpv1.dp.diagnosis import Status
from profibus_dpv1.dp.master import Master
from profibus_dpv1.dp.requester import OtherMasterError, Requester
from profibus_dpv1.sim.slave import Slave, State
from tests.profibus_dpv1.bench_line import CONFIG, START_UP, MemoryLine, Terminal, eventually

PARAMETERS = gsd.SetPrm(0xA000, 60, b"\x80\0\0", freeze=True)


def slave_at(address):
    return Slave(address, Terminal(), time.perf_counter)


@pytest.fixture
def start():
    masters = []

    def on(line, cycle_time=3600):
        masters.append(Master(Requester(line, "the line", 2, 187500, 0.02, listen_time=0.01), cycle_time))
        return masters[-1]

    yield on
    for master in masters:
        master.close()


def spoil_once(line, is_meant, change):
    def spoil(request, reply):
        if not is_meant(request, reply):
            return reply
        line.spoil = lambda request, reply: reply
        return change(reply)

    line.spoil = spoil


def test_start_up_bytes_are_those_recorded_from_pyprofibus(start):
    line = MemoryLine(Slave(8, Terminal(), lambda: 0))
    master = start(line)
    station = master.add(8, gsd.SetPrm(0xA000, 0.3, b"\x80\0\0", group=1), CONFIG, outputs=b"\x12\x34")
    assert line.sent == [bytes.fromhex(sent) for sent, _ in START_UP]
    assert station.inputs.hex() == "1234edcb"


def test_live_list(start):
    assert start(MemoryLine(slave_at(3), slave_at(7))).live_list(range(9)) == {3: "slave", 7: "slave"}


def test_the_live_list_leaves_the_frame_count_of_a_running_station_alone(start):
    line = MemoryLine(slave_at(3), slave_at(4))
    master = start(line)
    master.add(3, PARAMETERS, CONFIG)
    line.sent.clear()
    assert master.live_list([3, 4]) == {3: "slave", 4: "slave"}
    assert {frame.destination for frame, _ in fdl.split(b"".join(line.sent))} == {4}


def test_many_slaves_and_one_that_leaves_and_returns(start):
    line = MemoryLine(*map(slave_at, range(3, 33)))
    master = start(line, 0.005)
    stations = [master.add(slave.address, PARAMETERS, CONFIG) for slave in line.slaves]
    line.slaves = line.slaves[1:]
    eventually(lambda: isinstance(stations[0].problem, NoAnswerError))
    assert stations[0].inputs is None
    stations[-1].outputs = b"\x01\x02"
    eventually(lambda: line.slaves[-1].outputs == b"\x01\x02")
    line.slaves = [slave_at(3), *line.slaves]
    eventually(lambda: stations[0].inputs is not None)


def test_stations_that_go_together_are_found_together_and_the_rest_keep_running(start):
    line = MemoryLine(*map(slave_at, range(3, 12)))
    master = start(line)
    stations = [master.add(slave.address, PARAMETERS, CONFIG) for slave in line.slaves]
    del line.slaves[::3]
    stations[-1].outputs = b"\x01\x02"
    with pytest.raises(NoAnswerError):
        master.exchange(stations[0])
    assert [station.is_lost for station in stations] == [True, False, False] * 3
    assert {station.starts for station in stations} == {1}
    assert line.slaves[-1].outputs == b"\x01\x02"


def test_one_lost_answer_to_the_roll_call_loses_no_station(start):
    line = MemoryLine(slave_at(3), slave_at(4))
    master = start(line)
    gone, staying = (master.add(address, PARAMETERS, CONFIG) for address in (3, 4))
    del line.slaves[0]
    spoil_once(line, lambda request, reply: request.destination == 4, lambda reply: b"")
    with pytest.raises(NoAnswerError):
        master.exchange(gone)
    assert (staying.problem, staying.starts) == (None, 1)


def test_calls_to_a_lost_station_cost_one_frame_and_feed_the_others(start):
    line = MemoryLine(slave_at(3), Slave(4, Terminal(), lambda: 0))
    master = start(line)
    lost = master.add(3, PARAMETERS, CONFIG)
    master.add(4, gsd.SetPrm(0xA000, 0.01, bytes(3)), CONFIG)
    del line.slaves[0]
    for _ in range(2):
        line.sent.clear()
        time.sleep(0.01)
        with pytest.raises(NoAnswerError):
            master.exchange(lost)
    assert {(frame.destination, frame.function) for frame, _ in fdl.split(b"".join(line.sent))} == {
        (3, fdl.Request.FDL_STATUS),
        (4, fdl.Request.SRD_HIGH),
    }


def test_a_slave_whose_watchdog_ran_out_is_started_again(start):
    now = [0]
    line = MemoryLine(Slave(8, Terminal(), lambda: now[0]))
    master = start(line)
    station = master.add(8, PARAMETERS, CONFIG)
    now[0] = 61
    assert line.slaves[0].state is State.WAIT_PRM
    assert master.exchange(station).hex() == "1234edcb"


@pytest.mark.parametrize(
    ("parameters", "config", "cause"),
    [
        (gsd.SetPrm(0x1234, 1, bytes(3)), CONFIG, "its ident is 0xA000, not 0x1234"),
        (gsd.SetPrm(0xA000, 1, bytes(4)), CONFIG, "refuses the parameters"),
        (PARAMETERS, b"\x93", "refuses the configuration 93"),
    ],
)
def test_a_refused_start_up_says_why(start, parameters, config, cause):
    with pytest.raises(DeviceError, match=cause):
        start(MemoryLine(slave_at(8))).add(8, parameters, config)


def test_another_masters_slave_is_left_alone_until_it_is_released(start):
    slave = slave_at(8)
    owner = Master(Requester(MemoryLine(slave), "the line", 1, 187500, 0.02, listen_time=0.01), 3600)
    owner.add(8, PARAMETERS, CONFIG)
    master = start(MemoryLine(slave))
    with pytest.raises(DeviceError, match="locked by master 1"):
        master.add(8, PARAMETERS, CONFIG)
    owner.close()
    assert master.add(8, PARAMETERS, CONFIG).inputs


def test_records_are_polled_for_and_refusals_named(start):
    master = start(MemoryLine(slave_at(8)))
    station = master.add(8, PARAMETERS, CONFIG)
    master.write(station, 1, 7, b"abc")
    assert master.read(station, 1, 7, 2) == b"ab"
    with pytest.raises(DeviceError, match=r"invalid index \(DE80B000\)") as raised:
        master.read(station, 1, 9)
    assert raised.value.code == 0xB0
    with pytest.raises(InputError, match="length is 0 to 240"):
        master.write(station, 1, 7, bytes(241))


@pytest.mark.parametrize(
    "change", [lambda reply: b"", lambda reply: b"\xff" + reply[1:], lambda reply: b"\x68\x20\x20\x68"]
)
def test_a_write_whose_reply_is_lost_is_repeated_but_done_once(start, change):
    line = MemoryLine(slave_at(8))
    master = start(line)
    station = master.add(8, PARAMETERS, CONFIG)
    spoil_once(line, lambda request, reply: request.dsap == 51, change)
    master.write(station, 1, 7, b"x")
    first, second = [sent for sent in line.sent if b"\x5f\x01\x07" in sent]
    assert first == second
    assert line.slaves[0].application.writes == [b"x"]


def test_a_late_reply_is_not_taken_for_the_next_requests(start):
    line = MemoryLine(slave_at(8))
    master = start(line)
    station = master.add(8, PARAMETERS, CONFIG)

    def lose_then_double(request, reply):
        spoil_once(line, lambda *_: True, lambda again: line.incoming.put(reply) or again)

    line.spoil = lose_then_double
    master.exchange(station)
    line.slaves[0].application.data = bytes(4)
    assert master.exchange(station) == bytes(4)


def test_the_write_after_an_interrupted_one_is_not_taken_for_a_retry(start):
    def interrupt(reply):
        raise KeyboardInterrupt

    line = MemoryLine(slave_at(8))
    master = start(line)
    station = master.add(8, PARAMETERS, CONFIG)
    spoil_once(line, lambda request, reply: request.dsap == 51, interrupt)
    with pytest.raises(KeyboardInterrupt):
        master.write(station, 1, 7, b"on")
    master.write(station, 1, 7, b"off")
    assert line.slaves[0].application.writes == [b"on", b"off"]


def test_a_result_that_never_comes_ends_in_an_error_and_a_new_start(start):
    line = MemoryLine(slave_at(8))
    master = start(line)
    station = master.add(8, PARAMETERS, CONFIG)
    line.slaves[0].application.polls = 10_000
    with pytest.raises(NoAnswerError, match="did not finish"):
        master.write(station, 1, 7, b"x", timeout=0.05)
    line.slaves[0].application.polls = 0
    assert master.read(station, 1, 7) == b"x"


def test_diagnosis_is_fetched_when_the_slave_asks(start):
    line = MemoryLine(slave_at(8))
    master = start(line)
    station = master.add(8, PARAMETERS, CONFIG)
    terminal, seen = line.slaves[0].application, []
    station.watchers.append(seen.append)
    master.exchange(station)
    terminal.blocks, terminal.news = b"\x02\x55", True
    master.exchange(station)
    master.exchange(station)
    assert [each.extended for each in seen] == [b"\x02\x55"]


def test_global_control(start):
    line = MemoryLine(slave_at(8))
    master = start(line)
    master.add(8, PARAMETERS, CONFIG)
    master.global_control("freeze")
    with pytest.raises(InputError, match="takes clear"):
        master.global_control("thaw")
    assert line.sent[-1].hex(" ") == "68 07 07 68 ff 82 46 3a 3e 08 00 47 16"
    assert Status.FREEZE_MODE in master.diagnosis(8).status


def test_an_adapter_that_hears_itself(start):
    line = MemoryLine(slave_at(8))
    line.spoil = lambda request, reply: request.to_bytes() + reply
    assert start(line).add(8, PARAMETERS, CONFIG).inputs


@pytest.mark.parametrize("heard", ["DC 01 01", "10 08 01 49 52 16"])
def test_it_listens_first_and_keeps_off_another_masters_line(heard):
    line = MemoryLine()
    line.incoming.put(bytes.fromhex(heard))
    requester = Requester(line, "the line", 2, 187500, 0.02, listen_time=0.01)
    with pytest.raises(OtherMasterError, match="master 1 is active"):
        requester.request(8)
    assert line.sent == []
    with pytest.raises(NoAnswerError):
        requester.request(8)


def test_one_glitch_is_no_master_but_endless_noise_is_refused():
    line = MemoryLine()
    line.incoming.put(b"\x00")
    requester = Requester(line, "the line", 2, 187500, 0.02, listen_time=0.01)
    requester.listen()
    line.read = lambda timeout: b"\x55\x68"
    with pytest.raises(OtherMasterError, match="never silent"):
        requester.listen()
    with pytest.raises(LinkError, match="no readable reply"):
        requester.request(8)

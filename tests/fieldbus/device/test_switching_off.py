"""An off arrives: on a lossy line, beside a mistake, and while a trace, a log or a lock is blocked."""

import logging
import threading

import pytest

import fieldbus
from canopen_node.host.node import Node
from fieldbus.connecting import Connector
from fieldbus.device import switching_off
from fieldbus.device.switching_off import asks_off
from fieldbus.links.priority import is_switching_off
from tests.fieldbus.links import MODELS, PAIRS, serve, with_options
from tests.fieldbus.rigs import Desk

PSI, VE3 = MODELS["PSI 9000"], MODELS["VE3PUID"]
ONE_SERIES_A_LINK = list({link: (series, link) for series, link in reversed(PAIRS)}.values())


def live(model=PSI, **options):
    desk = Desk(model, **options)
    desk.virtual.put(output=True)
    return desk


def on_each_write(desk, act):
    """Call ``act`` in place of each write, with a function that carries the write out."""
    write = desk.device.link.write_raw
    desk.device.link.write_raw = lambda *request: act(lambda: write(*request))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(switching_off, "MAX_PATIENCE", 0.2)


@pytest.fixture
def gate():
    """An event that blocks until the test has ended."""
    yield (event := threading.Event())
    event.set()


@pytest.mark.parametrize(("series", "link"), ONE_SERIES_A_LINK)
@pytest.mark.parametrize("writing", [None, "output"])
def test_ten_lost_requests_in_a_row(fieldbus_sim, series, link, writing):
    bench = serve(fieldbus_sim, series, link)
    with bench.connect("retries=10&timeout=0.1") as device:
        bench.virtual.put(remote=True, output=True)
        device.link.confirm_time = 0.05
        bench.virtual.faults.inject("drop_request", 10, writing=writing)
        device.switch_off(patience=60)
    assert (bench.virtual.get("output"), bench.virtual.faults.counts["drop_request"]) == (False, 10)


@pytest.mark.parametrize(("series", "link"), ONE_SERIES_A_LINK)
def test_a_device_that_was_not_identified_is_switched_off(fieldbus_sim, series, link):
    bench, lines = serve(fieldbus_sim, series, link), []
    bench.virtual.put(remote=True, output=True)
    Connector.of_url(bench.url, lines.append).switch_off().close()
    assert bench.virtual.get("output") is False
    assert lines
    assert not [line for line in lines if "device_type" in line or "*IDN" in line]


@pytest.mark.parametrize(("series", "link"), [pair for pair in ONE_SERIES_A_LINK if pair[0] != "VE3PUID"])
def test_one_round_takes_control_of_a_device_that_was_switched_on_at_its_panel(fieldbus_sim, series, link):
    bench = serve(fieldbus_sim, series, link)
    with bench.connect() as device:
        bench.virtual.poke(output=True)
        device.switch_off(patience=0)
    assert bench.virtual.get("output") is False


def test_another_vendors_node_is_not_written_to(fieldbus_sim):
    bench = serve(fieldbus_sim, "VE3PUID", "canopen")
    bench.virtual.put(remote=True, output=True)
    bench.virtual.poke(vendor_id=0x99)
    with pytest.raises(fieldbus.NotSupportedError, match="vendor ID 0x99"):
        Connector.of_url(bench.url).switch_off()
    assert bench.virtual.get("output") is True


def test_it_has_priority_and_reopens_after_silence():
    desk, seen = live(), []
    desk.virtual.faults.offline = True

    def reopen():
        seen.append(is_switching_off())
        desk.virtual.faults.offline = False

    desk.device.link.reopen = reopen
    desk.device.switch_off()
    assert (seen, desk.virtual.get("output")) == ([True], False)


def test_giving_up_names_the_device_and_keeps_the_kind_of_error():
    desk = live()
    on_each_write(desk, lambda write: None)
    with pytest.raises(
        fieldbus.UnconfirmedError, match=r"dut could not be switched off. ITS OUTPUT MAY STILL"
    ):
        desk.device.switch_off(patience=0)
    desk.virtual.faults.offline = True
    with pytest.raises(fieldbus.NoAnswerError, match=r"dut could not be switched off. ITS OUTPUT MAY STILL"):
        desk.device.switch_off(patience=0)


@pytest.mark.parametrize("disturbance", [KeyboardInterrupt, SystemExit, OSError])
def test_it_survives_interruptions_and_a_drivers_own_errors(disturbance):
    desk, left = live(), [disturbance] * 8

    def disturb(write):
        if left:
            raise left.pop()
        write()

    on_each_write(desk, disturb)
    if disturbance is OSError:
        desk.device.switch_off()
    else:
        with pytest.raises(disturbance):
            desk.device.switch_off()
    assert desk.virtual.get("output") is False


def test_control_is_taken_even_if_that_request_is_lost():
    desk, passes = Desk(PSI, remote=False), iter([True, False, True] * 5)
    desk.virtual.poke(output=True)
    on_each_write(desk, lambda write: next(passes, True) and write())
    desk.device.set(output=False)
    assert desk.virtual.get("output") is False


@pytest.mark.parametrize("off", [False, 0, 0.0, "off", " OFF ", "aus", "0", "false"])
@pytest.mark.parametrize("mistake", [{"voltage_set": 999}, {"reason": "door open"}, {"remote": "maybe"}])
def test_an_off_beside_a_mistake_goes_first(off, mistake):
    desk = live()
    with pytest.raises(fieldbus.InputError) as caught:
        desk.device.set(**mistake, output=off, current_set=1)
    assert desk.writes == ["output = off"]
    assert "has been switched off" in caught.value.__notes__[0]


def test_what_does_not_ask_for_off():
    assert not any(asks_off({"output": value}) for value in (True, 1, "on", "", None, [], "offf"))
    assert not asks_off({"remote": False})
    assert asks_off([("output", "on"), ("Output", "off")])


def test_a_switch_on_whose_answer_is_lost_gets_one_off():
    desk = Desk(PSI)

    def lose_answers(write):
        write()
        if desk.virtual.get("output"):
            desk.virtual.faults.inject("drop", 3)

    on_each_write(desk, lose_answers)
    with pytest.raises(fieldbus.LinkError), desk.device.remote(), desk.device.off_on_error():
        desk.device.set(output=True)
    assert [write for write in desk.writes if "output" in write] == ["output = on", "output = off"]


def test_a_remote_block_that_cannot_give_control_back_switches_off():
    desk = Desk(PSI, remote=False)
    with pytest.raises(fieldbus.UnconfirmedError), desk.device.remote():
        desk.device.set(output=True)
        passes = iter([False])
        on_each_write(desk, lambda write: next(passes, True) and write())
    assert desk.virtual.get("output") is False


@pytest.mark.parametrize(("series", "link"), [("PSI 9000", "tcp"), ("VE3PUID", "canopen")])
def test_a_blocked_trace_callback_holds_up_no_off(fieldbus_sim, gate, series, link):
    bench, blocks, stuck = serve(fieldbus_sim, series, link), threading.Event(), threading.Event()

    def trace(line):
        if blocks.is_set():
            stuck.set()
            gate.wait()

    with fieldbus.connect(with_options(bench.url, "timeout=3"), trace=trace) as device:
        bench.virtual.put(remote=True, output=True)
        blocks.set()
        (reader := threading.Thread(target=device.measure)).start()
        assert stuck.wait(30)
        device.switch_off()
        assert bench.virtual.get("output") is False
        reader.join()


def test_a_blocked_logging_handler_holds_up_no_off(gate):
    class Blocked(logging.Handler):
        def handle(self, record):
            gate.wait()

    desk, logger = live(), logging.getLogger("fieldbus")
    desk.device.link.address_conflict = "two devices answer"  # which makes the off log a warning
    logger.addHandler(handler := Blocked())
    try:
        desk.device.switch_off()
    finally:
        logger.removeHandler(handler)
    assert desk.virtual.get("output") is False


def test_an_off_overtakes_a_held_lock_and_its_holder_does_not_switch_on(gate):
    desk, holds, errors = live(), threading.Event(), []

    def hold():
        with desk.device.locked():
            holds.set()
            gate.wait()
            try:
                desk.device.set(output=True)
            except fieldbus.SafetyError as error:
                errors.append(str(error))

    (holder := threading.Thread(target=hold)).start()
    holds.wait()
    desk.device.switch_off()
    gate.set()
    holder.join()
    assert desk.virtual.get("output") is False
    assert "switched off by another thread" in errors[0]
    assert desk.device.set(output=True).values == {"output": True}


def test_a_failed_switch_on_by_rpdo_is_followed_by_an_off(fieldbus_sim):
    bench = serve(fieldbus_sim, "VE3PUID", "canopen")
    bench.virtual.put(remote=True)
    lines = []
    with fieldbus.connect(with_options(bench.url, "timeout=0.3"), trace=lines.append) as device:
        with pytest.raises(fieldbus.NoAnswerError) as caught:  # the node was not started
            Node(device).set(output=True)
        assert "switched off by SDO" in caught.value.__notes__[-1]
    assert len([line for line in lines if "#2F00200100" in line]) == 1


@pytest.fixture
def rack(fieldbus_sim, tmp_path):
    """Two live supplies with one broadcast ID, and their plant."""
    virtuals, text = [], ""
    for node in (1, 2):
        virtuals.append(virtual := fieldbus.virtual_device(PSI))
        url = fieldbus_sim.serve(virtual, "ea+can", bus="rack", rid=1, node=node, interface="virtual")
        virtual.put(remote=True, output=True)
        text += f'[device.psu{node}]\nmodel = "PSI 9080-100"\nbus = "can0"\nrid = 1\nnode = {node}\n'
    channel = url.partition("?")[0].rpartition("/")[2]
    bus = f'[bus.can0]\ntype = "can"\nbitrate = 100000\ninterface = "virtual"\nchannel = "{channel}"\n'
    (tmp_path / "plant.toml").write_text(bus + text)
    return virtuals, fieldbus.load_plant(tmp_path / "plant.toml")


def test_a_rig_switches_off_what_it_cannot_identify_and_reports_the_dead(rack, impatient):
    (first, second), plant = rack
    first.poke(nominal_voltage=0.0)
    second.faults.offline = True
    with plant.open() as rig:
        assert isinstance(rig.each(fieldbus.Device.measure, ["psu1"])["psu1"], fieldbus.LinkError)
        results = rig.switch_off()
    assert (results["psu1"], first.get("output")) == (None, False)
    assert "psu2 could not be switched off. ITS OUTPUT MAY STILL BE ON" in str(results["psu2"])


def test_a_broadcast_off_reaches_a_device_that_missed_it_and_goes_before_a_mistake(rack):
    virtuals, plant = rack
    virtuals[1].faults.inject("drop_request", 2, writing="output")
    with plant.open() as rig, pytest.raises(fieldbus.InputError):
        rig.broadcast("psu1", output=0, voltage_set=999)
    assert [virtual.get("output") for virtual in virtuals] == [False, False]

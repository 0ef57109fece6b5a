"""Each link renews a silent connection, sends an off before all else, and lets no failed "on" come later."""

import contextlib
import threading
import time

import pytest

import fieldbus
from fieldbus.ea.link import PAUSE_AFTER_ERROR
from fieldbus.links.priority import PriorityLock, switching_off
from tests.fieldbus.links import with_options
from tests.fieldbus.links.relay import Relay
from tests.waiting import wait_for

PSI, VE3 = "PSI 9080-100", "VE3PUID 30.125"
# The model, the scheme, the server's options and the client's.
LINKS = {
    "tcp": (PSI, "ea+tcp", {}, "timeout=0.2&settle=0"),
    "ascii": (VE3, "ve3+serial", {"tcp": True}, "timeout=0.2"),
    "can": (PSI, "ea+can", {}, "timeout=0.3&settle=0"),
    "canopen": (VE3, "canopen", {}, "timeout=0.3"),
    "vxi11": (PSI, "scpi+visa", {}, "timeout=0.3&gap=0"),
    "gpib": (PSI, "scpi+visa", {"card": "IF-G1"}, "timeout=0.2&gap=0"),
    "dp": (PSI, "dp", {"cycle": 0.01, "tcp": True}, "timeout=1"),
    "s7": (PSI, "s7", {"cycle": 0.01}, "timeout=1"),
}


def serve(simulation, name, **more):
    model, scheme, options, quick = LINKS[name]
    virtual = fieldbus.virtual_device(model)
    virtual.poke(remote=True)
    return virtual, with_options(simulation.serve(virtual, scheme, **options, **more), quick)


def write_output(psu, value):
    psu.link.write(psu.model.objects.object_of("output"), {"output": value})


@pytest.mark.parametrize("name", LINKS)
def test_polling_and_switching_off_get_past_a_half_open_connection(fieldbus_sim, name):
    virtual, url = serve(fieldbus_sim, name)

    def reads_on():
        with contextlib.suppress(fieldbus.LinkError):
            return psu.get("output")

    with fieldbus.connect(url) as psu:
        virtual.poke(output=True)
        assert virtual.faults.half_open()
        wait_for(reads_on, seconds=30)
        assert virtual.faults.half_open()
        psu.switch_off(patience=30)
        assert not virtual.get("output")


@pytest.mark.parametrize("name", ["tcp", "ascii", "can", "canopen", "vxi11", "gpib"])
def test_nothing_is_asked_before_an_off(fieldbus_sim, name):
    virtual, url = serve(fieldbus_sim, name)
    lines = []
    with fieldbus.connect(url, trace=lines.append) as psu:
        virtual.poke(output=True)
        virtual.faults.inject("drop", 100)
        with pytest.raises(fieldbus.LinkError):
            psu.link.read(psu.link.objects.object_of("output"), ["output"])
        lines.clear()
        with contextlib.suppress(fieldbus.LinkError):
            write_output(psu, False)
        wait_for(lambda: not virtual.get("output"))
    first = next(line for line in lines if line.startswith(">"))
    assert "query" not in first


@pytest.mark.parametrize("name", ["dp", "s7"])
def test_a_lost_record_is_no_refusal_of_an_off(fieldbus_sim, name):
    virtual, url = serve(fieldbus_sim, name)
    with fieldbus.connect(url) as psu:
        virtual.poke(output=True)
        virtual.faults.inject("drop_request", 4, writing="output")
        psu.switch_off(patience=60)
    assert (virtual.get("output"), virtual.faults.counts["drop_request"]) == (False, 4)


@pytest.mark.parametrize("name", ["tcp", "gpib"])
def test_a_dead_device_does_not_cost_its_neighbour_the_connection(fieldbus_sim, name):

    (_, alive_url), (dead, dead_url) = (serve(fieldbus_sim, name, bus="b", node=node) for node in (1, 2))
    with (
        fieldbus.connect(alive_url.replace("timeout=0.2", "timeout=5")) as alive,
        fieldbus.connect(dead_url) as psu,
    ):
        generation = alive.link.generation
        dead.faults.offline = True
        with pytest.raises(fieldbus.LinkError):
            psu.get("voltage")
        psu.link.reopen()
        assert (alive.get("voltage"), alive.link.generation) == (0, generation)


@pytest.mark.parametrize(
    ("name", "on"),
    [
        ("tcp", bytes.fromhex("36 01 01")),
        ("ascii", b"OUT 1"),
        ("gpib", b" 1\n"),
        ("vxi11", b" 1\n"),
        ("s7", bytes.fromhex("05 01 12 0A")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_on_that_the_network_delivers_late_does_not_last(fieldbus_sim, name, on):
    virtual, url = serve(fieldbus_sim, name)
    with Relay(url) as relay, fieldbus.connect(relay.url) as psu:
        psu.set(voltage_set=5)
        relay.stall_at = on
        with pytest.raises(fieldbus.LinkError):
            write_output(psu, True)
        assert not psu.get("output")  # over a new connection, which the off then takes too
        psu.switch_off(patience=30)
        assert on in relay.release()
        time.sleep(0.3)  # for the late "on" to do its harm
        wait_for(lambda: not virtual.get("output"), seconds=5)


@pytest.mark.parametrize("name", ["tcp", "can"])
def test_an_ea_device_gets_its_pause_after_an_error(fieldbus_sim, name):
    _, url = serve(fieldbus_sim, name)
    with fieldbus.connect(url) as psu:
        began = time.perf_counter()
        with pytest.raises(fieldbus.DeviceError):
            psu.link.read_raw(200, None)
        psu.link.read_raw(70, None)
        assert time.perf_counter() - began >= PAUSE_AFTER_ERROR


def test_a_shorter_string_is_asked_for_again_and_its_length_is_kept(fieldbus_sim):
    virtual, lines = fieldbus.virtual_device("EL 9080-200"), []
    virtual.string_length = 12
    with fieldbus.connect(fieldbus_sim.serve(virtual, "ea+tcp"), trace=lines.append) as load:
        lines.clear()
        assert load.get("device_type") == "EL 9080-200"
    assert [line[:10] for line in lines if line.startswith(">")] == ["> 5B 01 00"]


def test_a_prologix_adapter_is_first_told_not_to_save_its_settings(fieldbus_sim):
    with Relay(serve(fieldbus_sim, "gpib")[1]) as relay, fieldbus.connect(relay.url) as psu:
        psu.get("voltage")
    assert relay.sent[0].startswith(b"++savecfg 0\n")


@pytest.mark.parametrize(("option", "tsap"), [("", 1), ("connection=OP", 2), ("connection=basic", 3)])
def test_s7_asks_for_the_connection_type_and_passes_over_empty_frames(fieldbus_sim, option, tsap):
    url = with_options(serve(fieldbus_sim, "s7")[1], option)
    with Relay(url, before_reply=bytes.fromhex("03 00 00 07 02 F0 00")) as relay:
        with fieldbus.connect(relay.url) as psu:
            assert psu.model.name == PSI
        assert bytes([0xC2, 2, tsap, 1]) in relay.sent[0][:22]


def test_s7_refuses_another_connection_type():
    with pytest.raises(fieldbus.InputError, match="Give PG, OP or basic"):
        fieldbus.connect("s7://127.0.0.1?connection=hmi")


def test_on_a_shared_line_an_off_goes_before_those_who_waited_longer():
    lock, order = PriorityLock(), []

    def take(name):
        with switching_off() if name == "off" else contextlib.nullcontext(), lock, lock:
            order.append(name)

    threads = [threading.Thread(target=take, args=(name,)) for name in ("poll", "poll", "poll", "off")]
    with lock:
        for thread in threads:
            thread.start()
        wait_for(lambda: lock._urgent)
        take("holder")
    for thread in threads:
        thread.join()
    assert order == ["holder", "off", "poll", "poll", "poll"]

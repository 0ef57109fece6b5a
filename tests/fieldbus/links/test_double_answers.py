"""Two devices at one address are noticed before the first write. One device is never taken for two."""

import contextlib
import sys
import threading
import time

import pytest

import fieldbus
from fieldbus.links.address import parse_url
from fieldbus.links.answers import AnswerCounter
from fieldbus.links.canbus import CanHub, bus_settings
from fieldbus.links.link import Link
from tests.fieldbus.links import with_options

KINDS = {
    "can": ("ea+can", "PSI 9080-100", "PSI 9080-050"),
    "gateway": ("ea+tcp", "PSI 9080-100", "PSI 9080-050"),
    "canopen": ("canopen", "VE3PUID 30.125", fieldbus.find_model("VE3PUID 90.040").rated(power=3000.0)),
}


@pytest.fixture(autouse=True)
def _more_time_under_wine(monkeypatch):
    """A simulated answer must come within 60 ms. Wine passes it through its one server, which may take longer."""
    if sys.platform == "win32":
        for module in ("fieldbus.links.answers", "fieldbus.ea.serial.link"):
            monkeypatch.setattr(f"{module}.SECOND_ANSWER_TIME", 0.3)
        monkeypatch.setattr("canopen_node.host.sdo_watch.SdoWatch.window", 0.3)


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def serve(simulation, kind, *devices):
    scheme, options = KINDS[kind][0], {"bus": "b"}
    if kind == "gateway":
        simulation.serve("PSI 9080-100", scheme, node=1, **options)
        options["node"] = 2
    url = simulation.serve(devices[0], scheme, **options)
    for device in devices[1:]:
        simulation.serve(device, scheme, shared_address=True, **options)
    return url


def pair(kind, *, same_model):
    _, model, other = KINDS[kind]
    devices = [fieldbus.virtual_device(name) for name in (model, model if same_model else other)]
    for device in devices:
        device.poke(remote=True)
    return devices


@pytest.mark.parametrize("delay", [0, 0.02])
@pytest.mark.parametrize("difference", ["model", "serial number"])
def test_differing_answers_stop_every_write_but_off(fieldbus_sim, kind, difference, delay):
    first, second = pair(kind, same_model=difference != "model")
    second.poke(serial_number=type(first.get("serial_number"))(4711))
    second.faults.reply_delay = delay
    with fieldbus.connect(serve(fieldbus_sim, kind, first, second)) as psu:
        with pytest.raises(fieldbus.SafetyError, match="two devices answer"):
            psu.set(voltage_set=24)
        assert 24 not in (round(first.get("voltage_set")), round(second.get("voltage_set")))
        assert second.get("voltage_set") == fieldbus.virtual_device(second.model).get("voltage_set")
        first.poke(output=True)
        second.poke(output=True)
        psu.set(output=False)
        assert not (first.get("output") or second.get("output"))


def test_equal_answers_are_counted_and_stop_nothing(fieldbus_sim, kind):
    first, second = pair(kind, same_model=True)
    second.poke(serial_number=first.get("serial_number"))
    with fieldbus.connect(serve(fieldbus_sim, kind, first, second)) as psu:
        assert psu.link.probe_double_answers()
        assert psu.link.double_answers > 0
        psu.set(voltage_set=12)
        assert psu.link.address_conflict is None


@pytest.mark.parametrize("fault", ["double", "double_request", "delay", "drop"])
def test_a_faulty_line_is_no_second_device(fieldbus_sim, kind, fault):
    device = pair(kind, same_model=True)[0]
    device.faults.lateness = 0.3
    with fieldbus.connect(with_options(serve(fieldbus_sim, kind, device), "timeout=0.2&retries=5")) as psu:
        for name in ("voltage", "device_type"):
            device.faults.inject(fault)
            assert psu.get(name) in (0, KINDS[kind][1])
        psu.set(voltage_set=12)
        assert not psu.link.probe_double_answers()
        assert psu.link.address_conflict is None


@contextlib.contextmanager
def second_program(url, device):
    """Polls the actual voltage through a bus handle of its own, while that voltage changes."""
    is_canopen = url.startswith("canopen")
    hub = CanHub(bus_settings(parse_url(url), "rid", "node", "node_id"))
    if is_canopen:
        item = device.objects.object_of("voltage")
        can_id = 0x600 + int(parse_url(url).options["node_id"])
        query = bytes([0x40, *item.number.to_bytes(2, "little"), item.subindex or 0, 0, 0, 0, 0])
    else:
        can_id, query = 3 * 64 + 3, bytes([71])
    stop = threading.Event()

    def poll():
        while not stop.is_set():
            began = time.perf_counter()
            for volts in range(1, 20):
                device.poke(voltage_set=volts)
                hub.send(can_id, query)
                stop.wait(0.001)
            # A slow computer needs a longer pause for one transfer in segments.
            stop.wait(max(0.05, 2 * (time.perf_counter() - began)))

    thread = threading.Thread(target=poll)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        hub.close()


@pytest.mark.parametrize("kind", ["can", "canopen"])
def test_beside_a_second_program_all_works_and_nothing_counts_as_double(fieldbus_sim, kind):
    device = pair(kind, same_model=True)[0]
    url = serve(fieldbus_sim, kind, device)
    with second_program(url, device):
        for _ in range(5):
            device.poke(output=True)
            with fieldbus.connect(with_options(url, "timeout=5")) as psu:
                for _ in range(10):
                    psu.get("voltage")
                    assert psu.get("device_type") == KINDS[kind][1]
                psu.set(current_set=5)
                psu.set(output=False)
                assert (device.get("output"), psu.link.address_conflict) == (False, None)
        with fieldbus.connect(with_options(url, "timeout=5")) as psu:
            assert not psu.link.probe_double_answers()


@pytest.mark.parametrize("kind", ["can", "gateway", "canopen"])
def test_two_connections_of_one_program_are_no_second_device(fieldbus_sim, kind):
    url = serve(fieldbus_sim, kind, pair(kind, same_model=True)[0])
    with fieldbus.connect(url) as one, fieldbus.connect(url) as other:
        for _ in range(5):
            assert one.get("voltage") == other.get("voltage")
        assert (one.link.double_answers, other.link.double_answers) == (0, 0)


class OwnLink(Link):
    """A user's link, with only the three methods that it must have."""

    read = write = close = lambda *arguments: None


@pytest.mark.parametrize(("repeats", "is_conflict"), [(0, False), (2, False), (3, True)])
def test_a_measured_value_proves_a_second_device_only_if_it_differs_each_time(repeats, is_conflict):
    link, doubled = OwnLink(parse_url("sim://PSI 9080-100")), iter([True] * (1 + repeats))

    def query(key):
        counter.asking(key)
        counter.answered(key, b"1", constant=False)
        if next(doubled, False):
            counter.answered(key, b"2", constant=False)

    counter = AnswerCounter(link, str, query, lambda seconds: None)
    query("voltage")
    assert (counter.needs_probe(), link.address_conflict) == (True, None)
    counter.probe([])
    assert (link.address_conflict is not None) == is_conflict


def test_a_link_of_ones_own_needs_none_of_this():
    link = OwnLink(parse_url("sim://PSI 9080-100"))
    link.reopen()
    link.require_single_device()
    assert not link.probe_double_answers()


@pytest.mark.parametrize("is_locked", [False, True])
def test_a_plain_off_reads_back_from_both_devices(fieldbus_sim, cli, caplog, kind, is_locked):
    first, second = pair(kind, same_model=True)
    first.poke(output=True)
    second.poke(output=True, remote=False)
    second.faults.reply_delay = 0.02
    second.front_panel(local=is_locked or None)
    result = cli("set", serve(fieldbus_sim, kind, first, second), "output=off")
    stays_on = is_locked or kind == "canopen"  # a VE3PUID that is live in LOCAL cannot be taken over
    assert (first.get("output"), second.get("output")) == (False, stays_on)
    assert (result.status != 0, "MAY STILL BE ON" in result.err) == (stays_on, stays_on)
    assert "two devices" in result.err + caplog.text


def gateway(simulation, scheme):
    devices = [fieldbus.virtual_device("PSI 9080-100") for _ in range(2)]
    for node, device in enumerate(devices, 1):
        device.poke(remote=True, voltage_set=1)
        url = simulation.serve(device, scheme, bus="b", node=node)
    devices[1].faults.reply_delay = 0.18  # the manual allows 0.2 s
    return devices, url.partition("?")[0]


@pytest.mark.parametrize("scheme", ["ea+serial", "ea+tcp"])
def test_without_a_node_several_nodes_stop_every_write(fieldbus_sim, scheme):
    devices, url = gateway(fieldbus_sim, scheme)
    with fieldbus.connect(url) as psu, pytest.raises(fieldbus.SafetyError, match=r"nodes 1, 2 .* node="):
        psu.set(voltage_set=24)
    assert [round(device.get("voltage_set")) for device in devices] == [1, 1]


@pytest.mark.parametrize("other_is_on", [False, True])
def test_without_a_node_an_off_succeeds_only_if_every_node_is_off(fieldbus_sim, cli, caplog, other_is_on):
    (first, second), url = gateway(fieldbus_sim, "ea+tcp")
    first.poke(output=True)
    second.poke(output=other_is_on)
    result = cli("set", url, "output=off")
    assert (first.get("output"), second.get("output")) == (False, other_is_on)
    assert (result.status != 0, "MAY STILL BE ON" in result.err) == (other_is_on, other_is_on)
    assert "node=" in result.err + caplog.text


def test_a_late_refusal_of_the_off_is_not_taken_for_one_of_its_read_back(monkeypatch):
    """A second device that is not in remote control may refuse the off only while the first is read back."""
    with fieldbus.connect("sim://PSI 9080-100") as psu:
        psu.set(remote=True, output=True)
        read, write, late = psu.link.read, psu.link.write, []

        def read_after_late_refusal(item, names):
            if late:
                raise late.pop()
            return read(item, names)

        refusal = fieldbus.DeviceError("no permission", 9, "no permission")
        monkeypatch.setattr(psu.link, "write", lambda *arguments: (write(*arguments), late.append(refusal)))
        monkeypatch.setattr(psu.link, "read", read_after_late_refusal)
        psu.switch_off()
        assert psu.get("output") is False

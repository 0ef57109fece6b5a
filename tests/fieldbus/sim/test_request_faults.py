"""The simulator loses, delays and doubles requests on every link, and can leave a connection half-open."""

import socket
import time

import pytest

import fieldbus
from fieldbus.errors import InputError
from fieldbus.sim.lines import HAS_PTY

LINKS = {
    "sim": ("PSI 9080-100", None, {}),
    "serial": ("PSI 9080-100", "ea+serial", {}),
    "tcp": ("PSI 9080-100", "ea+tcp", {}),
    "can": ("PSI 9080-100", "ea+can", {}),
    "canopen": ("VE3PUID 30.125", "canopen", {}),
    "ascii": ("VE3PUID 30.125", "ve3+serial", {"tcp": True}),
    "vxi11": ("PSI 9080-100", "scpi+visa", {}),
    "gpib": ("PSI 9080-100", "scpi+visa", {"card": "IF-G1"}),
    "dp": ("PSI 9080-100", "dp", {"cycle": 0.01, "tcp": True}),
    "s7": ("PSI 9080-100", "s7", {"cycle": 0.01}),
}


def wait_until(condition):
    deadline = time.perf_counter() + 20
    while not condition():
        assert time.perf_counter() < deadline
        time.sleep(0.01)


def connected(simulation, name):
    model, link, options = LINKS[name]
    if link is None:
        device = fieldbus.connect(f"sim://{model}")
        return device, device.link.virtual
    virtual = fieldbus.virtual_device(model)
    return fieldbus.connect(simulation.serve(virtual, link, **options)), virtual


@pytest.mark.parametrize("name", LINKS)
def test_a_fault_strikes_the_write_that_it_is_aimed_at(fieldbus_sim, monkeypatch, name):
    device, virtual = connected(fieldbus_sim, name)
    faults, heard, apply = virtual.faults, [], virtual._apply
    monkeypatch.setattr(virtual, "_apply", lambda values: (heard.extend(values), apply(values)))
    faults.lateness = 0.02
    with device:
        faults.inject("double_request", writing="output")
        device.set(remote=True, voltage_set=5)
        assert not faults.counts
        device.set(output=True)
        # A DP slave knows a repeated telegram by its frame count bit.
        wait_until(lambda: heard.count("output") == (1 if name == "dp" else 2))
        faults.inject("delay_request", writing="output")
        device.set(output=False)
        assert faults.counts == {"double_request": 1, "delay_request": 1}
        faults.inject("drop_request", 100, writing="output")
        with pytest.raises(fieldbus.FieldbusError):
            device.set(output=True)
        assert faults.counts["drop_request"] and virtual.times_switched_on == 1


def test_a_late_request_holds_up_those_behind_it(fieldbus_sim):
    virtual = fieldbus.virtual_device("VE3PUID 30.125")
    virtual.faults.lateness, heard, start = 0.1, [], time.perf_counter()
    virtual.faults.inject("delay_request", after=1)
    for number in range(3):
        fieldbus_sim.call(lambda n=number: fieldbus_sim.request(virtual, lambda: heard.append(n)))
    wait_until(lambda: len(heard) == 3)
    assert heard == [0, 1, 2] and time.perf_counter() - start >= 0.1


def test_a_half_open_connection_stays_silent_and_open_while_a_new_one_works(fieldbus_sim):
    virtual = fieldbus.virtual_device("VE3PUID 30.125")
    where = "127.0.0.1", int(fieldbus_sim.serve(virtual, "ve3+serial", tcp=True).rpartition(":")[2])

    def ask(connection):
        connection.sendall(b"OUT?\n")
        return connection.recv(100)

    with socket.create_connection(where, 20) as old:
        assert ask(old) == b"0\n"
        assert virtual.faults.half_open() == 1
        old.settimeout(0.1)
        for _ in range(2):
            with pytest.raises(TimeoutError):
                ask(old)
        with socket.create_connection(where, 20) as new:
            assert ask(new) == b"0\n"


@pytest.mark.parametrize("name", LINKS)
def test_every_server_on_tcp_can_be_made_half_open(fieldbus_sim, name):
    device, virtual = connected(fieldbus_sim, name)
    with device:
        device.get("voltage")
        assert bool(virtual.faults.half_open()) == (name != "sim" and (name != "serial" or not HAS_PTY))
        assert virtual.faults.half_open() == 0 or name in ("dp", "s7")  # these two poll, and may be back


def test_a_fault_of_replies_cannot_be_aimed_at_a_write():
    with pytest.raises(InputError, match="drop_request"):
        fieldbus.virtual_device("PSI 9080-100").faults.inject("drop", writing="output")

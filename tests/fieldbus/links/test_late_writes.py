"""A write that the network delivers after we have given its connection up does not reach a live output."""

import socket
import time

import pytest

import fieldbus
from fieldbus.device import late_writes
from fieldbus.links import can_adapter, serialport
from tests.fieldbus.links.relay import Relay
from tests.fieldbus.links.test_silent_links import serve
from tests.waiting import wait_for

# What begins a write of the voltage, on each link.
SET_VOLTAGE = {
    "tcp": bytes.fromhex("D1 01 32"),
    "ascii": b"SV ",
    "can": b" 3 32 ",
    "canopen": b" 2 22 ",
    "vxi11": b"VOLT ",
    "gpib": b"VOLT ",
}


def stall_a_set_value(relay, psu, name, volts=20):
    relay.stall_at = SET_VOLTAGE[name]
    with pytest.raises(fieldbus.FieldbusError):
        psu.set(voltage_set=volts)
    assert relay.stall_at is None


@pytest.mark.parametrize("name", SET_VOLTAGE)
def test_the_output_stays_off_while_an_older_set_value_may_arrive(fieldbus_sim, name):
    virtual, url = serve(fieldbus_sim, name)
    with Relay(url) as relay, fieldbus.connect(relay.url) as psu:
        psu.set(voltage_set=1)
        stall_a_set_value(relay, psu, name)
        with pytest.raises(fieldbus.SafetyError, match=r"voltage_set = 20.* may still arrive"):
            psu.set(voltage_set=5, output=True)
        assert not virtual.get("output")
        psu.set(voltage_set=20, output=True)  # the same value can do no harm
        assert virtual.get("output")


def test_the_next_command_knows_of_the_write_until_its_time_is_over(fieldbus_sim, cli, monkeypatch):
    virtual, url = serve(fieldbus_sim, "tcp")
    with Relay(url) as relay:
        relay.stall_at = SET_VOLTAGE["tcp"]
        assert cli("set", relay.url, "voltage_set=20").status != 0
        refused = cli("set", relay.url, "voltage_set=5", "output=on")
        assert refused.status != 0 and "may still arrive" in refused.err
        relay.release()
        wait_for(lambda: round(virtual.get("voltage_set")) == 20)
        assert not virtual.get("output")
        monkeypatch.setattr(late_writes, "HOLD_TIME", 0.0)
        assert cli("set", relay.url, "voltage_set=5", "output=on").status == 0
    assert not list(late_writes._folder().iterdir())


def test_a_stalled_repeat_of_a_value_counts_although_it_reads_back(fieldbus_sim):
    with Relay(serve(fieldbus_sim, "tcp")[1]) as relay, fieldbus.connect(relay.url) as psu:
        psu.set(voltage_set=20)
        relay.stall_at = SET_VOLTAGE["tcp"]
        psu.set(voltage_set=20)
        with pytest.raises(fieldbus.SafetyError, match="may still arrive"):
            psu.set(voltage_set=5, output=True)


def test_it_counts_where_no_file_can_be_written(fieldbus_sim, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", __file__)
    with Relay(serve(fieldbus_sim, "tcp")[1]) as relay, fieldbus.connect(relay.url) as psu:
        stall_a_set_value(relay, psu, "tcp")
        with pytest.raises(fieldbus.SafetyError, match="may still arrive"):
            psu.set(voltage_set=5, output=True)


def test_it_stops_no_other_device_on_the_line(fieldbus_sim):
    (_, url), (neighbour, _) = (serve(fieldbus_sim, "tcp", bus="b", node=node) for node in (1, 2))
    with Relay(url) as relay:
        with fieldbus.connect(relay.url) as psu:
            stall_a_set_value(relay, psu, "tcp")
        with fieldbus.connect(relay.url.replace("node=1", "node=2")) as psu:
            psu.set(voltage_set=5, output=True)
    assert neighbour.get("output")


@pytest.mark.parametrize("fault", ["drop_request", "drop"])
def test_a_write_that_is_known_to_be_lost_or_to_have_arrived_stops_nothing(fieldbus_sim, fault):
    virtual, url = serve(fieldbus_sim, "ascii")
    with fieldbus.connect(url) as psu:
        if fault == "drop":  # the second lost answer ends the connection
            virtual.faults.inject(fault, 2)
            psu.set(voltage_set=20)
        else:
            virtual.faults.inject(fault, writing="voltage_set")
            with pytest.raises(fieldbus.LinkError):
                psu.set(voltage_set=20)
    with fieldbus.connect(url) as psu:
        psu.set(voltage_set=5, output=True)
    assert virtual.get("output")


@pytest.mark.parametrize(("name", "module"), [("tcp", serialport), ("can", can_adapter)])
def test_closing_discards_an_unanswered_write(fieldbus_sim, monkeypatch, name, module):
    discarded, discard = [], module.discard_unsent
    monkeypatch.setattr(module, "discard_unsent", lambda own: (discarded.append(own), discard(own)))
    with Relay(serve(fieldbus_sim, name)[1]) as relay, fieldbus.connect(relay.url) as psu:
        psu.set(voltage_set=1)
        relay.stall_at = SET_VOLTAGE[name]

        def interrupt(*arguments):
            raise KeyboardInterrupt

        monkeypatch.setattr(psu.link, "_receive", interrupt)
        with pytest.raises(KeyboardInterrupt):
            psu.set(voltage_set=20)
        assert not discarded
    assert isinstance(discarded[0], socket.socket)


@pytest.mark.parametrize(("name", "on"), [("can", b" 3 36 1 1 "), ("canopen", b" 8 2f 0 20 1 1 ")])
def test_a_stalled_on_has_an_off_behind_it_in_the_same_socketcand_connection(fieldbus_sim, name, on):
    virtual, url = serve(fieldbus_sim, name)
    with Relay(url) as relay, fieldbus.connect(relay.url) as psu:
        psu.set(voltage_set=5)
        relay.stall_at = on
        with pytest.raises(fieldbus.LinkError):
            psu.set(output=True)
        assert on in relay.release()
        time.sleep(0.3)  # for the late "on" to do its harm
        wait_for(lambda: not virtual.get("output"), seconds=3)

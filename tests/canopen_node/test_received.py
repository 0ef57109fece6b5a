"""Polling a described node: from its PDOs where those flow, else by SDO, and never with an NMT command."""

from pathlib import Path

import pytest

import fieldbus
from canopen_node import codec
from fieldbus import NoAnswerError
from fieldbus.device.sampling import Sampler
from fieldbus.virtual.base import RefusalError
from tests.waiting import wait_for

EDS = Path(__file__).parents[2] / "examples" / "io-node.eds"


@pytest.fixture
def node(fieldbus_sim):
    """The connected device, its virtual node, and the CAN ID of each frame that the host has sent."""
    url = fieldbus_sim.serve(EDS, node_id=5, interface="virtual")
    with fieldbus.connect(f"{url}&timeout=2") as device:
        sent, send = [], device.link.send
        device.link.send = lambda can_id, data: (sent.append(can_id), send(can_id, data))
        yield device, fieldbus_sim.devices[url], sent


def test_pdos_take_the_place_of_sdo_while_they_flow(node):
    device, virtual, sent = node
    virtual.poke(temperature=-3.5)
    sampler = Sampler(device, ["temperature"])
    assert sampler.read()["temperature"].value == -3.5
    assert set(sent) == {0x605}

    def needs_no_request():
        sent.clear()
        return sampler.read()["temperature"].value == 40 and not sent

    virtual.poke(temperature=40)
    device.link.nmt(codec.NmtCommand.START)
    wait_for(needs_no_request)
    device.link.nmt(codec.NmtCommand.PRE_OPERATIONAL)
    wait_for(lambda: not needs_no_request())
    virtual.poke(temperature=1)
    assert sampler.read()["temperature"].value == 1
    assert set(sent) == {0x605}


def test_a_refused_or_ignored_value_hides_no_other(node, monkeypatch):
    device, virtual, _ = node
    read, upload = virtual.read, device.link.sdo.upload

    def refusing(index, subindex=None):
        if index == 0x2000:
            raise RefusalError("no_object")
        return read(index, subindex)

    def ignoring(place, *more):
        if place[0] == 0x2001:
            raise NoAnswerError("it did not answer.")
        return upload(place, *more)

    virtual.poke(temperature=5)
    monkeypatch.setattr(virtual, "read", refusing)
    monkeypatch.setattr(device.link.sdo, "upload", ignoring)
    sampler = Sampler(device, ["location", "filter_time", "nothing", "temperature"])
    samples = sampler.read()
    assert [sample.stale for sample in samples.values()] == [True, True, True, False]
    assert (samples["temperature"].value, sampler.failure) == (5, None)


def test_a_dead_node_keeps_its_last_values_and_costs_two_reads(node):
    device, virtual, sent = node
    sampler = Sampler(device, device.model.objects.default_names)
    before = sampler.read()
    virtual.faults.offline, device.link.sdo.timeout, device.link.retries = True, 0.02, 0
    sent.clear()
    after = sampler.read()
    assert isinstance(sampler.failure, NoAnswerError)
    assert [(each.value, each.time) for each in after.values()] == [
        (e.value, e.time) for e in before.values()
    ]
    assert len(sent) <= 4  # two requests, each with its abort

"""A wire with a bit rate, two devices at one address, a second program and an operator."""

import errno
import time

import can
import pytest

import fieldbus
from fieldbus.errors import DeviceError, InputError
from fieldbus.links.address import parse_url
from fieldbus.links.canbus import bus_settings, open_bus
from fieldbus.sim.can_wire import CanWire, frame_time
from fieldbus_tools.sim_console import act

PSI, VE3 = "PSI 9080-100", "VE3PUID 30.125"


def bus_at(url):
    return open_bus(bus_settings(parse_url(url), "rid", "node", "node_id"))


def frame(can_id, data):
    return can.Message(arbitration_id=can_id, data=bytes.fromhex(data), is_extended_id=False)


def test_a_frame_takes_its_bits():
    assert frame_time(8, 100_000) == pytest.approx(120e-5)  # 111 bits, and 9 stuff bits


def test_a_full_transmit_queue_fails_at_once_and_empties_at_the_bit_rate(fieldbus_sim):
    url = fieldbus_sim.serve(PSI, "ea+can", interface="virtual", bitrate=10_000, tx_queue=10)
    with bus_at(url) as bus:
        start = time.perf_counter()

        def flood():  # on the loop, so that the wire takes nothing meanwhile
            for _ in range(10):
                bus.send(frame(0xC3, "47"))
            with pytest.raises(can.CanOperationError) as caught:
                bus.send(frame(0xC3, "47"), timeout=60)
            return caught.value.error_code

        assert fieldbus_sim.call(flood) == errno.ENOBUFS
        assert [bus.recv(20).data[0] for _ in range(10)] == [0x47] * 10
        assert time.perf_counter() - start >= 10 * (frame_time(1, 10_000) + frame_time(7, 10_000))
        bus.send(frame(0xC3, "47"))


def test_the_lowest_id_wins_among_senders_but_not_within_one(fieldbus_sim):
    heard = []
    wire = CanWire(fieldbus_sim.loop, 1000, lambda can_id, data, sender: heard.append(can_id))
    offers = [(0x700, "a"), (0x300, "a"), (0x001, "a"), (0x200, "b"), (0x400, "c")]
    fieldbus_sim.call(lambda: [wire.offer(can_id, b"", sender) for can_id, sender in offers])
    deadline = time.perf_counter() + 20
    while len(heard) < 5 and time.perf_counter() < deadline:
        time.sleep(0.01)
    assert heard == [0x700, 0x200, 0x300, 0x001, 0x400]


def test_a_transmit_queue_needs_a_bit_rate(fieldbus_sim):
    with pytest.raises(InputError, match="bitrate="):
        fieldbus_sim.serve(PSI, "ea+can", tx_queue=10)


@pytest.mark.parametrize(
    ("model", "link", "query", "reply_id"),
    [(PSI, "ea+can", frame(0xC3, "47"), 0xC3), (VE3, "canopen", frame(0x601, "4000100000000000"), 0x581)],
)
def test_two_devices_at_one_can_address_both_answer(fieldbus_sim, model, link, query, reply_id):
    url = fieldbus_sim.serve(model, link, bus="b", interface="virtual")
    with pytest.raises(InputError, match="shared_address"):
        fieldbus_sim.serve(model, link, bus="b")
    assert fieldbus_sim.serve(model, link, bus="b", shared_address=True) == url
    assert len(fieldbus_sim.devices) == 2
    with bus_at(url) as bus:
        bus.send(query)
        assert [bus.recv(20).arbitration_id for _ in range(2)] == [reply_id] * 2


def test_two_devices_at_one_node_behind_a_gateway_both_answer(fieldbus_sim):
    import serial

    url = fieldbus_sim.serve(PSI, "ea+serial", bus="b", tcp=True)
    for _ in range(2):
        fieldbus_sim.serve(PSI, "ea+serial", bus="b", node=2, shared_address=True)
    with serial.serial_for_url(parse_url(url).target, timeout=20) as line:
        line.write(bytes.fromhex("55 02 47 00 9E"))
        replies = line.read(22)
    assert replies[:11] == replies[11:] and replies[1:3] == b"\x02\x47"


@pytest.mark.parametrize("model", [PSI, VE3])
def test_a_second_program_and_an_operator_from_the_console(model):
    virtual = fieldbus.virtual_device(model)
    act(virtual, ["write", "voltage_set=20V"])
    assert (virtual.get("remote"), virtual.get("voltage_set")) == (True, 20)
    with pytest.raises(DeviceError, match="Press Local"):
        act(virtual, ["panel", "voltage_set=5"])
    act(virtual, ["panel", "local", "voltage_set=5", "output=on"])
    assert [virtual.get(name) for name in ("remote", "voltage_set", "output")] == [False, 5, True]
    with pytest.raises(DeviceError):
        virtual.put(output=False)
    act(virtual, ["panel", "free", "output=off"])
    act(virtual, ["write", "voltage_set=7"])
    assert [virtual.get(name) for name in ("remote", "voltage_set", "output")] == [
        True,
        pytest.approx(7),
        False,
    ]


def test_the_console_aims_a_fault_at_a_field():
    virtual = fieldbus.virtual_device(PSI)
    act(virtual, ["drop_request", "2", "output"])
    draws = [virtual.faults.draw_for_request(lambda n=name: [n]) for name in ("remote", *["output"] * 3)]
    assert draws == [None, "drop_request", "drop_request", None]

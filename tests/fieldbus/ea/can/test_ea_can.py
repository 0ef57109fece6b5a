"""EA on CAN, with plain python-can at the other end."""

import contextlib
import itertools
import queue
import struct
import threading
from types import SimpleNamespace

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus.ea.can.codec import CanDecoder, CanIds
from fieldbus.ea.messages import StringJoiner, split_string
from fieldbus.links.address import parse_url
from fieldbus.links.canbus import CanHub, acquire_hub, bus_settings, release_hub
from tests.waiting import wait_for

PLANT = """
bus.can0 = { type = "can", bitrate = 500000 }
device.a = { model = "PSI 9080-100", bus = "can0", rid = 3, node = 1 }
device.b = { model = "PSI 9080-050", bus = "can0", rid = 3, node = 2, limits = { voltage_set = 30 } }
device.c = { model = "EL 9080-200", bus = "can0", base_id = 0x680 }
"""


def frame(text, **flags):
    can_id, data = text.split("#")
    return can.Message(
        arbitration_id=int(can_id, 16), data=bytes.fromhex(data), **{"is_extended_id": False, **flags}
    )


def test_id_examples_of_both_manuals():
    assert (CanIds.old(3, 15).write, CanIds.old(3, 15).query, CanIds.old(8, 5).query) == (0xDE, 0xDF, 0x20B)
    assert (CanIds.old(13, 12).write, CanIds.old(5, 1).broadcast, CanIds.old(5, 1).broadcast_query) == (
        856,
        320,
        321,
    )


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_string_parts_join_in_any_order(order):
    parts, joiner = split_string(b"PSI 9080-100\0"), StringJoiner()
    assert parts == [b"\xffPSI 90", b"\xfe80-100", b"\xfd\0"]
    assert [joiner.add(0, 16, parts[n]) for n in order] == [None, None, b"PSI 9080-100\0"]


def test_a_plain_socketcand_client_drives_the_simulator(fieldbus_sim):
    url = fieldbus_sim.serve("PSI 9080-100", "ea+can", rid=3, node=15)
    with can.Bus(**bus_settings(parse_url(url), "rid", "node")) as bus:

        def answer(*texts):
            for text in texts:
                bus.send(frame(text))
            reply = bus.recv(5)
            return f"{reply.arbitration_id:03X}#{reply.data.hex().upper()}"

        assert answer("0DE#361010", "0DF#36") == "0DF#365310"  # guide 1.9.1, with the whole mask
        assert (
            answer("0DE#07FD00", "0DE#07FE414141414141", "0DE#07FF424242424242", "0DF#07")
            == "0DF#07FF424242424242"
        )
        assert [bus.recv(5).data.hex().upper() for _ in range(2)] == ["07FE414141414141", "07FD00"]
        assert answer("0DE#07F041") == "0DF#FF0E"
        assert answer("0DE#07FF424242424242", "0DE#320000") == "0DF#FF0C"
        assert answer("0DE#3200000000000000") == "0DF#FF08"  # padded to a DBC's length


@pytest.fixture
def foreign_load(request):
    """An EL 9080-200 at RID 8, node 5 that is only a table, and that echoes as some adapters do."""
    floats = {2: 80, 3: 200, 4: 2400, 37: 10, 57: 400}
    table = {
        f"{n:02X}": [frame(f"20B#{n:02X}{struct.pack('>f', value).hex()}")] for n, value in floats.items()
    }
    table["00"] = [frame("20B#00FE302D32303000"), frame("20B#00FF454C20393038")]
    bus, running = can.Bus(request.node.name, "virtual"), True

    def serve():
        while running:
            if heard := bus.recv(0.02):
                for reply in [heard, *table.get(heard.data.hex().upper(), [])]:
                    bus.send(reply)

    thread = threading.Thread(target=serve)
    thread.start()
    with bus:
        with fieldbus.connect(
            f"ea+can://virtual/{request.node.name}?rid=8&node=5&retries=0".replace("#", "%23")
        ) as load:
            yield load, table
        running = False
        thread.join()


@pytest.mark.parametrize("reply", ["4764000A0042AA", "64000A0042AA"])
def test_actual_values_example_of_guide_section_3_3_3(foreign_load, reply):
    load, table = foreign_load
    table["47"] = [frame("20B#47111111111111", is_extended_id=True), frame(f"20B#{reply}")]
    assert load.measure() == fieldbus.Measurement(80, 20, pytest.approx(1600, abs=0.1))


def test_a_reply_cut_short_is_not_taken_for_the_bare_form(foreign_load):
    load, table = foreign_load
    table["47"] = [frame("20B#4764000A0042")]
    with pytest.raises(fieldbus.NoAnswerError):
        load.measure()


def test_another_hosts_traffic_and_errors_are_not_ours(foreign_load):
    load, table = foreign_load
    table["47"] = [
        frame(text) for text in ("20A#320100", "20B#FF09", "20B#33", "20B#331111", "20B#4764000A0042AA")
    ]
    assert load.get("current") == 20


def test_a_refusal_that_may_be_another_hosts_is_not_taken_for_success(foreign_load):
    load, table = foreign_load
    table["46"] = [frame(text) for text in ("20A#320100", "20B#FF09", "20B#460000")]
    with pytest.raises(fieldbus.DeviceError, match="0x09"):
        load.write_object(200, b"\x01", consent=True)


def test_two_adapters_with_one_channel_number_are_two_buses():
    base = {"interface": "virtual", "channel": "same"}
    hubs = [
        acquire_hub(base | more)
        for more in ({"device_id": 1}, {"device_id": 2}, {"device_id": 1, "bitrate": 1})
    ]
    for hub in hubs:
        release_hub(hub)
    assert hubs[0] is hubs[2] is not hubs[1]


@pytest.mark.parametrize(("interface", "first"), [("socketcan", b"\x01"), ("pcan", b"\x02")])
def test_only_on_socketcan_a_frame_from_this_computer_is_another_programs(monkeypatch, interface, first):
    waiting, heard = queue.Queue(), queue.Queue()

    def recv(timeout):
        with contextlib.suppress(queue.Empty):
            return waiting.get(timeout=timeout)

    monkeypatch.setattr("fieldbus.links.canbus.open_bus", lambda settings: SimpleNamespace(recv=recv))
    with contextlib.closing(CanHub({"interface": interface})) as hub:
        hub.subscribe(None, lambda can_id, data: heard.put(data))
        waiting.put(frame("20B#01", is_rx=False))
        waiting.put(frame("20B#02"))
        assert heard.get(timeout=30) == first


def test_a_closed_socketcand_server_counts_as_a_drop():
    with fieldbus.Simulation() as simulation:
        psu = fieldbus.connect(simulation.serve("PSI 9080-100", "ea+can"))
    with psu:
        wait_for(lambda: psu.link.generation)
        assert psu.link.generation == 1


@pytest.fixture
def rig(tmp_path, fieldbus_sim):
    (tmp_path / "plant.toml").write_text(PLANT)
    with fieldbus_sim.serve_plant(
        fieldbus.load_plant(tmp_path / "plant.toml"), tmp_path / "sim.toml"
    ).open() as rig:
        yield rig


def test_devices_share_one_handle_and_answer_a_broadcast_query(rig):
    hub = rig["a"].link.hub
    assert rig["c"].link.hub is hub
    found = {}
    hub.subscribe(None, found.__setitem__)
    for rid in (2, 3):
        hub.send(rid * 64 + 1, b"\x03")  # the rated current
    wait_for(lambda: len(found) == 2)
    assert found == {0xC3: bytes.fromhex("03 42C80000"), 0xC5: bytes.fromhex("03 42480000")}


def test_a_broadcast_keeps_every_members_scale_and_limits(rig, fieldbus_sim):
    assert rig.broadcast("a", remote=True, voltage_set=20) == ["a", "b"]
    with pytest.raises(fieldbus.InputError, match="plant's limit"):
        rig.broadcast("a", voltage_set=40)
    with pytest.raises(fieldbus.InputError, match="percent of each device's rating"):
        rig.broadcast("a", current_set=10)
    assert [(d.get("voltage_set"), d.get("current_set")) for d in fieldbus_sim.devices.values()][:2] == [
        (20, 0)
    ] * 2


def test_a_dead_member_does_not_keep_a_broadcast_from_switching_off(rig, fieldbus_sim):
    fieldbus_sim.devices["a"].faults.offline = True
    fieldbus_sim.devices["b"].poke(remote=True, output=True)
    with pytest.raises(fieldbus.NoAnswerError):
        rig.broadcast("a", output=False)
    assert fieldbus_sim.devices["b"].get("output") is False


def test_a_sweep_never_empties_an_alarm_buffer(rig, fieldbus_sim):
    fieldbus_sim.devices["c"].raise_alarm("OT")
    assert isinstance(rig.sweep("alarm1_code")["c"].error, fieldbus.InputError)
    assert [alarm.name for alarm in rig["c"].alarms()] == ["OT"]


def test_a_sweep_marks_old_values_stale(rig, fieldbus_sim):
    first = rig.sweep()
    fieldbus_sim.devices["c"].faults.offline = True
    second = rig.sweep()
    assert [reading.stale for reading in (*first.values(), *second.values())] == [False] * 5 + [True]
    assert (second["c"].values["voltage"], second["c"].time) == (48, first["c"].time)


@given(st.lists(st.tuples(st.sampled_from([0x20A, 0x20B, 0x200, 0x201]), st.binary(max_size=8))))
def test_no_frame_crashes_the_decoder(frames):
    decoder = CanDecoder("load", fieldbus.find_model("EL 9080-200").objects, CanIds.old(8, 5))
    for can_id, data in frames:
        event = decoder.decode(can_id, data)
        assert not (event.kind == "wrong_length" and event.values)

"""Scanning simulated CAN buses, with a stock python-can client as the witness of all that is sent."""

import contextlib
import threading

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from canopen_node.scan import CanopenScan
from fieldbus.ea.can.codec import CanIds
from fieldbus.ea.can.scan import EaCanScan
from fieldbus.links.address import parse_url
from fieldbus.plant.reader import read_plant
from fieldbus.plant.scans import PassiveScan
from fieldbus_tools import commissioning

QUICK = ("--listen", "0.3s", "--timeout", "0.5s", "--bitrate", "1000000")


class Bus:
    def __init__(self, simulation, stack):
        self.simulation, self.stack, self.devices = simulation, stack, []

    def add(self, model, link="ea+can", **address):
        self.devices.append(fieldbus.virtual_device(model, serial_number=1000 + len(self.devices)))
        self.url = self.simulation.serve(self.devices[-1], link, bus="rack", interface="virtual", **address)
        self.name = parse_url(self.url).target
        return self.devices[-1]

    def client(self):
        return self.stack.enter_context(can.Bus(self.name.partition("/")[2], "virtual"))

    def repeat(self, *frames):
        """Another host, which sends these again and again."""
        client, done = self.client(), threading.Event()

        def send():
            while not done.wait(0.02):
                for text in frames:
                    can_id, _, data = text.partition("#")
                    frame = {"arbitration_id": int(can_id, 16), "data": bytes.fromhex(data)}
                    client.send(can.Message(is_extended_id=False, **frame))

        thread = threading.Thread(target=send)
        thread.start()
        self.stack.callback(thread.join)
        self.stack.callback(done.set)


@pytest.fixture
def bus(fieldbus_sim):
    with contextlib.ExitStack() as stack:
        yield Bus(fieldbus_sim, stack)


def frames(witness):
    return [
        f"{each.arbitration_id:03X}#{each.data.hex().upper()}" for each in iter(lambda: witness.recv(0), None)
    ]


def settings(device):
    items = [item for item in device.objects if item.readable and item.writable]
    return {item.label: device.read(item.number, item.subindex) for item in items}


def places(result):
    keys = ("model", "rid", "node", "base_id", "node_id")
    return [tuple(device[key] for key in keys if key in device) for device in result.json["devices"]]


def test_a_mixed_bus_becomes_a_plant_that_works_and_no_device_changes(bus, cli, tmp_path):
    bus.add("PSI 9080-100", rid=3, node=15)
    bus.add("EL 9080-200", rid=8, node=5)  # the broadcast query of RID 8 is RPDO1 of node 1
    bus.add("EL 3160-060", base_id=0x604)  # its write ID is the SDO request of node 4
    bus.add("PS 8065-10", base_id=0x7C0)  # its query ID is the broadcast query of RID 31
    bus.add("VE3PUID 30.125", "canopen", node_id=1)
    bus.devices[1].raise_alarm("OV")
    before, witness = [settings(device) for device in bus.devices], bus.client()
    result = cli("scan", "--can", bus.name, "--active", *QUICK, "--json", "-o", tmp_path / "plant.toml")
    assert result.status == 0
    assert places(result) == [
        ("PSI 9080-100", 3, 15),
        ("EL 9080-200", 8, 5),
        ("EL 3160-060", 0x604),
        ("PS 8065-10", 0x7C0),
        ("VE3PUID 30.125", 1),
    ]
    assert "40 00 10 00 00 00 00 00 on 0x601 to 0x67F" in result.err
    assert not {frame[:3] for frame in frames(witness)} & {"000", "080", "081", "201", "301", "7E5"}
    assert [settings(device) for device in bus.devices] == before
    assert "load1 uses CAN ID 0x201, which is psu3's RPDO1" in result.err
    with fieldbus.Rig(read_plant(tmp_path / "plant.toml")[0]) as rig:
        assert [rig[name].mismatch for name in rig.names] == [None] * 5
        assert [entry.serial_number for entry in rig.plant.devices.values()] == [f"100{n}" for n in range(5)]
        assert [alarm.name for alarm in rig["load1"].alarms()] == ["OV"]


def test_110_old_system_devices_are_found_by_32_broadcasts(bus, cli):
    addresses = [(rid, node) for rid in (0, 5, 24, 31) for node in range(1, 31)][:110]
    for rid, node in addresses:
        bus.add("PS 8065-10" if node == 30 else "PSI 9080-050", rid=rid, node=node)
    witness = bus.client()
    result = cli("scan", bus.url, "--active", *QUICK, "--json")
    assert [place[1:] for place in places(result)] == addresses
    assert None not in [place[0] for place in places(result)]
    assert {f"{rid * 64 + 1:03X}#02" for rid in range(32)} <= {*frames(witness)}


def test_without_active_nothing_is_sent(bus, cli, tmp_path):
    bus.add("PSI 9080-100", rid=3, node=15)
    witness = bus.client()
    result = cli("scan", "--can", bus.name, *QUICK, "-o", tmp_path / "plant.toml")
    assert (result.status, "--active" in result.err, frames(witness)) == (3, True, [])
    assert not (tmp_path / "plant.toml").exists()


def test_listening_finds_the_devices_that_another_host_talks_to(bus, cli, tmp_path):
    bus.add("PSI 9080-100", rid=3, node=15)
    bus.add("EL 9080-200", base_id=0x680)
    bus.repeat("0DF#00", "0DF#04", "681#47", "705#05", "123#1122")
    result = cli(
        "scan", "--can", bus.name, *QUICK, "--listen", "1.5", "--json", "-o", tmp_path / "plant.toml"
    )
    assert places(result) == [("PSI 9080-100", 3, 15), (None, 0x680), (None, 5)]
    assert result.json["places"][0]["other_ids"] == [0x123]
    assert list(fieldbus.load_plant(tmp_path / "plant.toml").devices) == ["psu1"]
    assert "# base_id = 0x680" in (tmp_path / "plant.toml").read_text()


def test_no_probe_goes_to_an_id_that_was_heard(bus, cli):
    bus.add("PSI 9080-100", rid=3, node=15)
    bus.add("PSI 9080-050", rid=4, node=1)
    bus.add("EL 9080-200", base_id=0x680)
    theirs = {"0DF#47", "101#47", "681#47", "125#01", "605#4000100100000000", "705#05"}
    bus.repeat(*theirs)
    witness = bus.client()
    result = cli("scan", "--can", bus.name, "--active", *QUICK, "--listen", "1.5", "--json")
    assert places(result) == [("PSI 9080-100", 3, 15), (None, 4, 1), (None, 0x680), (None, 5)]
    seen = {*frames(witness)} - theirs
    assert not {frame[:3] for frame in seen} & {"101", "681", "125", "605", "705", "205", "305", "405", "505"}
    assert not [frame for frame in seen if frame.startswith("0DF") and len(frame) == len("0DF#00")]


def test_a_pdo_that_was_moved_is_spared(bus, cli):
    bus.add("VE3PUID 30.125", "canopen", node_id=2)
    with fieldbus.connect(bus.url) as device:
        for cob_id in (0x80000202, 0x80000345, 0x345):
            device.link.write_raw(0x1400, 1, cob_id.to_bytes(4, "little"))
    witness = bus.client()
    assert places(cli("scan", bus.url, "--active", *QUICK, "--json")) == [("VE3PUID 30.125", 2)]
    sent = frames(witness)
    assert ("341#02" in sent, "345#02" in sent, "349#02" in sent) == (True, False, True)


def test_at_a_terminal_it_asks_before_it_sends(bus, cli, monkeypatch):
    bus.add("PSI 9080-100", rid=3, node=15)
    witness = bus.client()
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("click.termui.visible_prompt_func", lambda prompt: "n")
    result = cli("scan", "--can", bus.name, "--active", *QUICK)
    assert (result.status, "will send these queries" in result.err, frames(witness)) == (130, True, [])


def test_a_query_and_a_write_to_the_next_node_are_no_third_device():
    passive = PassiveScan([CanopenScan, EaCanScan], None, None)
    for can_id, data in [(0xC5, "32"), (0xC5, "320000"), (0xC6, "321000")]:
        passive.hear(can_id, bytes.fromhex(data))
    assert passive.scans[1].answering() == [CanIds.old(3, 2)]


@given(st.lists(st.tuples(st.integers(0, 8) | st.integers(0, 0x7FF), st.binary(max_size=8))))
def test_every_id_of_any_traffic_counts_as_heard(traffic):
    passive = PassiveScan([CanopenScan, EaCanScan], None, None)
    for can_id, data in traffic:
        passive.hear(can_id, data[:1])
        passive.hear(can_id, data)
    assert passive.heard == {can_id for can_id, _ in traffic}
    assert all(ids.reply in passive.heard for ids in passive.scans[1].answering())


def test_the_python_call_sends_nothing_once_it_is_stopped_or_refused():
    stop = threading.Event()
    quick = {"can": "virtual/stopped-scan", "active": True, "listen": 0}
    with can.Bus("stopped-scan", "virtual") as witness:
        with pytest.raises(commissioning.Stopped):
            commissioning.scan(**quick, confirm=lambda plan: False)
        with pytest.raises(commissioning.Stopped):
            commissioning.scan(**quick, confirm=lambda plan: stop.set() or True, stop=stop)
        assert witness.recv(0) is None

"""python-can's real back ends, with only the socket or the driver library replaced."""

import contextlib
import json
import sys
import threading
from unittest import mock

import can
import pytest
from can.interfaces.pcan import basic

import fieldbus
from fieldbus.errors import InputError, LinkError
from fieldbus.links import can_adapter
from fieldbus.links.address import parse_url
from fieldbus.links.can_queue import Pacer
from fieldbus.links.canbus import CanHub
from fieldbus.links.priority import switching_off
from tests.fieldbus.links.can_drivers import Controller, PcanLibrary, use_socketcan
from tests.waiting import wait_for

PCAN, SOCKETCAN = "pcan/PCAN_USBBUS1", "socketcan/can0"
ON, OFF = (0xC2, bytes.fromhex("360101")), (0xC2, bytes.fromhex("360100"))
RATE_100K, RATE_250K = basic.PCAN_BAUD_100K.value, basic.PCAN_BAUD_250K.value

linux = pytest.mark.skipif(sys.platform != "linux", reason="SocketCAN is Linux's")
both = pytest.mark.parametrize("adapter", [PCAN, pytest.param(SOCKETCAN, marks=linux)])


class Rack:
    def __init__(self, simulation, monkeypatch, folder):
        self.simulation, self.folder, self.devices = simulation, folder, []
        self.controller = Controller(parse_url(self.add()).target.partition("/")[2])
        self.pcan = PcanLibrary(monkeypatch, self.controller)
        self.set_interface = lambda **state: use_socketcan(monkeypatch, self.controller, folder, **state)
        self.set_interface(bittiming={"bitrate": 100000})

    def add(self):
        self.devices.append(fieldbus.virtual_device("PSI 9080-100"))
        node = len(self.devices)
        return self.simulation.serve(
            self.devices[-1], "ea+can", bus="b", interface="virtual", rid=3, node=node
        )

    def plant(self, adapter, keys="bitrate = 100000", timeout=0.5):
        interface, channel = adapter.split("/")
        lines = [f'[bus.can0]\ntype = "can"\ninterface = "{interface}"\nchannel = "{channel}"\n{keys}']
        lines += [
            f'[device.p{n}]\nmodel = "PSI 9080-100"\nbus = "can0"\nrid = 3\nnode = {n}\ntimeout = {timeout}'
            for n in range(1, len(self.devices) + 1)
        ]
        (self.folder / "plant.toml").write_text("\n".join(lines))
        return self.folder / "plant.toml"


@pytest.fixture
def rack(fieldbus_sim, monkeypatch, tmp_path):
    rack = Rack(fieldbus_sim, monkeypatch, tmp_path)
    with contextlib.closing(rack.controller):
        yield rack


def hub_of(adapter, **settings):
    interface, channel = adapter.split("/")
    return contextlib.closing(CanHub({"interface": interface, "channel": channel, **settings}))


@both
def test_a_full_queue_costs_no_reading_and_leaves_no_output_on(rack, adapter):
    for _ in range(24):
        rack.add()
    rack.controller.room = 2
    with fieldbus.load_plant(rack.plant(adapter, timeout=5)).open() as rig:
        assert [reading.error for reading in rig.sweep().values()] == [None] * 25
        for device in rack.devices:
            device.second_program(output=True)
        assert set(rig.switch_off().values()) == {None}
        assert rig["p1"].link.generation == 0
    assert rack.controller.refused and not any(device.get("output") for device in rack.devices)


@both
def test_an_off_overtakes_the_frames_that_wait_for_room(rack, adapter, monkeypatch):
    monkeypatch.setattr("fieldbus.links.canbus._STALL_TIME", 60)
    rack.controller.room = 0

    def send_off():
        with switching_off():
            hub.send(*OFF)

    with hub_of(adapter, bitrate=100000) as hub:
        threads = [threading.Thread(target=hub.send, args=(0x700 + n, b"")) for n in range(5)]
        for number, thread in enumerate([*threads, off := threading.Thread(target=send_off)], 1):
            thread.start()
            wait_for(lambda number=number: hub._order.waiting_count == number)
        refused = rack.controller.refused
        wait_for(lambda: rack.controller.refused > refused + 2)
        rack.controller.room = 10
        for thread in [*threads, off]:
            thread.join()
        wait_for(lambda: len(rack.controller.sent) == 6)
    assert rack.controller.sent == [OFF, *((0x700 + n, b"") for n in range(5))]


def test_the_pacer_lets_six_frames_wait_and_counts_those_of_others(monkeypatch):
    monkeypatch.setattr("time.perf_counter", lambda: 100.0)
    pacer, query = Pacer(100_000), 55 / 100_000
    for _ in range(6):
        assert pacer.delay(1, is_off=False) < 1e-9
        pacer.sent(1)
    assert pacer.delay(1, is_off=False) == pytest.approx(query)
    assert pacer.delay(1, is_off=True) < 0
    pacer.heard(7)
    assert pacer.delay(1, is_off=False) == pytest.approx(query + 103 / 100_000)


@both
def test_a_queue_that_never_moves_is_an_error(rack, adapter):
    rack.controller.room = 0
    with hub_of(adapter, bitrate=100000) as hub, pytest.raises(LinkError, match="Check the plug"):
        hub.send(1, b"")


@pytest.mark.parametrize("room", [10, 2])
@both
def test_an_on_that_failed_with_the_plug_out_does_not_last_when_it_returns(rack, adapter, room):
    """At the link, so that no off of ``Device`` hides the result. With room for two, the off must wait."""
    controller, psu = rack.controller, rack.devices[0]
    with fieldbus.load_plant(rack.plant(adapter)).connect("p1") as device:
        device.set(remote=True)
        controller.room, controller.pull_at = room, ON
        with pytest.raises(LinkError):
            device.link.write_raw(ON[1][0], None, ON[1][1:])
        controller.is_plugged = True
        wait_for(lambda: OFF in controller.sent)
        assert device.get("output") is False and not psu.get("output")
    assert (ON in controller.sent) is (adapter == SOCKETCAN)  # which cannot flush


@linux
def test_pollers_leave_room_for_the_off_when_the_program_ends_before_the_plug_returns(rack):
    controller = rack.controller

    def poll():
        wait_for(lambda: not controller.is_plugged)
        with contextlib.suppress(LinkError):
            for _ in range(10):
                device.link.hub.send(0x7F1, b"\x47")

    with fieldbus.load_plant(rack.plant(SOCKETCAN)).connect("p1") as device:
        device.set(remote=True)
        controller.pull_at = ON
        (poller := threading.Thread(target=poll)).start()
        with pytest.raises(LinkError):
            device.link.write_raw(ON[1][0], None, ON[1][1:])
        poller.join()
    assert [frame for frame in controller.waiting if frame[0] == ON[0]] == [ON, OFF]


@pytest.mark.parametrize(("adapter", "members"), [(PCAN, 1), pytest.param(SOCKETCAN, 8, marks=linux)])
def test_a_failed_switch_on_leaves_all_off_although_the_program_has_ended(
    rack, monkeypatch, adapter, members
):
    monkeypatch.setattr("fieldbus.device.switching_off.MAX_PATIENCE", 0.1)
    controller = rack.controller
    for _ in range(members - 1):
        rack.add()
    with fieldbus.load_plant(rack.plant(adapter, timeout=0.3)).open() as rig:
        rig.each(lambda device: device.set(remote=True))
        controller.pull_at = ON if members == 1 else (0xC0, ON[1])
        with pytest.raises(fieldbus.FieldbusError):
            rig["p1"].set(output=True) if members == 1 else rig.broadcast("p1", output=True)
    assert not controller.is_plugged
    controller.is_plugged = True
    wait_for(lambda: not controller.waiting)
    wait_for(lambda: not any(psu.get("output") for psu in rack.devices), 10)
    assert {psu.times_switched_on for psu in rack.devices} == {int(adapter == SOCKETCAN)}


def test_one_lost_answer_does_not_undo_an_on():
    psu = fieldbus.virtual_device("PSI 9080-100")
    with fieldbus.Simulation() as simulation, fieldbus.connect(simulation.serve(psu, "ea+can")) as device:
        device.set(remote=True)
        psu.faults.inject("drop_request", after=1)
        with pytest.raises(LinkError):
            device.link.write_raw(ON[1][0], None, ON[1][1:])
        assert device.get("output") is True


def test_a_half_open_socketcand_connection_is_renewed_and_a_live_one_is_not(fieldbus_sim):
    psu = fieldbus.virtual_device("PSI 9080-100")
    with fieldbus.connect(fieldbus_sim.serve(psu, "ea+can")) as device:
        hub = device.link.hub
        device.set(remote=True, output=True)
        bus = hub._bus
        hub.reopen()
        assert hub._bus is bus
        assert psu.faults.half_open()
        device.switch_off()
        assert hub._bus is not bus and not psu.get("output")


@pytest.mark.parametrize("interface", ["ixxat", "canalystii", "vector"])
def test_a_flush_that_blocks_or_sends_is_never_called(interface):
    bus = mock.Mock()
    assert not can_adapter.flush(bus, {"interface": interface}) and not bus.mock_calls
    assert can_adapter.flush(bus, {"interface": "kvaser"}) and bus.mock_calls == [mock.call.flush_tx_buffer()]


def test_a_scan_listens_silently_at_each_rate_and_is_active_only_to_send(rack, cli):
    rates = ("--bitrate", "100000", "--bitrate", "250000", "--listen", "10ms")
    assert cli("scan", "--can", PCAN, *rates).status == 3
    assert rack.pcan.opened == [(RATE_100K, True), (RATE_250K, True)]
    rack.pcan.opened.clear()
    rack.pcan.inbox.append(basic.PCAN_ERROR_QOVERRUN)
    result = cli("scan", "--can", PCAN, "--bitrate", "1000000", "--listen", "0.3s", "--active", "--json")
    found = json.loads(result.out)
    assert [silent for _, silent in rack.pcan.opened] == [True, False]
    assert (len(found["devices"]), found["places"][0]["receive_errors"]) == (1, 1)
    assert "listen_only" not in found["buses"]["can0"]


def test_slcan_is_opened_with_its_listen_command(monkeypatch):
    port = mock.Mock()
    monkeypatch.setattr("serial.serial_for_url", lambda *_, **__: port)
    settings = {"interface": "slcan", "channel": "COM9", "sleep_after_open": 0, "bitrate": 100000}
    can_adapter.open_bus({**settings, "listen_only": True}).shutdown()
    written = [call.args[0] for call in port.write.mock_calls]
    assert b"L\r" in written and b"O\r" not in written


@pytest.mark.parametrize(
    ("interface", "key", "value"),
    [
        ("kvaser", "driver_mode", False),
        ("vector", "listen_only", True),
        ("nixnet", "listen_only", True),
        ("cantact", "monitor", True),
        ("seeedstudio", "operation_mode", "silent"),
        ("systec", "state", can.BusState.PASSIVE),
    ],
)
def test_each_back_end_gets_its_own_key_for_silence(monkeypatch, interface, key, value):
    monkeypatch.setattr(can, "Bus", opener := mock.Mock())
    can_adapter.open_bus({"interface": interface, "channel": 0, "listen_only": True})
    assert opener.call_args.kwargs[key] == value


def test_an_adapter_with_no_silent_mode_is_named_before_it_is_opened(cli):
    lines = cli("scan", "--can", "ixxat/0", "--bitrate", "100000").err
    assert lines.index("ixxat channel 0 has no silent mode") < lines.index("cannot open ixxat")


@pytest.mark.parametrize(
    ("keys", "opened", "warning"),
    [
        ('bitrate = 100000\nstate = "ACTIVE"', (RATE_100K, False), ""),
        ('bitrate = 250000\nstate = "passive"', (RATE_250K, True), ""),
        ("f_clock = 8000000\nbrp = 4\ntseg1 = 13\ntseg2 = 2\nsjw = 1", (0x031C, False), ""),
        ("timing = { f_clock = 8000000, brp = 4, tseg1 = 13, tseg2 = 2, sjw = 1 }", (0x031C, False), ""),
        ("", (basic.PCAN_BAUD_500K.value, False), "was given no bit rate"),
    ],
)
def test_state_and_timing_reach_the_driver(rack, caplog, keys, opened, warning):
    plant = fieldbus.load_plant(rack.plant(PCAN, keys, timeout=0.01))
    with contextlib.suppress(LinkError):
        plant.connect("p1").close()
    assert rack.pcan.opened[0] == opened
    assert wait_for(lambda: warning in caplog.text) and ("no bit rate" in caplog.text) is bool(warning)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bitrate": 123456}, "PCAN does not support the bit rate 123456"),
        ({"state": "quiet"}, "must be ACTIVE or PASSIVE"),
        ({"f_clock": 8000000, "brp": 4}, "tseg1, tseg2, sjw"),
    ],
)
def test_a_setting_that_the_driver_would_ignore_is_refused(rack, settings, message):
    with pytest.raises(InputError, match=message):
        hub_of(PCAN, **settings)
    assert not rack.pcan.opened


def test_the_hub_counts_receive_errors_and_returns_from_bus_off(rack, caplog):
    with fieldbus.load_plant(rack.plant(PCAN, timeout=5)).connect("p1") as device:
        rack.pcan.inbox.extend([basic.PCAN_ERROR_QOVERRUN, basic.PCAN_ERROR_BUSOFF])
        assert device.get("voltage") == 0
        assert (device.link.hub.receive_errors.total, device.link.generation) == (2, 0)
        wait_for(lambda: "read too late" in caplog.text)
        rack.pcan.is_bus_off = True
        wait_for(lambda: device.link.generation)
        assert device.get("voltage") == 0


@pytest.mark.parametrize(("flags", "silent"), [((), True), (("--acknowledge",), False)])
def test_the_monitor_and_its_log_outlast_receive_errors(rack, cli, flags, silent):
    frame, log = (0xC3, b"\x47"), rack.folder / "a.blf"
    rack.pcan.inbox.extend([frame, basic.PCAN_ERROR_QOVERRUN, frame, basic.PCAN_ERROR_BUSOFF, frame])
    result = cli("monitor", "-p", rack.plant(PCAN), "--log", log, "--duration", "1s", *flags)
    assert (result.status, rack.pcan.opened) == (0, [(RATE_100K, silent)])
    assert result.err.endswith("3 frames, 0 unknown, 0 damaged, 0 lost, 2 receive errors\n")
    assert len(list(can.LogReader(log))) == 3


@linux
def test_socketcan_error_frames_are_counted_by_their_meaning(rack):
    with hub_of(SOCKETCAN, bitrate=100000) as hub:
        rack.controller.receivers[-1](0x20000004, bytes([0, 0x01, 0, 0, 0, 0, 0, 0]))
        rack.controller.receivers[-1](0x20000040, bytes(8))
        wait_for(lambda: hub.receive_errors.total == 2)
    assert [text[:7] for text in hub.receive_errors.counts] == ["overrun", "bus-off"]


@linux
def test_socketcan_that_is_down_or_at_another_rate_gives_the_command(rack, cli, caplog):
    rack.set_interface(flags=["NOARP"])
    result = cli("get", "p1", "voltage", "-p", rack.plant(SOCKETCAN))
    assert result.status == 3 and "sudo ip link set can0 up type can bitrate 100000" in result.err
    rack.set_interface(bittiming={"bitrate": 500000})
    command = "sudo ip link set can0 down && sudo ip link set can0 up type can bitrate 100000"
    result = cli("scan", "--can", SOCKETCAN, "--bitrate", "100000", "--listen", "10ms")
    assert all(text in result.err for text in (command, "s at 500000 bit/s", "listen-only on"))
    with hub_of(SOCKETCAN, bitrate=100000):
        wait_for(lambda: command in caplog.text)

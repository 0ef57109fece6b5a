"""The Modbus server, against simulated devices."""

import math
import re
import socket
import struct
import subprocess
import time

import pytest

from fieldbus.errors import InputError
from fieldbus_tools.bridge import Bridge, BridgeSettings, modbus
from tests.tools import described
from tests.tools.bridge.modbus_support import Master, exported_map
from tests.tools.bridge.support import WATCHED, audit_of, feed, hold, run_out, until

ON = "0?commands=on"
NO_FUNCTION, BAD_ADDRESS, BAD_VALUE, FAILURE, NO_RESPONSE = 1, 2, 3, 4, 11
OK, READ_ONLY, INVALID, OUTDATED, RUNNING = 0, 1, 2, 5, 100


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    monkeypatch.setattr(modbus, "ANSWER_WAIT", 30)
    monkeypatch.setattr("fieldbus_tools.bridge.modbus_clients._SHORTEST_END", 600)


@pytest.fixture
def plant(simulate):
    return simulate(WATCHED)


@pytest.fixture
def psu(plant, fieldbus_sim):
    return fieldbus_sim.devices["psu1"]


@pytest.fixture
def connect(tmp_path):
    made = []

    def make(running, device="psu1"):
        made.append(Master(running.urls["modbus"], exported_map(tmp_path / "real.toml"), device))
        return made[-1]

    yield make
    for master in made:
        master.socket.close()


@pytest.fixture
def running(plant, bridge):
    return bridge(plant, modbus=ON)


@pytest.fixture
def plc(running, connect):
    return connect(running)


def switch_on(plc):
    assert plc.cycle("output", 0, 24.0, 10.0) == plc.cycle("output", 1, 24.0, 10.0) == {0}
    assert plc.read("output") == 1


@pytest.mark.parametrize(("order", "flags"), [("high_first", ["-B"]), ("low_first", [])])
def test_mbpoll_reads_and_commands_by_the_exported_map(program, plant, psu, bridge, tmp_path, order, flags):
    port = (
        bridge(plant, modbus=f"tcp://127.0.0.1:0?commands=on&word_order={order}").urls["modbus"].split(":")[2]
    )
    rows = exported_map(tmp_path / "real.toml")

    def mbpoll(name, *values, table=4, unit=1):
        row = rows["psu1", name]
        kind = f"{table}:float" if row["type"] == "float32" else str(table)
        assert int(row["reference"]) - 400_000 == int(row["address"]) + 1
        options = [
            "-1",
            "-0",
            "-o",
            "10",
            "-p",
            port,
            "-a",
            str(unit),
            "-t",
            kind,
            "-r",
            row["address"],
            *flags,
        ]
        done = subprocess.run(
            [program("mbpoll"), *options, "127.0.0.1", *map(str, values)], capture_output=True, text=True
        )
        return done.returncode == 0 if values else float(re.search(r"\]:\s+(\S+)", done.stdout)[1])

    assert mbpoll("command.voltage_set", 24, 12.3)
    assert not mbpoll("command.current_set", 12.4)
    assert mbpoll("result") == INVALID
    assert not mbpoll("command.output", 1)
    assert mbpoll("command.output", 0)
    assert mbpoll("command.output", 1)
    until(lambda: mbpoll("current") == pytest.approx(6, abs=0.01))
    for table, unit in (3, 1), (4, 255), (4, 0), (3, 247):
        assert mbpoll("voltage", table=table, unit=unit) == pytest.approx(24, abs=0.01)
    assert [mbpoll(name) for name in ("quality", "output", "regulation", "result")] == [1, 1, 1, OK]
    psu.faults.offline = True
    until(lambda: mbpoll("quality") == 0)
    assert math.isnan(mbpoll("voltage"))
    psu.faults.offline = False


def test_a_stale_value_is_nan_and_its_life_counter_stands_still(plc, psu):
    life = plc.read("life")
    until(lambda: plc.read("life") != life)
    assert (plc.read("quality"), plc.read("output")) == (1, 0)
    assert 0 <= plc.read("age") < 30
    psu.faults.offline = True
    until(lambda: plc.read("quality") == 0)
    life = plc.read("life")
    floats = [
        name for (device, name), row in plc.rows.items() if device == "psu1" and row["registers"] == "2"
    ]
    assert len(floats) == 14
    assert all(math.isnan(plc.read(name)) for name in floats)
    assert plc.write("voltage_set", 5.0) == NO_RESPONSE
    assert plc.read("life") == life
    psu.faults.offline = False
    until(lambda: plc.read("quality") == 1)
    until(lambda: plc.write("voltage_set", 5.0) == 0)
    assert psu.get("voltage_set") == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("url", ["0", "0?commands=off"])
def test_commands_need_their_option(plant, psu, bridge, connect, url):
    plc = connect(bridge(plant, modbus=url))
    assert plc.cycle("output", 0, 5.0) == plc.cycle("output", 1, 5.0) == {NO_FUNCTION}
    assert (plc.read("result"), psu.times_switched_on, psu.get("voltage_set")) == (READ_ONLY, 0, 0)
    assert [entry["status"] for entry in audit_of(plant)] == ["read_only"]


def test_a_device_that_is_not_writable_takes_nothing(plc, fieldbus_sim):
    output = int(plc.rows["load1", "quality"]["address"]) + 31
    assert [plc.ask(struct.pack(">BHH", 6, output, n)) for n in (0, 1)] == [b"\x86\x01"] * 2
    assert fieldbus_sim.devices["load1"].times_switched_on == 0


def test_a_cyclic_client_is_one_command_and_feeds_the_watchdog(plant, running, plc, psu):
    switch_on(plc)
    feed(running.commands.watchdogs["psu1"], lambda: plc.write("output", 1, 24.0, 10.0))
    feed(running.commands.watchdogs["psu1"], lambda: plc.write("keepalive", 7))
    entries = [(entry["client"], entry["status"], entry["values"]) for entry in audit_of(plant)]
    # On a slow machine, a repeated 0 switches off again before the output is known to stay off.
    repeated_offs = [entry for entry in entries[2:-2] if entry[2] == {"output": False}]
    assert [entry for entry in entries if entry not in repeated_offs] == [
        ("modbus 127.0.0.1", status, {"output": output, "voltage_set": 24, "current_set": 10})
        for output in (False, True)
        for status in ("received", "ok")
    ]
    assert plc.cycle("output", 1, 20.0, 10.0) == {0}
    assert "output" not in audit_of(plant)[-1]["values"]
    assert (plc.read("done"), plc.read("result"), psu.times_switched_on) == (
        3 + len(repeated_offs) // 2,
        OK,
        1,
    )
    assert (plc.read("command.voltage_set"), plc.read("voltage_set")) == (20, pytest.approx(20, abs=0.01))


@pytest.mark.parametrize("reconnects", [False, True])
@pytest.mark.parametrize(
    "cause", ["trip", "watchdog", "other protocol", "other client", "other one-shot client"]
)
def test_a_cyclic_client_never_switches_on_again(plant, running, plc, psu, connect, cause, reconnects):
    switch_on(plc)
    plc = plc.reconnect() if reconnects else plc
    if cause == "trip":
        psu.raise_alarm()
        psu.clear_alarm()
    elif cause == "watchdog":
        run_out(running.commands.watchdogs["psu1"])
        until(lambda: audit_of(plant)[-1]["client"] == "watchdog")
        running.commands.watchdogs["psu1"].timeout = 600
    elif cause == "other protocol":
        running.commands.run("psu1", {"output": False}, "mqtt").result()
    else:
        other = connect(running)
        assert other.write("output", 0) == 0
        other = other.reconnect() if "one-shot" in cause else other
    until(lambda: plc.read("output") == 0)
    running.commands.run("psu1", {"acknowledge_alarms": True}, "mqtt").result()
    lines = len(audit_of(plant))
    for volts in (24.0, 24.0, 24.0, 25.0):
        assert (plc.reconnect() if reconnects else plc).write("output", 1, volts, 10.0) == FAILURE
    assert (psu.times_switched_on, plc.read("result"), len(audit_of(plant))) == (1, OUTDATED, lines + 1)
    switch_on(plc)


@pytest.mark.parametrize("is_on", [False, True])
def test_a_restart_switches_nothing_on_and_watches_what_is_on(plant, psu, bridge, connect, is_on):
    with plant.connect("psu1") as device:
        device.set(remote=True, voltage_set=24, current_set=10, output=is_on)
    running = bridge(plant, modbus=ON)
    assert connect(running).cycle("output", 1) == {0 if is_on else FAILURE}
    assert psu.times_switched_on == is_on
    assert running.commands.watchdogs["psu1"].client == ("modbus 127.0.0.1" if is_on else None)


def test_a_refused_switch_on_is_not_tried_again(plc, psu):
    assert plc.write("output", 0) == 0
    assert plc.write("output", 1, 24.0, 12.4) == BAD_VALUE
    assert plc.cycle("output", 1, 24.0, 10.0) == {FAILURE}
    assert plc.write("output", 2) == BAD_VALUE
    assert plc.write("output", 1) == FAILURE
    assert (psu.times_switched_on, psu.get("voltage_set")) == (0, 0)


def test_a_set_value_in_a_request_of_its_own_goes_with_the_switch_on(plant, running, plc, psu):
    assert plc.write("output", 0) == 0
    assert plc.cycle("voltage_set", 999.0, times=30) == {BAD_VALUE}
    assert len(audit_of(plant)) <= 6
    assert (plc.write("output", 1), psu.times_switched_on) == (BAD_VALUE, 0)
    assert plc.cycle("voltage_set", 12.0) == {0}
    running.commands.run("psu1", {"voltage_set": 80}, "mqtt").result()
    assert plc.write("output", 0) == plc.write("output", 1) == 0
    assert psu.get("voltage_set") == pytest.approx(12, abs=0.01)


def test_the_same_value_is_written_again_once_it_has_been_undone(running, plc, psu):
    assert plc.write("voltage_set", 12.0) == 0
    assert plc.cycle("output", 0) == {0}
    running.commands.run("psu1", {"voltage_set": 80, "output": True}, "mqtt").result()
    assert plc.write("voltage_set", 12.0) == plc.write("output", 0) == 0
    assert (psu.get("voltage_set"), psu.get("output")) == (pytest.approx(12, abs=0.01), False)


@pytest.mark.parametrize(
    ("rest", "code"),
    [
        ((0x41C0,), BAD_ADDRESS),
        ((999.0,), BAD_VALUE),
        ((math.nan,), BAD_VALUE),
        ((0, 24), BAD_VALUE),
        ((1.0, 1.0, 1.0, 0, 0, 0), BAD_ADDRESS),
    ],
    ids=["half a float", "beyond the range", "NaN", "an integer", "no command register"],
)
def test_a_mistake_is_refused_but_an_off_beside_it_is_carried_out(plant, plc, psu, rest, code):
    switch_on(plc)
    assert plc.write("output", 0, *rest) == code
    assert (psu.get("output"), plc.read("result")) == (False, INVALID)
    lines = len(audit_of(plant))
    assert plc.cycle("output", 0, *rest) == {code}
    assert len(audit_of(plant)) <= lines + 2
    assert plc.write("output", 1, *rest) == code
    assert (psu.times_switched_on, psu.get("voltage_set")) == (1, pytest.approx(24, abs=0.01))


def test_either_half_of_a_float_is_refused(plc, psu):
    assert plc.ask(struct.pack(">BHH", 6, plc.address("command.voltage_set"), 0x41C0)) == b"\x86\x02"
    assert plc.write("voltage_set", 0, 5.0, shift=1) == BAD_ADDRESS
    assert (psu.get("voltage_set"), psu.get("current_set")) == (0, 0)


def test_a_held_acknowledge_does_not_clear_the_next_alarm(plant, plc):
    assert plc.cycle("acknowledge", 0) == plc.cycle("acknowledge", 1) == {0}
    assert [entry["values"] for entry in audit_of(plant)] == [{"acknowledge_alarms": True}] * 2
    assert plc.write("go_local", 0) == plc.write("go_local", 1) == 0
    assert plc.read("remote") == 0


def test_an_off_does_not_wait_behind_a_slow_write(running, plc, psu, connect):
    switch_on(plc)
    release = hold(running.live["psu1"])
    plc.send(plc.request("voltage_set", 5.0))
    plc.send(plc.request("output", 0))
    until(lambda: not psu.get("output"))
    assert connect(running).read("result") == RUNNING
    release.set()
    assert (plc.receive(), plc.receive()[0]) == (b"\x90\x04", 16)


def test_a_switch_on_that_waited_for_a_held_up_bridge_is_outdated(running, plc, psu):
    assert plc.write("output", 0) == 0
    running.adapters["modbus"]._pauses._caught_up = time.perf_counter() + 600
    assert (plc.write("output", 1), plc.read("result"), psu.times_switched_on) == (FAILURE, OUTDATED, 0)


def test_wrong_requests_get_exceptions_and_cost_only_themselves(running, plc, connect, monkeypatch):
    start = plc.address("quality")
    for request, answer in [
        (struct.pack(">BHH", 3, 0, 1), b"\x83\x02"),
        (struct.pack(">BHH", 4, start + 49, 2), b"\x84\x02"),
        (struct.pack(">BHH", 3, start, 126), b"\x83\x03"),
        (struct.pack(">BHH", 6, start, 1), b"\x86\x02"),
        (struct.pack(">BHH", 6, 0, 1), b"\x86\x02"),
        (struct.pack(">BHH", 5, start + 31, 0xFF00), b"\x85\x01"),
        (b"\x10\x00", b"\x90\x03"),
        (b"\xff", b"\xff\x01"),
    ]:
        assert plc.ask(request) == answer
    both = struct.pack(">BHHHHBf", 23, start + 2, 2, start + 32, 2, 4, 7.0)
    assert plc.ask(both) == struct.pack(">BBHH", 23, 4, OK, 2)
    for n in range(40):  # more than may be under way at a time
        plc.send(plc.request("keepalive", n) if n % 2 else struct.pack(">BHH", 3, start, 1))
    assert [plc.receive()[0] for _ in range(40)] == [3, 16] * 20
    monkeypatch.setattr(modbus, "MAX_CONNECTIONS", 2)
    idle = connect(running)
    assert idle.read("quality") == plc.read("quality") == 1
    stranger = connect(running)
    stranger.socket.sendall(b"GET / H")
    assert (idle.socket.recv(1), stranger.socket.recv(1), plc.read("quality")) == (b"", b"", 1)


def test_other_vendors_values_are_served_and_written_only_as_a_change(
    simulate, bridge, connect, fieldbus_sim
):
    plant, devices = simulate(described.PLANT), fieldbus_sim.devices
    devices["node"].poke(temperature=21.5)
    devices["io"].poke(level=-1200)
    running = bridge(plant, modbus=ON)
    psu, node, io, bms = (connect(running, name) for name in ("psu1", "node", "io", "bms"))
    until(lambda: (node.read("temperature"), io.read("level"), bms.read("quality")) == (21.5, -1200, 1))
    assert psu.read("ovp_threshold") == pytest.approx(devices["psu1"].get("ovp_threshold"))
    assert (bms.read("Pack.Voltage"), bms.rows["bms", "Pack.Voltage"]["unit"]) == (pytest.approx(13.2), "V")
    assert bms.rows["bms", "Pack.State"]["description"].startswith("0 = idle, 1 = charging")
    assert bms.read("Pack.State") == 0

    assert (node.cycle("outputs", 5.0), devices["node"].get("outputs")) == ({FAILURE}, 0)
    assert node.write("outputs", 0.0) == node.write("outputs", 5.0) == 0
    assert node.write("outputs", 1.5) == BAD_VALUE
    assert (node.cycle("outputs", 6.0), node.read("outputs")) == ({0}, 6)
    running.commands.run("node", {"outputs": 0}, "mqtt").result()
    assert (node.cycle("outputs", 6.0), devices["node"].get("outputs")) == ({FAILURE}, 0)
    assert io.write("valve", 0.0) == io.write("valve", 1.0) == 0
    assert devices["io"].get("slot2_out0") == 1
    assert (psu.write("output", 0), psu.write("output", 1)) == (0, NO_FUNCTION)

    devices["bms"].stop("Cells")
    until(lambda: bms.read("quality") == 2)
    assert math.isnan(bms.read("Cells.Cell4"))
    assert bms.read("Pack.Voltage") == pytest.approx(13.2)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("udp://127.0.0.1:0", "such as tcp://127.0.0.1:502"),
        ("0?commands=yes", "commands must be on or off"),
        ("0?commands=off&commands=on", "twice"),
        ("0?word_order=cdab", "high_first or low_first"),
        ("0?unit=1", "not 'unit'"),
        (None, "cannot listen"),
    ],
)
def test_a_wrong_url_or_a_taken_port_is_named(tmp_path, url, words):
    (tmp_path / "p.toml").write_text('[device.a]\nurl = "sim://PSI 9080-100"\n')
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match=words):
        Bridge(tmp_path / "p.toml", BridgeSettings(modbus=url or str(taken.getsockname()[1]))).__enter__()


def test_a_device_is_not_busy_once_its_command_has_its_result(running):
    seen, release = [], hold(running.live["psu1"])
    call = running.commands.run("psu1", {"voltage_set": 5}, "mqtt")
    call.add_done_callback(lambda _: seen.append(running.commands.is_busy("psu1")))
    assert running.commands.is_busy("psu1")
    release.set()
    assert until(lambda: seen) == [False]

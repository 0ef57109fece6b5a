"""The S7 mirror. snap7's server is the PLC's memory, and snap7's client plays the PLC's program."""

import itertools
import struct
import subprocess
import sys
import zlib

import pytest
from snap7 import util
from snap7.client import Client

from fieldbus_tools.bridge import s7_codec
from profibus_dpv1.s7.block_server import BlockServer
from tests.tools.bridge.support import PLANT, WATCHED, feed, free_port, run_out, until

# The offsets and codes of docs/bridge.md, for two devices.
HEADER = b"FBBR\x00\x01\x00\x02" + zlib.crc32(b"psu1\nload1").to_bytes(4)
STATES, COMMANDS, SIZE = (16, 48), (80, 96), 112
SET_V_I_AND_ON, OFF = 0b01011, 0b10000
OK, READ_ONLY, INVALID, OFFLINE, OUTDATED = 0, 1, 2, 4, 5


class FakePlc:
    def __init__(self):
        self.port, self.server = free_port(), None
        self.url = f"s7://127.0.0.1:{self.port}"

    def start(self, image=HEADER, size=SIZE):
        self.block = bytearray(image.ljust(size, b"\0"))
        self.server = BlockServer({200: self.block}, self.port)
        self.client = Client()
        self.client.connect("127.0.0.1", 0, 1, self.port)

    def kill(self):
        if self.server:
            self.client.disconnect()
            self.server.close()
            self.server = None

    def state(self, index):
        data = self.client.db_read(200, STATES[index], 32)
        reals = {name: util.get_real(data, 4 * n) for n, name in enumerate(("voltage", "current", "power"))}
        bits = {name: util.get_bool(data, 24, n) for n, name in enumerate(("valid", "output", "remote"))}
        return reals | bits | {"done": util.get_int(data, 26), "result": util.get_int(data, 28)}

    def wait(self, index, **wanted):
        return until(lambda: wanted.items() <= (state := self.state(index)).items() and state)

    def await_cycles(self, count):
        for _ in range(count):
            before = self.block[12:14]
            until(lambda before=before: self.block[12:14] != before)

    def command(self, index, number, flags, voltage=24, current=12.3):
        self.client.db_write(
            200, COMMANDS[index], bytearray(struct.pack(">3fBxh", voltage, current, 0, flags, number))
        )
        return self.wait(index, done=number)["result"]


@pytest.fixture
def plc():
    made = FakePlc()
    yield made
    made.kill()


def test_values_are_mirrored_and_commands_run_once(plc, simulate, bridge, fieldbus_sim):
    plc.start()
    bridge(simulate(), s7=plc.url)
    psu = fieldbus_sim.devices["psu1"]
    plc.wait(0, valid=True, output=False, remote=False)
    assert plc.command(0, 1, SET_V_I_AND_ON, current=13) == INVALID
    assert plc.command(1, 1, SET_V_I_AND_ON) == READ_ONLY
    assert psu.times_switched_on == 0
    assert plc.command(0, 2, SET_V_I_AND_ON) == OK
    plc.wait(0, voltage=24, current=6, output=True, remote=True)
    assert plc.command(0, 3, SET_V_I_AND_ON | OFF, voltage=999) == OK
    assert (psu.get("output"), psu.times_switched_on) == (False, 1)
    psu.faults.offline = True
    plc.wait(0, valid=False)
    assert plc.command(0, 4, SET_V_I_AND_ON) == OFFLINE
    psu.faults.offline = False
    plc.wait(0, valid=True, output=False)
    assert psu.times_switched_on == 1


def test_no_restart_of_the_plc_repeats_a_command(plc, simulate, bridge, fieldbus_sim):
    adapter = bridge(simulate(), s7=plc.url).adapters["s7"]
    until(lambda: "cannot connect" in adapter.health.error)
    plc.start(HEADER.ljust(COMMANDS[0], b"\0") + struct.pack(">3fBxh", 24, 5, 0, SET_V_I_AND_ON, 7))
    plc.wait(0, valid=True, done=7, result=OUTDATED)
    assert plc.command(0, 8, SET_V_I_AND_ON) == OK
    while_on = bytes(plc.block)
    assert plc.command(0, 9, OFF) == OK

    plc.kill()
    until(lambda: adapter.health.error)
    plc.start(while_on)
    plc.wait(0, done=8, result=OUTDATED, output=False)

    assert plc.command(0, 10, OFF) == OK
    with plc.server.locked(200):  # an older block is downloaded, and the connection stays
        plc.block[:] = while_on
    plc.wait(0, done=8, result=OUTDATED, output=False)
    assert fieldbus_sim.devices["psu1"].times_switched_on == 1


def before_each(monkeypatch, adapter, method, act):
    """Have the PLC do something just before each of the bridge's requests of one kind."""
    original = getattr(adapter._connection, method)
    monkeypatch.setattr(
        adapter._connection, method, lambda start, what: (act(start), original(start, what))[1]
    )


@pytest.mark.parametrize("moment", [STATES[0], 12])
def test_a_download_just_before_the_bridge_writes_runs_no_command(
    plc, simulate, bridge, fieldbus_sim, monkeypatch, moment
):
    plc.start()
    adapter = bridge(simulate(), s7=plc.url).adapters["s7"]
    plc.wait(0, valid=True)
    assert plc.command(0, 1, SET_V_I_AND_ON) == OK
    downloads = [bytes(plc.block)]
    assert plc.command(0, 2, OFF) == OK
    plc.await_cycles(2)

    def download(start):
        if start == moment and downloads:
            plc.block[:] = downloads.pop()

    before_each(monkeypatch, adapter, "write", download)
    until(lambda: not downloads)
    plc.await_cycles(3)
    plc.wait(0, done=1, result=OUTDATED)
    assert fieldbus_sim.devices["psu1"].times_switched_on == 1


def test_a_set_value_that_moves_with_each_scan_holds_no_command_up(plc, simulate, bridge, monkeypatch):
    plc.start()
    adapter, volts = bridge(simulate(), s7=plc.url).adapters["s7"], itertools.cycle(range(10, 17))
    plc.wait(0, valid=True)
    before_each(
        monkeypatch, adapter, "read", lambda _: struct.pack_into(">f", plc.block, COMMANDS[0], next(volts))
    )
    assert [plc.command(0, 1, SET_V_I_AND_ON), plc.command(0, 2, OFF)] == [OK, OK]


@pytest.mark.parametrize(("done", "result", "stays_on"), [(0, OK, False), (1, OUTDATED, True)])
def test_after_a_gap_only_an_unanswered_off_runs(plc, simulate, bridge, fieldbus_sim, done, result, stays_on):
    plc.start()
    adapter = bridge(simulate(), s7=plc.url).adapters["s7"]
    plc.wait(0, valid=True)
    assert plc.command(0, 1, SET_V_I_AND_ON) == OK
    plc.await_cycles(3)
    plc.kill()
    until(lambda: adapter.health.error)
    image = bytearray(HEADER.ljust(SIZE, b"\0"))  # the program has started over, and uses its number again
    struct.pack_into(">h", image, STATES[0] + 26, done)
    struct.pack_into(">Bxh", image, COMMANDS[0] + 12, OFF, 1)
    plc.start(image)
    plc.wait(0, valid=True, done=1, result=result, output=stays_on)
    assert fieldbus_sim.devices["psu1"].get("output") is stays_on


@pytest.mark.parametrize(
    "image", [b"", b"FBTK" + HEADER[4:], HEADER[:8] + zlib.crc32(b"load1\npsu1").to_bytes(4)]
)
def test_another_block_is_never_written(plc, simulate, bridge, image):
    plc.start(image)
    adapter = bridge(simulate(), s7=plc.url).adapters["s7"]
    until(lambda: "--s7-source" in adapter.health.error)
    assert plc.block == image.ljust(SIZE, b"\0")


def test_commands_off_and_values_invalid_after_the_end(plc, simulate, bridge):
    plc.start()
    running = bridge(simulate(), s7=f"{plc.url}?commands=off")
    plc.wait(0, valid=True)
    assert plc.command(0, 1, SET_V_I_AND_ON) == READ_ONLY
    running.__exit__()
    assert plc.state(0)["valid"] is False


def test_a_plc_in_stop_trips_the_watchdog(plc, simulate, bridge, fieldbus_sim):
    plc.start()
    watchdog = bridge(simulate(WATCHED), s7=plc.url).commands.watchdogs["psu1"]
    plc.wait(0, valid=True)
    assert plc.command(0, 1, SET_V_I_AND_ON) == OK
    lives = itertools.count(1)
    feed(watchdog, lambda: plc.client.db_write(200, 14, bytearray(next(lives).to_bytes(2))))
    plc.await_cycles(3)
    deadline = watchdog._deadline
    plc.await_cycles(2)
    assert (watchdog._deadline, plc.state(0)["output"]) == (deadline, True)
    run_out(watchdog)
    plc.wait(0, output=False)
    assert watchdog.trips == 1


AWLSIM = """
import sys
from awlsim.awlcompiler.tokenizer import AwlParser
from awlsim.core.main import AwlSim
parser, sim = AwlParser(), AwlSim()
parser.parseText(sys.stdin.read())
sim.reset()
sim.load(parser.getParseTree())
sim.build()
sim.startup()
sim.runCycle()
print(bytes(sim.getCPU().getDB(200).structInstance.memory.getDataBytes()).hex())
"""
PROGRAM = """
ORGANIZATION_BLOCK OB 1
BEGIN
    L 24.0;
    T DB200.command[2].voltage_set;
    SET;
    = DB200.command[2].set_voltage;
    = DB200.command[2].switch_on;
    = DB200.state[2].remote;
    L 5;
    T DB200.command[2].number;
    T DB200.state[2].done;
END_ORGANIZATION_BLOCK
"""


def test_awlsim_lays_the_source_out_as_the_bridge_does(cli, tmp_path):
    pytest.importorskip("awlsim")
    (tmp_path / "plant.toml").write_text(PLANT)
    assert cli("bridge", "-p", tmp_path / "plant.toml", "--s7-source", tmp_path / "m.awl").status == 0
    text = (tmp_path / "m.awl").read_text() + PROGRAM
    # awlsim 0.77 loads a data block only with its own assertions off.
    ran = subprocess.run([sys.executable, "-O", "-c", AWLSIM], input=text, text=True, capture_output=True)
    assert ran.returncode == 0, ran.stderr
    block = bytes.fromhex(ran.stdout.split()[-1])
    assert (block[:12], len(block)) == (HEADER, SIZE)
    assert block[STATES[1] + 24 : STATES[1] + 28] == bytes.fromhex("04 00 00 05")
    assert s7_codec.command_number(block[COMMANDS[1] :]) == 5
    assert s7_codec.decode_command(block[COMMANDS[1] :]) == {"voltage_set": 24, "output": True}


def test_a_refused_command_neither_switches_on_nor_feeds_the_watchdog(plc, simulate, bridge, fieldbus_sim):
    plc.start()
    watchdog = bridge(simulate(WATCHED), s7=plc.url).commands.watchdogs["psu1"]
    plc.wait(0, valid=True)
    assert plc.command(0, 1, SET_V_I_AND_ON, voltage=float("nan")) == INVALID
    assert fieldbus_sim.devices["psu1"].times_switched_on == 0
    assert plc.command(0, 2, SET_V_I_AND_ON) == OK
    deadline = watchdog._deadline
    assert plc.command(0, 3, SET_V_I_AND_ON, voltage=999) == INVALID
    assert not watchdog._is_in_time(deadline)

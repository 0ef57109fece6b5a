"""Each value has its own age, on every protocol."""

import asyncio
import dataclasses
import json
import struct
import subprocess
import sys
import time

import pytest

from fieldbus_tools.bridge import mqtt_codec, s7_codec
from fieldbus_tools.bridge.metrics import metrics
from fieldbus_tools.live import LivePlant
from fieldbus_tools.web.cards import card_of
from tests.tools.bridge.support import PLANT, until
from tests.tools.bridge.test_opcua import ANY_PORT, client_for, node, soon
from tests.tools.bridge.test_s7 import AWLSIM, HEADER, OK, SET_V_I_AND_ON, SIZE, FakePlc

SLOW = PLANT.replace("poll = 0.02", "poll = 3600")
WITH_AGES = HEADER[:5] + b"\x02" + HEADER[6:]


def backdate(running):
    """As if psu1's voltage_set had been read 1000 s before its other values."""
    psu = running.live["psu1"]
    times = {**psu.state.times, "voltage_set": time.time() - 1000}
    psu.state = dataclasses.replace(psu.state, times=times)
    running.live._notify(psu.state)
    return psu


def test_values_that_take_turns_keep_their_own_times(simulate):
    with LivePlant(simulate(), ["psu1"]) as live:
        state = until(lambda: (now := live["psu1"].state).fresh == ("voltage_set",) and now)
    payload = json.loads(mqtt_codec.encode_state(state))
    assert payload["time"] == payload["times"]["voltage_set"] > payload["times"]["current_set"]
    assert payload["ages"].keys() == payload["times"].keys() == state.values.keys()


def test_an_old_set_value_shows_its_age(simulate, bridge):
    running = bridge(simulate(SLOW), opcua=ANY_PORT)
    psu = backdate(running)
    start = 'fieldbus_value_age_seconds{device="psu1",value="'
    lines = [line for line in metrics(running.commands, {}).splitlines() if line.startswith(start)]
    scraped = {name: float(age) for name, age in (line.removeprefix(start).split('"} ') for line in lines)}
    for ages in scraped, card_of(psu)["ages"], json.loads(mqtt_codec.encode_state(psu.state))["ages"]:
        assert ages["voltage"] < 500 < 1000 <= ages["voltage_set"] < 1500

    async def scenario():
        async with client_for(running.urls["opcua"]) as client:

            async def is_old():
                return await node(client, "psu1.voltage_set.Age").read_value() >= 1000

            await soon(is_old)
            assert await node(client, "psu1.voltage.Age").read_value() < 500
            read = await node(client, "psu1.voltage_set").read_data_value()
            assert read.SourceTimestamp.timestamp() == pytest.approx(psu.state.times["voltage_set"], abs=0.01)

    asyncio.run(scenario())


def test_a_block_with_ages_gets_them_and_takes_commands(simulate, bridge):
    plc = FakePlc()
    plc.start(WITH_AGES, SIZE + 40)
    try:
        running = bridge(simulate(SLOW), s7=plc.url)
        plc.await_cycles(2)
        assert plc.command(0, 1, SET_V_I_AND_ON) == OK
        backdate(running)
        plc.await_cycles(2)
        voltage, _, _, voltage_set = struct.unpack_from(">4h", plc.block, SIZE)
        assert 0 <= voltage < 5000 < 10_000 <= voltage_set < 15_000
    finally:
        plc.kill()


def test_awlsim_puts_the_ages_behind_the_commands(cli, tmp_path):
    pytest.importorskip("awlsim")
    (tmp_path / "plant.toml").write_text(PLANT)
    assert (
        cli("bridge", "-p", tmp_path / "plant.toml", "--s7-source", tmp_path / "m.awl", "--s7-ages").status
        == 0
    )
    text = (tmp_path / "m.awl").read_text()
    text += "ORGANIZATION_BLOCK OB 1\nBEGIN\nL 7;\nT DB200.age[2].voltage_set;\nEND_ORGANIZATION_BLOCK\n"
    ran = subprocess.run([sys.executable, "-O", "-c", AWLSIM], input=text, text=True, capture_output=True)
    block = bytes.fromhex(ran.stdout.split()[-1])
    assert (block[:12], block[SIZE:]) == (WITH_AGES, bytes(27) + b"\x07" + bytes(12))
    assert len(block) == s7_codec.Layout(["psu1", "load1"], has_ages=True).size


def test_a_source_is_not_replaced_by_one_in_which_an_index_is_another_device(cli, tmp_path):
    def export(*names):
        devices = (f'[device.{name}]\nurl = "sim://PSI 9080-100"\n' for name in names)
        (tmp_path / "plant.toml").write_text("".join(devices))
        return cli("bridge", "-p", tmp_path / "plant.toml", "--s7-source", tmp_path / "m.awl")

    assert [export(*names).status for names in ("ab", "abc", "ab")] == [0, 0, 0]
    before, result = (tmp_path / "m.awl").read_bytes(), export("b")
    assert (result.status, (tmp_path / "m.awl").read_bytes()) == (2, before)
    assert "index 1 stands for a in this source, and would now stand for b" in result.err


def test_a_model_with_no_power_adjustment_is_online(simulate, fieldbus_sim):
    plant = simulate()
    fieldbus_sim.devices["psu1"].power_adjustment = False
    with LivePlant(plant, ["psu1"]) as live:
        until(lambda: live["psu1"].readings > 12)
        assert "current_set" in live["psu1"].state.values

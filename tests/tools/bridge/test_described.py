"""Other vendors' devices through the bridge, against their simulators."""

import asyncio
import json
import time
import urllib.request

import pytest
from asyncua import Client, ua

from fieldbus_tools.bridge import s7_codec
from tests.tools.bridge.support import audit_of, run_out, until
from tests.tools.described import PLANT, with_chance_names


@pytest.fixture
def plant(simulate, fieldbus_sim, tmp_path):
    plant = simulate(with_chance_names(tmp_path))
    fieldbus_sim.devices["node"].poke(temperature=21.5)
    fieldbus_sim.devices["io"].poke(level=-1200)
    fieldbus_sim.devices["odd"].poke(temperature=-12.5, time=7.5)
    return plant


def test_mqtt_carries_the_values_and_writes_only_listed_names(broker, plant, bridge, fieldbus_sim):
    heard, devices = broker.start().listen(), fieldbus_sim.devices
    bridge(plant, mqtt=broker.url)
    assert "temperature" in heard.state("node", temperature=21.5, stale=False)["ages"]
    assert heard.state("odd", temperature=-12.5, time_=7.5)["time"] == pytest.approx(time.time(), abs=60)
    heard.state("io", level=-1200)
    heard.state("bms", **{"Pack.Voltage": 13.2, "Cells.Cell4": 3.3})
    heard.state("psu1", voltage=0, ovp_threshold=devices["psu1"].get("ovp_threshold"))
    info = json.loads(heard.all("fieldbus/bms/info")[-1])
    assert (info["units"]["Pack.Voltage"], info["codes"]["Pack.State"]["3"]) == ("V", "fault")

    assert heard.ask("node", {"id": 1, "outputs": 5, "2000": 20})["values"] == {"outputs": 5, "2000": 20}
    assert heard.ask("io", {"valve": True})["ok"]
    assert heard.ask("odd", {"output": 1, "id_": 7})["values"] == {"output": 1, "id_": 7}
    assert [entry["status"] for entry in audit_of(plant)] == ["received", "ok"] * 3
    for name, command, status, words in [
        ("node", {"outputs": 1, "location": "x"}, "read_only", 'writable = ["Outputs", "2000", "location"]'),
        ("node", {"output": False}, "read_only", "has no value 'output'"),
        ("node", {"outputs": 256}, "invalid", "outside its range"),
        ("node", {"id": 1, "outputs": 1}, "doubled", "already received"),
        ("io", {"slot2_out0": 0}, "read_only", "slot2_out0 is not writable"),
        ("odd", {"output": 0, "location": "x"}, "read_only", "location is not writable"),
        ("odd", "{output: false}", "invalid", "not JSON"),
        ("bms", {"Pack.State": 1}, "read_only", "read-only"),
        ("psu1", {"voltage_set": 5, "output": True}, "read_only", "output is not writable"),
    ]:
        reply = heard.ask(name, command)
        assert (reply["status"], words in reply["error"]) == (status, True), reply
    assert heard.ask("odd", {"id_": 8, "time": time.time()})["ok"]
    assert heard.ask("odd", {"output": 0, "time": time.time() - 20})["status"] == "outdated"
    assert (devices["node"].get("outputs"), devices["io"].get("slot2_out0")) == (5, 1)
    assert devices["odd"].get("output") == 1
    assert devices["psu1"].times_switched_on == 0
    assert heard.ask("psu1", {"output": False})["ok"]

    devices["bms"].stop("Cells")
    state = heard.state("bms", **{"Pack.Voltage": 13.2, "Cells.Cell4": None, "stale": False})
    assert state["errors"].keys() >= {"Cells.Cell4"}
    devices["bms"].stop()
    heard.wait("fieldbus/bms/availability", "offline")


def test_writable_true_is_not_enough(simulate, bridge, fieldbus_sim):
    started = bridge(simulate(PLANT.replace('["Outputs", "2000"]', "true")), http="127.0.0.1:0")
    outcome = started.commands.run("node", {"outputs": 1}, "test").result()
    assert outcome.status == "read_only"
    assert "is not enough" in outcome.error
    assert 'writable = ["outputs"]' in outcome.error
    assert "not enough" in str(started.live["node"].set({"outputs": 1}, consent=True).exception())
    assert fieldbus_sim.devices["node"].get("outputs") == 0


def test_metrics_and_s7_take_no_chance_name_for_a_supplys_value(plant, bridge, fieldbus_sim):
    started = bridge(plant, http="127.0.0.1:0")
    assert started.commands.run("odd", {"output": 1}, "test").result().status == "ok"
    fieldbus_sim.devices["bms"].stop("Cells")
    until(lambda: "has not arrived" in started.states()["bms"].errors.get("Cells.Cell1", ""))
    with urllib.request.urlopen(f"{started.urls['http']}/metrics") as response:
        lines = response.read().decode().splitlines()
    assert 'fieldbus_value{device="odd",value="temperature",unit="degF"} -12.5' in lines
    assert 'fieldbus_value{device="bms",value="Pack.Voltage",unit="V"} 13.2' in lines
    absent = ('fieldbus_voltage_volts{device="odd"', 'fieldbus_output_on{device="odd"')
    assert not [
        line for line in lines if line.startswith((*absent, 'fieldbus_value{device="bms",value="Cells.Cell1'))
    ]
    record = s7_codec.encode_status(started.states()["odd"], False, 0, "ok", 0)
    assert s7_codec.STATUS.unpack(record)[:7] == (0, 0, 0, 0, 0, 0, 1)


def test_opc_ua_has_typed_nodes_with_units_and_their_own_status(plant, bridge, fieldbus_sim):
    started, devices = bridge(plant, opcua="opc.tcp://127.0.0.1:0"), fieldbus_sim.devices

    async def session():
        async with Client(started.urls["opcua"], timeout=30) as client:

            def node(name):
                return client.get_node(ua.NodeId(name, 2))

            async def becomes(name, value, code=ua.StatusCodes.Good):
                async with asyncio.timeout(30):
                    while True:
                        found = await node(name).read_data_value(raise_on_bad_status=False)
                        if (found.Value.Value, found.StatusCode.value) == (value, code):
                            return found.Value.VariantType
                        await asyncio.sleep(0.02)

            assert await becomes("bms.Pack.Voltage", 13.2) == ua.VariantType.Double
            assert await becomes("io.level", -1200) == ua.VariantType.Int64
            assert (await node("io.level.EngineeringUnits").read_value()).DisplayName.Text == "mm"
            assert (await node("bms.Pack.Current.EURange").read_value()).Low == -500
            await node("node.outputs").write_value(ua.Variant(9, ua.VariantType.Int64))
            await becomes("node.outputs", 9)
            for name, value in (("node.temperature", 1.0), ("io.lamp", True), ("psu1.current_set", 1.0)):
                with pytest.raises(ua.UaStatusCodeError, match="BadNotWritable"):
                    await node(name).write_value(value)
            await becomes("bms.Cells.Cell1", 3.3)
            devices["bms"].stop("Pack")
            await becomes("bms.Pack.Voltage", 13.2, ua.StatusCodes.UncertainNoCommunicationLastUsableValue)
            await becomes("bms.Cells.Cell1", 3.3)

    asyncio.run(session())
    assert (devices["node"].get("outputs"), devices["io"].get("lamp")) == (9, False)


def test_the_watchdog_names_a_device_that_it_cannot_switch(simulate, bridge, caplog):
    started = bridge(
        simulate(PLANT.replace("node_id = 5", "node_id = 5\nwatchdog = 600")), http="127.0.0.1:0"
    )
    assert "The watchdog cannot switch off node, io." in caplog.text
    assert started.commands.run("node", {"outputs": 1}, "test").result().status == "ok"
    run_out(started.commands.watchdogs["node"])
    until(lambda: "node could not be switched off" in caplog.text)
    until(lambda: started.commands.watchdogs["node"].client is None)

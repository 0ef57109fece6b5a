"""The example plug-in works in every command, with public names only and with no edit to the toolkit."""

import ast
import asyncio
import importlib
import re
from pathlib import Path

import pytest

import fieldbus
from tests.tools.web.rack import Rack
from tests.waiting import wait_for

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "acme-supply"


@pytest.fixture
def supplies(fieldbus_sim, tmp_path, monkeypatch):
    """The example's two supplies on 4 ohms each, and a plant.toml in the working folder that points at them."""
    monkeypatch.chdir(tmp_path)
    fieldbus_sim.serve_plant(fieldbus.load_plant(EXAMPLE / "plant.toml"), "plant.toml")
    for device in fieldbus_sim.devices.values():
        device.load = 4
    return fieldbus_sim.devices["left"], fieldbus_sim.devices["right"]


def test_it_imports_only_public_names():
    imports = [
        (node.module, alias.name) if isinstance(node, ast.ImportFrom) else (alias.name, "")
        for path in (EXAMPLE / "acme_supply").glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]
    ours = [(module, name) for module, name in imports if module.startswith("fieldbus")]
    assert {module for module, _ in ours} == {"fieldbus", "fieldbus.extension"}
    assert [name for module, name in ours if name not in importlib.import_module(module).__all__] == []


def test_check_knows_its_list_and_its_plant_key(cli, tmp_path):
    result = cli("check", EXAMPLE / "plant.toml", EXAMPLE / "acme_supply" / "acme.toml")
    assert (result.status, "Errors: 0. Warnings: 0." in result.err) == (0, True)
    for wrong, words in [("unit_id = 32", "out of range"), ("unit_id = 1", "left"), ("unit = 2", "unit_id")]:
        text = (EXAMPLE / "plant.toml").read_text().replace("unit_id = 2", wrong)
        (tmp_path / "plant.toml").write_text(text)
        result = cli("check", tmp_path / "plant.toml")
        assert result.status == 1, wrong
        assert re.search(f"error: .*{words}", result.out)


def test_get_and_set_reach_one_device_of_the_line_within_its_limits(cli, supplies):
    left, right = supplies
    assert cli("set", "left", "voltage_set=31", "output=on").status == 2
    assert cli("set", "left", "output=on", "voltage_set=12V", "current_set=5").status == 0
    assert left.read(12) == (1200).to_bytes(2)
    found = cli("get", "left", "voltage", "current", "power", "--json").json
    assert found == {"voltage": 12, "current": 3, "power": 36}
    assert cli("set", "left", "output=off", "voltage_set=999").status == 2
    assert (left.get("output"), right.get("remote"), right.times_switched_on) == (False, False, 0)


def test_another_model_at_its_address_is_only_read_and_switched_off(cli, supplies):
    left, _ = supplies
    left.poke(device_type="ACME 30-40", output=True)
    assert "is not written to" in cli("set", "left", "voltage_set=5").err
    assert cli("set", "left", "output=off").status == 0
    assert (left.get("voltage_set"), left.get("output")) == (0, False)


def test_its_rule_keeps_the_output_off(cli, supplies):
    left, _ = supplies
    left.poke(sense_open=True)
    assert "a sense lead is open" in cli("set", "left", "sense=on", "output=on").err
    left.poke(sense=True)
    assert "a sense lead is open" in cli("set", "left", "output=on").err
    assert left.times_switched_on == 0
    assert cli("set", "left", "sense=off", "output=on").status == 0


def test_its_operation_obeys_the_limits_and_belongs_to_its_family(supplies):
    left, _ = supplies
    writes = []
    with fieldbus.load_plant("plant.toml").connect("left") as device, device.remote():
        left.write_listeners.append(lambda values: writes.append(values.get("voltage_set")))
        with pytest.raises(fieldbus.InputError, match="limit"):
            device.ramp.to(31, seconds=0)
        device.ramp.to(30, seconds=0)
        assert writes == pytest.approx(list(range(3, 31, 3)))
        assert not device.banks.available
    with fieldbus.connect("sim://PSI 9080-100") as other:
        assert not other.ramp.available


def test_sim_serves_a_model_on_its_own_link(cli, spawn):
    url = spawn("sim", "ACME 60-20", "-O", "unit_id=9").stdout.readline().strip()
    assert re.fullmatch(r"acme\+serial://.*unit_id=9.*", url)
    assert cli("get", url, "device_type", "--json").json == {"device_type": "ACME 60-20"}


def test_snapshot_diff_and_restore(cli, supplies):
    left, right = supplies
    left.poke(voltage_set=12.34, sense=True)
    right.poke(current_set=39.999)
    assert cli("snapshot", "-o", "backup.toml").status == 0
    left.poke(voltage_set=1.0, sense=False)
    right.poke(current_set=1.0)
    assert cli("diff", "backup.toml").status == 1
    assert cli("restore", "backup.toml", "--yes").status == 0
    assert (left.get("voltage_set"), left.get("sense"), right.get("current_set")) == (12.34, True, 39.999)
    assert (left.times_switched_on, right.times_switched_on) == (0, 0)


@pytest.mark.parametrize("trips", [False, True])
def test_run_plays_a_profile_and_an_alarm_ends_it(cli, supplies, trips):
    left, _ = supplies
    voltages = []

    def on_write(values):
        voltages.extend(value for name, value in values.items() if name == "voltage_set")
        if trips and values.get("voltage_set") == 9:
            left.raise_alarm("overtemperature")

    left.write_listeners.append(on_write)
    rows = f"0,5,2,on\n0.1,9,,\n{60 if trips else 0.2},0,,off\n"
    Path("profile.csv").write_text(f"time,voltage_set,current_set,output\n{rows}")
    result = cli("run", "profile.csv", "left", "--yes")
    assert (result.status != 0, "alarm" in result.err) == (trips, trips)
    assert voltages == ([5, 9] if trips else [5, 9, 0])
    assert (left.get("output"), left.times_switched_on) == (False, 1)


def test_scan_asks_its_line_in_its_own_protocol_only(cli, supplies):
    result = cli("scan", "-p", "plant.toml", "--trace")
    sent = [line for line in result.err.splitlines() if line.startswith("> ")]
    assert sent and all("request to read object" in line for line in sent)
    assert "ACME 60-20" in result.out and "ACME 30-40" in result.out


def test_the_bridge_serves_it_over_opc_ua(supplies, spawn):
    from asyncua import Client, ua

    left, right = supplies
    bridge = spawn("bridge", "--opcua", "opc.tcp://127.0.0.1:0")
    url = re.search(r"opc\.tcp://\S+", bridge.stdout.readline())[0]

    async def scenario():
        async with Client(url, timeout=30, watchdog_intervall=60) as client:

            async def write(name, value):
                await client.get_node(f"ns=2;s={name}").write_value(value)

            async def wait_until(name, value):
                node = client.get_node(f"ns=2;s={name}")
                while (await node.read_data_value(False)).Value.Value != value:
                    await asyncio.sleep(0.05)

            await wait_until("left.online", True)
            with pytest.raises(ua.uaerrors.BadOutOfRange):
                await write("left.voltage_set", 31.0)
            with pytest.raises(ua.uaerrors.BadNotWritable):
                await write("right.output", True)
            for name, value in {"voltage_set": 12.0, "current_set": 5.0, "output": True}.items():
                await write(f"left.{name}", value)
            await wait_until("left.current", 3)
            await write("left.output", False)

    asyncio.run(asyncio.wait_for(scenario(), 60))
    assert (left.get("output"), left.times_switched_on, right.times_switched_on) == (False, 1, 0)


def test_the_panel_shows_it_and_switches_all_off(supplies, fieldbus_sim, spawn):
    left, right = supplies
    right.poke(output=True)
    panel = Rack(spawn("web", "--allow-write", "--port", 0).stdout.readline().strip(), fieldbus_sim.devices)
    panel.wait_until_live()
    assert panel.post("set", device="left", values={"voltage_set": "31"}).status != 200
    panel.switch_on("left", voltage_set="12", current_set="5")
    wait_for(lambda: panel.card("left")["values"].get("current") == 3)
    assert panel.post("all-off").status == 200
    assert (left.get("output"), right.get("output"), left.times_switched_on) == (False, False, 1)

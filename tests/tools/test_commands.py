"""get, set, sim, objects and explain, as a user types them."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import fieldbus
from fieldbus_tools.values import parse_value
from tests.fieldbus.links import MODELS

PLANT = Path(__file__).parents[2] / "examples" / "plant.toml"
PSI = fieldbus.find_model("PSI 9080-100").objects


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        *[("voltage_set", text, 24) for text in ("24", "24V", "24 v", "24000mV", "30%", "2.4e1")],
        ("voltage_set", "24,5 V", 24.5),
        ("current_set", "500mA", 0.5),
        ("current_set", "0,125", 0.125),
        ("power_set", "1.5kW", 1500),
        ("overvoltage_delay", "2 min", 120),
        ("overvoltage_delay", "20ms", 0.02),
        ("function_repetitions", "endless", 255),
        ("output", "ON", True),
    ],
)
def test_values_as_people_type_them(name, text, value):
    assert parse_value(PSI.field(name), text) == value


@pytest.mark.parametrize("text", ["24A", "1,500", "5MV", "nan", "", "1_0", "24 V V", "1.2.3"])
def test_what_is_unclear_is_refused(text):
    with pytest.raises(fieldbus.InputError, match="voltage_set"):
        parse_value(PSI.field("voltage_set"), text)


def test_set_keeps_control_until_remote_off(cli, fieldbus_sim):
    url = fieldbus_sim.serve("PSI 9080-100", "ea+tcp")
    virtual = fieldbus_sim.devices[url]
    assert (cli("set", url, "voltage_set=24", "current_set=101").status, virtual.get("remote")) == (2, False)
    result = cli("set", url, "voltage_set=24", "current_set=500mA", "output=on", "--json", "--trace")
    assert result.json == {"voltage_set": 24, "current_set": 0.5, "output": True}
    assert "until you set remote=off" in result.err
    assert "> D1 01 32 1E 00 01 22  write object 50 (voltage_set): voltage_set = 24 V" in result.err
    assert cli("get", url, "voltage", "remote", "--json").json == {"voltage": 24, "remote": True}
    assert cli("set", url, "ovp_threshold=30").status == 1
    assert cli("set", url, "output=off", "remote=off").status == 0
    assert (virtual.get("output"), virtual.get("remote")) == (False, False)
    virtual.faults.offline = True
    assert cli("get", url + "?timeout=0.05").status == 3


def test_sim_prints_its_url_and_obeys_its_console(cli, spawn):
    process = spawn(
        "sim", "EL 9160-100", "--power", "2400", "--link", "ea+can", "--console", stdin=subprocess.PIPE
    )
    url = process.stdout.readline().strip()
    print("alarm OT", file=process.stdin, flush=True)
    while not (alarms := cli("get", url, "alarms", "--json").json["alarms"]):
        pass
    assert alarms[0]["name"] == "OT"
    process.send_signal(signal.SIGTERM)
    assert process.wait(30) == 0


def test_sim_serves_a_whole_plant(cli, spawn, tmp_path):
    process = spawn("sim", "-p", PLANT, "--write-plant", out := tmp_path / "sim.toml")
    while not out.exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    for name in fieldbus.load_plant(PLANT).devices:
        assert cli("get", name, "output", "-p", out, "--json").json == {"output": False}
    assert "plant's limit" in cli("set", "load2", "current_set=51", "-p", out).err


@pytest.mark.parametrize(
    ("arguments", "values"),
    [
        (("can", "20B#4764000A0042AA", "-p", PLANT), {"voltage": 80, "current": 20, "power": 1599.9375}),
        (
            ("can", "20B#47", "20B#64000A0042AA", "-p", PLANT),
            {"voltage": 80, "current": 20, "power": 1599.9375},
        ),
        (("can", "0DE#361010", "-p", PLANT), {"remote": True}),
        (("can", "0DF#00FF505349203930", "0DF#00FE383000", "-p", PLANT), {"device_type": "PSI 9080"}),
        (("can", "602#2302220110270000", "-p", PLANT), {"voltage_set": 10}),
        (("can", "0DE#323200", "--model", "PSI 9080-100"), {"voltage_set": 40}),
        (
            ("serial", "85 01 47 64 00 1E 00 50 00 01 9F", "--model", "PSI 9080-100"),
            {"voltage": 80, "current": 30, "power": 2400},
        ),
        (("serial", "D1", "05", "36", "10", "00", "01", "1C"), {"remote": False}),
        (("serial", "C007FF0901CF"), {"error_code": 9}),
    ],
)
def test_explain_reads_the_manuals_frames(cli, arguments, values):
    assert cli("explain", *arguments, "--json").json["values"] == values


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("explain", "serial", "55 01 47 00 9E"), "add up to 009D"),
        (("explain", "serial", "5Z"), "not a hex byte"),
        (("explain", "can", "20B#476400", "-p", PLANT), "6 data bytes, not 2"),
        (("explain", "can", "7FF#00", "-p", PLANT), "belongs to no device"),
        (("objects", "PSI 9O00"), "Did you mean 'PSI 9000'"),
        (("get", "psu", "-p", PLANT), "Did you mean 'psu"),
        (("get", "ea+serial://COM3?baud=1"), "Did you mean 'baudrate'"),
        (("get", "sim://PSI 9360-30"), "never guess"),
        (("sim", "VE3PUID 30.125", "--link", "ea+can"), "no ea+can link"),
        (("check", "missing.toml"), "there is no such plant file"),
    ],
)
def test_bad_input_is_status_2_with_one_message(cli, arguments, words):
    result = cli(*arguments)
    assert (result.status, result.out) == (2, "")
    assert words in result.err


def test_objects_as_json(cli):
    models = cli("objects", "--json").json["models"]
    assert len([model for model in models if model["series"] != "ACME"]) == 12  # without the example plug-in
    actual = next(
        item for item in cli("objects", "EL", "9080-200", "--json").json["objects"] if item["number"] == 71
    )
    assert (actual["length"], actual["access"]) == (6, "ro")
    assert [(field["name"], field["unit"]) for field in actual["fields"]] == [
        ("voltage", "V"),
        ("current", "A"),
        ("power", "W"),
    ]
    last = cli("objects", "VE3PUID", "--json").json["objects"][-1]
    assert (last["index"], last["subindex"]) == (0x2623, 1)


@pytest.mark.parametrize("series", MODELS)
def test_objects_as_a_table_has_a_row_for_each_field(cli, series):
    fields = sum(len(item.fields) for item in MODELS[series].objects)
    assert len(cli("objects", series).out.splitlines()) == fields + 1


def test_help_loads_no_heavy_library():
    code = "import sys; from fieldbus_tools.cli import invoke; invoke(['--help']); print(*sys.modules)"
    loaded = (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
        .stdout.splitlines()[-1]
        .split()
    )
    assert {"can", "canopen", "cantools", "numpy", "lxml", "serial", "rich"}.isdisjoint(loaded)


def test_set_says_what_it_has_done_and_what_it_found(cli, fieldbus_sim):
    url = fieldbus_sim.serve("PSI 9080-100", "ea+tcp")
    virtual = fieldbus_sim.devices[url]
    virtual.poke(ovp_threshold=30, current_set=5)
    assert (
        "the set values that it had before: current_set = 5 A"
        in cli("set", url, "voltage_set=24", "output=ein").err
    )
    refused = cli("set", url, "voltage_set=60", "ovp_threshold=70")
    assert (refused.status, virtual.get("voltage_set"), virtual.get("output")) == (1, 24, True)
    assert "has gone off" in cli("set", url, "voltage_set=60").err
    virtual.poke(voltage_limit_low=10)
    assert "already accepted these values: remote = on" in cli("set", url, "voltage_set=1").err


@pytest.mark.parametrize("bad", ["voltage_set=99", "voltage_set=much", "voltge_set=1"])
def test_set_switches_off_even_if_another_value_is_refused(cli, fieldbus_sim, bad):
    url = fieldbus_sim.serve("PSI 9080-100", "ea+tcp")
    fieldbus_sim.devices[url].poke(output=True)
    result = cli("set", url, bad, "output=off")
    assert (result.status, fieldbus_sim.devices[url].get("output")) == (2, False)
    assert "has been switched off" in result.err


@pytest.mark.parametrize("link", ["ea+tcp", "ea+can", "scpi+visa"])
def test_an_own_list_needs_no_plant(cli, spawn, tmp_path, link):
    page = (Path(__file__).parents[2] / "docs" / "object-lists.md").read_text("utf-8")
    (path := tmp_path / "my list.toml").write_text(page.split("```toml")[1].split("```")[0])
    server = spawn("sim", path, "--voltage", 24, "--current", 10, "--power", 240, "--link", link)
    url = server.stdout.readline().strip()
    assert cli("set", url, "phase2_current=50%", "--json").json == {"phase2_current": 5}
    assert "object list, not a plant" in cli("export", path).err


def test_explain_dp_takes_the_module_order_from_the_plant(cli, tmp_path):
    (plant := tmp_path / "plant.toml").write_text(
        'bus.dp = { type = "profibus", baudrate = 187500 }\n'
        'device.a = { model = "PSI 9080-100", bus = "dp", address = 5, modules = ["condition", "actual_values"] }'
    )
    image = "01 01 32 00 28 00 35 55"
    for words in (
        [f"68 0b 0b 68 02 05 08 {image} f5 16"],
        [image, "--inputs"],
        [image, "--inputs", "--model", "a"],
    ):
        assert cli("explain", "dp", *words, "-p", plant, "--json").json["values"]["voltage"] == 40


def test_a_snapshot_keeps_the_file_that_it_replaces(cli, tmp_path):
    (path := tmp_path / "rack.toml").write_text("# as found")
    assert cli("snapshot", "sim://PS 8065-10", "-o", path).status == 0
    assert [kept.read_text() for kept in tmp_path.glob("rack.replaced-*.toml")] == ["# as found"]

"""Each command once, on the example plant. This is the first thing to run on another system."""

import signal
import subprocess
import urllib.request
from pathlib import Path

import pytest

import fieldbus
from fieldbus_tools.cli import SECTIONS
from tests.tools.commissioning.rack import plant_of
from tests.tools.web.rack import Rack
from tests.waiting import wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"
PLANT = """
[bus.can0]
type = "can"
bitrate = 500000

[device.psu]
model = "PSI 9080-100"
bus = "can0"
rid = 3
node = 15
timeout = 10
"""

# For each command: its arguments, and a word of its output or a file that it writes.
SHORT = {
    "init": (("-p", "new.toml"), Path("new.toml")),
    "export": (("-p", EXAMPLES / "plant.toml", "-o", "out"), Path("out/can0.dbc")),
    "check": ((EXAMPLES / "*.gsd", EXAMPLES / "plant.toml", "--json"), "findings"),
    "show": ((EXAMPLES / "io-node.eds",), "1018"),
    "objects": (("PSI 9080-100",), "voltage_set"),
    "get": (("psu", "voltage"), "12"),
    "set": (("psu", "voltage_set=20"), "20"),
    "off": ((), "psu"),
    "explain": (("can", "0DF#47"), "psu"),
    "decode": ((EXAMPLES / "*.asc", "-p", EXAMPLES / "plant.toml", "-o", "a.parquet"), Path("a.parquet")),
    "monitor": (("--duration", "0.1", "--log", "a.blf"), Path("a.blf")),
    "scan": (("-p", "plant.toml", "--listen", "0", "--active", "--yes", "--timeout", "2"), "PSI 9080-100"),
    "snapshot": (("-o", "now.toml"), Path("now.toml")),
    "diff": (("saved.toml",), ""),
    "restore": (("saved.toml", "--yes"), "psu"),
    "run": (("ramp.csv", "psu", "--yes", "--report", "run.html"), Path("run.html")),
    "record": (("-o", "a.csv", "--duration", "0"), Path("a.csv")),
    "verify": (("--requests", "2", "--report", "verify.html"), Path("verify.html")),
}
# These have a test of their own, below and in tests/tools/test_demo.py.
LONG = ("sim", "bridge", "web", "demo")


@pytest.fixture
def psu(fieldbus_sim, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("real.toml").write_text(PLANT)
    Path("ramp.csv").write_text("time,voltage_set\n0,1\n0.05,2\n")
    fieldbus_sim.serve_plant(fieldbus.load_plant("real.toml"), tmp_path / "plant.toml")
    fieldbus_sim.devices["psu"].poke(voltage_set=12, current_set=5, output=True)
    return fieldbus_sim.devices["psu"]


def test_no_command_is_missing_here():
    assert {*SHORT, *LONG} == {name for section in SECTIONS.values() for name in section}


@pytest.mark.parametrize("name", SHORT)
def test_a_command_that_ends_by_itself(cli, psu, name):
    arguments, expected = SHORT[name]
    if "saved.toml" in arguments:
        psu.poke(output=False)
        cli("snapshot", "-o", "saved.toml")
    result = cli(name, *arguments)
    assert result.status == 0, result.out + result.err
    assert expected.stat().st_size if isinstance(expected, Path) else expected in result.out + result.err
    assert name != "off" or not psu.get("output")


def test_the_installed_program_reaches_the_simulator(spawn, program):
    process = spawn("sim", "PSI 9080-100")
    url = process.stdout.readline().strip()
    command = [program("fieldbus"), "get", f"{url}{'&' if '?' in url else '?'}timeout=10", "output", "--json"]
    assert "false" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0


def test_the_bridge_serves_until_ctrl_c(psu, spawn):
    process = spawn("bridge", "--http", "0")
    url = next(word for line in process.stdout for word in line.split() if word.startswith("http://"))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    metrics = f"{url.removesuffix('/metrics').rstrip('/')}/metrics"
    wait_for(lambda: b'device="psu"' in opener.open(metrics, timeout=60).read())
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0


def test_the_web_panel_switches_off_at_ctrl_c(fieldbus_sim, spawn, tmp_path):
    plant, psu = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000")
    process = spawn("web", "-p", plant, "--port", 0, "--allow-write")
    panel = Rack(process.stdout.readline().strip(), {"psu": psu})
    panel.wait_until_live()
    panel.switch_on("psu", voltage_set=5)
    assert psu.get("output")
    process.send_signal(signal.SIGINT)
    assert (process.wait(60), psu.get("output")) == (0, False)

"""The tour, as a newcomer runs it."""

import csv
import signal
import subprocess
from pathlib import Path

import pytest

import fieldbus
from fieldbus_tools.demo import peers
from fieldbus_tools.demo.tour import EXAMPLE_PLANT, FILES
from tests.tools.web.rack import Rack
from tests.waiting import wait_for

SMALL = """
[bus.can0]
type = "can"
bitrate = 500000

[device."my load"]
model = "EL 3160-060"
bus = "can0"
base_id = 0x100
limits = { current_set = 2 }
"""


def test_the_packaged_plant_is_the_example():
    assert EXAMPLE_PLANT.samefile(Path(__file__).parents[2] / "examples/plant.toml")


@pytest.mark.timeout(300)
def test_the_whole_tour_and_then_the_panel(spawn, tmp_path):
    process = spawn("demo", "--web", cwd=tmp_path, stderr=subprocess.STDOUT)
    told = ""
    while not (line := process.stdout.readline()).startswith("http://"):
        assert line, told
        told += line
    folder = tmp_path / "fieldbus-demo"
    assert "voltage = 80 V, current = 20 A, power = 1600 W" in told
    assert "remote = 1" in told
    assert "2400 W" in told
    assert "canopen loads kniel1.eds" in told
    assert str(folder.resolve()) in told
    assert [name for name in FILES if not (folder / name).exists()] == []
    with (folder / "trace.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert {row["device"] for row in rows if row["name"] == "current" and float(row["value"]) > 1} == {
        *("psu1", "load1", "load2", "kniel1")
    }
    assert any(row["device"] == "psu1" and "OV" in row["text"] for row in rows)
    assert "psu2" in (folder / "report.html").read_text(encoding="utf-8")
    panel = Rack(line.strip(), {})
    wait_for(
        lambda: [card["values"].get("output") for card in panel.get("state").json["devices"]] == [True] * 5
    )
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0


@pytest.mark.timeout(300)
def test_another_plant_without_the_traces_extra_ends_by_itself_and_runs_again(spawn, tmp_path):
    (tmp_path / "pyarrow.py").write_text("raise ImportError('it is not installed')")  # found first, by -m
    (tmp_path / "small.toml").write_text(SMALL)
    for _ in range(2):
        process = spawn("demo", "-p", "small.toml", "-o", "out", cwd=tmp_path, stderr=subprocess.STDOUT)
        told = process.communicate()[0]
        assert process.returncode == 0, told
    assert "This step is skipped" in told
    assert "[traces]" in told
    assert [(tmp_path / "out" / name).exists() for name in ("trace.csv", "report.html")] == [False, True]


def test_it_replaces_no_file_of_the_users(cli, tmp_path):
    (tmp_path / "plant.toml").write_text(SMALL)
    assert cli("demo", "-o", tmp_path).status == 2
    assert cli("demo", "-o", tmp_path, "-p", tmp_path / "plant.toml").status == 2
    assert cli("demo", "-o", tmp_path / "plant.toml").status == 2
    assert cli("demo", "-o", tmp_path / "out", "-p", tmp_path / "none.toml").status == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == [SMALL]


def test_a_wrong_scale_in_the_dbc_ends_the_tour(cli, tmp_path):
    cli("export", "-p", EXAMPLE_PLANT, "-o", tmp_path)
    dbc = tmp_path / "can0.dbc"
    dbc.write_bytes(dbc.read_bytes().replace(b"(0.09375,0)", b"(0.1,0)"))  # 2400 W / 25600
    with pytest.raises(fieldbus.FieldbusError, match="the manual has 1600"):
        list(peers.load_exports(fieldbus.load_plant(EXAMPLE_PLANT), tmp_path))

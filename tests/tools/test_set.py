"""``fieldbus set``: an off goes first, a failed on is taken back, and a URL keeps its device's limits."""

import sys
from pathlib import Path

import pytest

from fieldbus import Device
from fieldbus.device import switching_off
from tests.fieldbus.links import serve


@pytest.fixture
def bench(fieldbus_sim, tmp_path, monkeypatch):
    """A supply that is ``psu`` in the plant file of the working folder, with a limit of 30 V."""
    bench = serve(fieldbus_sim, "PSI 9000", "tcp")
    monkeypatch.chdir(tmp_path)
    entry = f'[device.psu]\nmodel = "PSI 9080-100"\nurl = "{bench.url}"\nlimits = {{ voltage_set = 30 }}\n'
    Path("plant.toml").write_text(entry)
    return bench


@pytest.mark.parametrize(
    "words",
    [
        "psu output=off voltage_set=0 V",
        "psu voltage_set=1 voltage_set=2 OUTPUT=Aus",
        "psu output=on output=0",
        "psu output=false colour=red",
        "psu output=off voltage_set=31",
        "psu output = off",
        "psu output off",
        "psu output=off,voltage_set=1",
        "psu output=off --force",
        "--timeout 5 -p plant.toml psu output=off",
        "psu output=off --json=maybe",
        "URL&timeout=soon output=off",
        "URL&voltage_set=5 output=off",
    ],
)
def test_an_off_beside_a_mistake(cli, bench, words):
    bench.virtual.put(remote=True, voltage_set=20, output=True)
    result = cli("set", *words.replace("URL", bench.url).split())
    assert (result.status, bench.virtual.get("output"), bench.virtual.get("voltage_set")) == (2, False, 20)
    assert "has been switched off" in result.err


def test_a_text_that_speaks_of_off_is_no_off(cli, bench):
    bench.virtual.put(remote=True, output=True)
    assert cli("set", "psu", "user_text=output=off").status == 0
    assert bench.virtual.get("output") is True


def test_an_off_needs_no_identification(cli, bench):
    bench.virtual.put(remote=True, output=True)
    bench.virtual.poke(nominal_voltage=0.0)
    assert cli("get", "psu").status == 3
    result = cli("set", "psu", "output=off", "--json")
    assert (result.status, result.json, bench.virtual.get("output")) == (0, {"output": False}, False)


def test_an_off_that_reaches_nobody_says_so(cli, bench, monkeypatch):
    monkeypatch.setattr(switching_off, "MAX_PATIENCE", 0.2)
    bench.virtual.faults.offline = True
    for target, status in ("psu", 3), ("typo", 2):
        result = cli("set", target, "output=off")
        assert result.status == status
        assert f"{target} could not be switched off. ITS OUTPUT MAY STILL BE ON" in result.err


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /dev/full")
def test_a_full_disk_takes_the_on_back(spawn, bench):
    with Path("/dev/full").open("w") as full:
        process = spawn("set", "psu", "output=on", stdout=full)
        error = process.communicate(timeout=60)[1]
    assert (process.returncode, bench.virtual.times_switched_on, bench.virtual.get("output")) == (1, 1, False)
    assert "psu was switched off" in error


def test_a_link_that_drops_at_remote_off_draws_the_warning(cli, bench, monkeypatch):
    monkeypatch.setattr(switching_off, "MAX_PATIENCE", 0.2)
    write = Device.set

    def drop_at_release(device, **values):
        bench.virtual.faults.offline = values.get("remote") is False
        return write(device, **values)

    monkeypatch.setattr(Device, "set", drop_at_release)
    result = cli("set", "psu", "output=on", "remote=off")
    assert result.status == 3
    assert "ITS OUTPUT MAY STILL BE ON" in result.err


def test_a_url_gets_the_limits_of_its_device(cli, bench):
    url = bench.url.replace("ea+tcp://127.0.0.1", "ea+serial://socket://localhost")
    result = cli("set", url, "voltage_set=31")
    assert (result.status, bench.virtual.get("voltage_set")) == (2, 0)
    assert "above the plant's limit" in result.err
    assert cli("set", url, "voltage_set=30").status == 0
    assert cli("set", "sim://PSI 9080-100", "voltage_set=31").status == 0


def test_a_profile_at_a_url_gets_them_too(cli, bench):
    Path("profile.csv").write_text("time,voltage_set\n0,31\n0.1,31\n")
    result = cli("run", "profile.csv", bench.url, "--yes")
    assert (result.status, bench.virtual.get("voltage_set")) == (2, 0)
    assert "limit" in result.err


def test_a_plant_file_that_cannot_be_read_lets_a_url_be_read_and_switched_off(cli, bench):
    Path("plant.toml").write_text("[device")
    bench.virtual.put(remote=True, output=True)
    assert "cannot be read" in cli("set", bench.url, "voltage_set=31").err
    assert "cannot be read" in cli("set", bench.url, "voltage_set=31", "-p", "typo.toml").err
    assert cli("get", bench.url).status == cli("set", bench.url, "output=off").status == 0
    assert (bench.virtual.get("output"), bench.virtual.get("voltage_set")) == (False, 0)


@pytest.mark.parametrize("regulation", ["CR1", "CR2"])
def test_a_load_takes_the_resistance_of_its_active_level(cli, regulation):
    words = (f"regulation_mode={regulation}", "resistance_set=5", "output=on")
    result = cli("set", "sim://EL 9080-200", *words, "--json")
    assert result.status == 0, result.err
    assert result.json == {"regulation_mode": regulation, "resistance_set": 5, "output": True}

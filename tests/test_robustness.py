"""A quick, seeded run of the fuzzer, and a stand-in for Windows."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from bench import fuzz


def test_no_mutated_input_gives_a_traceback_or_stops_a_server(tmp_path, monkeypatch):
    monkeypatch.delenv("FIELDBUS_PUBLIC", raising=False)
    assert fuzz.fuzz(tmp_path, seed=1, more=lambda count, seconds: count < 40) == {}


def test_without_posix_all_modules_import_and_serial_simulators_use_tcp():
    script = Path(__file__).with_name("as_on_windows.py")
    result = subprocess.run([sys.executable, "-P", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    found = re.findall(r"^(\S+)://socket://127\.0\.0\.1:\S+ False$", result.stdout, re.MULTILINE)
    assert found == ["ea+serial", "ve3+serial", "dp"]


_TOO_LONG = "x" * 300
_DESCRIBED = {
    "eds": ('type = "can"\nbitrate = 500000', "node_id = 1"),
    "dbc": ('type = "can"\nbitrate = 500000', ""),
    "gsd": ('type = "profibus"\nbaudrate = 19200', "address = 3"),
}


@pytest.mark.parametrize("key", _DESCRIBED)
@pytest.mark.parametrize("command", ["check", "export", "objects io", "sim --write-plant served.toml"])
def test_a_description_whose_name_is_too_long_is_named(cli, tmp_path, monkeypatch, key, command):
    monkeypatch.chdir(tmp_path)
    bus, address = _DESCRIBED[key]
    text = f'[bus.b]\n{bus}\n[device.io]\nbus = "b"\n{key} = "{_TOO_LONG}.{key}"\n{address}\n'
    (tmp_path / "plant.toml").write_text(text)
    result = cli(*command.split())
    assert result.status in (1, 2)
    assert _TOO_LONG in result.out + result.err


@pytest.mark.parametrize(
    "command",
    [
        "init -p {}",
        "decode t.log --dbc {}.dbc",
        "decode t.log --dbc t.dbc -o {}.csv",
        "record sim://VE3PUID%2030.125 --duration 0.1s -o {}.csv",
        "snapshot sim://VE3PUID%2030.125 -o {}.toml",
        "run p.csv sim://VE3PUID%2030.125 --yes --record {}.csv",
        "run p.csv sim://VE3PUID%2030.125 --yes --report {}/r.html",
    ],
)
def test_an_option_whose_file_name_is_too_long_is_named(cli, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.log").write_text("(1.0) can0 100#00\n")
    (tmp_path / "t.dbc").write_text(fuzz.DBC)
    (tmp_path / "p.csv").write_text("time,voltage_set\n0,1\n")
    result = cli(*command.format(_TOO_LONG).split())
    assert (result.status, _TOO_LONG in result.err) == (2, True)

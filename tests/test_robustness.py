"""A quick, seeded run of the fuzzer, and a stand-in for Windows."""

import re
import subprocess
import sys
from pathlib import Path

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

"""How long a full bus takes to export, beside cantools writing the same DBC.

Run as ``python -m bench.export``.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cantools.database

TARGET_SECONDS = 5.0
FULL_BUS = 110


def _largest_list(number: int) -> str:
    """A PSI 9000 with ratings of its own, so that no two devices share any work."""
    rid, node = divmod(number, 30)
    ratings = f"nominal = {{ voltage = {80 + number}, current = 100, power = 3000 }}"
    return f'series = "PSI 9000"\n{ratings}\nrid = {rid + 1}\nnode = {node + 1}'


def _canopen(number: int) -> str:
    return f'model = "VE3PUID 30.125"\nnode_id = {number + 1}'


def _mixed(number: int) -> str:
    place, kind = divmod(number, 4)
    return (
        f'model = "PSI 9080-100"\nrid = 1\nnode = {place + 1}',
        f'model = "EL 9080-200"\nrid = 4\nnode = {place + 1}',
        f'model = "PS 8065-10"\nbase_id = {0x680 + 4 * place}\nbroadcast_id = 0x7E0',
        _canopen(place),
    )[kind]


def _export(folder: Path, device: Callable[[int], str], count: int) -> float:
    """Seconds for the whole command, start of the interpreter included."""
    tables = "".join(f'[device.d{number}]\nbus = "can0"\n{device(number)}\n' for number in range(count))
    (folder / "plant.toml").write_text(f'[bus.can0]\ntype = "can"\nbitrate = 500000\n{tables}')
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "fieldbus_tools", "export"], cwd=folder, check=True, capture_output=True
    )
    return time.perf_counter() - start


def _cantools_write(path: Path) -> float:
    database = cantools.database.load_file(path, strict=True)
    assert isinstance(database, cantools.database.can.Database)
    start = time.perf_counter()
    database.as_dbc_string()
    return time.perf_counter() - start


def main() -> int:
    """Print the table. Fails if a full bus misses the target."""
    slowest = 0.0
    print(f"{'bus':<28}{'devices':>8}{'seconds':>9}{'CPU s':>7}{'DBC MB':>8}")
    with tempfile.TemporaryDirectory() as name:
        folder, dbc = Path(name), Path(name) / "out" / "can0.dbc"
        for title, device, counts in (
            ("PSI 9000, all different", _largest_list, (1, FULL_BUS // 2, FULL_BUS, 2 * FULL_BUS)),
            ("VE3PUID", _canopen, (FULL_BUS,)),
            ("four series", _mixed, (FULL_BUS,)),
        ):
            for count in counts:
                before = sum(os.times()[2:4])
                seconds = _export(folder, device, count)
                cpu, size = sum(os.times()[2:4]) - before, dbc.stat().st_size / 1e6
                slowest = max(slowest, seconds * (count == FULL_BUS))
                print(f"{title:<28}{count:>8}{seconds:>9.2f}{cpu:>7.2f}{size:>8.1f}", flush=True)
        print(f"cantools writes the last DBC alone, from memory, in {_cantools_write(dbc):.2f} s")
    print(f"slowest bus of {FULL_BUS}: {slowest:.2f} s; target {TARGET_SECONDS:g} s")
    return int(slowest > TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())

"""110 devices on a 100 kbit/s wire, behind a transmit queue of 10 frames: a sweep, and all outputs off.

On ``virtual`` a full queue refuses a frame at once, as on Linux. On ``socketcand`` it loses the frame.
The exit status is 1 if a reading fails, an output stays on, or a sweep takes over 1.2 times its wire time.
"""

from __future__ import annotations

import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import fieldbus
from fieldbus.links.address import Address
from fieldbus.sim.canbus import can_bus

DEVICES = 110
SWEEPS = 30
LONGEST_SWEEP = 1.2
WIRE: dict[str, Any] = {"bus": "can0", "bitrate": 100_000, "tx_queue": 10}


def measure(interface: str, folder: Path) -> bool:
    devices = [fieldbus.virtual_device("PSI 9080-100") for _ in range(DEVICES)]
    with fieldbus.Simulation() as simulation:
        urls = [
            simulation.serve(device, "ea+can", rid=n // 30, node=n % 30 + 1, interface=interface, **WIRE)
            for n, device in enumerate(devices)
        ]
        lines = [f'device.p{n} = {{ model = "PSI 9080-100", url = "{url}" }}' for n, url in enumerate(urls)]
        (folder / "plant.toml").write_text("\n".join(lines))
        wire = can_bus(simulation, Address("ea+can", "", WIRE)).wire
        assert wire
        with fieldbus.load_plant(folder / "plant.toml").open() as rig:
            failed = sum(reading.stale for reading in rig.sweep().values())  # this one connects, too
            times, ratios = [], []
            for _ in range(SWEEPS):
                start, busy = time.perf_counter(), wire.busy_time
                failed += sum(reading.stale for reading in rig.sweep().values())
                times.append(time.perf_counter() - start)
                ratios.append(times[-1] / (wire.busy_time - busy))
            for device in devices:
                device.second_program(output=True)
            were_on = sum(bool(device.get("output")) for device in devices)
            sweep = threading.Thread(target=rig.sweep)
            sweep.start()
            start = time.perf_counter()
            errors = sum(error is not None for error in rig.switch_off().values())
            off_time = time.perf_counter() - start
            sweep.join()
        left_on = sum(bool(device.get("output")) for device in devices)
    ratio = statistics.median(ratios)
    print(
        f"{interface}: {failed} of {DEVICES * (SWEEPS + 1)} readings failed; a sweep takes "
        f"{statistics.median(times) * 1e3:.0f} ms, {ratio:.2f} times its wire time (worst {max(ratios):.2f}); "
        f"all off beside a sweep in {off_time:.2f} s, {left_on} of {were_on} left on, {errors} errors; "
        f"{wire.overflows} frames found the queue full"
    )
    return not (failed or left_on or errors) and ratio <= LONGEST_SWEEP


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        passed = [measure(interface, Path(scratch)) for interface in ("virtual", "socketcand")]
    sys.exit(0 if all(passed) else 1)

"""The delay of ``run --stop-if``: from a value crossing its limit in a simulated device to the supply going off."""

from __future__ import annotations

import argparse
import logging
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import fieldbus
from fieldbus_tools.examples import examples_folder

PROFILE = "time,voltage_set,current_set,output\n0,50,1,on\n60,,,off\n"
# The example's devices with no battery, so that a value stays where the benchmark puts it.
PLANT = (examples_folder() / "battery-plant.toml").read_text("utf-8").partition("# Only the simulator")[0]

Devices = dict[str, fieldbus.VirtualDevice]


def overload(devices: Devices) -> None:
    devices["psu1"].load = 1


def overheat(devices: Devices) -> None:
    devices["bms"].poke(**{"Cells.MaxTemperature": 50})


def silence(name: str) -> Callable[[Devices], None]:
    return lambda devices: setattr(devices[name].faults, "offline", True)


def overheat_beside_silence(devices: Devices) -> None:
    silence("load1")(devices)
    overheat(devices)


CASES = {
    "The supply's own current": overload,
    "A BMS signal that is sent every 100 ms": overheat,
    "The same, while another watched device is silent": overheat_beside_silence,
    "The BMS falls silent": silence("bms"),
    "A watched load falls silent": silence("load1"),
}
GUARDS = ("current>0.9A", "bms.Cells.MaxTemperature>45", "load1.voltage>70V")


def delay(folder: Path, fault: Callable[[Devices], None], reply_delay: float) -> float:
    """The command runs in a process of its own, as it would for a user."""
    with fieldbus.Simulation() as simulation:
        plant = simulation.serve_plant(fieldbus.load_plant(folder / "plant.toml"), folder / "sim.toml")
        psu, offs = simulation.devices["psu1"], []
        simulation.devices["load1"].faults.reply_delay = psu.faults.reply_delay = reply_delay
        psu.write_listeners.append(
            lambda values: offs.append(time.monotonic()) if values.get("output") is False else None
        )
        command = [
            sys.executable,
            "-m",
            "fieldbus_tools",
            "run",
            str(folder / "profile.csv"),
            "psu1",
            "--yes",
        ]
        command += ["-p", str(plant.path), *(f"--stop-if={guard}" for guard in GUARDS)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while not psu.times_switched_on and process.poll() is None:
                time.sleep(0.01)
            time.sleep(random.uniform(0.3, 1.3))
            struck = time.monotonic()
            fault(simulation.devices)
        if process.returncode != 1 or not offs or offs[0] < struck:
            raise SystemExit(f"The run did not stop on its condition. Its status is {process.returncode}.")
        return offs[0] - struck


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="for each case")
    parser.add_argument(
        "--reply-delay", type=float, default=0.01, help="seconds that a device takes to answer"
    )
    arguments = parser.parse_args()
    logging.disable()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "profile.csv").write_text(PROFILE)
        (folder / "plant.toml").write_text(PLANT)
        (folder / "battery-bms.dbc").write_bytes((examples_folder() / "battery-bms.dbc").read_bytes())
        print("| Cause | Median | Worst |\n|---|---|---|")
        for title, fault in CASES.items():
            delays = [1000 * delay(folder, fault, arguments.reply_delay) for _ in range(arguments.runs)]
            print(f"| {title} | {statistics.median(delays):,.0f} ms | {max(delays):,.0f} ms |", flush=True)


if __name__ == "__main__":
    main()

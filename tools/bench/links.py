"""A query beside a bare pyserial or python-can loop, a sweep of 110 devices, and the command's start."""

from __future__ import annotations

import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import can
import serial

import fieldbus
from fieldbus.links.address import parse_url
from fieldbus.links.canbus import bus_settings

COMMAND = [sys.executable, "-m", "fieldbus_tools"]
DEVICES = 110


@contextlib.contextmanager
def simulator(*arguments: str) -> Iterator[str]:
    """``fieldbus sim`` in another process. Yields its first line."""
    options = [*COMMAND, "sim", *arguments]
    with subprocess.Popen(options, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield process.stdout.readline().strip() if process.stdout else ""
        finally:
            process.terminate()


def median_time(work: Callable[[], object], count: int) -> float:
    times = []
    for _ in range(count):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def bare_serial(url: str, count: int) -> float:
    with serial.Serial(parse_url(url).target, 57600, parity="O", timeout=1) as port:
        return median_time(lambda: (port.write(bytes.fromhex("55 01 47 00 9D")), port.read(11)), count)


def bare_ascii(url: str, count: int) -> float:
    with serial.Serial(parse_url(url).target, 19200, timeout=1) as port:
        return median_time(lambda: (port.write(b"AV?\n"), port.readline()), count)


def bare_can(url: str, count: int) -> float:
    with can.Bus(**bus_settings(parse_url(url), "rid", "node")) as bus:

        def query() -> None:
            bus.send(can.Message(arbitration_id=0xC3, data=b"\x47", is_extended_id=False))
            bus.recv(1)

        return median_time(query, count)


def compare(model: str, link: str, bare: Callable[[str, int], float], delay: str) -> None:
    count = 1000 if delay == "0" else 40
    with simulator(model, "--link", link, "--delay", delay) as url:
        theirs, ours = [], []
        for _ in range(5):
            theirs.append(bare(url, count))
            with fieldbus.connect(url) as device:
                ours.append(median_time(lambda: device.get("voltage"), count))
    us, them = statistics.median(ours), statistics.median(theirs)
    print(
        f"{link:11} reply after {delay:4} {us * 1e6:6.0f} us, bare {them * 1e6:6.0f} us: {us / them:.2f} times"
    )


def sweep() -> None:
    lines = ['bus.can0 = { type = "can", bitrate = 1000000 }']
    for n in range(DEVICES):
        lines.append(
            f'device.p{n} = {{ model = "PSI 9080-100", bus = "can0", rid = {n // 30}, node = {n % 30 + 1} }}'
        )
    with tempfile.TemporaryDirectory() as folder:
        plant, served = Path(folder, "plant.toml"), Path(folder, "served.toml")
        plant.write_text("\n".join(lines))
        arguments = "-p", str(plant), "--write-plant", str(served), "--delay", "20ms"
        with simulator(*arguments), fieldbus.load_plant(served).open() as rig:
            stale = sum(reading.stale for reading in rig.sweep().values())
            at_once = median_time(rig.sweep, 30)
            in_turn = median_time(lambda: [rig[name].measure() for name in rig.names], 1)
    print(
        f"{DEVICES} devices: at once {at_once * 1e3:.0f} ms, one by one {in_turn * 1e3:.0f} ms, {stale} stale"
    )


def start_up() -> None:
    ours, bare = (
        median_time(lambda command=command: subprocess.run(command, capture_output=True, check=True), 15)  # type: ignore[misc]
        for command in ([*COMMAND, "--help"], [sys.executable, "-c", ""])
    )
    print(f"fieldbus --help {ours * 1e3:.0f} ms, a bare interpreter {bare * 1e3:.0f} ms")


if __name__ == "__main__":
    for reply_delay in ("0", "5ms"):
        compare("PSI 9080-100", "ea+serial", bare_serial, reply_delay)
        compare("PSI 9080-100", "ea+can", bare_can, reply_delay)
        compare("VE3PUID 30.125", "ve3+serial", bare_ascii, reply_delay)
    sweep()
    start_up()

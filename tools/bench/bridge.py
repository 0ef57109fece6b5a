"""A full CAN bus through the bridge: its CPU, its memory, and the time from a reply to a subscriber.

Run as ``python -m bench.bridge``; ``--duration 30s`` is a quick look. It needs Mosquitto.
The simulator, the broker, the bridge, mosquitto_sub and asyncua's client are five processes on loopback.
A delay counts from the time that the simulated bus stamps on a reply.
The peer is python-can and paho with no checks.

With ``--modbus``, a Modbus client that reads every device ten times a second takes the place of OPC UA.
With ``--earlier PROGRAM``, this bridge and that of another installation are also measured with MQTT alone.
"""

from __future__ import annotations

import argparse
import asyncio
import bisect
import contextlib
import gc
import json
import logging
import re
import shutil
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import threading
import time
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil
from asyncua import Client, ua
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from fieldbus import Plant, load_plant
from fieldbus.ea.can.link import ids_of
from fieldbus.plant.addresses import address_of
from fieldbus_tools.modbus_map import blocks_of
from fieldbus_tools.values import parse_duration

FULL_BUS, RATE = 110, 10
TARGET_CORES, TARGET_P99, TARGET_GROWTH = 1.0, 0.050, 2.0
TARGET_CORES_WITH_MODBUS = 0.5
HOST = "127.0.0.1"
FIELDBUS = [sys.executable, "-m", "fieldbus_tools"]

Times = defaultdict[str, "array[float]"]


class Arrivals:
    """For each device: when each value was read, by the bridge's word, and when it arrived."""

    def __init__(self) -> None:
        self.pairs: Times = defaultdict(lambda: array("d"))
        self.stale = 0

    def add(self, name: str, read: float, arrived: float) -> None:
        self.pairs[name].extend((read, arrived))

    def delays(self, replies: Times, start: float, end: float) -> list[float]:
        return sorted(
            arrived - replies[name][bisect.bisect(replies[name], read) - 1]
            for name, pairs in list(self.pairs.items())
            for read, arrived in zip(pairs[::2], pairs[1::2], strict=False)
            if start <= read < end
        )


@contextlib.contextmanager
def _running(*command: object) -> Iterator[subprocess.Popen[str]]:
    arguments = [str(part) for part in command]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(5)
            process.kill()  # mosquitto_sub does not always end when it is asked to


def _until(condition: Callable[[], object], what: str) -> None:
    deadline = time.perf_counter() + 120
    while not condition():
        if time.perf_counter() > deadline:
            sys.exit(f"Gave up waiting for {what}.")
        time.sleep(0.1)


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _names_by_reply_id(plant: Plant) -> dict[int, str]:
    return {ids_of(address_of(plant, entry)).reply: name for name, entry in plant.devices.items()}


def _tap_bus(plant: Plant, replies: Times) -> None:
    """Note the time of each reply. It reads socketcand's text itself, to leave the cores to the bridge."""
    names, rest = _names_by_reply_id(plant), b""
    with socket.create_connection((HOST, plant.buses["can0"].options["port"])) as tap:
        for request in (b"< open can0 >", b"< rawmode >"):
            tap.recv(100)
            tap.sendall(request)
        while data := tap.recv(2**20):
            whole, _, rest = (rest + data).rpartition(b">")
            for can_id, moment in re.findall(rb"frame (\w+) ([\d.]+) \w{4}", whole):
                if name := names.get(int(can_id, 16)):
                    replies[name].append(float(moment))
            time.sleep(0.2)


def _program(name: str) -> str:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or sys.exit(f"This needs {name}.")


@contextlib.contextmanager
def _subscribe_mqtt(port: int) -> Iterator[Arrivals]:
    """mosquitto_sub stamps each message as it comes, so it does not matter when we get to read it."""
    arrivals = Arrivals()

    def read(lines: Iterable[str]) -> None:
        with contextlib.suppress(ValueError):  # its last line may be cut short
            for line in lines:
                arrived, topic, payload = line.split(" ", 2)
                if (state := json.loads(payload))["stale"]:
                    arrivals.stale += 1
                else:
                    arrivals.add(topic.split("/")[1], state["time"], float(arrived))

    options = ["-h", HOST, "-p", port, "-t", "fieldbus/+/state", "-F", "%U %t %p"]
    with _running(_program("mosquitto_sub"), *options) as subscriber:
        threading.Thread(target=read, args=(subscriber.stdout,), daemon=True).start()
        yield arrivals


async def _subscribe_opcua(url: str, names: list[str], arrivals: Arrivals, done: threading.Event) -> None:
    """Each reading of each voltage, changed or not, at a publishing interval of 10 ms."""

    class Subscriber:
        def datachange_notification(self, node: Any, value: object, data: Any) -> None:
            name, item = node.nodeid.Identifier.split(".")[0], data.monitored_item.Value
            if item.StatusCode.is_good():
                arrivals.add(name, item.SourceTimestamp.timestamp(), time.time())
            elif name in arrivals.pairs:
                arrivals.stale += 1

    async with Client(url, timeout=30, watchdog_intervall=30) as client:
        subscription = await client.create_subscription(10, Subscriber())
        nodes = [client.get_node(f"ns=2;s={name}.voltage") for name in names]
        trigger = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValueTimestamp)
        await subscription._subscribe(nodes, ua.AttributeIds.Value, trigger)
        while not done.is_set():
            await asyncio.sleep(0.2)


def _poll_modbus(url: str, plant: Plant, answers: list[tuple[float, bool]], done: threading.Event) -> None:
    """One connection, and one request for each device. Notes each answer's delay, and whether it is valid."""
    requests = [
        struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, block.start, 30) for block in blocks_of(plant.devices.values())
    ]
    with socket.create_connection((HOST, int(url.rpartition(":")[2]))) as link, link.makefile("rb") as stream:
        due = time.perf_counter()
        while not done.wait(max(0.0, due - time.perf_counter())):
            due = max(due + 1 / RATE, time.perf_counter())
            for request in requests:
                began = time.perf_counter()
                link.sendall(request)
                answer = stream.read(int.from_bytes(stream.read(6)[4:]))
                answers.append((time.perf_counter() - began, answer[3:5] == b"\0\1"))


def peer(plant_path: str, port: int) -> None:
    """The least that does the job: no matching of replies, no retries, no status and no OPC UA."""
    import can

    plant = load_plant(plant_path)
    names, client = _names_by_reply_id(plant), paho.Client(CallbackAPIVersion.VERSION2)
    client.connect(HOST, port, keepalive=0)

    def publish(frame: can.Message) -> None:
        words = (int.from_bytes(frame.data[at : at + 2]) / 0x6400 for at in (1, 3, 5))
        values = {
            k: w * top for w, (k, top) in zip(words, {"u": 80, "i": 100, "p": 3000}.items(), strict=True)
        }
        state = json.dumps({**values, "time": time.time(), "stale": False})
        client.publish(f"fieldbus/{names[frame.arbitration_id]}/state", state)

    bus, due = can.Bus(**plant.buses["can0"].options), time.perf_counter()
    can.Notifier(bus, [publish])
    queries = [ids_of(address_of(plant, entry)).query for entry in plant.devices.values()]
    while True:
        for can_id in queries:
            due += 1 / RATE / len(queries)
            time.sleep(max(0.0, due - time.perf_counter()))
            bus.send(can.Message(arbitration_id=can_id, data=b"\x47", is_extended_id=False))


def _measure(
    title: str,
    pid: int,
    seconds: float,
    replies: Times,
    heard: dict[str, Arrivals],
    count: int,
    target: float = TARGET_CORES,
) -> bool:
    """Print the figures of one process, and return whether they meet the targets."""
    _until(lambda: all(len(arrivals.pairs) == count for arrivals in heard.values()), "all devices")
    gc.freeze()
    time.sleep(min(seconds / 3, 20))
    process, start = psutil.Process(pid), time.time()
    cpu, memory = sum(process.cpu_times()[:2]), []
    while time.time() < start + seconds:
        memory.append(process.memory_info().rss / 2**20)
        time.sleep(min(1.0, seconds / 10))
    end = time.time()
    cores = (sum(process.cpu_times()[:2]) - cpu) / (end - start)
    time.sleep(1)
    rates = [
        (bisect.bisect(times, end) - bisect.bisect(times, start)) / (end - start)
        for times in replies.values()
    ]
    tenth = max(len(memory) // 10, 1)
    first, last = statistics.median(memory[:tenth]), statistics.median(memory[-tenth:])
    print(f"{title}: {count} devices for {end - start:.0f} s")
    print(f"  queries  {sum(rates):.0f} a second; the slowest device {min(rates):.2f}")
    print(f"  CPU      {cores:.2f} cores; {cores / sum(rates) * 1e6:.0f} us a query")
    print(f"  memory   {first:.1f} MiB in the first tenth, {last:.1f} in the last")
    is_met = cores < target and last - first < TARGET_GROWTH and min(rates) > 0.98 * RATE
    for protocol, arrivals in heard.items():
        delays = arrivals.delays(replies, start, end)
        median, p99 = (delays[int(len(delays) * share)] for share in (0.5, 0.99))
        figures = f"median {median * 1e3:.1f} ms, p99 {p99 * 1e3:.1f} ms, worst {delays[-1] * 1e3:.0f} ms"
        print(f"  {protocol:8} {figures}; {len(delays)} values, {arrivals.stale} stale")
        is_met = is_met and p99 < TARGET_P99 and not arrivals.stale
    return is_met


def _plant_text(count: int) -> str:
    return '[bus.can0]\ntype = "can"\nbitrate = 500000\n' + "".join(
        f'[device.d{n}]\nmodel = "PSI 9080-100"\nbus = "can0"\nrid = {n // 30 + 1}\nnode = {n % 30 + 1}\n'
        f"poll = {1 / RATE}\n"
        for n in range(count)
    )


def _with_modbus(plant: Plant, port: int, seconds: float, replies: Times) -> bool:
    with (
        _subscribe_mqtt(port) as over_mqtt,
        _running(*FIELDBUS, "bridge", "-p", plant.path, "--mqtt", port, "--modbus", 0) as bridge,
    ):
        url = bridge.stdout.readline().strip() if bridge.stdout else ""
        if not url:
            sys.exit("The bridge did not start.")
        count, done = len(plant.devices), threading.Event()
        _until(lambda: len(over_mqtt.pairs) == count, "all devices")
        answers: list[tuple[float, bool]] = []
        reader = threading.Thread(target=_poll_modbus, args=(url, plant, answers, done), daemon=True)
        began, title = time.perf_counter(), "fieldbus bridge with MQTT and Modbus"
        reader.start()
        is_met = _measure(
            title, bridge.pid, seconds, replies, {"MQTT": over_mqtt}, count, TARGET_CORES_WITH_MODBUS
        )
        done.set()
        reader.join()
    delays, stale = sorted(delay for delay, _ in answers), sum(not is_valid for _, is_valid in answers)
    rate = len(answers) / (time.perf_counter() - began)
    median, p99 = (delays[int(len(delays) * share)] * 1e3 for share in (0.5, 0.99))
    print(
        f"  Modbus   {rate:.0f} reads a second; answered in {median:.2f} ms, p99 {p99:.1f} ms; {stale} stale"
    )
    return is_met and not stale and rate > 0.95 * RATE * count


def _with_mqtt_alone(program: list[str], plant: Plant, port: int, seconds: float, replies: Times) -> None:
    with (
        _subscribe_mqtt(port) as heard,
        _running(*program, "bridge", "-p", plant.path, "--mqtt", port) as bridge,
    ):
        if not (bridge.stdout and bridge.stdout.readline()):
            sys.exit(f"{program[-1]} did not start its bridge.")
        _measure(
            f"{program[-1]}, MQTT alone", bridge.pid, seconds, replies, {"MQTT": heard}, len(plant.devices)
        )


def _with_opcua(plant: Plant, port: int, seconds: float, replies: Times) -> bool:
    count = len(plant.devices)
    with (
        _subscribe_mqtt(port) as over_mqtt,
        _running(*FIELDBUS, "bridge", "-p", plant.path, "--mqtt", port, "--opcua", 0) as bridge,
    ):
        url = bridge.stdout.readline().strip() if bridge.stdout else ""
        if not url:
            sys.exit("The bridge did not start.")
        heard, done = {"MQTT": over_mqtt, "OPC UA": Arrivals()}, threading.Event()
        subscription = _subscribe_opcua(url, list(plant.devices), heard["OPC UA"], done)
        reader = threading.Thread(target=asyncio.run, args=(subscription,), daemon=True)
        reader.start()
        is_met = _measure("fieldbus bridge", bridge.pid, seconds, replies, heard, count)
        done.set()
        reader.join()
    return is_met


def _bench(folder: Path, port: int, options: argparse.Namespace) -> bool:
    plant_path, seconds, count = folder / "simulated.toml", options.duration, options.devices
    plant, replies = load_plant(plant_path), Times(lambda: array("d"))
    threading.Thread(target=_tap_bus, args=(plant, replies), daemon=True).start()
    is_met = (_with_modbus if options.modbus else _with_opcua)(plant, port, seconds, replies)
    for program in (FIELDBUS, [options.earlier]) if options.earlier else ():
        _with_mqtt_alone(program, plant, port, seconds, replies)
    code = f"import bench.bridge as b; b.peer({str(plant_path)!r}, {port})"
    with _subscribe_mqtt(port) as plain, _running(sys.executable, "-c", code) as other:
        _measure("python-can and paho alone", other.pid, min(seconds, 20), replies, {"MQTT": plain}, count)
    return is_met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=parse_duration, default="10min", help="default: 10min")
    parser.add_argument("--devices", type=int, default=FULL_BUS, help=f"default: {FULL_BUS}")
    parser.add_argument("--modbus", action="store_true", help="a Modbus client in place of OPC UA")
    parser.add_argument("--earlier", metavar="PROGRAM", help="the fieldbus command of another installation")
    options = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "plant.toml").write_text(_plant_text(options.devices))
        (folder / "broker.conf").write_text(
            f"listener {port} {HOST}\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
        with (
            _running(_program("mosquitto"), "-c", folder / "broker.conf"),
            _running(
                *FIELDBUS, "sim", "-p", folder / "plant.toml", "--write-plant", folder / "simulated.toml"
            ),
        ):
            _until(
                lambda: (folder / "simulated.toml").exists() and _listens(port),
                "the simulator and the broker",
            )
            is_met = _bench(folder, port, options)
    cores = TARGET_CORES_WITH_MODBUS if options.modbus else TARGET_CORES
    targets = f"under {cores:g} core, p99 under {TARGET_P99 * 1e3:g} ms, growth under {TARGET_GROWTH:g} MiB"
    print(f"Targets ({targets}): {'met' if is_met else 'MISSED'}")
    sys.exit(not is_met)


if __name__ == "__main__":
    main()

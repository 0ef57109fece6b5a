"""The CPU that ``fieldbus monitor`` needs for a full 1 Mbit/s bus, beside python-can with cantools.

Run as ``python -m bench.monitor``. The frames come from a socketcand server on loopback, so the figures
include python-can's parsing of that text protocol. The start of each process is left out.
With ``--dbc FILE``, the frames are that file's messages with random data.
"""

from __future__ import annotations

import contextlib
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import can
import click
import psutil

from bench.decode import write_dbc
from bench.decode_dbc import random_messages
from bench.traffic import FRAME_SECONDS, PLANT, mixed_messages

MOST_OF_A_CORE = 0.5

_AT_ONCE = 8  # a USB adapter delivers once a millisecond
_AS_ON_A_TERMINAL = {"FORCE_COLOR": "1", "TERM": "xterm"}  # so that the table is really drawn
_PEER = """
import can, cantools, sys
database, count = cantools.database.load_file("peers.dbc", strict=False), 0
with can.Bus("can0", "socketcand", host="127.0.0.1", port=int(sys.argv[1]), tcp_tune=True) as bus:
    try:
        for frame in bus:
            count += 1
            if not frame.is_extended_id:
                try:
                    database.decode_message(frame.arbitration_id, frame.data, allow_truncated=True)
                except cantools.database.DecodeError:
                    pass
            if count == int(sys.argv[2]):
                print(count, "frames", file=sys.stderr)
    except can.CanError:
        pass
"""


def bursts(messages: Iterable[can.Message]) -> list[bytes]:
    """The frames as socketcand sends them."""
    lines = [
        f"< frame {m.arbitration_id:0{8 if m.is_extended_id else 3}X} {m.timestamp:.6f} {m.data.hex().upper()} >"
        for m in messages
    ]
    return ["".join(lines[start : start + _AT_ONCE]).encode() for start in range(0, len(lines), _AT_ONCE)]


def _accept(server: socket.socket) -> socket.socket:
    """The first client that shakes hands; one may only try the port."""
    while True:
        client, _ = server.accept()
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            client.sendall(b"< hi >")
            if all(client.recv(100) and client.send(b"< ok >") for _ in range(2)):
                return client
        client.close()


def measure(server: socket.socket, command: list[str], folder: Path, data: list[bytes]) -> tuple[float, str]:
    """The share of a core that a listener takes, and what it says that it heard."""
    process = subprocess.Popen(
        [sys.executable, *command],
        cwd=folder,
        env=os.environ | _AS_ON_A_TERMINAL,
        text=True,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    with process, contextlib.ExitStack() as stack:
        stack.callback(process.kill)
        client = stack.enter_context(_accept(server))
        time.sleep(1)
        watched = psutil.Process(process.pid)
        before, start = sum(watched.cpu_times()[:2]), time.perf_counter()
        for number, burst in enumerate(data):
            time.sleep(max(start + number * _AT_ONCE * FRAME_SECONDS - time.perf_counter(), 0))
            client.sendall(burst)
        time.sleep(1)
        share = (sum(watched.cpu_times()[:2]) - before) / (len(data) * _AT_ONCE * FRAME_SECONDS)
        process.terminate()
        said = re.findall(r"^[\d,]+ frames.*", process.communicate()[1], re.MULTILINE)
    return share, said[-1] if said else "fell behind"


@click.command()
@click.option("--seconds", default=5, show_default=True, type=click.IntRange(1), help="For each listener.")
@click.option("--dbc", type=click.Path(exists=True, path_type=Path), help="In place of the example plant.")
def main(seconds: int, dbc: Path | None) -> None:
    """Print each listener's share of a core. The exit status is 1 if the target is missed."""
    count, met = round(seconds / FRAME_SECONDS), True
    data = bursts(random_messages(dbc, count) if dbc else mixed_messages(count))
    with tempfile.TemporaryDirectory() as name, socket.create_server(("127.0.0.1", 0)) as server:
        folder, port = Path(name), server.getsockname()[1]
        server.settimeout(60)
        bus = ["can0"]
        if dbc:
            (folder / "peers.dbc").write_bytes(dbc.read_bytes())
            bus = [f"socketcand/can0?host=127.0.0.1&port={port}", "--dbc", "peers.dbc"]
        else:
            write_dbc(folder / "peers.dbc")
        keys = f'interface = "socketcand"\nchannel = "can0"\nhost = "127.0.0.1"\nport = {port}'
        (folder / "plant.toml").write_text(
            re.sub(r"interface = .*\nchannel = 0", keys, PLANT.read_text("utf-8"))
        )
        for options in (
            "--table",
            "--table --log a.blf",
            "--table --log a.asc",
            "--lines",
            "--json",
            "--json --log b.blf",
        ):
            command = ["-m", "fieldbus_tools", "monitor", *bus, *options.split()]
            share, said = measure(server, command, folder, data)
            click.echo(f"{'fieldbus monitor ' + options:<44}{share:4.0%} of a core   {said}")
            met &= share < MOST_OF_A_CORE and said.startswith(f"{count:,} frames") and " 0 lost" in said
        share, said = measure(server, ["-c", _PEER, str(port), str(count)], folder, data)
        click.echo(f"{'python-can and cantools, showing nothing':<44}{share:4.0%} of a core   {said}")
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()

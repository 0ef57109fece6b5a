"""A terminal that takes no output, or has been closed, must not keep an output on."""

import contextlib
import json
import os
import re
import signal
import sys
import threading
from pathlib import Path

import pytest

from fieldbus_tools.cli import _terminal
from tests.tools.commissioning.rack import ENERGIZE, bench, plant_of, writes_of
from tests.waiting import wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX pipes, terminals and signals")


@pytest.fixture
def full_pipe():
    """The two ends of a pipe that takes no further byte. It is filled with spaces."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b" " * 4096)
    os.set_blocking(writer, True)
    with os.fdopen(reader, "rb") as reading, os.fdopen(writer, "w") as writing:
        yield reading, writing


def arguments(work, device, folder, seconds=500):
    path = folder / "profile.csv"
    path.write_text(f"time,voltage_set,current_set,output\n0,12,5,on\n{seconds},12,5,off\n")
    reports = "-o", folder / "report.html", "--junit", folder / "report.xml"
    return {
        "run": ("run", path, device.url, "--yes"),
        "verify": ("verify", device.url, "--requests", 1, *ENERGIZE, "--dwell", seconds, *reports),
    }[work]


def test_the_log_keeps_its_newest_lines_and_counts_the_rest_and_data_is_kept(full_pipe, monkeypatch):
    reading, writing = full_pipe
    monkeypatch.setattr(_terminal, "LOG_LIMIT", 1000)
    writer = _terminal.StreamWriter()
    data, log = (_terminal.QueuedStream(writing, writer, is_log=is_log) for is_log in (False, True))
    for number in range(5000):
        log.write(f"log {number}\n")
        data.write(f"data {number}\n")
    taken = []
    thread = threading.Thread(target=lambda: taken.append(reading.read().decode().lstrip()))
    thread.start()
    wait_for(lambda: not (writer.holds_text_of(data) or writer.holds_text_of(log)))
    writing.close()
    thread.join()
    assert re.findall(r"^data (\d+)$", taken[0], re.M) == list(map(str, range(5000)))
    kept = re.findall(r"^log \d+$", taken[0], re.M)
    dropped = sum(map(int, re.findall(r"(\d+) lines of this log were dropped", taken[0])))
    assert (len(kept) < 200, len(kept) + dropped) == (True, 5000)
    assert taken[0].endswith("data 4998\nlog 4999\ndata 4999\n")


@pytest.mark.parametrize("work", ["run", "verify"])
def test_sigterm_switches_off_and_ends_behind_a_full_pipe(fieldbus_sim, spawn, full_pipe, tmp_path, work):
    device = bench(fieldbus_sim)
    process = spawn(*arguments(work, device, tmp_path), "--trace", stdout=full_pipe[1], stderr=full_pipe[1])
    wait_for(lambda: device.virtual.get("output"))
    process.terminate()
    assert (process.wait(60), device.virtual.get("output")) == (130, False)
    assert (tmp_path / "report.xml").exists() == (work == "verify")


def test_a_profile_is_played_to_its_end_after_ctrl_s_and_its_text_comes_after_ctrl_q(
    fieldbus_sim, spawn, tmp_path
):
    import termios

    device, (keyboard, terminal) = bench(fieldbus_sim), os.openpty()
    termios.tcflow(terminal, termios.TCOOFF)
    process = spawn(*arguments("run", device, tmp_path, 1), "--trace", stdout=terminal, stderr=terminal)
    wait_for(lambda: device.virtual.get("output"))
    wait_for(lambda: not device.virtual.get("remote"))
    assert (device.virtual.get("output"), process.poll()) == (False, None)
    termios.tcflow(terminal, termios.TCOON)
    os.close(terminal)
    text = b""
    with os.fdopen(keyboard, "rb", buffering=0) as screen, contextlib.suppress(OSError):
        while part := screen.read(4096):
            text += part
    assert process.wait(60) == 0
    assert text.index(b"SWITCHES ON") < text.index(b"done. Its output is off.")


def test_data_waits_for_a_slow_reader(fieldbus_sim, spawn, full_pipe):
    device, (reading, writing) = bench(fieldbus_sim), full_pipe
    device.virtual.poke(output=True)
    process = spawn("set", device.url, "output=off", "--json", stdout=writing)
    writing.close()
    wait_for(lambda: not device.virtual.get("output"))
    assert (json.loads(reading.read()), process.wait(60)) == ({"output": False}, 0)


@pytest.mark.parametrize("work", ["run", "verify"])
@pytest.mark.parametrize("kind", ["pipe", "terminal", "terminal with SIGHUP"])
def test_a_closed_terminal_switches_off_and_leaves_both_reports(fieldbus_sim, spawn, tmp_path, work, kind):
    device = bench(fieldbus_sim)
    ours, theirs = os.pipe() if kind == "pipe" else os.openpty()
    process = spawn(*arguments(work, device, tmp_path), stdout=theirs, stderr=theirs)
    os.close(theirs)
    wait_for(lambda: device.virtual.get("output"))
    os.close(ours)
    if "SIGHUP" in kind:
        wait_for(lambda: process.send_signal(signal.SIGHUP) or process.poll() is not None)
    assert (process.wait(60), device.virtual.get("output")) == (130, False)
    if work == "verify":
        for name in ("report.html", "report.xml"):
            assert "stopped before its end" in (tmp_path / name).read_text()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize(("work", "status", "volts"), [("run", 2, []), ("verify", 1, [5, 10, 15, 20])])
def test_a_full_disk_gives_status_2_only_if_nothing_was_switched_on(
    fieldbus_sim, spawn, tmp_path, work, status, volts
):
    device = bench(fieldbus_sim)
    writes = writes_of(device.virtual)
    with Path("/dev/full").open("w") as full:
        process = spawn(*arguments(work, device, tmp_path, 0), stdout=full)
    assert "error: cannot write the output" in process.communicate(timeout=60)[1]
    assert [round(each["voltage_set"]) for each in writes if each.get("voltage_set")] == volts
    assert (process.returncode, device.virtual.get("output")) == (status, False)


def test_a_bar_behind_ctrl_s_does_not_hold_up_sigterm(fieldbus_sim, spawn, tmp_path):
    import termios

    device, (keyboard, terminal) = bench(fieldbus_sim), os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    process = spawn(*arguments("run", device, tmp_path), stdout=terminal, stderr=terminal, env=environment)
    wait_for(lambda: b"of 500 s" in os.read(keyboard, 4096))
    termios.tcflow(terminal, termios.TCOOFF)
    process.terminate()
    assert (process.wait(60), device.virtual.get("output")) == (130, False)
    os.close(keyboard)
    os.close(terminal)


def test_a_run_that_is_stopped_before_its_plan_is_printed_leaves_nothing_on(
    fieldbus_sim, spawn, full_pipe, tmp_path
):
    device, path = bench(fieldbus_sim), tmp_path / "profile.csv"
    path.write_text("time,output\n0,on\n")
    process = spawn("run", path, device.url, "--yes", stdout=full_pipe[1])
    wait_for(lambda: "STILL ON" in process.stderr.readline())
    process.terminate()
    assert (process.wait(60), device.virtual.get("output")) == (130, False)


@pytest.mark.parametrize("command", [("bridge", "--http", "127.0.0.1:0"), ("web", "--port", 0)])
def test_a_server_polls_and_ends_behind_a_full_pipe(fieldbus_sim, spawn, full_pipe, tmp_path, command):
    plant, virtual = plant_of(fieldbus_sim, tmp_path, "poll = 0.02", psu="PSI 9000")
    reads, read = [], virtual.read
    virtual.read = lambda *place: reads.append(place) or read(*place)
    process = spawn(*command, "-p", plant, stdout=full_pipe[1], stderr=full_pipe[1])
    wait_for(lambda: len(reads) > 40)
    process.terminate()
    assert process.wait(60) == 0

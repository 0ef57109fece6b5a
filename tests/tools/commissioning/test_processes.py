"""Real processes, real signals and pulled cables."""

import csv
import itertools
import os
import signal
import subprocess
import sys
import time

import pyarrow.parquet
import pytest

from tests.tools.commissioning.rack import ENERGIZE, bench, plant_of
from tests.waiting import wait_for


def posix(feature):
    return pytest.mark.skipif(sys.platform == "win32", reason=f"Windows has no {feature}")


@pytest.fixture
def long_profile(tmp_path):
    path = tmp_path / "profile.csv"
    path.write_text("time,voltage_set,current_set,output\n0,12,5,on\n500,12,5,off\n")
    return path


@pytest.fixture
def energized(spawn, long_profile):
    """Start a command that switches on for long, and wait until it has."""

    def start(work, device, options="", *more):
        url = device.url + options
        process = spawn(
            *{
                "run": ("run", long_profile, url, "--yes"),
                "on-device": ("run", long_profile, url, "--yes", "--on-device", "--start"),
                "verify": ("verify", url, "--requests", 1, *ENERGIZE, "--dwell", 500),
            }[work],
            *more,
        )
        wait_for(lambda: device.virtual.get("output") or process.poll() is not None)
        assert process.poll() is None, process.communicate()
        return process

    return start


@pytest.mark.parametrize(
    ("work", "series", "name"),
    [
        ("run", "PSI 9000", "SIGINT"),
        ("run", "PS 8000", "SIGTERM"),
        pytest.param("run", "PSI 9000", "SIGHUP", marks=posix("SIGHUP")),
        ("on-device", "PSI 9000", "SIGTERM"),
        ("on-device", "VE3PUID", "SIGINT"),
        ("verify", "PSI 9000", "SIGINT"),
        ("verify", "PS 8000", "SIGTERM"),
    ],
)
def test_a_signal_switches_off(fieldbus_sim, energized, work, series, name):
    device = bench(fieldbus_sim, series)
    process = energized(work, device)
    process.send_signal(getattr(signal, name))
    _, err = process.communicate(timeout=60)
    assert (process.returncode, device.virtual.get("output"), device.virtual.get("remote")) == (
        130,
        False,
        False,
    )
    assert "was switched off" in err
    assert "Traceback" not in err


@pytest.mark.parametrize("work", ["run", "verify"])
def test_more_signals_do_not_stop_the_switching_off(fieldbus_sim, energized, work):
    device = bench(fieldbus_sim)
    process = energized(work, device)
    device.virtual.faults.offline = True
    for _ in range(3):
        process.send_signal(signal.SIGINT)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.15)
    device.virtual.faults.offline = False
    process.communicate(timeout=60)
    assert (process.returncode, device.virtual.get("output")) == (130, False)


def test_a_lost_link_switches_the_others_off_and_says_what_may_be_on(
    fieldbus_sim, spawn, energized, tmp_path
):
    plant, lost, other = plant_of(fieldbus_sim, tmp_path, lost="PSI 9000", other="PS 8000")
    both = tmp_path / "both.csv"
    both.write_text("time,lost.output,other.output\n0,on,on\n500,off,off\n")
    running = spawn("run", both, "-p", plant, "--yes")
    tested = bench(fieldbus_sim)
    verifying = energized("verify", tested, "&retries=0")
    wait_for(lambda: lost.get("output") and other.get("output"))
    lost.faults.offline = tested.virtual.faults.offline = True
    wait_for(lambda: not other.get("output"))
    assert "lost could not be switched off. ITS OUTPUT MAY STILL BE ON" in running.communicate(timeout=90)[1]
    assert "ITS OUTPUT MAY STILL BE ON" in verifying.communicate(timeout=90)[0]
    assert (running.returncode, verifying.returncode) == (3, 3)


@pytest.mark.parametrize("work", ["run", "verify"])
def test_a_link_that_comes_back_is_used_to_switch_off(fieldbus_sim, energized, work):
    device = bench(fieldbus_sim)
    process = energized(work, device, "&retries=0")
    device.virtual.faults.inject("drop", 2)
    _, err = process.communicate(timeout=60)
    assert (process.returncode, device.virtual.get("output"), "was switched off" in err) == (3, False, True)


@posix("pseudo-terminals")
def test_an_open_pipe_is_no_terminal_and_a_terminal_is_asked(fieldbus_sim, spawn, tmp_path):
    device, path = bench(fieldbus_sim), tmp_path / "profile.csv"
    path.write_text("time,voltage_set\n0,12\n")
    assert spawn("run", path, device.url, stdin=subprocess.PIPE).wait(60) == 2
    for answer, status, volts in ((b"\n", 1, 0), (b"y\n", 0, 12)):
        keyboard, terminal = os.openpty()
        os.write(keyboard, answer)
        assert spawn("run", path, device.url, stdin=terminal).wait(60) == status
        assert device.virtual.get("voltage_set") == volts
        os.close(keyboard)
        os.close(terminal)


def voltages(path):
    if path.suffix == ".parquet":
        return pyarrow.parquet.read_table(path)["voltage"].to_pylist()
    return [float(row["voltage"]) for row in csv.DictReader(path.read_text().splitlines())]


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
@pytest.mark.parametrize(
    ("number", "status"), [(None, 1 if sys.platform == "win32" else -9), (signal.SIGTERM, 0)]
)
def test_a_killed_recording_is_readable(fieldbus_sim, spawn, tmp_path, name, number, status):
    device, path = bench(fieldbus_sim), tmp_path / name
    device.virtual.poke(voltage_set=12, current_set=5, output=True)
    process = spawn("record", device.url, "-o", path, "--interval", "10ms")
    wait_for(lambda: path.exists() and len(voltages(path)) >= 5)
    process.send_signal(number) if number else process.kill()
    assert process.wait(60) == status
    assert (len(voltages(path)) >= 5, set(voltages(path))) == (True, {12})
    assert device.virtual.get("output")


@posix("SIGTSTP, SIGQUIT or SIGHUP")
@pytest.mark.parametrize("work", ["run", "verify"])
def test_a_burst_of_signals_switches_off_and_ctrl_z_does_not_suspend(fieldbus_sim, energized, work):
    """A closing terminal, sudo and systemd each send two signals at once."""
    device = bench(fieldbus_sim)
    device.virtual.faults.reply_delay = 0.02
    process = energized(work, device)
    process.send_signal(signal.SIGTSTP)
    for number in itertools.cycle([signal.SIGQUIT, signal.SIGHUP, signal.SIGINT, signal.SIGTERM]):
        if not device.virtual.get("output") or process.poll() is not None:
            break
        process.send_signal(number)
        time.sleep(0.0005)
    assert not device.virtual.get("output")


@pytest.mark.parametrize("work", ["run", "verify"])
def test_a_trace_into_a_closed_pipe_does_not_keep_the_output_on(fieldbus_sim, energized, work):
    device = bench(fieldbus_sim)
    process = energized(work, device, "", "--trace")
    process.stderr.close()
    process.send_signal(signal.SIGINT)
    process.wait(60)
    assert not device.virtual.get("output")

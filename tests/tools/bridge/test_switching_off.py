"""Off means off in the bridge: on a lossy line, behind a blocked log, and beside a mistake."""

import asyncio
import json
import logging
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fieldbus_tools.bridge import audit
from fieldbus_tools.bridge.commands import Status
from fieldbus_tools.live import LivePlant
from tests.tools.bridge.support import PLANT, WATCHED, audit_of, hold, run_out, until
from tests.tools.bridge.test_opcua import ANY_PORT, client_for, node, write

ON = {"voltage_set": 24, "current_set": 10, "output": True}
OVER_TCP = """
[device.psu1]
model = "PSI 9080-100"
url = "ea+tcp://127.0.0.1:1"
writable = true
watchdog = 600
timeout = 0.3
"""


def switch_on(commands):
    until(lambda: commands.run("psu1", ON, "test").result().status == Status.OK)


@pytest.mark.parametrize("fault", ["lost requests", "half-open connection"])
def test_the_watchdog_switches_off_on_a_bad_line(simulate, bridge, fieldbus_sim, fault):
    commands, psu = bridge(simulate(OVER_TCP)).commands, fieldbus_sim.devices["psu1"]
    switch_on(commands)
    if fault == "lost requests":
        psu.faults.inject("drop_request", count=3, writing="output")
    else:
        assert psu.faults.half_open() == 1
    run_out(commands.watchdogs["psu1"])
    until(lambda: commands.watchdogs["psu1"].client is None)
    assert psu.get("output") is False


def test_the_watchdog_goes_on_after_a_refusal(simulate, bridge, fieldbus_sim):
    plant = simulate(WATCHED)
    commands, psu = bridge(plant).commands, fieldbus_sim.devices["psu1"]
    switch_on(commands)
    psu.front_panel(local=True)
    run_out(commands.watchdogs["psu1"])
    until(lambda: audit_of(plant)[-1]["status"] == "refused")
    assert (psu.get("output"), commands.watchdogs["psu1"].tripped) == (True, True)
    psu.front_panel(local=False)
    until(lambda: audit_of(plant)[-1]["status"] == "ok")
    assert psu.get("output") is False


def test_stopping_outlasts_a_short_refusal(simulate, bridge, fieldbus_sim, monkeypatch):
    monkeypatch.setattr("fieldbus_tools.bridge.commands._STOP_RETRIES", 20)
    plant = simulate(WATCHED)
    running, psu = bridge(plant), fieldbus_sim.devices["psu1"]
    switch_on(running.commands)
    psu.front_panel(local=True)
    with ThreadPoolExecutor() as pool:
        stopping = pool.submit(running.close)
        until(lambda: audit_of(plant)[-1]["status"] == "refused")
        psu.front_panel(local=False)
    assert (psu.get("output"), stopping.exception()) == (False, None)


def test_a_device_that_was_never_identified_is_switched_off(simulate, fieldbus_sim, monkeypatch):
    def fail(*arguments, **options):
        raise OSError("no identity")

    plant, psu = simulate(), fieldbus_sim.devices["psu1"]
    psu.second_program(output=True)
    monkeypatch.setattr(type(plant), "connect", fail)
    with LivePlant(plant, ["psu1"]) as live:
        assert live["psu1"].set({"output": False}).result().values == {"output": False}
        assert (psu.get("output"), live["psu1"].device) == (False, None)


def test_an_off_does_not_wait_for_the_running_command(simulate, bridge, fieldbus_sim):
    running, psu = bridge(simulate()), fieldbus_sim.devices["psu1"]
    switch_on(running.commands)
    release = hold(running.live["psu1"])
    call = running.commands.run("psu1", {"output": False, "voltage_set": 5}, "test")
    until(lambda: not psu.get("output"))
    release.set()
    assert (call.result().status, psu.get("voltage_set")) == (Status.OK, 5)


@pytest.fixture
def blocked_log(caplog):
    """A handler that takes no record until the test is over."""
    release, handler = threading.Event(), logging.Handler()
    handler.handle = lambda record: release.wait(120)
    caplog.set_level(logging.INFO, "fieldbus")
    logging.getLogger("fieldbus").addHandler(handler)
    yield
    release.set()
    logging.getLogger("fieldbus").removeHandler(handler)


def test_a_blocked_log_holds_up_neither_commands_nor_the_watchdog(
    simulate, bridge, fieldbus_sim, blocked_log
):
    commands = bridge(simulate(WATCHED)).commands
    assert commands.run("psu1", ON, "test").result(30).status == Status.OK
    run_out(commands.watchdogs["psu1"])
    until(lambda: not fieldbus_sim.devices["psu1"].get("output"))


def test_a_hanging_audit_log_lets_only_an_off_through(simulate, bridge, fieldbus_sim, monkeypatch):
    plant = simulate()
    commands, psu = bridge(plant).commands, fieldbus_sim.devices["psu1"]
    switch_on(commands)
    release, append = threading.Event(), audit.AuditLog.append
    monkeypatch.setattr(audit.AuditLog, "append", lambda *line: (release.wait(60), append(*line)))
    with monkeypatch.context() as patch:
        patch.setattr(audit, "PATIENCE", 60)
        calls = [commands.run("psu1", values, "test") for values in ({"voltage_set": 30}, {"output": False})]
        until(lambda: not psu.get("output"))
        release.set()
        assert [call.result().status for call in calls] == [Status.REFUSED, Status.OK]
    release.clear()
    with monkeypatch.context() as patch:
        patch.setattr(audit, "PATIENCE", 0.1)
        outcome = commands.run("psu1", {"output": False, "voltage_set": 30}, "test").result(30)
    assert (outcome.status, "has been switched off" in outcome.error) == (Status.FAILED, True)
    assert psu.get("voltage_set") == 24
    release.set()
    until(lambda: [entry["status"] for entry in audit_of(plant)[-2:]] == ["received", "failed"])


FULL_DISK = """
import pathlib, resource, signal, sys
from fieldbus_tools.bridge.audit import AuditLog, _line
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
log, limits = AuditLog(pathlib.Path(sys.argv[1])), resource.getrlimit(resource.RLIMIT_FSIZE)
log.append(_line("a", "c", "first", {}))
resource.setrlimit(resource.RLIMIT_FSIZE, (log.path.stat().st_size + 20, limits[1]))
try:
    log.append(_line("a", "c", "cut", {}))
except OSError:
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    log.append(_line("a", "c", "next", {}))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of a process's files")
def test_a_full_disk_leaves_no_half_line(tmp_path):
    pytest.importorskip("resource")
    subprocess.run([sys.executable, "-c", FULL_DISK, tmp_path / "audit"], check=True)
    lines = (tmp_path / "audit").read_text().splitlines()
    assert [json.loads(line)["status"] for line in lines] == ["first", "next"]


def test_an_off_beside_a_mistake_on_mqtt(simulate, bridge, broker, fieldbus_sim):
    heard = broker.start().listen()
    running = bridge(simulate(WATCHED), mqtt=broker.url)
    psu = fieldbus_sim.devices["psu1"]
    heard.state("psu1", stale=False)
    for payload in (
        '{"output": 0, "voltage_set": 999}',
        '{"output": false, "reason": "door open"}',
        '{"output": false, "reason": {"door": "open"}}',
        '{"output": false, "output": true}',
        '{"output": false, "consent": true, "self": 1}',
        '{"output": "off", "voltage_set": 5}',
        '{"output": false, "id": 1.5}',
        '{"output": false, "time": "now"}',
        json.dumps({"output": False, "reason": "x" * 5000}),
        '{"output": false,}',
        b'{"output": false, "id": "T\xfcr"}',
    ):
        switch_on(running.commands)
        reply = heard.ask("psu1", payload)
        assert (reply["status"], "has been switched off" in reply["error"]) == ("invalid", True), payload
        assert (psu.get("output"), psu.get("voltage_set")) == (False, 24)
        assert running.commands.watchdogs["psu1"].client is None

    assert heard.ask("psu1", ON | {"id": 1, "time": time.time() + 20})["ok"]
    mistaken = {"output": False, "reason": ["door"]}
    assert heard.ask("psu1", mistaken | {"id": 1})["status"] == "doubled"
    assert heard.ask("psu1", mistaken | {"time": time.time() - 600})["status"] == "outdated"
    assert heard.ask("psu1", mistaken, "-r")["status"] == "retained"
    assert psu.get("output") is True
    assert heard.ask("psu1", {"output": False, "voltage_set": 5, "time": time.time()})["status"] == "outdated"
    assert (psu.get("output"), psu.get("voltage_set")) == (False, 24)


def test_an_off_beside_a_mistake_on_opc_ua(simulate, bridge, fieldbus_sim):
    running, psu = bridge(simulate(), opcua=ANY_PORT), fieldbus_sim.devices["psu1"]

    async def scenario():
        async with client_for(running.urls["opcua"]) as client:
            for values, code in (
                ({"output": False, "voltage_set": 999.0}, "BadOutOfRange"),
                ({"output": False, "voltage_set": "5"}, "BadTypeMismatch"),
                ({"output": False, "voltage": 5.0}, "BadNotWritable"),
                ({"output": 0}, "BadTypeMismatch"),
            ):
                assert await write(client, **ON) == {"Good"}
                assert await write(client, **values) == {code}
                assert psu.get("output") is False
                assert "has been switched off" in await node(client, "psu1.last_refusal").read_value()

    asyncio.run(scenario())


def test_a_read_only_device_is_not_switched_off(simulate, bridge, fieldbus_sim):
    plant = simulate(PLANT)
    fieldbus_sim.devices["load1"].second_program(output=True)
    outcome = bridge(plant).commands.run("load1", {"output": False, "x": 1}, "test").result()
    assert (outcome.status, fieldbus_sim.devices["load1"].get("output")) == (Status.READ_ONLY, True)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM that a process can handle")
def test_sigterm_switches_off_behind_a_full_pipe(simulate, broker, fieldbus_sim):
    heard, plant = broker.start().listen(), simulate(OVER_TCP)
    start = "import os\nos.set_blocking(2, False)\ntry:\n    while True: os.write(2, b'.')\nexcept OSError: pass\n"
    start += "os.set_blocking(2, True)\nfrom fieldbus_tools.cli import main\nmain()"
    command = [sys.executable, "-c", start, "bridge", "-p", plant.path, "--mqtt", broker.url]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        try:
            heard.state("psu1", stale=False)
            assert heard.ask("psu1", ON)["ok"]
            process.send_signal(signal.SIGTERM)
            assert (process.wait(60), fieldbus_sim.devices["psu1"].get("output")) == (0, False)
        finally:
            process.kill()

"""Settings, HTTP, the audit log and the watchdog."""

import http.client
import json
import socket

import pytest

from fieldbus import load_plant
from fieldbus_tools.bridge.commands import Status
from fieldbus_tools.bridge.service import Bridge
from fieldbus_tools.bridge.settings import (
    BridgeSettings,
    Login,
    Security,
    check_settings,
)
from tests.tools.bridge.support import PLANT, WATCHED, audit_of, feed, hold, run_out, until

ON = {"voltage_set": 24, "current_set": 10, "output": True}
IMPATIENT = WATCHED.replace("writable = true", "writable = true\nretries = 0\ntimeout = 1")


@pytest.fixture
def refusal(cli, tmp_path, monkeypatch):
    """The error of a command that must end before the bridge starts, and so before any socket."""
    monkeypatch.setattr(Bridge, "__enter__", lambda self: pytest.fail("the bridge was about to start"))
    (tmp_path / "plant.toml").write_text(PLANT)

    def call(*arguments):
        result = cli("bridge", "-p", tmp_path / "plant.toml", *arguments)
        assert result.status == 2
        return result.err

    return call


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--opcua", "opc.tcp://0.0.0.0:4840"], "FIELDBUS_OPCUA_PASSWORD"),
        (["--opcua", "opc.tcp://[::]:4840"], "FIELDBUS_OPCUA_PASSWORD"),
        (["--mqtt", "mqtts://broker.invalid"], "FIELDBUS_MQTT_PASSWORD"),
        (["--mqtt", "mqtt://127.0.0.1.invalid"], "beyond loopback"),
        (["--s7", "s7://plc.invalid"], "commands=on"),
        (["--s7", "s7://127.0.0.1?commands=maybe"], "on or off"),
        (["--mqtt", "mqtt://ann:s3cret@127.0.0.1"], "from the environment"),
        (["--mqtt", "http://127.0.0.1"], "mqtt://127.0.0.1:1883"),
        (["--mqtt", ""], "mqtt://127.0.0.1:1883"),
        (["--http", "99999"], "--http takes"),
        (["--mqtt", "1883", "--prefix", "a/#"], "--prefix"),
        (["--mqtt", "1883", "--mqtt-ca", "ca.pem"], "mqtts://"),
        (["--mqtt", "mqtts://127.0.0.1", "--mqtt-ca", "none.pem"], "none.pem: cannot load"),
        (["--opcua-cert", "a.pem"], "together"),
        (["--opcua-cert", __file__, "--opcua-key", __file__], "not a certificate"),
        (["--name", "a\nb"], "--name"),
        (["--s7-source", "mirror.txt"], ".awl"),
        (["--bus", "can"], "Did you mean 'can0'"),
        (["--audit", "no/such/folder/audit"], "cannot write the audit log"),
    ],
)
def test_what_is_refused_at_the_start(refusal, arguments, words):
    error = refusal(*arguments)
    assert words in error
    assert "s3cret" not in error


def test_half_a_login_and_a_foreign_key_are_refused(refusal, monkeypatch, certificate):
    assert "not the RSA key" in refusal(
        "--opcua-cert", certificate("bridge")[0], "--opcua-key", certificate("client")[1]
    )
    monkeypatch.setenv("FIELDBUS_MQTT_USER", "ann")
    assert "FIELDBUS_MQTT_PASSWORD is empty" in refusal("--mqtt", "1883")


def test_what_the_check_lets_pass_beyond_loopback(caplog):
    far = "mqtt://broker.invalid:1883"
    check_settings(BridgeSettings(mqtt=far, s7="s7://plc.invalid"), [])
    check_settings(BridgeSettings(s7="s7://plc.invalid?commands=on"), ["psu1"])
    assert not caplog.text
    check_settings(BridgeSettings(mqtt=far, mqtt_security=Security(Login("ann", "s3cret"))), ["psu1"])
    assert "plain text" in caplog.text


@pytest.mark.parametrize("option", ["--http", "--opcua"])
def test_a_taken_port_is_one_clear_error(cli, simulate, option):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = cli("bridge", "-p", simulate().path, option, taken.getsockname()[1])
    assert result.status == 2
    assert f"Choose another with {option}" in result.err


def test_metrics_and_health_with_a_dead_device_and_a_bad_address(simulate, bridge, fieldbus_sim, tmp_path):
    path = simulate(PLANT.replace("device.load1", "device.'lo\"ad'")).path
    path.write_text(f'{path.read_text()}\n[device.lost]\nurl = "ea+serial://{tmp_path.as_posix()}/no-port"\n')
    running = bridge(load_plant(path), http="http://127.0.0.1:0", wait=False)

    def get(route):
        connection = http.client.HTTPConnection(running.urls["http"].removeprefix("http://"))
        connection.request("GET", route)
        with connection.getresponse() as response:
            return response.status, response.read().decode()

    until(
        lambda: (
            'fieldbus_up{device="lo\\"ad"} 1' in (text := get("/metrics")[1])
            and 'up{device="psu1"} 1' in text
        )
    )
    assert running.commands.run("psu1", ON, "test").result().status == Status.OK
    assert {
        'fieldbus_voltage_volts{device="psu1"} 24.0',
        'fieldbus_output_on{device="psu1"} 1',
        'fieldbus_up{device="lost"} 0',
        'fieldbus_commands_total{device="psu1",status="ok"} 1',
        "# TYPE fieldbus_commands_total counter",
    } <= set(get("/metrics")[1].splitlines())
    status, text = get("/health")
    assert (status, json.loads(text)["status"], json.loads(text)["devices"]["psu1"]) == (
        200,
        "degraded",
        "ok",
    )
    assert get("/")[0] == 404
    for device in fieldbus_sim.devices.values():
        device.faults.offline = True
    until(lambda: get("/health")[0] == 503)
    assert "fieldbus_voltage_volts{" not in get("/metrics")[1]


def test_read_only_overrides_the_plant(simulate, bridge):
    plant = simulate()
    outcome = bridge(plant, read_only=True).commands.run("psu1", ON, "test").result()
    assert (outcome.status, "--read-only" in outcome.error) == (Status.READ_ONLY, True)
    assert not plant.path.with_suffix(".audit.jsonl").exists()


def test_without_its_audit_log_it_only_switches_off(simulate, bridge, fieldbus_sim, tmp_path):
    log = tmp_path / "audit"
    log.write_text('{"half a li')
    commands = bridge(simulate(), audit=log).commands
    assert commands.run("psu1", ON, "test").result().status == Status.OK
    assert [json.loads(line)["status"] for line in log.read_text().splitlines()[1:]] == ["received", "ok"]
    log.unlink()
    log.mkdir()
    assert commands.run("psu1", {"voltage_set": 30}, "test").result().status == Status.FAILED
    assert commands.run("psu1", {"output": False}, "test").result().status == Status.OK
    assert [fieldbus_sim.devices["psu1"].get(name) for name in ("voltage_set", "output")] == [24, False]


def test_the_watchdog_waits_for_a_device_that_was_unplugged(simulate, bridge, fieldbus_sim):
    plant, psu = simulate(IMPATIENT), fieldbus_sim.devices["psu1"]
    commands = bridge(plant).commands
    assert commands.run("psu1", ON, "test").result().status == Status.OK
    psu.faults.offline = True
    run_out(commands.watchdogs["psu1"])
    until(lambda: audit_of(plant)[-1]["status"] == "offline")
    assert "watchdog" in commands.run("psu1", ON, "test").result().error
    assert psu.get("output") is True
    psu.faults.offline = False
    until(lambda: audit_of(plant)[-1]["status"] == "ok")
    assert (psu.get("output"), commands.watchdogs["psu1"].client) == (False, None)


def test_what_starts_and_ends_a_watchdog(simulate, bridge):
    commands = bridge(simulate(WATCHED)).commands
    steps = [
        ({**ON, "voltage_set": 81}, False),
        (ON, True),
        ({"remote": False}, True),  # the output is still on
        ({"output": False}, False),
        ({"remote": False}, False),
        ({"voltage_set": 5}, True),
        ({"remote": False}, False),
    ]
    for values, runs in steps:
        commands.run("psu1", values, "test").result()
        assert (commands.watchdogs["psu1"].client == "test") == runs, values


def test_a_watchdog_runs_out_by_itself(simulate, bridge, fieldbus_sim):
    plant = simulate(WATCHED.replace("600", "0.1"))
    assert bridge(plant).commands.run("psu1", ON, "test").result().status == Status.OK
    until(lambda: any(entry["client"] == "watchdog" for entry in audit_of(plant)))
    assert fieldbus_sim.devices["psu1"].get("output") is False


def test_stopping_runs_no_waiting_command_on_a_guarded_device(simulate, bridge, fieldbus_sim):
    running = bridge(simulate(WATCHED))
    release = hold(running.live["psu1"])
    call = running.commands.run("psu1", ON, "test")
    call.add_done_callback(lambda _: release.set())
    running.__exit__()
    assert call.result().status == Status.REFUSED
    assert fieldbus_sim.devices["psu1"].times_switched_on == 0


def test_stopping_says_so_if_it_cannot_switch_off(simulate, cli, fieldbus_sim, monkeypatch):
    def serve(bridge):
        with bridge:
            until(lambda: bridge.commands.run("psu1", ON, "test").result().status == Status.OK)
            fieldbus_sim.devices["psu1"].faults.offline = True

    monkeypatch.setattr("fieldbus_tools.cli.bridge._serve", serve)
    result = cli("bridge", "-p", simulate(IMPATIENT).path, "--http", 0)
    assert (result.status, "psu1 could not be switched off" in result.err) == (3, True)


def test_stopping_leaves_a_device_without_a_watchdog_as_it_is(simulate, bridge, fieldbus_sim):
    running = bridge(simulate())
    running.commands.run("psu1", ON, "test").result()
    running.__exit__()
    assert fieldbus_sim.devices["psu1"].get("output") is True


def test_only_an_accepted_command_feeds_the_watchdog(simulate, bridge, fieldbus_sim):
    commands = bridge(simulate(WATCHED)).commands
    watchdog = commands.watchdogs["psu1"]
    assert commands.run("psu1", ON, "test").result().status == Status.OK
    deadline = watchdog._deadline
    fieldbus_sim.devices["psu1"].front_panel(local=True)
    for values in ({"voltage_set": 999}, {"voltge_set": 5}, {}, {"voltage_set": 5}, {"output": False}):
        assert commands.run("psu1", values, "test").result().status != Status.OK
        assert not watchdog._is_in_time(deadline), values
    fieldbus_sim.devices["psu1"].front_panel(local=False)
    feed(watchdog, lambda: commands.run("psu1", {"voltage_set": 5}, "test").result())

"""The bridge between simulated devices and a real Mosquitto, with mosquitto_sub and mosquitto_pub."""

import contextlib
import json
import signal
import socket
import subprocess
import time

import pytest
from paho.mqtt.enums import MQTTProtocolVersion

from fieldbus_tools.bridge.service import Bridge
from fieldbus_tools.bridge.settings import BridgeSettings, Login, Security
from tests.tools.bridge.support import PLANT, WATCHED, audit_of, feed, run_out, until

ON = {"voltage_set": 24, "current_set": 10, "output": True}


def at(broker, scheme="mqtt"):
    return f"{scheme}://127.0.0.1:{broker.port}"


@pytest.fixture
def served(broker, simulate, bridge):
    def serve(text=PLANT):
        heard, plant = broker.start().listen(), simulate(text)
        bridge(plant, mqtt=at(broker))
        heard.wait("fieldbus/psu1/availability", "online")
        return heard, plant

    return serve


def test_state_command_reply_and_audit(served, fieldbus_sim):
    heard, plant = served()
    assert heard.state("psu1", output=False, remote=False, stale=False)["time"] == pytest.approx(
        time.time(), abs=60
    )
    assert heard.ask("psu1", {"id": "a", **ON}) == {
        **{"id": "a", "ok": True, "status": "ok"},
        **{"values": {"remote": True, **ON}, "unconfirmed": []},
    }
    state = heard.state("psu1", voltage=24, current=6, output=True, remote=True, regulation="CV")
    assert state["power"] == pytest.approx(144, abs=0.2)
    assert json.loads(heard.all("fieldbus/psu1/info")[-1])["nominal"]["power"] == 3000
    assert [(entry["status"], entry["client"], entry["values"]) for entry in audit_of(plant)] == [
        ("received", "mqtt", ON),
        ("ok", "mqtt", ON),
    ]


def test_bad_commands_get_a_reason_and_change_nothing(served, fieldbus_sim):
    heard, plant = served()
    cases = [
        ("load1", {"output": True}, "read_only", "writable = true"),
        ("psu1", {**ON, "current_set": 12.4}, "invalid", "plant's limit"),
        ("psu1", {**ON, "voltage_set": 80.1}, "invalid", "outside its range"),
        ("psu1", '{"voltage_set": NaN, "output": true}', "invalid", "outside its range"),
        ("psu1", {"output": "false"}, "invalid", "True or False"),
        ("psu1", {"voltage_sett": 1}, "invalid", "voltage_set"),
        ("psu1", {"voltage": 1}, "invalid", "read-only"),
        ("psu1", "on", "invalid", "not JSON"),
        ("psu1", {**ON, "time": time.time() - 600}, "outdated", "s old"),
    ]
    for device, payload, status, words in cases:
        reply = heard.ask(device, payload)
        assert (reply["ok"], reply["status"]) == (False, status)
        assert words in reply["error"]
    assert not any(
        device.get("remote") or device.times_switched_on for device in fieldbus_sim.devices.values()
    )
    assert [e["status"] for e in audit_of(plant) if e["status"] != "received"] == [case[2] for case in cases]


def test_retained_and_doubled_commands_are_not_run(broker, simulate, bridge, fieldbus_sim):
    heard = broker.start().listen()
    broker.publish("fieldbus/psu1/set", ON, "-r")
    bridge(simulate(), mqtt=at(broker))
    assert json.loads(until(lambda: heard.all("fieldbus/psu1/reply"))[0])["status"] == "retained"
    assert heard.ask("psu1", ON, "-r")["status"] == "retained"
    assert fieldbus_sim.devices["psu1"].times_switched_on == 0
    assert heard.ask("psu1", {"id": 1, **ON})["ok"]
    assert heard.ask("psu1", {"id": 2, "output": False})["ok"]
    assert heard.ask("psu1", {"id": 1, **ON})["status"] == "doubled"
    assert fieldbus_sim.devices["psu1"].get("output") is False


def test_an_mqtt_5_request_is_answered_on_its_response_topic(served, broker):
    heard, _ = served()
    heard.ask("psu1", {"voltage_set": 5}, "-V", "5", "-D", "publish", "response-topic", "me/answers")
    assert json.loads(until(lambda: heard.all("me/answers"))[0])["ok"]
    heard.ask("psu1", {"voltage_set": 6}, "-V", "5", "-D", "publish", "response-topic", "fieldbus/load1/set")
    heard.ask("psu1", {"voltage_set": 7})
    assert heard.all("fieldbus/load1/set") == []


def test_it_speaks_mqtt_3_to_a_broker_that_refuses_5(broker, simulate, bridge):
    plant = simulate()
    with socket.create_server(("127.0.0.1", broker.port)) as old_broker:
        adapter = bridge(plant, mqtt=at(broker)).adapters["mqtt"]
        while adapter._version != MQTTProtocolVersion.MQTTv311:
            with old_broker.accept()[0] as connection, contextlib.suppress(OSError):
                connection.recv(1000)
                connection.sendall(bytes.fromhex("20 02 00 01"))  # CONNACK: unacceptable protocol version
                connection.recv(1000)
    heard = broker.start().listen()
    heard.wait("fieldbus/psu1/availability", "online")
    assert heard.ask("psu1", ON)["ok"]


def test_broker_and_device_are_down_at_the_start_and_killed_in_mid_run(
    broker, simulate, bridge, fieldbus_sim
):
    plant, psu = simulate(), fieldbus_sim.devices["psu1"]
    psu.faults.offline = True
    running = bridge(plant, mqtt=at(broker), wait=False)
    until(lambda: "refused" in running.adapters["mqtt"].health.error)
    heard = broker.start().listen()
    heard.state("load1", stale=False)
    heard.wait("fieldbus/psu1/availability", "offline")
    assert heard.ask("psu1", ON)["status"] == "offline"
    psu.faults.offline = False
    heard.wait("fieldbus/psu1/availability", "online")
    assert heard.ask("psu1", {"voltage_set": 24})["ok"]

    broker.kill()
    until(lambda: running.adapters["mqtt"].health.error)
    psu.poke(voltage_set=40)
    until(lambda: running.live["psu1"].state.values["voltage_set"] == 40)
    heard = broker.start().listen()
    heard.wait("fieldbus/psu1/availability", "online")
    heard.state("psu1", stale=False)

    psu.faults.offline = True
    assert "did not answer" in heard.state("psu1", stale=True)["error"]
    heard.wait("fieldbus/psu1/availability", "offline")
    assert heard.ask("psu1", ON)["status"] == "offline"
    assert {state["voltage_set"] for state in heard.states("psu1")} == {40}
    psu.power_cycle()
    psu.faults.offline = False
    heard.state("psu1", stale=False, remote=False)
    assert psu.times_switched_on == 0


def test_the_watchdog_is_fed_by_keepalive_and_then_switches_off(broker, simulate, bridge, fieldbus_sim):
    heard, plant = broker.start().listen(), simulate(WATCHED)
    watchdog = bridge(plant, mqtt=at(broker)).commands.watchdogs["psu1"]
    heard.wait("fieldbus/psu1/availability", "online")
    assert heard.ask("psu1", ON)["ok"]
    deadline = watchdog._deadline
    broker.publish("fieldbus/psu1/keepalive", "1", "-r")
    heard.ask("load1", ON)
    assert watchdog._deadline == deadline
    feed(watchdog, lambda: broker.publish("fieldbus/psu1/keepalive", "1"))
    assert fieldbus_sim.devices["psu1"].get("output") is True
    run_out(watchdog)
    until(lambda: audit_of(plant)[-1]["client"] == "watchdog")
    assert fieldbus_sim.devices["psu1"].get("output") is False


def test_tls_with_a_password_and_a_client_certificate(
    broker, simulate, bridge, certificate, program, tmp_path
):
    (pem, key), own = certificate("broker"), certificate("bridge")
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "ann", "s3cret"], check=True)
    broker.client_options = ["--cafile", pem, "--cert", own[0], "--key", own[1], "-u", "ann", "-P", "s3cret"]
    rules = f"password_file {tmp_path / 'users'}\nrequire_certificate true"
    heard = broker.start(f"certfile {pem}\nkeyfile {key}\ncafile {own[0]}\n{rules}").listen()
    plant = simulate()

    def start(password, authority):
        security = Security(Login("ann", password), *own, authority=authority)
        return Bridge(plant, BridgeSettings(mqtt=at(broker, "mqtts"), mqtt_security=security))

    with start("wrong", pem) as running:
        until(lambda: "Not authorized" in running.adapters["mqtt"].health.error)
    with start("s3cret", own[0]) as running:
        until(lambda: "certificate verify failed" in running.adapters["mqtt"].health.error)
    with start("s3cret", pem):
        heard.wait("fieldbus/psu1/availability", "online")
        assert heard.ask("psu1", ON)["ok"]


def test_names_stay_one_topic_level(broker, simulate, bridge):
    heard = broker.start().listen()
    bridge(simulate(PLANT.replace("device.psu1", 'device."Prüf/+#"')), mqtt=at(broker))
    heard.wait("fieldbus/Prüf%2F%2B%23/availability", "online")
    assert heard.ask("Prüf%2F%2B%23", ON)["ok"]


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs POSIX signals")
def test_two_bridges_on_one_broker_held_up_killed_and_stopped(broker, simulate, spawn, fieldbus_sim):
    second = (
        '[bus.can1]\ntype = "can"\n[device.psu2]\nmodel = "PS 8065-10"\nbus = "can1"\nrid = 1\nnode = 1\n'
    )
    heard, plant = broker.start().listen(), simulate(f"{PLANT}{second}writable = true\nwatchdog = 600\n")
    one, two = (
        spawn("bridge", "-p", plant.path, "--mqtt", broker.url, "--bus", bus, "--name", bus, "--max-age", age)
        for bus, age in (("can0", "1s"), ("can1", "60s"))
    )
    for level in ("psu1", "psu2", "bridges/can0", "bridges/can1"):
        heard.wait(f"fieldbus/{level}/availability", "online")

    one.send_signal(signal.SIGSTOP)
    broker.publish("fieldbus/psu1/set", ON)
    time.sleep(1.5)
    one.send_signal(signal.SIGCONT)
    until(lambda: "offline" in heard.all("fieldbus/bridges/can0/availability"))
    heard.wait("fieldbus/bridges/can0/availability", "online")
    assert fieldbus_sim.devices["psu1"].times_switched_on == 0

    one.kill()
    heard.wait("fieldbus/bridges/can0/availability", "offline")
    heard.wait("fieldbus/psu2/availability", "online")
    assert heard.ask("psu2", ON)["ok"]
    two.terminate()
    out, log = two.communicate(timeout=60)
    assert (two.returncode, out) == (0, f"{broker.url}\n")
    assert "info: psu2 is online" in log
    assert fieldbus_sim.devices["psu2"].get("output") is False
    later = broker.listen()
    for level in ("psu2", "bridges/can0", "bridges/can1"):
        later.wait(f"fieldbus/{level}/availability", "offline")
    assert later.states("psu1") == []

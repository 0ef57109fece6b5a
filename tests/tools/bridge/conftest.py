import contextlib
import subprocess

import pytest

from fieldbus import load_plant
from fieldbus_tools.bridge.service import Bridge
from fieldbus_tools.bridge.settings import BridgeSettings
from tests.tools.bridge.support import PLANT, Broker, until


@pytest.fixture(autouse=True)
def _quick_and_without_secrets(monkeypatch):
    for module in ("live.worker", "bridge.commands", "bridge.mqtt", "bridge.s7"):
        monkeypatch.setattr(f"fieldbus_tools.{module}.RETRY", 0.1)
    for name in ("OVERDUE", "MAX_WAIT"):  # a loaded machine is no hanging link
        monkeypatch.setattr(f"fieldbus_tools.live.worker.{name}", 60)
    monkeypatch.setattr("fieldbus_tools.live.worker.SHORTEST_BUS_POLL", 0.02)
    for protocol in ("MQTT", "OPCUA"):
        for secret in ("USER", "PASSWORD", "KEY_PASSWORD"):
            monkeypatch.delenv(f"FIELDBUS_{protocol}_{secret}", raising=False)


@pytest.fixture
def simulate(fieldbus_sim, tmp_path):
    """A plant file's text -> the plant, simulated, with 4 ohms on each supply."""

    def serve(text=PLANT):
        (tmp_path / "real.toml").write_text(text, encoding="utf-8")
        plant = fieldbus_sim.serve_plant(load_plant(tmp_path / "real.toml"), tmp_path / "plant.toml")
        for device in fieldbus_sim.devices.values():
            device.load = 4
        return plant

    return serve


@pytest.fixture
def bridge(fieldbus_sim):
    """Start a bridge in this process, and wait for its devices."""
    with contextlib.ExitStack() as stack:

        def start(plant, *, wait=True, **settings):
            started = stack.enter_context(Bridge(plant, BridgeSettings(**{"max_age": 60, **settings})))
            until(lambda: not wait or not any(device.state.stale for device in started.live.values()))
            return started

        yield start


@pytest.fixture
def broker(program, tmp_path):
    """A Mosquitto that is not started yet."""
    made = Broker(program, tmp_path)
    yield made
    made.kill()


@pytest.fixture(scope="session")
def certificate(program, tmp_path_factory):
    """A name -> a self-signed certificate for 127.0.0.1 and its key, made as the guide makes them."""
    folder = tmp_path_factory.mktemp("certificates")

    def make(name):
        files = folder / f"{name}.pem", folder / f"{name}-key.pem"
        if not files[0].exists():
            command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
            command += ["-subj", f"/CN={name}", "-addext", f"subjectAltName=URI:urn:{name},IP:127.0.0.1"]
            subprocess.run([*command, "-out", files[0], "-keyout", files[1]], check=True, capture_output=True)
        return files

    return make

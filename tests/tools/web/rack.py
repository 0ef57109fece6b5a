"""A plant for the panel's tests, and a plain HTTP client."""

import contextlib
import http.client
import json
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

import fieldbus
from fieldbus_tools.web.panel import Panel
from tests.waiting import wait_for

PLANT = """
[bus.can0]
type = "can"
bitrate = 500000

[device.psu]
model = "PSI 9080-100"
bus = "can0"
rid = 3
node = 15
limits = { voltage_set = 60 }
poll = 0.03

[device.load]
model = "EL 9080-200"
url = "ea+tcp://127.0.0.1:1"
poll = 0.03

[device.kniel]
model = "VE3PUID 30.125"
bus = "can0"
node_id = 2
poll = 0.03
"""


def simulate(simulation, folder, text=PLANT):
    (folder / "real.toml").write_text(text, encoding="utf-8")
    return simulation.serve_plant(fieldbus.load_plant(folder / "real.toml"), folder / "plant.toml")


@dataclass
class Reply:
    status: int
    headers: dict
    data: bytes

    @property
    def json(self):
        return json.loads(self.data)


@dataclass
class Rack:
    url: str
    devices: dict
    plant: fieldbus.Plant | None = None
    stop: Callable[[], None] | None = None
    panel: Panel | None = None

    @property
    def token(self):
        return self.url.partition("token=")[2]

    def request(self, method, path, body=None, **headers):
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        place = urlsplit(self.url)
        with contextlib.closing(http.client.HTTPConnection(place.hostname, place.port, timeout=60)) as client:
            client.request(method, path, body, {name: value for name, value in headers.items() if value})
            response = client.getresponse()
            return Reply(response.status, dict(response.headers), response.read())

    def get(self, name):
        return self.request("GET", f"/api/{name}")

    def post(self, name, **body):
        return self.request("POST", f"/api/{name}", json.dumps(body))

    def card(self, name):
        return next(device for device in self.get("state").json["devices"] if device["name"] == name)

    def wait_until_live(self):
        online = [name for name, device in self.devices.items() if not device.faults.offline]
        wait_for(lambda: not any(self.card(name)["stale"] for name in online))

    def agreement(self, name):
        """What the page sends when the user confirms."""
        card = self.card(name)
        seen = {key: value for key, value in card["values"].items() if key.endswith("_set")}
        return {"device": name, "seen": seen, "times_off": card["times_off"]}

    def switch_on(self, name, **values):
        assert self.post("set", device=name, values=values).status == 200
        reply = self.post("on", **self.agreement(name))
        assert reply.status == 200, reply.json

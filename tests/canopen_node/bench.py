"""What the CANopen tests share."""

import functools

import can

import fieldbus
from fieldbus.links.address import parse_url
from fieldbus.links.canbus import bus_settings
from tests import waiting

PATIENCE = 20


wait_for = functools.partial(waiting.wait_for, seconds=PATIENCE)


def settings_of(url):
    return bus_settings(parse_url(url), "node_id", "eds")


class Served:
    """A virtual VE3PUID as node 1, and a tap on its bus."""

    def __init__(self, simulation):
        self.virtual = fieldbus.virtual_device("VE3PUID 30.125")
        self.url = simulation.serve(self.virtual, "canopen", interface="virtual", bus="can0")
        self.tap = can.Bus(**settings_of(self.url))

    def connect(self, options="timeout=5"):
        return fieldbus.connect(f"{self.url}&{options}")

    def traffic(self):
        """The frames since the last call."""
        frames = iter(lambda: self.tap.recv(0), None)
        return [f"{frame.arbitration_id:03X}#{frame.data.hex().upper()}" for frame in frames]

    def writes(self):
        return [
            frame for frame in self.traffic() if frame.startswith(("601#2", "000#", "201#", "301#", "401#"))
        ]

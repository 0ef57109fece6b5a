"""A protocol of another package appears in decode, explain and scan through its hooks alone."""

import json

import can
import pytest

from fieldbus import plugins
from fieldbus.events import Event
from fieldbus.plant import device_reader, protocol
from fieldbus.plant.decoders import FrameDecoder
from fieldbus.plant.scans import CanScan
from fieldbus_tools import commissioning, decode, traffic
from tests.tools.traces.traces import rows_of

PLANT = '[bus.can0]\ntype = "can"\nbitrate = 500000\n[device.meter]\nmodel = "PSI 9080-100"\nbus = "can0"\nunit = 2\n'


class Totals(FrameDecoder):
    """Each frame adds to a total, so that a skipped or cached frame shows."""

    def __init__(self, plant, bus):
        self.ids = {0x100 + entry.unit: entry.name for entry in plant.devices_on(bus)}
        self.total = 0

    def decode(self, can_id, data):
        self.total += data[0]
        return [Event(self.ids[can_id], "reply", values={"energy": self.total})]


class UnitScan(CanScan):
    units = frozenset()

    def hear(self, can_id, data):
        self.units |= {can_id - 0x100}

    def probe(self, send):
        send([0x100], b"?")

    def ids(self):
        return {0x100 + unit for unit in self.units}

    def devices(self):
        return [self.bus.unasked({"unit": unit}, "a meter") for unit in self.units]


class MeterProtocol(protocol.Protocol):
    bus_type = "can"
    addressings = (protocol.Addressing("meter", {"unit": range(1, 8)}),)

    def addressings_of(self, device):
        return self.addressings

    def frame_decoder(self):
        return Totals

    def can_scan(self):
        return UnitScan


@pytest.fixture(autouse=True)
def installed(monkeypatch, tmp_path):
    names, load = plugins.names, plugins.load
    monkeypatch.setattr(plugins, "names", lambda group: names(group) + ["meter"] * (group == "protocols"))
    monkeypatch.setattr(
        plugins, "load", lambda group, name: MeterProtocol if name == "meter" else load(group, name)
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.toml").write_text(PLANT)
    caches = [protocol.protocols, traffic.can_scans]
    caches += [each for each in vars(device_reader).values() if hasattr(each, "cache_clear")]
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def test_its_decoder_gets_every_frame_in_order(tmp_path, cli):
    (tmp_path / "a.log").write_text("".join(f"({n}.000000) can0 102#05\n" for n in range(40)))
    assert [row[4] for row in rows_of(decode("a.log", "plant.toml"))] == list(range(5, 205, 5))
    assert json.loads(cli("explain", "can", "102#07", "--json").out)["values"] == {"energy": 7}


def test_its_scan_finds_its_devices():
    with can.Bus("meters", "virtual") as meter:

        def speak(text, share):
            if "listening" in text:
                meter.send(can.Message(arbitration_id=0x103, data=[1], is_extended_id=False))

        result = commissioning.scan(can="virtual/meters", listen=0.4, progress=speak)
    assert ([each.found.keys for each in result.devices], result.places[0].other_ids) == ([{"unit": 3}], [])

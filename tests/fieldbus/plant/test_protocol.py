"""A plug-in's protocol adds plant keys and sits on a bus, with no edit of the core or of a tool."""

import pytest

from fieldbus import load_plant, plugins
from fieldbus.extension import Addressing, Claim, Protocol
from fieldbus.plant import device_reader
from fieldbus.plant.addresses import address_of
from fieldbus.plant.protocol import protocol_of, protocols
from fieldbus_tools import check, export


class OnCan(Protocol):
    bus_type = "can"
    addressings = (Addressing("unit number", {"unit": range(16)}),)

    def addressings_of(self, device):
        return self.addressings

    def claims(self, device):
        return [Claim(0x200 + device.unit, device.name, "command")]


class OnLine(OnCan):
    """Its key has the name of PROFIBUS's, with another range."""

    bus_type = "rs485"
    addressings = (Addressing("RS-485 port", {"address": range(1, 248)}),)

    def claims(self, device):
        return []


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    added = {"x+can": OnCan, "x+line": OnLine, "x+broken": None}
    names, load = plugins.names, plugins.load
    monkeypatch.setattr(plugins, "names", lambda group: names(group) + [*added] * (group == "protocols"))
    monkeypatch.setattr(
        plugins, "load", lambda group, name: added[name] if name in added else load(group, name)
    )
    caches = (protocols, protocol_of, device_reader._readers)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def plant_with(tmp_path, bus, *addresses):
    devices = "".join(
        f'[device.d{number}]\nmodel = "EL 9080-200"\nbus = "b"\n{address}\n'
        for number, address in enumerate(addresses)
    )
    (tmp_path / "plant.toml").write_text(f"[bus.b]\n{bus}\n{devices}")
    return tmp_path / "plant.toml"


def errors(path):
    return [finding.message for finding in check(path) if finding.severity == "error"]


CAN = 'type = "can"\nbitrate = 500000'
LINE = 'type = "rs485"\nport = "COM3"\nbaudrate = 9600'


def test_its_can_ids_collide_with_those_of_others(tmp_path):
    assert errors(plant_with(tmp_path, CAN, "base_id = 0x200", "unit = 1")) == [
        "d1 uses CAN ID 0x201, which is d0's query ID. The next free unit is 3."
    ]


def test_its_can_ids_are_in_the_exported_files(tmp_path):
    export(plant_with(tmp_path, CAN, "base_id = 0x200", "unit = 5"), tmp_path)
    assert "BO_ 517 d1_command: 8 d1" in (tmp_path / "b.dbc").read_text("cp1252")
    assert "0x205" in (tmp_path / "b.ids.md").read_text("utf-8")


def test_its_own_bus_type_gives_its_link_an_address(tmp_path):
    plant = load_plant(plant_with(tmp_path, LINE, "address = 200"))
    entry = plant.device("d0")
    assert address_of(plant, entry).url == "x+line://COM3?baudrate=9600&address=200"
    assert (entry.address, entry.unit, entry.rid, plant.buses["b"].plc) == (200, None, None, None)


def test_a_key_need_not_be_a_legal_attribute(tmp_path, monkeypatch):
    keys = ("slave-id", "from", "files", "2nd")
    monkeypatch.setattr(
        OnCan, "read_device", lambda _, table: {key: table.any(key) for key in ("unit", *keys)}
    )
    lines = "".join(f"{key} = {number}\n" for number, key in enumerate(keys))
    entry = load_plant(plant_with(tmp_path, CAN, f"base_id = 0x200\n{lines}")).device("d0")
    assert [entry.keys[key] for key in keys] == [0, 1, 2, 3]
    assert (entry.slave_id, entry.with_keys(**{"from": 5}).from_, entry.files) == (0, 5, {})


def test_two_devices_at_one_address_are_found(tmp_path):
    assert errors(plant_with(tmp_path, LINE, "address = 7", "address = 7")) == [
        "d1 has address 7, and so has d0. The next free address is 8."
    ]


def test_a_broken_plug_in_is_left_out_and_a_scheme_without_one_gets_the_base_class(caplog):
    assert "x+broken" not in [protocol.scheme for protocol in protocols()]
    assert "x+broken cannot be loaded" in caplog.text
    assert type(protocol_of("sim")) is Protocol

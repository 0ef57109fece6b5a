"""What a program for the first release could rely on, beyond the names in surface.txt."""

import copy
import dataclasses
import pickle
from pathlib import Path

import pytest

import fieldbus

STORED = Path(__file__).with_name("stored")


@pytest.fixture
def plant():
    return fieldbus.load_plant(STORED / "plant-1.toml")


def with_device(plant, entry):
    return dataclasses.replace(plant, devices={**plant.devices, entry.name: entry})


def test_replace_changes_the_keys_of_protocols(plant):
    entry, bus = plant.devices["psu1"], plant.buses[plant.devices["psu1"].bus]
    moved = dataclasses.replace(entry, node=29, description="spare")
    assert (moved.node, moved.rid, moved.description) == (29, entry.rid, "spare")
    assert copy.copy(entry).node == entry.node != 29
    assert {"node", "rid", "eds"} <= set(dir(entry))
    other = dataclasses.replace(bus, dbc=Path("other.dbc"), sync_period=2)
    assert (other.dbc, other.dbcs, other.sync_period) == (Path("other.dbc"), (Path("other.dbc"),), 2)
    with pytest.raises(TypeError, match="nod"):
        dataclasses.replace(entry, nod=29)


def test_the_keys_of_protocols_are_fields(plant):
    entry, bus = plant.devices["psu1"], plant.buses[plant.devices["psu1"].bus]
    released = {"rid", "node", "base_id", "broadcast_id", "node_id", "eds", "address", "segment", "modules"}
    names = {field.name for field in dataclasses.fields(entry)}
    assert released | {"io_address", "analog"} <= names and "keys" not in names
    assert dataclasses.asdict(entry)["node"] == vars(entry)["node"] == entry.node > 0
    assert f"rid={entry.rid}, node={entry.node}" in repr(entry) and repr(entry).startswith("PlantDevice(")
    assert {"sync_period", "dbc", "gsd", "length", "plc"} <= dataclasses.asdict(bus).keys()
    assert entry == entry != dataclasses.replace(entry) and entry in {entry}
    with pytest.raises(dataclasses.FrozenInstanceError):
        entry.node = 1


def test_a_plant_can_be_pickled(plant):
    entry, again = plant.devices["psu1"], pickle.loads(pickle.dumps(plant)).devices["psu1"]
    assert type(again) is type(entry) and again.keys == entry.keys
    assert (again.scheme, again.model.nominal) == ("ea+can", entry.model.nominal)


def test_the_scheme_follows_the_address(plant):
    assert dataclasses.replace(plant.devices["psu1"], rid=None, node=None, node_id=5).scheme == "canopen"


def test_an_entry_that_is_given_another_eds_is_described_by_it(plant):
    entry = plant.devices["psu1"]
    entry = entry.with_keys(eds=Path("a.eds"))
    assert entry.description_file == Path("a.eds")
    assert dataclasses.replace(entry, eds=Path("b.eds")).description_file == Path("b.eds")


def test_an_entry_that_is_given_a_url_is_reached_there(plant):
    entry = dataclasses.replace(plant.devices["load1"], bus=None, url="sim://EL 9080-200")
    assert entry.scheme == "sim"
    with with_device(plant, entry).connect("load1") as load:
        assert load.limits == {"current_set": 50}


def test_an_operation_is_one_object_that_dir_lists(monkeypatch):
    with fieldbus.connect("sim://PSI 9080-100") as psu:
        assert {"banks", "presets", "measure"} <= set(dir(psu))
        assert psu.banks is psu.banks and not psu.banks.available
        monkeypatch.setattr(psu.presets, "read", lambda number: {"voltage": number})
        assert psu.presets.read(3) == {"voltage": 3}


class OwnLink(fieldbus.ByteLink):
    """Its attributes have the names that come to mind first. The base class must leave those free."""

    def __init__(self, address):
        super().__init__(address)
        self.connection, self.station, self.received = fieldbus.virtual_device("EL 9080-200"), 3, []

    def read_raw(self, number, subindex):
        self.received.append(self.connection.read(number, subindex))
        return self.received[-1]

    def write_raw(self, number, subindex, data):
        self.connection.write(number, subindex, data)

    def close(self):
        pass


def test_a_users_link_keeps_its_own_attributes():
    link = OwnLink(fieldbus.Address("own", "bench"))
    with fieldbus.Device(link) as load:
        load.set(remote=True, current_set=10, output=True)
        assert next(load.poll("current_set")) == {"current_set": 10}
        load.switch_off()
    assert (link.connection.times_switched_on, link.connection.get("output")) == (1, False)
    assert link.writes_active_level is False


def test_every_field_has_times():
    objects = fieldbus.find_model("EL 9080-200").objects
    has_times = {(field.type == "time", bool(field.times)) for item in objects for field in item.fields}
    assert has_times == {(True, True), (False, False)}

"""What a program for the first release could rely on, beyond the names in surface.txt."""

import copy
import dataclasses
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


def test_an_entry_that_is_given_another_eds_is_described_by_it(plant):
    entry = plant.devices["psu1"]
    entry = dataclasses.replace(entry.with_keys(eds=Path("a.eds")), description_file=Path("a.eds"))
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

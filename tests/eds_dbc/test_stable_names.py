"""No exported name passes from one device to another."""

import itertools
import re

import pytest

from eds_dbc.export import file_stems, plant_files
from fieldbus.plant.export_names import distinct_names
from tests.eds_dbc.plants import plant_of

LONG = "Pruefstand_Nord_Halle_12_Reihe_7_Feld"


def meanings(folder, nodes):
    """Each name in the DBC and the CAPL include, with the node of the device that it stands for."""
    devices = {f'"{name}"': f'model = "PSI 9080-100"\nrid = 3\nnode = {node}' for name, node in nodes}
    files = {name: data.decode("latin-1") for name, data in plant_files(plant_of(folder, devices)).items()}
    found = re.findall(r"(?m)^BO_ (\d+) (\w+):", files["can0.dbc"])
    found += re.findall(r'SystemMessageLongSymbol" BO_ (\d+) "(\w+)"', files["can0.dbc"])
    calls = re.findall(r"int (\w+_query_device_type)\(\) { return can0_send\((\w+),", files["can0.cin"])
    found += [(can_id, name) for name, can_id in calls]
    assert all(
        f" {name} " in files["can0.ids.md"] for _, name in found if len(name) > 32 and name.endswith("_set")
    )
    return {name: int(can_id, 0) % 64 // 2 for can_id, name in found if "broadcast" not in name}


@pytest.mark.parametrize(
    "names", [["psu-1", "psu 1", "psu.1"], ["电源", "负载", "电池"], [f"{LONG}_{n}" for n in (3, 4, 5)]]
)
def test_order_and_neighbours_do_not_matter(tmp_path, names):
    nodes = [(name, node) for node, name in enumerate(names, 1)]
    whole = meanings(tmp_path, nodes)
    assert set(whole.values()) == {1, 2, 3}
    for pair in itertools.permutations(nodes, 2):
        assert meanings(tmp_path, pair) == {k: v for k, v in whole.items() if v in dict(pair).values()}
    for name, node in nodes:
        assert all(whole.get(key, node) == node for key in meanings(tmp_path, [(name, node)]))


def test_a_name_that_collided_means_no_device_and_the_others_stay(tmp_path):
    found = meanings(tmp_path, [("psu-1", 1), ("psu_1", 2), ("Prüf 2", 3)])
    assert found["Pruef_2_set"] == found["Pruef_2_query_device_type"] == 3
    assert not {"psu_1_set", "psu_1_set_2", "psu_1_query_device_type", "psu_1_2_query_device_type"} & set(
        found
    )


def test_file_names():
    stems = file_stems(["a:b", "a?b", "a:b:2", "c:d", "a_b_3"])
    assert (stems["c:d"], stems["a_b_3"], stems["a:b"]) == ("c_d", "a_b_3", "a_b_v6783a")
    assert not {"a_b", "a_b_2"} & set(stems.values())


def test_a_user_s_name_that_equals_a_tagged_one_stays_distinct():
    names = distinct_names({"a:b": "a_b", "a?b": "a_b", "a_b_v6783a": "a_b_v6783a"}, 32)
    assert len(set(names.values()) - {"a_b_v6783a"}) == 3

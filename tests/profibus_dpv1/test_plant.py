"""What check and export do for a plant's PROFIBUS lines."""

import json

import pytest

from fieldbus import load_plant
from profibus_dpv1.ifpb1.export import plant_files
from profibus_dpv1.ifpb1.stand_in import STAND_IN_NAME
from profibus_dpv1.plant_check import check_plant
from tests.profibus_dpv1.ifpb1.test_map import GERMAN, vendor_file


def device(address, more="", name=None):
    name = name or f"psu{address}"
    return f'[device.{name}]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = {address}\n{more}\n'


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "PBPSA000.GSD").write_text(GERMAN, "cp1252")
    (tmp_path / "other.gsd").write_text(vendor_file('"a" 0x52', ident="0x1234"))

    def load(bus, *devices):
        (tmp_path / "plant.toml").write_text(f'[bus.dp]\ntype = "profibus"\n{bus}\n{"".join(devices)}')
        return load_plant(tmp_path / "plant.toml")

    return load


@pytest.mark.parametrize(
    ("bus", "devices", "line", "message"),
    [
        ("", [device(5), device(5, name="b"), device(6)], 12, "and so has psu5. The next free address is 7"),
        ("master = 5", [device(5)], 7, "and so has the master of dp"),
        ("baudrate = 115200", [device(5)], 3, "no baud rate 115200"),
        ("length = 201\nbaudrate = 1500000", [device(5)], 3, "may have 200 m. Use 500000 baud or less"),
        ("length = 1201", [device(5)], 3, "No baud rate reaches"),
        ("", [device(n) for n in range(1, 33)], 162, "33 stations with the master"),
        (
            "",
            [*(device(n) for n in range(1, 32)), device(40, "segment = 2")],
            157,
            "the master and a repeater",
        ),
        ("", [device(5, 'modules = ["actual_value"]')], 8, "Did you mean 'actual_values'"),
        ("", [device(5, 'modules = ["actual_values", "condition"]')], 8, "watched but not controlled"),
        ('gsd = "other.gsd"', [device(5)], 3, "ident 0x1234"),
        ('baudrate = 9600\ngsd = "PBPSA000.GSD"', [device(5)], 3, "does not list 9600 baud"),
    ],
)
def test_a_fault_is_found_on_its_line(plant, bus, devices, line, message):
    [finding] = check_plant(plant(bus, *devices))
    assert message in finding.message
    assert finding.line == line


def test_full_segments_and_the_longest_cable_are_fine(plant):
    devices = [device(n, f"segment = {1 + (n > 30) + (n > 60)}") for n in range(1, 92)]
    assert check_plant(plant("baudrate = 187500\nlength = 1000", *devices)) == []


def test_export_with_the_users_file(plant):
    order = 'modules = ["condition", "actual_values", "parameter_channel"]'
    files = plant_files(plant('gsd = "PBPSA000.GSD"', device(5, order)))
    assert set(files) == {"psu5.dp.md", "psu5.dp.json"}
    sheet = json.loads(files["psu5.dp.json"])
    assert (sheet["config"], sheet["inputs"], len(sheet["records"])) == ("50 52 13 23", 12, 13)
    assert "| 2 to 3 | voltage | 0.003125 V a count |" in files["psu5.dp.md"].decode()
    assert "| 3 | 15 | 2 | write | 0 to 1 | power_set | 0.1171875 W a count |" in files["psu5.dp.md"].decode()


def test_export_without_it_warns_and_keeps_names_as_text(plant):
    files = plant_files(plant("", device(5, name='"../<b>|"'), device(6, name="CON")))
    assert set(files) == {"_.__b__.dp.md", "_.__b__.dp.json", "_CON.dp.md", "_CON.dp.json", STAND_IN_NAME}
    assert files["_.__b__.dp.md"].startswith(rb"# ../\<b\>\|: PSI")
    assert b"not for real cards" in files["_.__b__.dp.md"]

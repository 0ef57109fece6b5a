"""The register map, as ``export`` writes it and ``check`` judges it."""

import re

import pytest

from fieldbus.errors import InputError
from fieldbus_tools.bridge import Bridge, BridgeSettings
from fieldbus_tools.checking import check
from tests.tools.bridge.modbus_support import exported_map


@pytest.fixture
def plant_of(tmp_path):
    def write(*names, **keys):
        tables = (f'[device."{name}"]\nurl = "sim://PSI 9080-100"\n{keys.get(name, "")}\n' for name in names)
        (tmp_path / "plant.toml").write_text("".join(tables), encoding="utf-8")
        return tmp_path / "plant.toml"

    return write


def test_the_addresses_are_fixed_for_good(plant_of):
    rows = exported_map(
        plant_of("psu1", "mine", mine='modbus_address = 100\nwritable = true\nvalues = ["ovp_threshold"]')
    )
    assert rows["psu1", "quality"]["address"] == "42450"
    assert {name: int(row["address"]) for (device, name), row in rows.items() if device == "mine"} == {
        **{"quality": 100, "life": 101, "result": 102, "done": 103, "age": 104},
        **{"voltage": 110, "current": 112, "power": 114},
        **{"voltage_set": 116, "current_set": 118, "power_set": 120},
        **{"output": 122, "remote": 124, "regulation": 126, "alarm_active": 128},
        **{"command.keepalive": 130, "command.output": 131, "command.voltage_set": 132},
        **{"command.current_set": 134, "command.power_set": 136},
        **{"command.acknowledge": 138, "command.go_local": 139, "ovp_threshold": 150},
    }


def test_no_register_moves_when_other_devices_come_go_or_change_places(plant_of):
    before = exported_map(plant_of("psu1", "load1", "bench"))
    after = exported_map(plant_of("new", "bench", "psu2", "psu1"))
    kept = [key for key in before if key[0] != "load1"]
    assert [after[key] for key in kept] == [before[key] for key in kept]


@pytest.mark.parametrize("pattern", ["psu{0}", "rack{1}_psu{2}"])
def test_a_full_rack_of_numbered_devices_needs_no_addresses(plant_of, pattern):
    assert check(plant_of(*(pattern.format(n, n // 30, n % 30) for n in range(110)))) == []


def test_a_collision_is_reported_with_the_key_that_settles_it(plant_of):
    path = plant_of("psu1", "psu01")
    (finding,) = check(path)
    assert (finding.severity, finding.line) == ("warning", 4)
    assert "overlap those of psu1" in finding.message
    assert {device for device, _ in exported_map(path)} == {"psu1"}
    with pytest.raises(InputError, match="modbus_address"):
        Bridge(path, BridgeSettings(modbus="0"))
    assert (
        check(plant_of("psu1", "psu01", psu01=re.search(r"modbus_address = \d+", finding.message)[0])) == []
    )


@pytest.mark.parametrize(("address", "words"), [(49, "overlap those of a"), (65500, "beyond"), (-1, "range")])
def test_a_wrong_address_is_an_error(plant_of, address, words):
    (finding,) = check(plant_of("a", "b", a="modbus_address = 0", b=f"modbus_address = {address}"))
    assert (finding.severity, finding.line, words in finding.message) == ("error", 6, True)


def test_a_name_stays_text(plant_of):
    assert {device for device, _ in exported_map(plant_of("=1+1", "Prüfling, 2"))} == {"'=1+1", "Prüfling, 2"}

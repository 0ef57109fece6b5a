"""Two entries that reach one device share their lowest limits."""

import pytest

from fieldbus import InputError, load_plant
from fieldbus.plant.reader import read_plant

BUSES = """[bus.can0]
type = "can"
interface = "virtual"
channel = 0
bitrate = 500000
[bus.dp]
type = "profibus"
plc = "s7://127.0.0.1"
"""
ON_CAN = 'bus = "can0"\nrid = 3\nnode = 15'


def two_entries(tmp_path, first, second):
    first, second = (f'url = "{place}"' if "://" in place else place for place in (first, second))
    (tmp_path / "plant.toml").write_text(
        f'{BUSES}[device.a]\nmodel = "PSI 9080-100"\n{first}\nlimits = {{ voltage_set = 10, current_set = 9 }}\n'
        f'[device.b]\nmodel = "PSI 9080-100"\n{second}\nlimits = {{ current_set = 2 }}\n'
    )
    return tmp_path / "plant.toml"


@pytest.mark.parametrize(
    ("first", "second", "verb"),
    [
        ("ea+serial://COM3", "ea+serial://com3?timeout=2", "reaches"),
        ("ea+serial://COM3?node=5", "ea+serial://COM3", "may reach"),
        ("ea+tcp://localhost:4001", "ea+serial://socket://127.0.0.1:4001", "reaches"),
        (ON_CAN, "ea+can://virtual/0?node=15&rid=3", "reaches"),
        ('bus = "dp"\naddress = 8', "s7://127.0.0.1:102?address=8", "reaches"),
    ],
)
def test_both_get_the_lowest_limits_and_check_warns(tmp_path, first, second, verb):
    plant, (finding,) = read_plant(two_entries(tmp_path, first, second))
    assert finding.severity == "warning"
    assert finding.message.startswith(f"b {verb} the same device as a.")
    assert finding.line == plant.devices["b"].source.line("url")
    assert [entry.limits for entry in plant.devices.values()] == [{"voltage_set": 10, "current_set": 2}] * 2


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("ea+serial://COM3?node=1", "ea+serial://COM3?node=2"),
        ("ea+tcp://127.0.0.1:4001", "ea+tcp://127.0.0.2:4001"),
        (ON_CAN, "ea+can://virtual/1?rid=3&node=15"),
        ("sim://PSI 9080-100", "sim://PSI 9080-100"),
    ],
)
def test_different_devices_keep_their_own_limits(tmp_path, first, second):
    plant, findings = read_plant(two_entries(tmp_path, first, second))
    assert (findings, plant.devices["b"].limits) == ([], {"current_set": 2})


def test_the_second_name_cannot_write_above_the_limit_of_the_first(fieldbus_sim, tmp_path, cli):
    url = fieldbus_sim.serve("PSI 9080-100", "ea+tcp")
    path = two_entries(tmp_path, url, url)
    assert "b reaches the same device as a" in cli("check", path).out
    assert cli("set", "b", "voltage_set=20", "-p", path).status != 0
    with load_plant(path).connect("b") as psu, pytest.raises(InputError, match="limit, voltage_set = 10 V"):
        psu.set(remote=True, voltage_set=20)
    assert fieldbus_sim.devices[url].get("voltage_set") == 0

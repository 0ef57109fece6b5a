"""The commands on a supply of the generic family that has only the fewest values."""

import pytest

import fieldbus
from fieldbus_tools.commissioning import Energize, record, run, verify

AMOUNT = 'type = "uint", size = 2, factor = 0.01, of = '
OBJECTS = [
    ("rw", 1, 'name = "output", type = "bool", volatile = true'),
    ("rw", 2, f'name = "voltage_set", {AMOUNT}"voltage"'),
    ("rw", 2, f'name = "current_set", {AMOUNT}"current"'),
    ("ro", 2, f'name = "voltage", {AMOUNT}"voltage"'),
    ("ro", 2, f'name = "current", {AMOUNT}"current"'),
]


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "dc.toml").write_text(
        'series = "DC"\nprotocol = "dc"\nfamily = "generic"\n'
        + "".join(
            f'[[object]]\nnumber = {number}\naccess = "{access}"\nlength = {length}\nfields = [{{ {field} }}]\n'
            for number, (access, length, field) in enumerate(OBJECTS)
        )
    )
    (tmp_path / "plant.toml").write_text(
        '[device.psu]\nurl = "sim://DC"\nobject_list = "dc.toml"\n'
        "nominal = { voltage = 60, current = 10 }\nlimits = { voltage_set = 24 }\n"
    )
    return tmp_path / "plant.toml"


@pytest.fixture
def psu(plant):
    with fieldbus.load_plant(plant).connect("psu") as device:
        yield device


def test_get_and_set(cli, plant):
    result = cli("set", "psu", "voltage_set=25%", "current_set=1", "output=on", "-p", plant, "--json")
    assert result.json == {"voltage_set": 15, "current_set": 1, "output": True}
    assert cli("get", "psu", "-p", plant, "--json").json["output"] is False


def test_a_profile_is_played_within_the_plants_limit(psu, csv):
    with pytest.raises(fieldbus.InputError, match=r"B3.*plant's limit"):
        run(csv("time,voltage_set,output", "0,5,on", "1,25,"), psu)
    with pytest.raises(fieldbus.NotSupportedError, match="without --on-device"):
        run(csv("time,voltage_set", "0,5", "1,6"), psu, on_device=True)
    assert psu.link.virtual.times_switched_on == 0
    run(csv("time,voltage_set,output", "0,5,on", "0.01,6,off"), psu)
    assert (psu.link.virtual.times_switched_on, psu.get("voltage_set"), psu.get("output")) == (1, 6, False)


def test_a_trip_ends_the_run(psu, csv):
    def trip(text, share):
        if psu.link.virtual.get("output"):
            psu.link.virtual.raise_alarm()

    with pytest.raises(fieldbus.DeviceError, match="went off by itself"):
        run(csv("time,output", "0,on", "100,off"), psu, progress=trip)


def test_verify_stays_below_the_plants_limit_and_ends_off(psu):
    psu.link.virtual.load = 100
    verdict = verify(psu, energize=Energize(48, 2, steps=2, dwell=0), requests=1)
    assert verdict.passed, verdict.devices[0].checks
    assert ([step.expected for step in verdict.devices[0].steps], psu.get("output")) == ([12, 24], False)


def test_energy_is_summed_from_voltage_and_current(psu, tmp_path):
    psu.link.virtual.load = 10
    psu.set(voltage_set=20, current_set=5, output=True)
    totals = record(psu, output=tmp_path / "log.csv", interval=0.01, duration=0.1)[psu.name].totals
    assert totals["energy_wh"] == pytest.approx(20 * totals["charge_ah"])
    assert totals["charge_ah"] > 0

"""A mistake in the plant file never keeps an off from a device whose own address is whole."""

import contextlib
import random
import shutil
from pathlib import Path

import pytest

from fieldbus import InputError, Plant, SafetyError, load_plant
from fieldbus.plant.addresses import address_of
from fieldbus.plant.lenient import load_for_switching_off

PLANT = """[bus.can0]
type = "can"
interface = "virtual"
channel = "x"
bitrate = 500000

[device.before]
url = "ea+serial://COM3"

[device.psu]
model = "PSI 9080-100"
bus = "can0"
rid = 3
node = 15
"""
OTHER = '[device.other]\nmodel = "PSI 9080-100"\nbus = "can0"\n'
MISTAKES = {
    "unknown key": OTHER + "rid = 3\nnode = 1\nlimts = 5",
    "unknown model": '[device.other]\nmodel = "PSX 1"\nurl = "ea+serial://COM4"',
    "colliding ID": OTHER + "rid = 3\nnode = 15",
    "no quotes": "[device.other]\nurl = ea+serial://COM4",
    "open quote": '[device.other]\ndescription = "Hall 2',
    "open list": '[device.other]\nmodules = [\n  "a",',
    "key twice": OTHER + "rid = 3\nnode = 1\nnode = 2",
    "no closing bracket": OTHER.replace("]", "") + "rid = 3\nnode = 1",
    "no opening bracket": OTHER.replace("[", "") + "rid = 3\nnode = 1",
    "slip in the heading": OTHER.replace("[", "{") + "rid = 3\nnode = 1",
    "table twice": '[device.before]\nurl = "ea+serial://COM5"',
    "very many errors": "".join(f"[device.d{number}]\nzzz = 1\n" for number in range(300)),
    "own limit": "limits = { voltage_set = 6,5 }",
    "own unknown key": "limts = 1",
    "own rating": "nominal = { voltage = 81 }",
}


def salvaged(tmp_path, text):
    (tmp_path / "plant.toml").write_text(text + "\n")
    plant, mistake = load_for_switching_off(tmp_path / "plant.toml", Plant)
    assert isinstance(mistake, InputError)
    return plant


@pytest.mark.parametrize("mistake", MISTAKES.values(), ids=MISTAKES)
def test_a_whole_address_survives(tmp_path, mistake):
    plant = salvaged(tmp_path, PLANT + mistake)
    assert address_of(plant, plant.device("psu")).url == "ea+can://virtual/x?bitrate=500000&rid=3&node=15"


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("node = 15", "node = 1 5"),
        ("node = 15", "nod = 15"),
        ("node = 15", "node = 31"),
        ("node = 15", "node = 15\nnode = 14"),
        ("node = 15", "node = 15\nbase_id = 0x200"),
        ("node = 15", 'node = 15\nurl = "ea+serial://COM4"'),
        ("node = 15", "node = 15\n[device.psu]\nnode = 14"),
        ('bus = "can0"', 'bus = "can1"'),
        ("bitrate = 500000", 'bitrate = "500k"'),
        ('channel = "x"', "channel = x"),
    ],
)
def test_an_address_in_doubt_is_not_guessed(tmp_path, right, wrong):
    plant = salvaged(tmp_path, PLANT.replace(right, wrong))
    with pytest.raises(InputError):
        address_of(plant, plant.device("psu"))
    assert plant.device("before").scheme == "ea+serial"


@pytest.fixture
def served(fieldbus_sim, tmp_path):
    (tmp_path / "source.toml").write_text(PLANT)
    path = fieldbus_sim.serve_plant(load_plant(tmp_path / "source.toml"), tmp_path / "served.toml").path
    fieldbus_sim.devices["psu"].put(remote=True, output=True)
    return path


@pytest.mark.parametrize(
    ("right", "wrong", "more"),
    [
        ("node = 15", "node = 15\n" + MISTAKES["no quotes"], ["voltage_set=5"]),
        ("node = 15", "node = 15\n" + MISTAKES["unknown key"], []),
        ("node = 15", "node = 15\n" + MISTAKES["unknown key"], ["--no-such-option"]),
        ("PSI 9080-100", "PSX 9080-100", []),
    ],
)
def test_set_switches_off_and_then_reports_the_mistake(fieldbus_sim, served, cli, right, wrong, more):
    served.write_text(served.read_text().replace(right, wrong))
    result = cli("set", "psu", "output=off", *more, "-p", served)
    virtual = fieldbus_sim.devices["psu"]
    assert (virtual.get("output"), virtual.get("voltage_set")) == (False, 0)
    assert result.status == 2
    assert "served.toml:" in result.err
    assert "psu has been switched off" in result.err


def test_set_says_when_the_address_itself_is_wrong(fieldbus_sim, served, cli):
    served.write_text(served.read_text().replace("node = 15", "node = 31"))
    result = cli("set", "psu", "output=off", "-p", served)
    assert "node = 31 is out of range" in result.err
    assert "MAY STILL BE ON" in result.err
    assert fieldbus_sim.devices["psu"].get("output") is True


def test_such_a_plant_takes_no_other_write(fieldbus_sim, served):
    served.write_text(served.read_text() + "limts = { voltage_set = 1 }\n")
    with load_for_switching_off(served, Plant)[0].open() as rig:
        with pytest.raises(SafetyError, match="limts"):
            rig["psu"].set(voltage_set=5)
        assert rig.switch_off() == {"psu": None}
    assert fieldbus_sim.devices["psu"].get("output") is False


def test_a_slip_in_one_device_leaves_the_addresses_of_all_others(tmp_path):
    source = Path(__file__).parents[2] / "stored" / "plant-1.toml"
    shutil.copy(source.with_name("object-list-1.toml"), tmp_path)
    lines = source.read_text("utf-8").splitlines()
    (path := tmp_path / "plant.toml").write_text("\n".join(lines), "utf-8")
    right, chance, device = addresses(load_plant(path)), random.Random(1), None
    assert len(right) > 2
    for number, line in enumerate(lines):
        if line.startswith("["):
            device = line.removeprefix("[device.").partition("]")[0] if line.startswith("[device.") else None
        for _ in range((6 if line[0] == "[" else 1) if device and line.strip() else 0):
            at = chance.randrange(len(line))
            slip = line[:at] + chance.choice(["", '"', "[", "]", " ", "=", "{", "x"]) + line[at + 1 :]
            path.write_text("\n".join([*lines[:number], slip, *lines[number + 1 :]]), "utf-8")
            found = addresses(load_for_switching_off(path, Plant)[0])
            assert all(found.get(name) == url for name, url in right.items() if name != device), slip


def addresses(plant):
    found = {}
    for name, entry in plant.devices.items():
        with contextlib.suppress(InputError):
            found[name] = address_of(plant, entry).url
    return found

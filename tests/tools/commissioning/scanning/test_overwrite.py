"""A scan onto a plant file that exists."""

import tomllib

import pytest

from fieldbus import load_plant
from fieldbus.device.results import Identity
from fieldbus.errors import InputError
from fieldbus.objects.catalogue import find_model
from fieldbus.plant.scans import FoundDevice, ScannedPlace
from fieldbus_tools.commissioning.scanning.existing_plant import ExistingPlant
from fieldbus_tools.commissioning.scanning.plant_text import Inventory

BUS = {"type": "can", "interface": "virtual", "channel": "rack", "bitrate": 500000}
PLANT = """\
# Prüfstand Nord
[bus.rack]
type = "can"
interface = "virtual"
channel = "rack"
bitrate = 500000   # as the PLC

[device.heater]
model = "EA-PSI 9080-100"  # left
bus = "rack"
rid = 3
node = 15
serial_number = "11"
limits = { voltage_set = 12 }

# Away for repair.
[device.psu1]
model = "PSI 9080-100"
bus = "rack"
rid = 3
node = 1
[device.psu1.limits]
current_set = 5
"""
STYLES = {
    "tables": PLANT,
    "carriage returns": PLANT.replace("\n", "\r"),
    "UTF-16": PLANT.encode("utf-16"),
    "upper case": PLANT.replace("[device", "[Device").replace("node", "Node").replace("serial_", "Serial_"),
    "inline": 'bus = { rack = { type = "can", interface = "virtual", channel = "rack", bitrate = 500000 } }\n'
    'device = { heater = { model = "PSI 9080-100", bus = "rack", rid = 3, node = 15, serial_number = 11, '
    'limits = { voltage_set = 12 } }, psu1 = { model = "PSI 9080-100", bus = "rack", rid = 3, node = 1 } }',
    "dotted": 'bus.rack = { type = "can", bitrate = 500000 }\n'
    + "".join(
        f"device.heater.{line}\n"
        for line in (
            'model="PSI 9080-100"',
            'bus="rack"',
            "rid=3",
            "node=15",
            'serial_number="11"',
            "limits.voltage_set=12",
        )
    )
    + 'device.psu1 = { model = "PSI 9080-100", bus = "rack", rid = 3, node = 1 }\n',
}


def found(serial, model="PSI 9080-100", **keys):
    model = find_model(model)
    return FoundDevice(keys, model, Identity(model.name, model.series, serial))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.toml"


def scan_onto(path, text, *devices, bus=BUS):
    if text is not None:
        path.write_bytes(text.encode() if isinstance(text, str) else text)
    existing = ExistingPlant(path)
    update = existing.updated(Inventory.of([ScannedPlace("there", bus, list(devices))]))
    existing.replace(update.text)
    return update


def test_an_unchanged_rack_leaves_every_byte(path):
    text = PLANT.replace("\n", "\r\n")
    update = scan_onto(path, text, found("11", rid=3, node=15))
    assert path.read_bytes() == text.encode()
    assert [entry.name for entry in update.inventory.entries] == ["heater"]
    assert update.changes == ["Not found by this scan, and kept as written: psu1."]


@pytest.mark.parametrize("style", STYLES)
def test_limits_follow_a_device_that_has_moved_and_a_new_one_takes_no_old_name(path, style):
    scan_onto(path, STYLES[style], found("12", rid=3, node=15), found("11", rid=4, node=2))
    text, devices = path.read_text("utf-8"), load_plant(path).devices
    assert {
        name: (device.rid, device.node, dict(device.limits).get("voltage_set"))
        for name, device in devices.items()
    } == {
        "heater": (4, 2, 12),
        "psu1": (3, 1, None),
        "psu2": (3, 15, None),
    }
    scan_onto(path, None, found("12", rid=3, node=15), found("11", rid=4, node=2))
    assert path.read_text("utf-8") == text


def test_another_model_in_the_same_place_keeps_name_and_limits_and_is_reported(path):
    update = scan_onto(path, PLANT.encode("cp1252"), found("99", "PSI 9080-50", rid=3, node=15))
    heater = load_plant(path).devices["heater"]
    assert (heater.model.nominal.current, heater.serial_number, heater.limits) == (
        50,
        "99",
        {"voltage_set": 12},
    )
    assert 'heater: model is now "PSI 9080-050". It was "EA-PSI 9080-100".' in update.changes
    assert all(
        comment in path.read_text("utf-8") for comment in ("# Prüfstand", "# left", "# Away", "# as the PLC")
    )


@pytest.mark.parametrize(
    ("written", "scanned", "expected"),
    [
        ("COM3?timeout=2", "COM3?baudrate=57600&node=1", "COM3?timeout=2"),
        ("com3?timeout=2", "COM3?baudrate=9600&node=1", "com3?timeout=2&baudrate=9600"),
        ("COM3?timeout=2", "COM7?baudrate=57600&node=1", "COM7?timeout=2&baudrate=57600&node=1"),
    ],
)
def test_a_url_keeps_its_own_options(path, written, scanned, expected):
    text = f'[device.a]\nmodel = "PSI 9080-100"\nserial_number = "1"\nurl = "ea+serial://{written}"\n'
    scan_onto(path, text, found("1", url=f"ea+serial://{scanned}"), bus=None)
    assert {name: keys["url"] for name, keys in tomllib.loads(path.read_text())["device"].items()} == {
        "a": f"ea+serial://{expected}"
    }


def test_a_device_with_its_own_can_url_gets_no_second_entry_without_limits(path):
    text = '[device.a]\nurl = "ea+can://virtual/rack?rid=3&node=15"\nlimits = { voltage_set = 5 }\n'
    scan_onto(path, text, found("1", rid=3, node=15))
    assert list(load_plant(path).devices) == ["a"]


def test_an_unknown_node_is_noted_once(path):
    for text in (PLANT, None):
        scan_onto(path, text, FoundDevice({"node_id": 9}, note="a CANopen node."))
    assert path.read_text("utf-8").count("# node_id = 9") == 1


def test_a_file_that_was_edited_meanwhile_is_left_alone(path):
    path.write_text(PLANT, "utf-8")
    existing = ExistingPlant(path)
    path.write_text("# edited")
    with pytest.raises(InputError, match="changed during the scan"):
        existing.replace("")
    assert path.read_text() == "# edited"


def test_the_command_saves_each_old_file_and_refuses_a_broken_plant(cli, path):
    command = ("scan", "sim://PSI 9080-100", "-o", path, "--overwrite")
    path.write_text("shopping list")
    assert cli(*command).status == 0
    edited = path.read_text().replace("psu1", "heater") + "limits = { voltage_set = 12 } # DUT\n"
    path.write_text(edited)
    result = cli(*command)
    assert (result.status, "heater" in result.out, path.read_text()) == (0, True, edited)
    assert [each.read_text() for each in sorted(path.parent.glob("*.bak"))] == ["shopping list", edited]
    path.write_text(edited + "oops\n")
    result = cli(*command)
    assert (result.status, "Correct the file" in result.err, path.read_text()) == (2, True, edited + "oops\n")

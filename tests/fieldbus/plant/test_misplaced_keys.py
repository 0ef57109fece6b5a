"""A device's key in another table never passes in silence."""

import pytest

from fieldbus import InputError, load_plant
from fieldbus.plant.device_reader import known_device_keys
from fieldbus.tomlfile import TomlFile
from fieldbus_tools.checking import check
from fieldbus_tools.exporting import export

PLANT = """\
{top}
[bus.can0]
type = "can"
bitrate = 500000
{can}
[bus.dp]
type = "profibus"
baudrate = 1500000
{dp}
[device.a]
model = "PSI 9080-100"
bus = "can0"
rid = 3
node = 1
[device.b]
model = "PSI 9080-100"
bus = "dp"
address = 8
"""


def plant_with(tmp_path, top="", can="", dp=""):
    path = tmp_path / "plant.toml"
    path.write_text(PLANT.format(top=top, can=can, dp=dp))
    return path


def errors(path):
    return [finding for finding in check(path) if finding.severity == "error"]


@pytest.mark.parametrize(
    "line",
    [
        "limits = { voltage_set = 60 }",
        "LIMITS.voltage_set = 60",
        "[bus.can0.limits]\nvoltage_set = 60",
        "limts = { voltage = 60 }",
        "grenzen = { voltage_set = 60 }",
        "voltage_set = 60",
        "max_current = 5",
        "watchdog = 2",
        "watchdg = 2",
        "watchdog_timeout = 2",
        "writable = true",
        "poll = 1",
        "a.limits = { voltage_set = 60 }",
    ],
)
def test_in_a_can_bus_it_is_an_error_that_blocks_only_that_bus(tmp_path, caplog, line):
    path = plant_with(tmp_path, can=line)
    assert [error.line for error in errors(path)] == [5]
    plant = load_plant(path)
    assert "only be read and switched off" in caplog.text
    assert plant.device("a").write_block.startswith(f"{path}:5: ")
    assert plant.device("b").write_block is None
    assert set(plant.buses["can0"].options) == set()
    with pytest.raises(InputError, match="no effect"):
        export(path, tmp_path / "out")


def test_a_profibus_line_has_the_same_rule_but_its_own_watchdog(tmp_path):
    assert not errors(plant_with(tmp_path, dp="watchdog = 2"))
    path = plant_with(tmp_path, dp="limits = { voltage_set = 60 }")
    assert [error.line for error in errors(path)] == [9]
    assert "'limits'" in load_plant(path).device("b").write_block


def test_at_the_top_level_the_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="'limits' has no effect in the top level"):
        load_plant(plant_with(tmp_path, top="limits = { voltage_set = 60 }"))


@pytest.mark.parametrize(
    "line", ["timeout = 1", "address = 3", "serial = 1234", "poll_interval = 0.01", 'description = "Hall 2"']
)
def test_options_of_the_adapter_and_the_link_still_pass(tmp_path, line):
    path = plant_with(tmp_path, can=line)
    assert not errors(path)
    assert load_plant(path).device("a").write_block is None


def test_the_list_of_device_keys_is_the_readers(tmp_path):
    path = plant_with(tmp_path)
    path.write_text(path.read_text() + "zzzz = 1\n")
    assert errors(path)[0].message.endswith(
        f"Known here: {', '.join(sorted(known_device_keys(TomlFile(path))))}."
    )


def test_such_a_device_can_be_read_and_switched_off_but_not_on(fieldbus_sim, tmp_path, cli):
    source = plant_with(tmp_path, can="limits = { voltage_set = 60 }")
    source.write_text(source.read_text().partition("[device.b]")[0])
    served = fieldbus_sim.serve_plant(load_plant(source), tmp_path / "served.toml").path
    virtual = fieldbus_sim.devices["a"]
    assert cli("get", "a", "voltage", "-p", served).status == 0
    refused = cli("set", "a", "voltage_set=70", "output=on", "-p", served)
    assert refused.status != 0
    assert "'limits' has no effect" in refused.err
    assert (virtual.get("output"), virtual.get("voltage_set")) == (False, 0)
    virtual.put(remote=True, output=True)
    assert cli("set", "a", "output=off", "-p", served).status == 0
    assert virtual.get("output") is False


@pytest.mark.parametrize(
    ("keys", "severity", "text"),
    [
        ('url = "ea+serial://COM3"\nwatchdog = 2', "warning", "writable = true"),
        (
            'url = "canopen://virtual/x?node_id=1"\neds = "x.eds"\nlimits.voltage_set = 6',
            "warning",
            "vendor's node",
        ),
        ('url = "ea+can://virtual/x?rid=3&node=1&voltage_set=60"', "error", "no effect in a url"),
    ],
)
def test_other_protection_that_would_not_apply(tmp_path, keys, severity, text):
    (tmp_path / "plant.toml").write_text(f"[device.a]\n{keys}\n")
    assert [each.severity for each in check(tmp_path / "plant.toml") if text in each.message] == [severity]

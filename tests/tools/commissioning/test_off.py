from pathlib import Path

import pytest

import fieldbus
import fieldbus_tools
from fieldbus_tools.commissioning import off

EXAMPLE = Path(__file__).parents[3] / "examples/plant.toml"
ALL = {"psu1", "load1", "load2", "kniel1", "psu2"}


@pytest.fixture
def live(fieldbus_sim, tmp_path, monkeypatch):
    """The example plant with all outputs on. The fixture gives the names of those that are on."""
    monkeypatch.chdir(tmp_path)
    fieldbus_sim.serve_plant(
        fieldbus.load_plant(EXAMPLE), "plant.toml", lambda one: one.put(remote=True, output=True)
    )
    return lambda: {name for name, device in fieldbus_sim.devices.items() if device.get("output")}


def edit(old, new):
    text = Path("plant.toml").read_text()
    assert old in text
    Path("plant.toml").write_text(text.replace(old, new, 1))


def test_the_named_devices_and_then_all(cli, live):
    assert (cli("off", "psu1", "kniel1").status, live()) == (0, ALL - {"psu1", "kniel1"})
    result = cli("off")
    assert (result.status, live()) == (0, set())
    assert [line.split() for line in result.out.splitlines()] == [
        [name, "off"] for name in fieldbus.load_plant().devices
    ]


@pytest.mark.parametrize(
    ("old", "new", "left_on"),
    [
        ("rid = 3", "rid = 99", {"psu1"}),
        ("rid = 3", "rid = three", {"psu1"}),
        ('"PSI 9080-100"', '"PSI 90"', set()),
        ("rid = 3", "rid = 3\nlimts = 5", set()),
        ("[device.psu1]", "[device.psu1", {"psu1"}),
    ],
)
def test_a_mistake_in_one_entry_stops_no_other(cli, live, old, new, left_on):
    edit(old, new)
    result = cli("off")
    assert (result.status, live()) == (2, left_on)
    assert "plant.toml:" in result.err


def test_the_error_for_a_wrong_address_names_no_wrong_line(cli, tmp_path):
    (tmp_path / "p.toml").write_text("format = 1\n[device.bad]\nurl = 5\n")
    result = cli("off", "-p", tmp_path / "p.toml")
    assert (result.status, "MAY STILL BE ON" in result.err) == (2, True)
    assert "p.toml:3:" in result.err
    assert "p.toml:1:" not in result.err


@pytest.mark.parametrize("word", ["psu9", "--now"])
def test_a_wrong_word_stops_no_other_target(cli, live, word):
    result = cli("off", word, "load1")
    assert (result.status, live()) == (2, ALL - {"load1"})
    assert f"{word} could not be switched off. ITS OUTPUT MAY STILL BE ON" in result.err


def test_a_silent_device_is_named_and_the_others_go_off(cli, live, fieldbus_sim, monkeypatch):
    monkeypatch.setattr("fieldbus.device.switching_off.MAX_PATIENCE", 1.0)
    fieldbus_sim.devices["load1"].faults.offline = True
    result = cli("off", "--json")
    assert (result.status, live()) == (3, {"load1"})
    assert {name: entry["result"] for name, entry in result.json["devices"].items()} == dict.fromkeys(
        ALL, "off"
    ) | {"load1": "failed"}


def test_devices_that_cannot_be_switched_are_named(cli, live):
    (eds,) = (path for path in fieldbus_tools.export(EXAMPLE, "out") if path.suffix == ".eds")
    others = f"[device.io]\neds = '{eds}'\nbus = 'can0'\nnode_id = 9\n"
    edit("[device.psu1]", f"{others}[device.wired]\nmodel = 'PSI 9080-100'\nanalog = true\n[device.psu1]")
    result = cli("off")
    assert (result.status, live()) == (0, set())
    assert [line.split()[0] for line in result.out.splitlines() if "cannot be switched" in line] == [
        "io",
        "wired",
    ]
    assert cli("off", "io").status == 1


def test_connected_devices_of_one_name_are_both_switched_off():
    with fieldbus.connect("sim://PSI 9080-100") as one, fieldbus.connect("sim://PSI 9080-100") as other:
        for psu in (one, other):
            psu.set(remote=True, output=True)
        assert (len(off([one, other]).off), one.get("output"), other.get("output")) == (2, False, False)


def test_two_tables_of_one_name_are_both_switched_off(cli, live):
    edit("[device.load1]", "[device.psu1]")
    assert (cli("off", "psu1").status, live()) == (2, ALL - {"psu1", "load1"})
    result = cli("off")
    assert (result.status, live()) == (2, set())
    assert "psu1 #2" in result.out


def test_a_file_that_gives_no_device_says_that_nothing_was_switched(cli, live):
    Path("plant.toml").write_text(Path("plant.toml").read_text().replace("[device.", "[devices."))
    result = cli("off")
    assert (result.status, live(), "MAY STILL BE ON" in result.err) == (2, ALL, True)

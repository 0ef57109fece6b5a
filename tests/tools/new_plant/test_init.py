import datetime
import re
import zipfile
from pathlib import Path

import openpyxl
import pytest

import fieldbus
import fieldbus_tools.commissioning
from fieldbus_tools.commissioning.profile.tracks import read_sheet
from fieldbus_tools.sheets import workbook

EXAMPLES = Path(__file__).parents[3] / "examples"
PSI, LOAD, VE3 = "PSI 9080-100", "EL 9080-200", "VE3PUID 30.125"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plant_of(text, encoding="cp1252"):
    Path("list.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    fieldbus_tools.init(device_list="list.csv")
    assert [found for found in fieldbus_tools.check() if found.severity == "error"] == []
    return fieldbus.load_plant()


def save_workbook(path, rows, formats=()):
    book = openpyxl.Workbook()
    book.active.append(["Cover sheet", "of the project"])
    sheet = book.create_sheet("Devices")
    for row in rows:
        sheet.append(row)
    for cell, number_format in formats:
        sheet[cell].number_format = number_format
    book.save(path)
    return path


def test_the_template_works_as_it_is_and_with_all_its_forms_in_use(cli):
    assert cli("init").status == 0
    assert cli("set", "psu1", "voltage_set=24V", "output=on", "--json").json["output"] is True
    text = Path("plant.toml").read_text()
    Path("all.toml").write_text(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", text))
    assert cli("check", "all.toml").status == 0
    assert list(fieldbus.load_plant("all.toml").devices) == ["psu1", "load1", "kniel1", "psu2"]


def test_nothing_is_overwritten(cli):
    Path("examples").mkdir()
    for name in ("plant.toml", "examples/profile.csv"):
        Path(name).write_text("mine")
    assert cli("init").status == cli("init", "--from", EXAMPLES / "devices.csv").status == 2
    assert cli("init", "--examples", "--json").json["kept"] == [
        "plant.toml",
        str(Path("examples/profile.csv")),
    ]
    assert Path("plant.toml").read_text() == Path("examples/profile.csv").read_text() == "mine"
    assert {path.name for path in Path("examples").iterdir()} == {
        p.name for p in EXAMPLES.iterdir() if p.is_file()
    }


@pytest.mark.parametrize(
    "words", ["check", "export", "off", "get psu1", "verify", "bridge", "web", "monitor"]
)
def test_a_command_that_finds_no_plant_file_points_to_init(cli, words):
    result = cli(*words.split())
    assert (result.status, "fieldbus init" in result.err) == (2, True)


def test_a_list_from_german_excel():
    plant = plant_of(
        "Prüfstand Süd;;;;;;;;;;\n;;;;;;;;;;\n"
        "NAME;Model;Bus;RID;Node;Base_ID;Limits.Voltage_set [V];nominal power;Bitrate;writable;Schrank\n"
        f'Gerät "1";{PSI};CAN1;3;15;;24,5;;250 kbit/s;WAHR;A1\n;;;;;;;;;;\n'
        f"last;{LOAD};can1;;;0x680;500 mV;;250.000;;\n"
        'groß;PSI 8080-170 3U;CAN1;4;1;;;5 kW;;nein;"two\nlines"\n'
    )
    first, load, large = plant.devices.values()
    assert (first.name, first.rid, first.node, first.limits) == ('Gerät "1"', 3, 15, {"voltage_set": 24.5})
    assert (load.base_id, load.limits, load.bus) == (0x680, {"voltage_set": 0.5}, "CAN1")
    assert (large.model.nominal.power, first.writable, large.writable) == (5000, True, False)
    assert [(bus.name, bus.type, bus.bitrate) for bus in plant.buses.values()] == [("CAN1", "can", 250_000)]
    text = Path("plant.toml").read_text("utf-8")
    assert ("# Schrank: A1\n" in text, "# Schrank: two lines\n" in text, text.count("ASSUMED")) == (
        True,
        True,
        1,
    )


def test_empty_addresses_get_free_ones_that_are_marked():
    rows = [f"a{n};{model};can0;;;;" for n, model in enumerate([PSI, LOAD, VE3] * 25)]
    rows += [f"fixed;{PSI};can0;1;1;;", f"half;{PSI};can0;1;;;", f"node;{VE3};can0;;;1;"]
    rows += ["p1;PS 8065-10;line;;;;", "p2;PS 8065-10;line;;;;3"]
    plant = plant_of("\n".join(["name;model;bus;rid;node;node_id;address", *rows]))
    devices = plant.devices
    assert (devices["fixed"].rid, devices["fixed"].node, devices["half"].rid, devices["node"].node_id) == (
        1,
        1,
        1,
        1,
    )
    assert (devices["p1"].address, plant.buses["line"].type) == (4, "profibus")
    # 50 devices get two keys and 25 get one. Then "half", "p1" and the two rates follow.
    assert Path("plant.toml").read_text().count("# ASSUMED") == 125 + 4


def test_rows_with_a_url_or_with_no_bus_or_name():
    plant = plant_of(f"Typ,url,serial_number\n{PSI},sim://{PSI},0042\n{VE3},,\n", "utf-8-sig")
    assert [(d.name, d.bus, d.serial_number) for d in plant.devices.values()] == [
        ("device2", None, "0042"),
        ("device3", "can0", None),
    ]


def test_a_file_name_starts_at_the_list():
    Path("lists").mkdir()
    fieldbus_tools.export(EXAMPLES / "plant.toml", "lists")
    (eds,) = Path("lists").glob("*.eds")
    Path("lists/list.csv").write_text(f"name;eds\nio;{eds.name}\n")
    fieldbus_tools.init("site/plant.toml", device_list="lists/list.csv")
    assert fieldbus.load_plant("site/plant.toml").devices["io"].eds.samefile(eds)


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [
        ("node", "drei", "cell D3 (row 3, column node): node takes a whole number"),
        ("node", "1,5", "cell D3 (row 3, column node): node takes a whole number"),
        ("node", "31", "cell D3 (row 3, column node): node = 31 is out of range"),
        ("node", "#BEZUG!", "cell D3 (row 3, column node): it holds #BEZUG!"),
        ("limits.voltage_set", "1.500", "cell D3 (row 3, column limits.voltage_set): 1.500 could be"),
        (
            "limits.voltage_set",
            "5 A",
            "cell D3 (row 3, column limits.voltage_set): limits.voltage_set is in V",
        ),
        ("limits", "voltage_set = 1\nx", "cell D3 (row 3, column limits)"),
        (
            "limts.voltage_set",
            "5",
            "cell D1 (row 1, column limts.voltage_set): 'limts.voltage_set' is not a key",
        ),
        ("voltage_set", "5", "Did you mean limits.voltage_set"),
        ("RID", "5", "column C has the same key"),
        ("bitrate", "123", "cell D3 (row 3, column bitrate)"),
        ("writable", "vielleicht", "cell D3 (row 3, column writable)"),
    ],
)
def test_a_bad_cell_is_named_and_nothing_is_written(cli, heading, cell, message):
    Path("list.csv").write_text(f'name;model;rid;{heading}\nok;{PSI};1;\nbad;{PSI};2;"{cell}"\n')
    result = cli("init", "--from", "list.csv")
    assert (result.status, Path("plant.toml").exists()) == (2, False)
    assert message in result.err


def test_all_bad_rows_are_named_at_once(cli):
    Path("list.csv").write_text(f"name;model;rid;node\na;PSI 90;1;1\nb;{PSI};40;1\nc;PSI 8080-170;1;2\n")
    assert re.findall(r"cell (\w+)", cli("init", "--from", "list.csv").err) == ["B2", "C3", "B4"]
    Path("list.csv").write_text(f"name;model;rid;node\na;{PSI};1;1\nb;{PSI};1;1\n")
    assert re.search(r"cell D3 .* b uses CAN ID", cli("init", "--from", "list.csv").err)
    Path("list.csv").write_text(f"name;model\na;{PSI}\nA;{PSI}\n")
    assert "is used in row 2 too" in cli("init", "--from", "list.csv").err


def test_a_list_in_a_workbook():
    rows = [["Title"], [], ["Name", "Model", "RID", "Node", "limits.current_set", "writable"]]
    rows += [["a", PSI, 3.0, 15, 1.125, True], [], ["b", PSI, "4", None, "2,5", None]]
    fieldbus_tools.init(device_list=save_workbook("list.xlsx", rows))
    assert [
        (d.rid, d.node, d.limits["current_set"], d.writable) for d in fieldbus.load_plant().devices.values()
    ] == [
        (3, 15, 1.125, True),
        (4, 1, 2.5, False),
    ]


def test_a_profile_in_a_workbook(cli):
    rows = [["time", "voltage_set", "current_set", "output"], [0, 0.25, 1.125, True]]
    rows += [
        [datetime.timedelta(seconds=0.05), 12, None, None],
        [datetime.time(0, 0, 0, 100_000), None, None, False],
    ]
    path = save_workbook("profile.xlsx", rows, [("B2", "0%")])
    assert [row.cells for row in read_sheet(path).rows] == [
        ["0", "25%", "1.1250", "true"],
        ["0:00:00.050", "12"],
        ["0:00:00.100", "", "", "false"],
    ]
    with fieldbus.connect(f"sim://{PSI}") as psu:
        fieldbus_tools.commissioning.run(path, psu)
        assert psu.read("voltage_set", "current_set") == {"voltage_set": 12, "current_set": 1.125}


def test_a_formula_with_no_saved_result_is_not_taken_for_an_empty_cell(cli):
    save_workbook("list.xlsx", [["name", "model", "limits.voltage_set"], ["a", PSI, "=2*30"]])
    assert (
        "cell C2 (row 2, column limits.voltage_set): it holds #NOT CALCULATED"
        in cli("init", "--from", "list.xlsx").err
    )


def test_a_damaged_or_huge_workbook_is_refused(cli, monkeypatch):
    whole = Path(save_workbook("list.xlsx", [["name", "model"], ["a", PSI]])).read_bytes()
    Path("cut.xlsx").write_bytes(whole[:-200])
    with zipfile.ZipFile("other.xlsx", "w") as archive:
        archive.writestr("content.xml", "<office/>")
    for name in ("cut.xlsx", "other.xlsx"):
        assert f"{name}: this file cannot be read as an .xlsx workbook" in cli("init", "--from", name).err
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    assert "unpacks to more than" in cli("init", "--from", "list.xlsx").err


def test_a_merged_cell_holds_for_each_of_its_rows():
    book = openpyxl.Workbook()
    sheet = book.active
    for row in (
        ["Rack 1"],
        ["name", "model", "bus", "limits.voltage_set"],
        [],
        ["a", PSI, "c", 24],
        [],
        ["b"],
    ):
        sheet.append(row)
    sheet.append(["c", PSI, "c"])
    for cells in ("A1:D1", "A2:A3", "D2:D3", "B4:B6", "C4:C6", "D4:D6"):
        sheet.merge_cells(cells)
    book.save("list.xlsx")
    fieldbus_tools.init(device_list="list.xlsx")
    devices = fieldbus.load_plant().devices
    assert {name: (each.bus, dict(each.limits)) for name, each in devices.items()} == {
        "a": ("c", {"voltage_set": 24}),
        "b": ("c", {"voltage_set": 24}),
        "c": ("c", {}),
    }


def test_the_assumed_rate_is_one_that_the_devices_files_list():
    text = (EXAMPLES / "io.gsd").read_text()
    Path("io.gsd").write_text(re.sub(r"(?m)^(?!1\.5M)[\d.M]+_supp.*", "", text) + "\n1.5M_supp = 1\n")
    assert plant_of("name;gsd;modules\nio;io.gsd;8 DO\n").buses["dp"].bitrate == 1_500_000


def test_an_unclear_number_gets_advice_that_init_can_follow(cli):
    Path("list.csv").write_text(f"name;model;limits.power_set\na;{PSI};1.000\n")
    result = cli("init", "--from", "list.csv")
    assert "Write 1.0000 or 1000." in result.err and "--decimal" not in result.err

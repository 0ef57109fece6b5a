"""The ID map and the analogue sheet."""

from eds_dbc.export import plant_files
from tests.eds_dbc.plants import BUS, plant_of

PSU = 'model = "PSI 9080-100"\nrid = 3\nnode = 15\n'


def rows(sheet):
    lines = [[cell.strip() for cell in line.split(" | ")] for line in sheet.decode().splitlines()]
    return {
        cells[0].removeprefix("| "): [*cells[1:-1], cells[-1].rstrip(" |")] for cells in lines if cells[1:]
    }


def test_the_id_map_lists_used_and_free_ids_with_those_of_the_user_s_dbc(tmp_path):
    (tmp_path / "car.dbc").write_text('VERSION ""\nBS_:\nBU_: ECU\nBO_ 256 Speed: 8 ECU\n')
    sheet = plant_files(plant_of(tmp_path, {"psu1": PSU}, BUS + 'dbc = "car.dbc"\n'))["can0.ids.md"]
    assert rows(sheet)["0x0DE"] == ["222", "psu1_set", "Host", "psu1"]
    assert rows(sheet)["0x100"][:3] == ["256", "Speed", "ECU"]
    assert b"0x000 to 0x0BF, 0x0C2 to 0x0DD, 0x0E0 to 0x0FF, 0x101 to 0x7EF" in sheet


def test_a_description_stays_text(tmp_path):
    sheet = plant_files(plant_of(tmp_path, {"psu1": PSU + 'description = "a | <b>_c_"'}))["can0.ids.md"]
    assert rows(sheet)["psu1"][0].endswith(r"a \| \<b\>\_c\_")


def test_pins_of_section_4_4_1_and_counts_at_full_window(tmp_path):
    keys = PSU + "analog = true\nlimits = { current_set = 50 }"
    sheet = rows(plant_files(plant_of(tmp_path, {"psu1": keys}))["psu1.analog.md"])
    pins = {
        name: sheet[name][1]
        for name in ("power_set", "current_set", "voltage_set", "power", "voltage", "current")
    }
    assert list(pins.values()) == ["1", "2", "3", "4", "5", "6"]
    assert sheet["voltage_set"][3:6] == ["0 to 80 V", "0 to 10 V", "0 to 27648"]
    assert sheet["voltage_set"][-1] == "counts = voltage_set x 345.6"
    assert sheet["current_set"][-1] == "counts = current_set x 276.48; at most 13824, the plant's 50 A"
    assert sheet["power"][-1] == "power = counts x 0.1085069"
    assert "resistance_set" not in sheet
    wired = [int(pin) for key in sheet if key[0].isdigit() for pin in key.split(",")]
    assert sorted(wired) == list(range(1, 26))


def test_the_window_of_2_to_8_volts_of_section_4_4_3(tmp_path):
    keys = PSU + "analog = { voltage_set = [2, 8], voltage = [2, 8] }"
    sheet = rows(plant_files(plant_of(tmp_path, {"psu1": keys}))["psu1.analog.md"])
    assert sheet["voltage_set"][4:6] == ["2 to 8 V", "5530 to 22118"]
    assert sheet["voltage_set"][-1] == "counts = voltage_set x 207.36 + 5529.6"
    assert sheet["voltage"][-1] == "voltage = (counts - 5529.6) x 0.004822531"

"""Modules, parameters and fields: what they mean, and what ``check`` and ``export`` make of them."""

import json

import pytest

import fieldbus
import gsd
from profibus_dpv1.generic.choice import modules_in
from profibus_dpv1.generic.importer import INPUTS, OUTPUTS, GsdImporter
from tests.profibus_dpv1.generic.conftest import DEVICE, IO_GSD

TEXT = IO_GSD.read_text()


def load(path=IO_GSD, **options):
    return GsdImporter().load(path, **options)


def changed(tmp_path, *pairs):
    text = TEXT
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "changed.gsd").write_text(text)
    return tmp_path / "changed.gsd"


def test_fields_count_modules_from_1_and_their_bytes_or_words_from_0():
    model = load(modules="2 AI,Empty slot,Counter, 32 bits,8 DI,2 AO")
    assert model.configuration.chk_cfg.hex(" ") == "51 00 c0 00 c1 10 61"
    assert model.decode(INPUTS, bytes.fromhex("0102 0304 0506 0708 09")) == {
        **{"slot1_in0": 0x0102, "slot1_in1": 0x0304},
        **{"slot3_in0": 0x0506, "slot3_in1": 0x0708, "slot4_in0": 9},
    }
    outputs = model.decode(OUTPUTS, bytes.fromhex("01 0203 0405"))
    assert outputs == {"slot3_out0": 1, "slot5_out0": 0x0203, "slot5_out1": 0x0405}


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ({}, 0xFF38),
        ({"signed": True}, -200),
        ({"signed": True, "scale": 0.1, "offset": 5}, -15),
        ({"bit": 3}, True),
        ({"bit": 2}, False),
        ({"bit": 4, "bits": 8}, 0xF3),
        ({"bits": 32}, 0xFF380001),
        ({"bits": 32, "signed": True}, -13107199),
        ({"byte_order": "little"}, 0x38FF),
        ({"float": True}, -2.44578e38),
    ],
)
def test_a_plants_field(keys, value):
    model = load(modules=["2 AI"], fields={"Level": {"at": "slot1_in0", **keys}})
    found = model.decode(INPUTS, bytes.fromhex("FF38 0001"))["level"]
    assert found == (pytest.approx(value, rel=1e-5) if "float" in keys else value)
    assert isinstance(found, bool) == isinstance(value, bool)


def test_no_value_is_rounded_to_a_count_beyond_its_limit():
    field = load(modules=["8 DO"], fields={"x": {"at": "slot1_out0", "scale": 2, "max": 11.5}}).objects.field(
        "x"
    )
    assert field.bounds == (0, 10)


@pytest.mark.parametrize(
    ("parameters", "user_data"),
    [
        ({}, "40 00 00 00 a1 00 a1 00 03"),
        ({"diagnostic ALARM": True, "Input delay in ms": 20}, "40 00 00 01 a1 00 a1 00 14"),
        ({"slot2.Measuring range": "Pt100", "Measuring range": 1}, "40 00 00 00 a1 01 a1 02 03"),
        ("Measuring range=4..20 mA,slot3.Input delay in ms=0x10", "40 00 00 00 a1 01 a1 01 10"),
        ('{ slot1 = { "Measuring range" = 2 } }', "40 00 00 00 a1 02 a1 00 03"),
    ],
)
def test_parameters_go_to_the_station_to_every_module_or_to_one_slot(parameters, user_data):
    model = load(modules=["2 AI", "2 AI", "8 DI"], parameters=parameters)
    assert model.configuration.user_data.hex(" ") == user_data
    assert load(**model.options).configuration.user_data == model.configuration.user_data


def test_fixed_presets_do_not_move_the_slots_of_the_list(tmp_path):
    path = changed(
        tmp_path,
        '"8 DI" 0x10\n3',
        '"8 DI" 0x10\n3\nPreset = 1',
        "Max_Module",
        "FixPresetModules=1\nMax_Module",
    )
    model = load(path, modules=["2 AI"], parameters={"slot1.Measuring range": 1})
    assert model.decode(INPUTS, bytes([1, 0, 2, 0, 3])) == {"preset1_in0": 1, "slot1_in0": 2, "slot1_in1": 3}
    assert model.configuration.user_data[4:].hex(" ") == "03 a1 01"


def test_a_compact_station_has_all_its_modules(tmp_path):
    file = gsd.load(changed(tmp_path, "Modular_Station = 1", "Modular_Station = 0"))
    assert gsd.configure(file).chk_cfg.hex(" ") == "51 20 10 61 c0 00 c1 00"


def test_modules_of_one_name_are_told_apart_by_number(tmp_path):
    path = changed(tmp_path, '"2 AO"', '"2 AI"')
    with pytest.raises(fieldbus.InputError, match="Write '2 AI#1'"):
        load(path, modules=["2 AI"])
    model = load(path, modules="2 AI#2,0x13 0x21")
    assert (model.configuration.chk_cfg.hex(" "), model.options["modules"]) == (
        "61 13 21",
        "2 AI#2,0x13 0x21",
    )


def test_identifier_bytes_give_their_modules_back():
    file = gsd.load(IO_GSD)
    assert [each.name for each in modules_in(file, bytes.fromhex("c000c1 00 51"))] == [
        *("Counter, 32 bits", "Empty slot", "2 AI")
    ]
    assert modules_in(file, b"\x52") is None
    assert modules_in(file, b"\x51" * 5) is None


def test_a_good_plant_has_no_findings(cli, write_plant):
    result = cli("check", write_plant())
    assert (result.status, "warning" in result.out) == (0, False)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ('"8 DO"', '"8 D0"', 9, "no module '8 D0'. Did you mean '8 DO' or '8 DI'?"),
        ('"2 AO"]', '"2 AO", "2 AI", "2 AI", "2 AI", "2 AI"]', 9, "20 input bytes; the station takes 16"),
        ('modules = ["2 AI", "8 DO", "2 AO"]', "", 5, "choose among the file's 6 modules"),
        ('"Pt100"', "3", 10, "'Measuring range' takes 0 to 2 ('0..10 V', '4..20 mA', 'Pt100'), not 3"),
        ('"enabled"', "0.5", 10, "takes a whole number"),
        ("Diagnostic alarm", "Diagnosis alarm", 10, "Did you mean 'Diagnostic alarm'?"),
        ("slot1 =", "slot4 =", 10, "the slots are 1 to 3"),
        ('"io.gsd"', '"none.gsd"', 6, "there is no file"),
        ('"slot1_in0"', '"slot1_in2"', 13, "the modules have no 'slot1_in2'"),
        (
            '"slot1_in0"',
            '"slot1_in1", bits = 32',
            13,
            "needs 4 bytes from slot1_in1, but the module has only 2",
        ),
        ("scale = 0.1", "factor = 0.1", 13, "unknown key 'factor'"),
        ("scale = 0.1", "scale = 0", 13, "must not be 0"),
        ("scale = 0.1", "scale = nan", 13, "must be a number"),
        ("lamp", "output", 14, "is already in use"),
        ("bit = 7", "bit = 8", 15, "there is no bit 8"),
        ("max = 10", "max = 400", 16, "-327.68 to 327.67"),
    ],
)
def test_check_names_the_line_and_the_cause(cli, write_plant, old, new, line, words):
    result = cli("check", write_plant(DEVICE.replace(old, new)))
    [finding] = [each for each in result.out.splitlines() if ": error: " in each]
    assert result.status == 1 and f"plant.toml:{line}: " in finding and words in finding


def test_check_reports_all_mistakes_at_once_and_the_baud_rate(cli, write_plant):
    devices = DEVICE.replace('"Pt100"', "3").replace("bit = 7", "bit = 8")
    result = cli("check", write_plant(devices, "baudrate = 3000000\nwatchdog = 0"))
    assert result.out.count(": error: ") == 3
    assert "plant.toml:3: error: io does not support 3000000 baud. io.gsd lists 9600, 19200," in result.out
    assert "stay on if this program or the line fails" in cli("check", write_plant(bus="watchdog = 0")).out


def test_export_writes_the_image_and_the_bytes_beside_a_cards_files(cli, write_plant, tmp_path):
    path = write_plant(DEVICE + '[device.psu]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = 5\n')
    assert cli("export", "-p", path, "-o", tmp_path / "out").status == 0
    sheet = json.loads((tmp_path / "out" / "io.dp.json").read_text())
    assert (sheet["set_prm"], sheet["config"]) == ("88 FA 01 00 0E 10 00 C0 00 00 01 A1 02", "51 20 61")
    [valve] = [each for each in sheet["output_image"] if each["name"] == "valve"]
    assert (valve["byte"], valve["size"], valve["type"], valve["factor"]) == (3, 2, "int", 0.01)
    assert "| 0 to 1 | temperature | signed, 0.1 °C a count |" in (tmp_path / "out" / "io.dp.md").read_text(
        "utf-8"
    )
    assert (tmp_path / "out" / "psu.dp.json").exists()


def test_explain_gives_a_slaves_values(cli, write_plant):
    result = cli("explain", "dp", "--inputs", "FF38 0001", "-p", write_plant())
    assert "temperature" in result.out and "-20 °C" in result.out
    result = cli("explain", "diag", "08 0C 00 02 0E 10 05 81 00 00 02", "--model", "io", "-p", write_plant())
    assert "Station too hot" in result.out


@pytest.mark.parametrize(
    ("slot", "modules"),
    [("6 1-6", "Empty slot,2 AI"), ("9 2-9", "8 DO"), ("1 3-4", "8 DI"), ("4 1-6", "2 AO")],
)
def test_a_file_alone_gets_modules_with_data_whatever_its_slot_defaults(tmp_path, slot, modules):
    (tmp_path / "a.gsd").write_text(f'{TEXT}SlotDefinition\nSlot(1) = "First" {slot}\nEndSlotDefinition\n')
    assert load(tmp_path / "a.gsd").options["modules"] == modules

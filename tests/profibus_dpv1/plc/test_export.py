"""From a plant to its files: names, addresses, block numbers and tag tables."""

import csv
import re
from pathlib import Path

import pytest

import fieldbus
from fieldbus.errors import InputError
from profibus_dpv1.plc import data_block, facts
from profibus_dpv1.plc.export import plant_files
from profibus_dpv1.plc.interface import Status
from profibus_dpv1.plc.language import Block, Bool, Dint, Real
from profibus_dpv1.plc.program import plant_programs
from profibus_dpv1.plc.spelling import real
from profibus_dpv1.plc.translate import translate
from tests.profibus_dpv1.plc.bench import PSI, Bench, plant_of

PS = 'model = "PS 8065-10"'


def text_of(plant, name):
    return plant_files(plant)[name].decode("ascii")


def test_the_example_plants_files():
    files = plant_files(fieldbus.load_plant("examples/plant.toml"))
    assert set(files) == {
        *("ea_blocks.awl", "ea_blocks.scl", "ea_blocks.st", "ea_records.st"),
        *("dp.plc.awl", "dp.plc.scl", "dp.plc.st", "dp.symbols.asc", "dp.tags.sdf", "dp.tags.csv"),
        *("dp.configuration.st", "dp.plcopen.xml"),
    }
    assert all(data.count(b"\n") == data.count(b"\r\n") > 0 for data in files.values())


def test_a_line_without_devices_has_none(tmp_path):
    assert plant_files(plant_of(tmp_path, bus='[device.far]\nurl = "sim://PS 8065-10"')) == {}


def test_slot_3_is_at_264_as_in_guide_section_4_9_3_1(tmp_path):
    text = text_of(plant_of(tmp_path, f"{PS}\nio_address = 256"), "dp.plc.awl")
    assert "id_psu1 := DW#16#00000108;" in text
    assert "CHECK" not in text
    assert "give it as output_address" in text


def test_an_address_that_the_plant_lacks_is_free_and_marked(tmp_path):
    plant = plant_of(tmp_path, PS, f"{PS}\nio_address = 250")
    assert "CHECK: psu1, PS 8065-10, address 5 has no io_address" in text_of(plant, "dp.plc.scl")
    assert text_of(plant, "dp.tags.sdf").startswith('"I_psu1_voltage","%IW272","Word",')


def test_a_limit_that_the_block_cannot_hold_is_named(tmp_path, caplog):
    limit = "limits = { power_set = 300 }"
    text = text_of(plant_of(tmp_path, f"{PS}\n{limit}", f'model = "PSI 9080-100"\n{limit}'), "dp.plc.awl")
    assert re.findall(r"CHECK: (\w+),.* cannot read power_set", text) == ["psu1"]
    assert "psu1 has a limit for power_set" in caplog.text


@pytest.mark.parametrize(
    ("devices", "bus", "message"),
    [
        ([f"{PS}\nio_address = 256", f"{PS}\nio_address = 264"], "", r"plant.toml:14: .*overlap psu1's"),
        ([f"{PS}\noutput_address = 256"] * 2, "", r"plant.toml:14: .*both have the output address"),
        ([f"{PS}\nio_address = 65530"], "", "end past 65535"),
        ([PS], 'plc = "s7://plc?db=0"', r"plant.toml:4: .*db is 0"),
        ([PS], "cycle = 660", "in seconds"),
        ([PS], 'plc = "s7://plc"\n[bus.b]\ntype = "profibus"\nplc = "s7://PLC?db=100"', "both use DB100"),
    ],
)
def test_what_cannot_work_is_refused_with_its_line(tmp_path, devices, bus, message):
    with pytest.raises(InputError, match=message):
        plant_files(plant_of(tmp_path, *devices, bus=bus))


def test_two_lines_on_one_plc_share_no_block_and_no_input(tmp_path):
    more = '[bus.b]\ntype = "profibus"\nplc = "s7://plc?db=101"\n[device.x]\nbus = "b"\naddress = 5\n'
    plant = plant_of(tmp_path, PS, bus=f'plc = "s7://plc"\n{more}{PS}')
    one, other = plant_programs(plant).values()
    assert (one.db, one.instance_db, other.db, other.instance_db) == (100, 102, 101, 103)
    assert (one.stations[0].io_address, other.stations[0].io_address) == (256, 272)
    assert "EA_b_Line               FB      103" in text_of(plant, "b.symbols.asc")


def test_a_card_that_cannot_be_controlled_is_left_out_with_a_warning(tmp_path, caplog):
    plant = plant_of(tmp_path, PS, f'{PS}\nmodules = ["actual_values"]')
    assert "psu2" not in text_of(plant, "dp.plc.awl")
    assert "psu2 gets no PLC code" in caplog.text


@pytest.mark.parametrize(("output", "wanted"), [(256, 0x8100), (0, 0x8000), (264, 0x0108), (300, 0x0108)])
def test_the_record_id_is_the_lower_address_of_slot_3_and_bit_15_marks_an_output(tmp_path, output, wanted):
    text = text_of(plant_of(tmp_path, f"{PS}\nio_address = 256\noutput_address = {output}"), "dp.plc.awl")
    assert f"id_psu1 := DW#16#{wanted:08X};" in text
    assert "output_address" not in text


def test_each_file_of_a_line_shows_the_ratings(tmp_path):
    for name, data in plant_files(plant_of(tmp_path, PSI)).items():
        if name.startswith("dp."):
            assert "80 V, 100 A, 3000 W" in data.decode()[:1500], name


def test_assumed_input_addresses_draw_a_warning_where_they_depend_on_other_devices(tmp_path, caplog):
    plant_files(plant_of(tmp_path, PS))
    plant_files(plant_of(tmp_path, f"{PS}\nio_address = 256", f"{PS}\nio_address = 272"))
    assert caplog.text == ""
    plant_files(plant_of(tmp_path, PS, PS))
    assert "input addresses of psu1, psu2" in caplog.text


def test_a_name_stays_text_and_short_and_the_program_runs(tmp_path):
    plant_of(tmp_path, PSI)
    path = tmp_path / "plant.toml"
    name = """'=a*) END_VAR; "ü" // {x} and some more words'"""
    path.write_text(path.read_text().replace("psu1", name), "utf-8")
    plant = fieldbus.load_plant(path)
    for file, data in plant_files(plant).items():
        assert not re.search(rb"=a|a\*\)|\{x|END_VAR;", data), file
    assert (
        max(map(len, re.findall(r"\w+", text_of(plant, "dp.plc.awl") + text_of(plant, "ea_blocks.awl"))))
        <= 24
    )
    bench = Bench(plant, "awlsim")
    bench.until(lambda: bench.get("valid", "dev_a_END_VAR_u_x"))


def test_the_address_table_finds_the_values_in_awlsims_block(tmp_path):
    plant = plant_of(tmp_path, PSI)
    bench = Bench(plant, "awlsim").online()
    assert bench.command(remote=True, voltage_set=40.0, current_set=20.0, output=True) == Status.OK
    rows = {row["name"]: row for row in csv.DictReader(text_of(plant, "dp.tags.csv").splitlines())}
    voltage, state = rows["dev_psu1.voltage"], rows["dev_psu1.output_state"]
    assert (voltage["unit"], voltage["written_by"], rows["dev_psu1.output"]["written_by"]) == (
        "V",
        "block",
        "program",
    )
    at = int(voltage["address"].removeprefix("DB100.DBD"))
    assert bench.plc.data[at : at + 4] == bytes.fromhex("42200000")
    at, bit = map(int, state["address"].removeprefix("DB100.DBX").split("."))
    assert bench.plc.data[at] >> bit & 1


def test_the_layout_that_plcs_in_the_field_hold():
    """A change here makes s7:// refuse every block that is already loaded."""
    sizes = [each.size for each in (data_block.HEADER, data_block.IMAGE, data_block.MAILBOX)]
    assert (sizes, data_block.LAYOUT) == ([20, 32, 48], 0xBEC3B6A0)


def test_every_series_with_the_card_fits_the_block_and_a_load_does_not():
    assert [facts.differences(fieldbus.find_model(name)) for name in ("PSI 8000", "PS 8000")] == [[], []]
    assert "momentary_voltage_set" in facts.differences(fieldbus.find_model("EL 9000"))


def test_the_docs_explain_every_status_and_signal():
    guide = Path("docs/plc.md").read_text("utf-8")
    assert [each for each in Status if f"| {each:04X} |" not in guide] == []
    assert [name for name in data_block.DEVICE.members if f"`{name}`" not in guide] == []


def test_a_real_has_a_point():
    assert [real(x) for x in (80.0, 0.49, 1e-5, 1e12)] == ["80.0", "0.49", "1.0e-05", "1.0e+12"]


class Mixes(Block):
    number, count = Real("static"), Dint("static")

    def scan(self):
        self.number = self.count


class Loops(Block):
    flag = Bool("static")

    def scan(self):
        while self.flag:
            self.flag = False


class WritesAnInput(Block):
    flag = Bool("input")

    def scan(self):
        self.flag = True


@pytest.mark.parametrize(
    ("block", "why"), [(Mixes, "no REAL"), (Loops, "no form"), (WritesAnInput, "assigned")]
)
def test_python_that_a_plc_would_run_otherwise_is_not_translated(block, why):
    with pytest.raises(TypeError, match=why):
        translate(block)

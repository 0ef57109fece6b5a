"""A PLC name never passes to another device, and an export tells of each address that has moved."""

import itertools
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus.errors import InputError
from profibus_dpv1.plc.export import plant_files
from profibus_dpv1.plc.moves import warn_of_moves
from profibus_dpv1.plc.names import identifiers
from profibus_dpv1.plc.program import plant_programs

FIELDS = [f"Pruefstand_Nord_Feld_{number}" for number in (3, 4, 5)]
SIDES = ["Pruefstand_Nord_links", "Pruefstand_Nord_rechts"]


def plant_with(folder, devices, bus="dp", bus_keys=""):
    """``devices`` maps a PROFIBUS address to a name and further keys."""
    text = f'[bus.{bus}]\ntype = "profibus"\n{bus_keys}\n'
    for address, (name, *keys) in devices.items():
        text += f'[device."{name}"]\nmodel = "PS 8065-10"\nbus = "{bus}"\naddress = {address}\n'
        text += "".join(f"{key}\n" for key in keys)
    (folder / "plant.toml").write_text(text, "utf-8")
    return fieldbus.load_plant(folder / "plant.toml")


def names_in(plant):
    return [station.identifier for program in plant_programs(plant).values() for station in program.stations]


def test_names_that_did_not_collide_are_kept():
    kept = {
        "psu1": "psu1",
        "PSU 2": "PSU_2",
        "Prüf__stand_": "Pruf_stand",
        "Netzteil_Feld3": "Netzteil_Feld3",
        "Netzteil_Halle_Nord": "Netzteil_Halle",
        "Feld_7_Netzteil_oben": "Feld_7_Netztei",
    }
    assert identifiers(kept) == kept


@pytest.mark.parametrize("row", [FIELDS, ["Pruefstand_Nord_A", "Pruefstand_Nord_B"], ["電源", "負荷", "%"]])
def test_a_name_in_a_row_depends_on_no_other_device(row):
    together = identifiers(row)
    for count in range(1, len(row) + 1):
        for some in itertools.permutations(row, count):
            assert identifiers(some) == {name: together[name] for name in some}
    assert not {"Pruefstand_Nor", "Pruefstand_N_2", "Pruefstand_N_3", "x", "x_2"} & set(together.values())


def test_the_tags_that_programs_hold():
    """A change here renames the devices in users' programs."""
    assert list(identifiers(FIELDS).values()) == ["Pruef_3_xd1c38", "Pruef_4_kacf5a", "Pruef_5_me7dac"]


def test_no_device_gets_the_old_name_of_another():
    """Version 0.1.0 called these psu_1, PSU_1_2 and PSU_1_2_2."""
    names = identifiers(["psu_1", "PSU 1", "PSU 1 2"])
    assert not {"psu_1", "psu_1_2", "psu_1_2_2"} & {each.lower() for each in names.values()}


@given(st.lists(st.text("aA1_ ü電", min_size=1, max_size=18), unique=True, max_size=6))
def test_any_names_become_legal_and_distinct_in_any_order(names):
    result = identifiers(names)
    assert all(re.fullmatch(r"(?=.{1,14}$)[A-Za-z0-9]+(_[A-Za-z0-9]+)*", each) for each in result.values())
    assert len({each.lower() for each in result.values()}) == len(names)
    assert identifiers(reversed(names)) == result


def test_names_that_collide_go_to_neither_and_the_warning_says_how_to_fix_them(tmp_path, caplog):
    left, right = names_in(plant_with(tmp_path, {5: [SIDES[0]], 6: [SIDES[1]]}))
    assert "Pruefstand_Nor" not in (left, right)
    assert f'plc_name = "{right}"' in caplog.text
    assert names_in(plant_with(tmp_path, {6: [SIDES[1], f'plc_name = "{right}"']})) == [right]


def test_plc_name_keeps_an_old_name_for_a_device_and_for_a_line(tmp_path):
    devices = {6: [FIELDS[1], 'plc_name = "Pruefstand_N_2"']}
    files = plant_files(plant_with(tmp_path, devices, "Profibus_Halle_Nord_2", 'plc_name = "Nord"'))
    assert b'"EA_Nord_Data".dev_Pruefstand_N_2.output' in files["Profibus_Halle_Nord_2.plc.scl"]


@pytest.mark.parametrize("name", ["", "a b", "a__b", "a_", "ü", "fifteen_letters", "a;b", "PSU1"])
def test_a_plc_name_that_cannot_work_is_refused_with_its_line(tmp_path, name):
    with pytest.raises(InputError, match=r"plant.toml:8: .*PLC name"):
        plant_files(plant_with(tmp_path, {5: ["other", f'plc_name = "{name}"'], 6: ["psu1"]}))


@pytest.fixture
def export(tmp_path, caplog):
    """Export into one folder again and again, and give the warnings of what has moved."""

    def run(*arguments, **options):
        files = plant_files(plant_with(tmp_path, *arguments, **options))
        caplog.clear()
        warn_of_moves(tmp_path, files)
        for name, data in files.items():
            (tmp_path / name).write_bytes(data)
        return caplog.text

    return run


def test_addresses_that_pass_to_another_device_are_named(export):
    assert export({5: ["a"], 6: ["b"]}) == export({5: ["a"], 6: ["b"]}) == ""
    text = export({6: ["b"]})
    assert "b now has %IW256 instead of %IW272 (%IW256 was a's)" in text
    assert re.search(r"place in the data block .* b now has DBX100.0 instead of DBX\d+", text)
    assert "PLC name" not in text


def test_a_name_or_a_block_number_that_changes_is_named(export):
    export({5: [SIDES[0]]})
    text = export({5: [SIDES[1]]}, bus_keys='plc = "s7://127.0.0.1?db=101"')
    assert f"(Pruefstand_Nor was {SIDES[0]}'s)" in text
    assert "EA_dp_Data now has DB101 instead of DB100 (DB101 was EA_dp_Inst's)" in text


def test_damaged_files_of_an_earlier_export_do_not_stop_the_next(export, tmp_path):
    (tmp_path / "dp.plc.awl").write_bytes(b"\xff\xfe\0dev_")
    assert export({5: ["a"]}) == ""

"""Which entries a restore leaves alone."""

import pytest

from eds_dbc import read_dictionary
from eds_dbc.dictionary.process_data import process_data


def acting(folder, profile, index, name="Entry", mapped=0x20000010):
    def entry(section, name, default):
        return f"[{section}]\nParameterName={name}\nDataType=7\nAccessType=rww\nPDOMapping=1\nDefaultValue={default}\n"

    path = folder / "node.eds"
    path.write_text(
        entry("1000", "Type", profile)
        + "[1600]\nParameterName=Map\nObjectType=9\n"
        + entry("1600sub1", "First", mapped)
        + entry(f"{index:X}", name, 0)
    )
    return (index, 0) in process_data(read_dictionary(path), 1)


@pytest.mark.parametrize("index", [0x6065, 0x6073, 0x6075, 0x607D, 0x6083, 0x6085, 0x6873])
def test_a_drives_limits_are_settings_unless_an_rpdo_maps_them(tmp_path, index):
    assert not acting(tmp_path, 402, index)
    assert acting(tmp_path, 402, index, mapped=index << 16 | 32)
    assert acting(tmp_path, 408, index)


@pytest.mark.parametrize(
    "index", [0x2100, 0x6040, 0x6042, 0x6060, 0x6071, 0x607A, 0x60B1, 0x60FF, 0x687A, 0x6C10]
)
def test_targets_and_unknown_mappable_entries_are_process_data(tmp_path, index):
    assert acting(tmp_path, 402, index)


def test_6410h_is_a_motors_data_or_an_analogue_output(tmp_path):
    assert not acting(tmp_path, 402, 0x6410, "Motor data")
    assert acting(tmp_path, 402, 0x6410, "Write analogue output")
    assert acting(tmp_path, 401, 0x6410, "Motor speed")
